//! Rotation: a refresh token works once.

use super::sign::sign_pair;
use super::{Pair, Session};
use crate::authority::token::check;
use crate::authority::warrant::automation;
use crate::authority::{Authority, Error, Result, TxContext, lease, session};
use crate::config::authority::Trigger;
use crate::jwt::Verified;
use crate::policy::denial::Denial;
use crate::policy::revocation::RevocationSource;

/// For one of the authority's own JWTs.
pub fn is_refresh(token: &Verified) -> bool {
    token.identity().claims.get("gen").is_some()
}

/// `asked` narrows this one access token, and not the session (RFC 6749, section 6).
pub fn rotate(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Verified,
    asked: Option<&[String]>,
) -> Result<Pair> {
    let mut session = session::live_session_of(ctx, token)?;
    let grace = session::profile_of(ctx, &session)?.reuse_grace;
    let spent = spent_by(token, &session);
    let successor = session
        .data
        .successor
        .clone()
        .filter(|_| spent == Some(1) && ctx.now.since(session.data.refreshed_at) < grace);
    // Before the other checks: a thief's copy gives itself away even from a barred address.
    if spent != Some(0) && successor.is_none() {
        return Err(end_for_reuse(ctx, authority, &session)?);
    }
    match check::check_token(ctx, authority, token) {
        Err(Error::Token(denial)) if denial.warrant().is_some_and(|warrant| warrant.revokes()) => {
            lease::revoke(ctx, &session.row, "a warrant caught its refresh token")?;
            return Err(denial.into());
        }
        screened => screened?,
    }
    let id = session.row.id();
    if let Some(successor) = successor {
        return ctx.keyring.open_json(&id, &successor);
    }
    if session.data.area != ctx.rules.areas.entry {
        session::leave_area(ctx, &mut session)?;
    }
    (session.data.generation, session.data.refreshed_at) = (session.data.generation + 1, ctx.now);
    let pair = sign_pair(ctx, authority, &mut session, asked)?;
    session.data.successor =
        (!grace.is_zero()).then(|| ctx.keyring.seal_json(&id, &pair)).transpose()?;
    session.save(ctx)?;
    ctx.event("session_refreshed", session.event_details())?;
    Ok(pair)
}

/// How many refreshes ago a refresh token was the current one. `None` if it is from the
/// future, as after a restore.
pub fn spent_by(token: &Verified, session: &Session) -> Option<u64> {
    session.data.generation.checked_sub(token.identity().claims.text("gen")?.parse().ok()?)
}

/// Two holders of one token: which is the thief can't be known, so the session ends for both.
fn end_for_reuse(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    session: &Session,
) -> Result<Error> {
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
    Ok(Denial::Revoked(RevocationSource::AtAuthority).into())
}
