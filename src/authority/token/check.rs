//! Revocations, warrants and CIDR bindings, applied at the authority as they are at a gate.

use serde_json::Value;

use super::Token;
use crate::authority::warrant::interception;
use crate::authority::{Authority, Error, Result, TxContext};
use crate::jwt::Verified;
use crate::policy::claim::Claims;
use crate::policy::denial::Denial;
use crate::policy::forward::Forwarding;
use crate::policy::request::Request;
use crate::policy::revocation::Interception;
use crate::policy::warrant::{Facts, Warrant};

/// For a JWT that is presented as a grant. A `revoke` warrant intercepts it.
pub fn check_token(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Verified,
) -> Result<()> {
    // A login's leeway may be longer than the one for which revocations are kept.
    let (expires, snapshot) = (token.identity().expires_at, authority.state.snapshot.load());
    if authority.state.may_have_pruned(expires)
        || (!snapshot.revocations.is_empty() && expires.plus(snapshot.leeway) <= ctx.now)
    {
        return Err(Denial::TokenExpired("the token has expired").into());
    }
    check_listed(ctx, authority, token)?;
    enforce_warrants(ctx, authority, token, |_| false)?;
    check_binding(ctx, token)
}

/// A dragnet must stay liftable. So warrants spare a root that never expires, a recovery token,
/// a gate's own token, and each spares the token that issued it.
pub fn check_caller(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Token,
) -> Result<()> {
    let verified = verified(ctx, authority, token)?;
    let issued_it = |warrant: &Warrant| warrant.issued_by.as_deref() == Some(&token.row.handle);
    let screened = (|| {
        if !is_spared(token) {
            match check_listed(ctx, authority, &verified) {
                Err(Error::Token(Denial::Revoked(listed)))
                    if interception::caught_itself(
                        ctx, authority, &verified, listed, issued_it,
                    )? => {}
                listed => listed?,
            }
            enforce_warrants(ctx, authority, &verified, issued_it)?;
        }
        check_binding(ctx, &verified)
    })();
    screened.map_err(|error| match error {
        Error::Token(denial) => Error::Denied(denial.detail()),
        other => other,
    })
}

/// For a token that somebody else asks to renew.
pub fn check_renewal(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Token,
) -> Result<()> {
    if is_spared(token) {
        return Ok(());
    }
    check_lease_renewal(ctx, authority, &token.claims(&authority.startup.issuer, ctx.now))
}

/// For the renewal of whatever has these claims.
pub fn check_lease_renewal(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    claims: &Value,
) -> Result<()> {
    let verified = vouched(claims)?;
    if check_listed(ctx, authority, &verified).is_err()
        || is_covered_by_warrant(ctx, authority, &verified)
    {
        return Err(Error::denied("a warrant or a revocation covers the token to renew"));
    }
    Ok(())
}

/// Whether a warrant refuses this token whatever the request, for when the request at hand is
/// not its holder's.
pub fn is_covered_by_warrant(
    ctx: &TxContext<'_, '_>,
    authority: &Authority,
    token: &Verified,
) -> bool {
    warrant_on(ctx, authority, token, |warrant| !warrant.predicate.depends_only_on_token())
        .is_some()
}

pub fn verified(ctx: &TxContext<'_, '_>, authority: &Authority, token: &Token) -> Result<Verified> {
    vouched(&token.claims(&authority.startup.issuer, ctx.now))
}

pub fn check_listed(
    ctx: &TxContext<'_, '_>,
    authority: &Authority,
    token: &Verified,
) -> Result<()> {
    let state = &authority.state;
    Ok(state.snapshot.load().check_revocation(state.journal.list(), &state.feed, token, ctx.now)?)
}

/// The strongest warrant that refuses this request, counting every match.
fn warrant_on(
    ctx: &TxContext<'_, '_>,
    authority: &Authority,
    token: &Verified,
    spares: impl Fn(&Warrant) -> bool,
) -> Option<std::sync::Arc<Warrant>> {
    let (origin, snapshot) = (ctx.origin?, authority.state.snapshot.load());
    let request = Request {
        method: &origin.method,
        path: origin.readings.path(&origin.path),
        client: origin.client,
    };
    let mut matches =
        snapshot.warrants.matching(&Facts { identity: token.identity(), request, now: ctx.now });
    matches.retain(|warrant| !spares(warrant));
    matches.iter().for_each(|warrant| authority.state.telemetry.metrics.warrant_hit(warrant));
    matches.enforced().cloned()
}

fn enforce_warrants(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Verified,
    spares: impl Fn(&Warrant) -> bool,
) -> Result<()> {
    let Some(warrant) = warrant_on(ctx, authority, token, spares) else { return Ok(()) };
    if warrant.revokes() {
        interception::intercept(
            ctx,
            authority,
            &Interception::new(token.identity(), &warrant.id, ctx.now),
            None,
        )?;
        ctx.commit_on_error();
    }
    Err(Denial::Warranted(warrant).into())
}

pub fn check_binding(ctx: &TxContext<'_, '_>, token: &Verified) -> Result<()> {
    Ok(ctx.origin.map_or(Ok(()), |origin| token.identity().check_binding(origin.client))?)
}

/// Claims of the authority's own making.
pub(crate) fn vouched(claims: &Value) -> Result<Verified> {
    let claims = Claims::parse(claims.to_string().as_bytes()).map_err(Error::broken)?;
    Verified::vouched(claims, None, &Forwarding::default()).map_err(Error::broken)
}

pub fn is_spared(token: &Token) -> bool {
    token.is_lasting_root() || token.data.recovery || token.is_gate_token()
}
