//! The token exchange grant (RFC 8693).

use std::sync::Arc;

use super::token::asked_scopes;
use crate::authority::api::Call;
use crate::authority::context::TxMode;
use crate::authority::error::require;
use crate::authority::login::mounts;
use crate::authority::session::{self, Actor, Pair, Signed, exchange};
use crate::authority::token::{caller, check};
use crate::authority::{Error, Result, TxContext};
use crate::jwt::{Verified, has_jwt_shape};
use crate::policy::claim::Claim;
use crate::policy::denial::Denial;

pub const EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
pub const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";
const JWT: &str = "urn:ietf:params:oauth:token-type:jwt";

/// An access token, and the refresh token of a new session.
pub async fn exchange(call: &Arc<Call>) -> Result<(Signed, Option<Signed>)> {
    let input = &call.input;
    for name in ["subject_token_type", "actor_token_type", "requested_token_type"] {
        require(
            input.text(name)?.is_none_or(|kind| kind == ACCESS_TOKEN || kind == JWT),
            format!("`{name}` is `{ACCESS_TOKEN}` or `{JWT}`"),
        )?;
    }
    let subject = call.authority.verify_access(&input.required("subject_token")?).await?;
    let own = subject.identity().issuer == call.authority.startup.issuer;
    let (area, actor, scopes, profile) = (
        input.text("area")?,
        input.text("actor_token")?,
        asked_scopes(call)?,
        input.text("profile")?,
    );
    let audience = input.words("audience")?.unwrap_or_default();
    let resources = input.words("resource")?.unwrap_or_default();
    if actor.is_none() {
        let usual = |name: &String| match own {
            true => subject
                .identity()
                .claims
                .get("aud")
                .into_iter()
                .flat_map(Claim::values)
                .any(|held| held == name),
            false => call.authority.startup.audiences.contains(name),
        };
        if !audience.iter().all(usual) {
            return Err(Error::OAuth(
                "invalid_target",
                "only an actor can ask for another audience".into(),
            ));
        }
    }
    let actor_jwt = match &actor {
        Some(actor) if has_jwt_shape(actor) => Some(call.authority.verify_access(actor).await?),
        _ => None,
    };
    if !own {
        require(
            area.is_none() && actor.is_none(),
            "an outside issuer's token is first exchanged for a session, with no `area` or `actor_token`",
        )?;
        let pair = adopt(call, subject, scopes, profile).await?;
        return Ok((pair.access, Some(pair.refresh)));
    }
    let exchanged = call.run(TxMode::Writing, move |ctx, call| {
        let (authority, scopes) = (&call.authority, scopes.as_deref());
        match (&area, &actor) {
            (Some(area), None) => exchange::promote(ctx, authority, &subject, area, scopes),
            (None, Some(actor)) => {
                as_actor(ctx, call, actor, actor_jwt.as_deref(), |ctx, actor| {
                    // Some clients send `resource` with every request, so it is never a reason to refuse.
                    let asked =
                        audience.iter().chain(resources.iter().filter(|_| actor.is_service));
                    exchange::delegate(
                        ctx,
                        authority,
                        &subject,
                        actor,
                        scopes,
                        asked.cloned().collect(),
                    )
                })
            }
            _ => Err(Error::invalid("give either `area` or `actor_token`")),
        }
    });
    Ok((exchanged.await?, None))
}

/// A logout that is committed but not yet in force would miss both the token and its new session.
/// So if there is such a change, the token is screened again before the session is handed out.
async fn adopt(
    call: &Arc<Call>,
    token: Arc<Verified>,
    scopes: Option<Vec<String>>,
    profile: Option<String>,
) -> Result<Pair> {
    let subject = token.clone();
    let adopted = call.run(TxMode::Writing, move |ctx, call| {
        let behind = ctx.wait_if_behind(&call.authority)?;
        Ok((
            exchange::exchange_outside_token(
                ctx,
                &call.authority,
                &subject,
                scopes.as_deref(),
                profile.clone(),
            )?,
            behind,
        ))
    });
    let (pair, behind) = adopted.await?;
    if behind {
        call.run(TxMode::Reading, move |ctx, call| {
            check::check_token(ctx, &call.authority, &token)
        })
        .await?;
    }
    Ok(pair)
}

fn as_actor<T>(
    ctx: &mut TxContext<'_, '_>,
    call: &Call,
    secret: &str,
    jwt: Option<&Verified>,
    work: impl FnOnce(&mut TxContext<'_, '_>, &Actor) -> Result<T>,
) -> Result<T> {
    let Some(jwt) = jwt else {
        let acted = caller::as_caller(ctx, &call.authority, secret, |ctx, caller| {
            if caller.token.is_system_token() {
                return Err(Error::denied("a gate's or a recovery token acts for nobody"));
            }
            let (token, origin) = (&caller.token, caller.token.row.origin.clone());
            let method =
                origin.as_deref().map(|mount| mounts::find(ctx, mount)).transpose()?.flatten();
            let is = |kind| method.as_ref().is_some_and(|mount| mount.kind == kind);
            let actor = Actor {
                subject: token.subject().into(),
                // There, a provider chooses the name, and not an operator.
                issuer: origin.filter(|_| is("jwt")),
                tenant: token.data.tenant.clone().filter(|_| is("jwt")),
                is_service: true,
                may_be_user: is("jwt") || is("userpass"),
            };
            work(ctx, &actor)
        });
        return acted.map_err(|error| match error {
            Error::Denied(detail) => Denial::TokenInvalid {
                message: "the actor's token is not accepted".into(),
                detail: Some(detail),
            }
            .into(),
            other => other,
        });
    };
    check::check_token(ctx, &call.authority, jwt)?;
    let (identity, session) = (jwt.identity(), session::session_of(ctx, jwt)?);
    let subject = identity
        .subject
        .as_deref()
        .ok_or(Denial::invalid("the actor's token has no subject"))?
        .into();
    // An operator gives out a leased JWT, but anyone with an account has a login's.
    let own = identity.issuer == call.authority.startup.issuer;
    let is_service = own && session.is_none();
    let issuer = (!own).then(|| identity.issuer.to_string());
    let tenant = identity.tenants.first().filter(|_| !is_service).map(ToString::to_string);
    work(ctx, &Actor { subject, issuer, tenant, is_service, may_be_user: !is_service })
}
