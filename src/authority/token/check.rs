//! Applies the gate's token checks at the authority.
//!
//! A token that a gate refuses must not work here either, or its holder could refresh or exchange
//! it for a new one. The checks and their order come from [`TokenCheck::ALL`]. This file only says
//! which of them apply to each [`Usage`] of a token.

use serde_json::Value;

use super::Token;
use crate::authority::warrant::interception;
use crate::authority::{Authority, Error, Result, TxContext};
use crate::gate::checks::{Lists, TokenCheck, TokenChecker};
use crate::jwt::{Verified, own_identity};
use crate::policy::claim::Claims;
use crate::policy::denial::Denial;
use crate::policy::identity::Identity;
use crate::policy::request::Request;
use crate::policy::revocation::Interception;
use crate::policy::warrant::Warrant;

/// What a token is doing at the authority.
#[derive(Clone, Copy)]
enum Usage<'a> {
    /// Its holder presents a JWT to get another token: a refresh, an exchange or a login.
    Grant,
    /// Its holder calls the API with this opaque token.
    Caller(&'a Token),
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
            },
            TokenCheck::Warrants => match self {
                Self::Grant | Self::ThirdParty => true,
                Self::Caller(token) => !token.is_spared(),
                // A user whom a warrant refuses may still log out.
                Self::Logout => false,
            },
            TokenCheck::Binding => match self {
                Self::Grant | Self::Caller(_) | Self::Logout => true,
                Self::ThirdParty => false,
            },
            // Routes belong to gates. At the authority, ACL policies decide access.
            TokenCheck::RouteAddress | TokenCheck::Access => false,
        }
    }

    fn is_spared_by(self, warrant: &Warrant) -> bool {
        match self {
            Self::Grant | Self::Logout => false,
            // The token that issued a warrant must be able to lift it again.
            Self::Caller(token) => warrant.issued_by.as_deref() == Some(&token.row.handle),
            Self::ThirdParty => !warrant.predicate.depends_only_on_token(),
        }
    }
}

/// Checks a JWT that its holder presents to get another token. A `revoke` warrant intercepts it.
pub fn check_token(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Verified,
) -> Result<()> {
    run_checks(ctx, authority, token.identity(), Usage::Grant)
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
    match run_checks(ctx, authority, &identity, Usage::Caller(token)) {
        Err(Error::Token(denial)) => Err(Error::Denied(denial.detail())),
        other => other,
    }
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
pub fn identity_from_claims(claims: &Value) -> Result<Identity> {
    let claims = Claims::parse(claims.to_string().as_bytes()).map_err(Error::broken)?;
    own_identity(claims).map_err(Error::broken)
}

fn run_checks(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    identity: &Identity,
    usage: Usage<'_>,
) -> Result<()> {
    let origin = ctx.origin.ok_or_else(|| Error::broken("a token was checked with no request"))?;
    let state = &authority.state;
    let snapshot = state.snapshot.load();
    let checker = TokenChecker {
        lists: Lists::of(state, &snapshot),
        identity: Some(identity),
        // The authority reads leases from its store, in this transaction.
        lease: None,
        request: Request {
            method: &origin.method,
            path: origin.readings.path(&origin.path),
            client: origin.client,
        },
        route: None,
        needs_token: true,
        now: ctx.now,
    };
    for check in TokenCheck::ALL {
        if !usage.is_subject_to(check) {
            continue;
        }
        let verdict = checker.run(check, |_, matches| {
            matches.retain(|warrant| !usage.is_spared_by(warrant));
            for warrant in matches.iter() {
                state.telemetry.metrics.warrant_hit(warrant);
            }
        });
        let Err(denial) = verdict else { continue };
        if let (Usage::Caller(_), Denial::Revoked(source)) = (usage, &denial) {
            let issued_by_caller = |warrant: &Warrant| usage.is_spared_by(warrant);
            if interception::caught_itself(ctx, authority, identity, *source, issued_by_caller)? {
                continue;
            }
        }
        // Only the holder's own use intercepts a token.
        if let Some(warrant) = denial.warrant()
            && warrant.revokes()
            && !matches!(usage, Usage::ThirdParty)
        {
            let caught = Interception::new(identity, &warrant.id, ctx.now);
            interception::intercept(ctx, authority, &caught, None)?;
            ctx.commit_on_error();
        }
        return Err(denial.into());
    }
    Ok(())
}
