//! Applies the gate's token checks at the authority.
//!
//! A token that a gate refuses must not work here either, or its holder could refresh or exchange
//! it for a new one. The checks and their order come from [`TokenCheck::ALL`]. This file only says
//! which of them apply to each [`Usage`] of a token.
//!
//! The lists in memory lag behind the store. A token that was made in that time would escape the
//! revocation of its source. So whatever makes a token also asks the store.

use std::sync::Arc;

use serde::Serialize;
use serde_json::Value;

use super::Token;
use crate::authority::context::RequestOrigin;
use crate::authority::warrant::{self, interception};
use crate::authority::{Authority, Error, Result, TxContext, user};
use crate::gate::checks::{Lists, TokenCheck, TokenChecker};
use crate::jwt::{Verified, own_identity};
use crate::policy::claim::Claims;
use crate::policy::denial::Denial;
use crate::policy::identity::Identity;
use crate::policy::request::Request;
use crate::policy::revocation::{Interception, RevocationSource};
use crate::policy::warrant::{Action, Facts, Requester, Warrant};
use crate::store::Log;

/// Where a caller's token does what a refresh token does: it renews itself, or acts in an exchange.
const ISSUANCE_PATHS: [&str; 2] = ["/v1/auth/token/renew-self", "/oauth/token"];

/// What a token is doing at the authority.
#[derive(Clone, Copy)]
enum Usage<'a> {
    /// Its holder presents a JWT to get another token: a refresh, an exchange or a login.
    Grant,
    /// Its holder calls the API with this opaque token.
    Caller(&'a Token),
    /// It has just been made, and has not been handed out yet.
    New(Requester),
    /// Like `New`, but with the issue time of its source. Only the logout of a user counts.
    NewAsOfSource,
    /// Its holder ends all of the user's sessions.
    Logout,
    /// Somebody else renews or introspects it, so the request is not the holder's.
    ThirdParty,
}

impl Usage<'_> {
    fn is_subject_to(self, check: TokenCheck) -> bool {
        match check {
            // Only a login can have a longer leeway than the one that revocations are kept for.
            TokenCheck::Retention => matches!(self, Self::Grant),
            TokenCheck::Revocation => match self {
                Self::Grant | Self::Logout | Self::ThirdParty => true,
                Self::Caller(token) => !token.is_spared(),
                Self::New(_) | Self::NewAsOfSource => false,
            },
            TokenCheck::Warrants => match self {
                Self::Grant | Self::New(_) | Self::NewAsOfSource | Self::ThirdParty => true,
                Self::Caller(token) => !token.is_spared(),
                // A user whom a warrant refuses may still log out.
                Self::Logout => false,
            },
            TokenCheck::Binding => match self {
                Self::Grant | Self::Caller(_) | Self::Logout => true,
                Self::New(_) | Self::NewAsOfSource | Self::ThirdParty => false,
            },
            // Routes belong to gates. At the authority, ACL policies decide access.
            TokenCheck::RouteAddress | TokenCheck::Access => false,
        }
    }

    /// Whether a warrant that matches the request does not count for this usage.
    fn is_spared_by(self, warrant: &Warrant, facts: &Facts<'_>, path: &str) -> bool {
        let matches_issuance = |requester| warrant.predicate.matches_issuance(facts, requester);
        match self {
            Self::Grant => !matches_issuance(Requester::Holder),
            Self::New(requester) => !matches_issuance(requester),
            Self::NewAsOfSource => !user::is_logout(&warrant.id),
            Self::Logout => false,
            Self::Caller(token) => {
                is_issued_by(warrant, token)
                    || (ISSUANCE_PATHS.contains(&path) && !matches_issuance(Requester::Holder))
            }
            Self::ThirdParty => !warrant.predicate.depends_only_on_token(),
        }
    }

    /// Only the holder's own use intercepts a token.
    fn intercepts(self) -> bool {
        match self {
            Self::Grant | Self::Caller(_) | Self::Logout => true,
            Self::New(_) | Self::NewAsOfSource | Self::ThirdParty => false,
        }
    }
}

