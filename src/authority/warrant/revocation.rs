//! Revokes one token for an operator, however it is named, and everything that was derived from it.
//!
//! The token is taken to be stolen, so its orphans end too. `reach` says whether the logins that it
//! issued for others end as well.

use serde_json::{Value, json};

use super::interception;
use crate::authority::error::require;
use crate::authority::lineage::{Ending, Progress, Tie};
use crate::authority::session::{self, is_refresh};
use crate::authority::token::{self, Token, TokenLookup, check};
use crate::authority::{Authority, Error, Result, TxContext, lease};
use crate::jwt::Verified;
use crate::policy::identity::Identity;
use crate::policy::revocation::RevocationId;
use crate::policy::time::Time;
use crate::store::{LeaseFilter, LeaseKind};

const DERIVED: &str = "derived from a revoked token";

pub fn revoke_jwt(ctx: &mut TxContext<'_, '_>, jwt: &Verified, reach: Tie) -> Result<Progress> {
    let identity = jwt.identity();
    let is_own = !identity.revocation.groups.is_empty();
    if is_own && is_refresh(jwt) {
        if let Some(session) = session::session_of(ctx, jwt)? {
            return lease::revoke_reaching(
                ctx,
                &session.row,
                reach,
                "its refresh token was revoked",
            );
        }
        // The session has ended, but a login that was made with its access token may live on.
        let session = RevocationId::of_session(identity.claims.text("sid").unwrap_or_default());
        return end_derived(ctx, session, reach);
    }
    list_token(ctx, identity)?;
    end_derived(ctx, identity.revocation.id, reach)
}

/// Revokes a service token or a batch token by its secret.
pub fn revoke_opaque(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    secret: &str,
    reach: Tie,
) -> Result<Progress> {
    let id = authority.id_of_opaque(&ctx.keyring.handle(secret));
    match token::find(ctx, secret)? {
        TokenLookup::Live(token) => revoke_live(ctx, authority, &token, reach),
        // A mistyped token must not pass for revoked.
        TokenLookup::Unknown
            if !ctx.keyring.may_have_issued(secret) && ctx.tx.lineage(id)?.is_none() =>
        {
            Err(Error::invalid("`token` is neither a JWT nor one of this authority's tokens"))
        }
        // What was made from a token may outlive it.
        TokenLookup::Expired | TokenLookup::Revoked | TokenLookup::Unknown => {
            ctx.wait_for_endings();
            end_derived(ctx, id, reach)
        }
    }
}

pub fn revoke_accessor(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    accessor: &str,
    reach: Tie,
) -> Result<Progress> {
    require(
        !accessor.starts_with("hmac:"),
        "this is the hash of an accessor, as events show it; revoke the token by its id, which is \
         the last part of the event's `lease`",
    )?;
    if let Some(token) = token::find_by_accessor(ctx, accessor)? {
        return revoke_live(ctx, authority, &token, reach);
    }
    let mut ending = Ending::new(reach);
    if !ending.accessor(ctx, accessor)? {
        return Err(Error::invalid("no token with this accessor is live, or has live descendants"));
    }
    ending.finish(ctx, json!({"why": DERIVED}))
}

/// Puts a token id on the revocation list until `expires`. If the id belongs to one of the
/// authority's service tokens or refresh tokens, that token's lease ends too.
pub fn revoke_token_id(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    issuer: &str,
    token_id: &str,
    expires: Time,
    reach: Tie,
) -> Result<Progress> {
    let id = RevocationId::of_token_id(issuer, token_id);
    list_id(ctx, id, expires, json!({"issuer": issuer, "token_id": token_id}))?;
    if issuer != authority.startup.issuer {
        return end_derived(ctx, id, reach);
    }
    let (handle, kind) = match session::handle_in_refresh_id(token_id) {
        Some(handle) => (handle, LeaseKind::Session),
        None => (token_id, LeaseKind::Token),
    };
    match ctx.tx.lease(LeaseFilter::Handle(handle))? {
        Some(row) if row.kind == kind => {
            lease::revoke_reaching(ctx, &row, reach, "by its token id")
        }
        Some(_) | None => end_derived(ctx, id, reach),
    }
}

pub fn revoke_id(
    ctx: &mut TxContext<'_, '_>,
    id: RevocationId,
    expires: Time,
    reach: Tie,
) -> Result<Progress> {
    list_id(ctx, id, expires, json!({}))?;
    end_derived(ctx, id, reach)
}

/// Puts a token on the revocation list until it expires, and ends nothing else.
pub fn list_token(ctx: &mut TxContext<'_, '_>, identity: &Identity) -> Result<()> {
    let details = json!({
        "issuer": identity.issuer,
        "subject": identity.subject,
        "token_id": identity.token_id,
    });
    list_id(ctx, identity.revocation.id, identity.expires_at, details)
}

fn revoke_live(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Token,
    reach: Tie,
) -> Result<Progress> {
    if !token.is_batch() {
        return lease::revoke_reaching(ctx, &token.row, reach, "on request");
    }
    let identity = check::identity_of(ctx, authority, token)?;
    list_token(ctx, &identity)?;
    end_derived(ctx, identity.revocation.id, reach)
}

fn end_derived(ctx: &mut TxContext<'_, '_>, id: RevocationId, reach: Tie) -> Result<Progress> {
    let mut ending = Ending::new(reach);
    ending.token(ctx, id)?;
    ending.finish(ctx, json!({"source": id, "why": DERIVED}))
}

/// Puts `id` on the revocation list until `expires`. If that changes anything, records an event
/// with `details`.
fn list_id(
    ctx: &mut TxContext<'_, '_>,
    id: RevocationId,
    expires: Time,
    mut details: Value,
) -> Result<()> {
    let is_new = lease::add_revocations(ctx, vec![(id, expires)])? > 0;
    let was_exempt = interception::withdraw_exemption(ctx, id)?;
    if is_new || was_exempt {
        details["revocation_id"] = json!(id);
        details["expires"] = json!(expires);
        ctx.event("revocation", details)?;
    }
    Ok(())
}
