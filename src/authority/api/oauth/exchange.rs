//! The token exchange grant (RFC 8693), which has three uses.
//!
//! An outside issuer's token is exchanged for a session. A session's token is exchanged for one in
//! another `area`. Or a service sends an `actor_token`, and gets a token to act for the user.

use std::sync::Arc;

use crate::api_types::oauth::ExchangeGrant;
use crate::authority::api::Call;
use crate::authority::context::TxMode;
use crate::authority::error::require;
use crate::authority::session::delegation::{self, Actor};
use crate::authority::session::{SignedJwt, SignedPair, exchange};
use crate::authority::token::caller;
use crate::authority::{Authority, Error, Result, TxContext};
use crate::jwt::{Verified, has_jwt_shape};
use crate::policy::claim::Claim;
use crate::policy::denial::Denial;

/// What a grant gives. An exchange gives a refresh token only if it opens a session.
pub struct Tokens {
    pub access: SignedJwt,
    pub refresh: Option<SignedJwt>,
}

impl From<SignedPair> for Tokens {
    fn from(pair: SignedPair) -> Self {
        Self { access: pair.access, refresh: Some(pair.refresh) }
    }
}

pub async fn exchange(call: &Arc<Call>, grant: ExchangeGrant) -> Result<Tokens> {
    let authority = &call.authority;
    let subject = authority.verify_access(&grant.subject_token).await?;
    let is_usual = |audience| is_usual_audience(authority, &subject, audience);
    if grant.actor_token.is_none() && !grant.audience.iter().all(is_usual) {
        let description = "only an actor can ask for another audience";
        return Err(Error::OAuth("invalid_target", description.into()));
    }
    let actor_jwt = match &grant.actor_token {
        Some(actor) if has_jwt_shape(actor) => Some(authority.verify_access(actor).await?),
        Some(_) | None => None,
    };
    if !is_own(authority, &subject) {
        require(
            grant.area.is_none() && grant.actor_token.is_none(),
            "an outside issuer's token is first exchanged for a session, with no `area` or `actor_token`",
        )?;
        let opened = call.run(TxMode::Writing, move |ctx, call| {
            let scopes = requested_scopes(&grant);
            let profile = grant.profile.clone();
            exchange::exchange_outside_token(ctx, &call.authority, &subject, scopes, profile)
        });
        return Ok(opened.await?.into());
    }

    let exchanged = call.run(TxMode::Writing, move |ctx, call| {
        let authority = &call.authority;
        let scopes = requested_scopes(&grant);
        let delegate = |ctx: &mut TxContext<'_, '_>, actor: &Actor| {
            let audiences = requested_audiences(&grant, actor);
            delegation::delegate(ctx, authority, &subject, actor, scopes, audiences)
        };
        match (&grant.area, &grant.actor_token, &actor_jwt) {
            (Some(area), None, _) => exchange::enter_area(ctx, authority, &subject, area, scopes),
            (None, Some(_), Some(jwt)) => {
                let actor = Actor::of_jwt(ctx, authority, jwt)?;
                delegate(ctx, &actor)
            }
            (None, Some(secret), None) => as_opaque_actor(ctx, authority, secret, delegate),
            (Some(_), Some(_), _) | (None, None, _) => {
                Err(Error::invalid("give either `area` or `actor_token`"))
            }
        }
    });
    Ok(Tokens { access: exchanged.await?, refresh: None })
}

fn is_own(authority: &Authority, jwt: &Verified) -> bool {
    jwt.identity().issuer == authority.startup.issuer
}

/// Whether the new token would have this audience without asking for it.
fn is_usual_audience(authority: &Authority, subject: &Verified, audience: &String) -> bool {
    if !is_own(authority, subject) {
        return authority.startup.audiences.contains(audience);
    }
    let claim = subject.identity().claims.get("aud");
    claim.into_iter().flat_map(Claim::values).any(|held| held == audience)
}

fn requested_scopes(grant: &ExchangeGrant) -> Option<&[String]> {
    (!grant.scope.is_empty()).then_some(&grant.scope)
}

fn requested_audiences(grant: &ExchangeGrant, actor: &Actor) -> Vec<String> {
    let mut audiences = grant.audience.clone();
    // Some clients send `resource` with every request, so it is never a reason to refuse.
    if actor.is_service {
        audiences.extend_from_slice(&grant.resource);
    }
    audiences
}

/// Runs `work` for the holder of an opaque token, and spends one of the token's uses.
fn as_opaque_actor(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    secret: &str,
    work: impl FnOnce(&mut TxContext<'_, '_>, &Actor) -> Result<SignedJwt>,
) -> Result<SignedJwt> {
    let result = caller::as_caller(ctx, authority, secret, |ctx, caller| {
        let actor = Actor::of_caller(ctx, authority, caller)?;
        work(ctx, &actor)
    });
    // The actor's token is part of the grant, so its refusal is not a failed client authentication.
    result.map_err(|error| match error {
        Error::Denied(detail) => Error::Token(Denial::TokenInvalid {
            message: "the actor's token is not accepted".into(),
            detail: Some(detail),
        }),
        other => other,
    })
}