/// Checks a JWT that its holder presents to get another token. A `revoke` warrant intercepts it.
pub fn check_token(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Verified,
) -> Result<()> {
    check_grant(ctx, authority, token.identity())
}

/// Works like [`check_token`], on what the authority knows of a verified JWT.
pub fn check_grant(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    identity: &Identity,
) -> Result<()> {
    run_checks(ctx, authority, identity, Usage::Grant)?;
    check_unapplied(ctx, authority, identity, Usage::Grant)
}

/// Checks a caller's token again, before another token is made from it.
pub fn check_source(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Token,
    identity: &Identity,
) -> Result<()> {
    check_unapplied(ctx, authority, identity, Usage::Caller(token)).map_err(as_denied)
}

/// Checks a token that is about to be handed out.
pub fn check_new_token(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    identity: &Identity,
    requester: Requester,
) -> Result<()> {
    run_checks(ctx, authority, identity, Usage::New(requester))?;
    check_unapplied(ctx, authority, identity, Usage::New(requester))
}

/// Refuses an identity whose user has been logged out or locked since the identity's issue time.
pub fn check_not_logged_out(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    identity: &Identity,
) -> Result<()> {
    run_checks(ctx, authority, identity, Usage::NewAsOfSource)?;
    check_unapplied(ctx, authority, identity, Usage::NewAsOfSource)
}

/// Turns the refusal of a token into a plain "permission denied".
pub fn as_denied(error: Error) -> Error {
    match error {
        Error::Token(denial) => Error::Denied(denial.detail()),
        other => other,
    }
}

/// Checks a JWT whose holder asks to end all of the user's sessions.
pub fn check_logout(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Verified,
) -> Result<()> {
    run_checks(ctx, authority, token.identity(), Usage::Logout)
}

/// Checks the opaque token that a request to the API comes with.
pub fn check_caller(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Token,
) -> Result<()> {
    let identity = identity_of(ctx, authority, token)?;
    run_checks(ctx, authority, &identity, Usage::Caller(token)).map_err(as_denied)
}

/// Checks a token that somebody else asks to renew.
pub fn check_renewal(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Token,
) -> Result<()> {
    if token.is_spared() {
        return Ok(());
    }
    check_lease_renewal(ctx, authority, &token.claims(&authority.startup.issuer, ctx.now))
}

/// Checks the renewal of a token or a leased JWT that has these claims.
pub fn check_lease_renewal(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    claims: &Value,
) -> Result<()> {
    if !is_active(ctx, authority, &identity_from_claims(claims)?)? {
        return Err(Error::denied("a warrant or a revocation covers the token to renew"));
    }
    Ok(())
}

/// Whether a token is free of revocations, and of warrants that would refuse its every request.
pub fn is_active(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    identity: &Identity,
) -> Result<bool> {
    match run_checks(ctx, authority, identity, Usage::ThirdParty) {
        Ok(()) => Ok(true),
        Err(Error::Token(_)) => Ok(false),
        Err(error) => Err(error),
    }
}

/// A stored token as warrants see it.
pub fn identity_of(
    ctx: &TxContext<'_, '_>,
    authority: &Authority,
    token: &Token,
) -> Result<Identity> {
    identity_from_claims(&token.claims(&authority.startup.issuer, ctx.now))
}

/// Claims that the authority wrote, as warrants see them.
pub fn identity_from_claims(claims: &impl Serialize) -> Result<Identity> {
    let json = serde_json::to_vec(claims).map_err(Error::broken)?;
    let claims = Claims::parse(&json).map_err(Error::broken)?;
    own_identity(claims).map_err(Error::broken)
}

