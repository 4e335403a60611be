//! Rotates a session's refresh token, and detects the reuse of a spent one.
//!
//! Invariants:
//! - A refresh token makes a new pair of tokens only once.
//! - A client may lose the response, or send two refreshes at once. So during the profile's
//!   `reuse_grace`, the previous refresh token gets the same pair again.
//! - Any other spent refresh token ends the session. That is committed although the request is
//!   refused.
//! - A refresh puts the session back in the entry area.

use serde_json::Value;

use super::sign::sign_pair;
use super::{Session, SignedPair};
use crate::authority::token::check;
use crate::authority::warrant::automation;
use crate::authority::{Authority, Error, Result, TxContext, lease};
use crate::config::authority::Trigger;
use crate::jwt::Verified;
use crate::policy::denial::Denial;
use crate::policy::revocation::RevocationSource;

/// Whether one of the authority's own JWTs is a refresh token.
pub fn is_refresh(token: &Verified) -> bool {
    token.identity().claims.get("gen").is_some()
}

/// Spends a refresh token, and returns the session's next pair of tokens. `requested_scopes`
/// narrows only this access token, and not the session (RFC 6749, section 6).
pub fn rotate(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Verified,
    requested_scopes: Option<&[String]>,
) -> Result<SignedPair> {
    let mut session = super::live_session_of(ctx, token)?;
    let grace = super::profile_of(ctx, &session)?.reuse_grace;
    let is_within_grace = ctx.now.since(session.data.refreshed_at) < grace;
    // Reuse is detected before the token checks, so that a stolen copy ends the session even when
    // it is sent from an address that those checks refuse.
    let pair_to_repeat = match (generations_behind(token, &session), &session.data.successor) {
        (Some(0), _) => None,
        (Some(1), Some(successor)) if is_within_grace => Some(successor),
        _ => {
            revoke_for_reuse(ctx, authority, &session)?;
            return Err(Denial::Revoked(RevocationSource::AtAuthority).into());
        }
    };
    check_refresh_token(ctx, authority, token, &session)?;
    // The pair is sealed with the lease's id as its context.
    let lease_id = session.row.id();
    if let Some(sealed) = pair_to_repeat {
        return ctx.keyring.open_json(&lease_id, sealed);
    }

    if session.data.area != ctx.rules.areas.entry {
        super::leave_area(ctx, &mut session)?;
    }
    session.data.generation += 1;
    session.data.refreshed_at = ctx.now;
    let (pair, _) = sign_pair(ctx, authority, &mut session, requested_scopes)?;
    session.data.successor =
        if grace.is_zero() { None } else { Some(ctx.keyring.seal_json(&lease_id, &pair)?) };
    session.save(ctx)?;
    ctx.event("session_refreshed", session.event_details())?;
    Ok(pair)
}

/// Returns how many refreshes ago `token` was the session's current refresh token. Returns `None`
/// if it is not a refresh token, or is newer than the session, as after a restore from backup.
pub fn generations_behind(token: &Verified, session: &Session) -> Option<u64> {
    let generation = token.identity().claims.text("gen")?.parse().ok()?;
    session.data.generation.checked_sub(generation)
}

/// Runs the token checks. If a `revoke` warrant matches the refresh token, the whole session ends.
fn check_refresh_token(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Verified,
    session: &Session,
) -> Result<()> {
    let derived_from = session.derived_from();
    let checked =
        if derived_from.is_empty() || token.identity().claims.get("derived_from").is_some() {
            check::check_token(ctx, authority, token)
        } else {
            // Release 0.1.0 signed this token, so only its session knows where it came from.
            let mut claims = Value::from(token.identity().claims.to_json());
            claims["derived_from"] = derived_from.claim();
            let identity = check::identity_from_claims(&session.with_exact_claims(claims)?)?;
            check::check_grant(ctx, authority, &identity)
        };
    if let Err(Error::Token(denial)) = &checked
        && denial.warrant().is_some_and(|warrant| warrant.revokes())
    {
        lease::revoke(ctx, &session.row, "a warrant caught its refresh token")?;
    }
    checked
}

/// A reused refresh token has two holders. Nothing tells which of them is the thief, so the session
/// ends for both.
fn revoke_for_reuse(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    session: &Session,
) -> Result<()> {
    ctx.event("refresh_reused", session.event_details())?;
    lease::revoke(ctx, &session.row, "a refresh token was used twice")?;
    automation::record_trigger(
        ctx,
        Trigger::RefreshReuse,
        &authority.startup.issuer,
        Some(&session.data.tenant),
        &session.data.subject,
    )?;
    ctx.commit_on_error();
    Ok(())
}