fn run_checks(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    identity: &Identity,
    usage: Usage<'_>,
) -> Result<()> {
    let origin = origin_of(ctx)?;
    let state = &authority.state;
    let snapshot = state.snapshot.load();
    let checker = TokenChecker {
        lists: Lists::of(state, &snapshot),
        identity: Some(identity),
        // The authority reads leases from its store, in this transaction.
        lease: None,
        request: request_of(origin),
        route: None,
        needs_token: true,
        now: ctx.now,
    };
    for check in TokenCheck::ALL {
        if !usage.is_subject_to(check) {
            continue;
        }
        let verdict = checker.run(check, |facts, matches| {
            matches.retain(|warrant| !usage.is_spared_by(warrant, facts, &origin.path));
            // A new token has made no request yet, so only its refusal counts as a hit.
            let is_new = matches!(usage, Usage::New(_) | Usage::NewAsOfSource);
            for warrant in matches.iter().filter(|warrant| !is_new || warrant.action > Action::Log)
            {
                state.telemetry.metrics.warrant_hit(warrant);
            }
        });
        if let Err(denial) = verdict {
            refuse(ctx, authority, identity, usage, denial)?;
        }
    }
    Ok(())
}

/// Applies the revocations and warrants that are in the store, but were not yet in force in this
/// process when the operation began.
fn check_unapplied(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    identity: &Identity,
    usage: Usage<'_>,
) -> Result<()> {
    if ctx.tx.last_position(Log::Changes)? <= ctx.applied {
        return Ok(());
    }
    if usage.is_subject_to(TokenCheck::Revocation) {
        for &id in identity.revocation.groups.iter().chain([&identity.revocation.id]) {
            if ctx.tx.is_revoked(id)? {
                let denial = Denial::Revoked(RevocationSource::AtAuthority);
                refuse(ctx, authority, identity, usage, denial)?;
            }
        }
    }
    if usage.is_subject_to(TokenCheck::Warrants) {
        let origin = origin_of(ctx)?;
        let facts = Facts { identity, request: request_of(origin), now: ctx.now };
        let refusing = warrant::unapplied(ctx)?.into_iter().filter(|warrant| {
            warrant.action > Action::Log
                && warrant.in_force(facts.now)
                && warrant.predicate.evaluate(&facts, None) == Some(true)
                && !usage.is_spared_by(warrant, &facts, &origin.path)
        });
        if let Some(strongest) = refusing.max_by_key(|warrant| warrant.action) {
            refuse(ctx, authority, identity, usage, Denial::Warranted(Arc::new(strongest)))?;
        }
    }
    Ok(())
}

/// Returns the denial as an error, and intercepts the token if a warrant calls for that. Returns
/// `Ok` only for a caller that is on the revocation list because of its own warrant.
fn refuse(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    identity: &Identity,
    usage: Usage<'_>,
    denial: Denial,
) -> Result<()> {
    if let (Usage::Caller(token), Denial::Revoked(source)) = (usage, &denial)
        && interception::caught_itself(ctx, authority, identity, *source, &token.row.handle)?
    {
        return Ok(());
    }
    if let Some(warrant) = denial.warrant()
        && warrant.revokes()
        && usage.intercepts()
    {
        let caught = Interception::new(identity, &warrant.id, ctx.now);
        interception::intercept(ctx, authority, &caught, None)?;
        ctx.commit_on_error();
    }
    Err(denial.into())
}

/// The token that issued a warrant must be able to lift it again.
fn is_issued_by(warrant: &Warrant, token: &Token) -> bool {
    warrant.issued_by.as_deref() == Some(&token.row.handle)
}

pub fn origin_of<'a>(ctx: &TxContext<'a, '_>) -> Result<&'a RequestOrigin> {
    ctx.origin.ok_or_else(|| Error::broken("a token was checked with no request"))
}

pub fn request_of(origin: &RequestOrigin) -> Request<'_> {
    Request {
        method: &origin.method,
        path: origin.readings.path(&origin.path),
        client: origin.client,
    }
}
