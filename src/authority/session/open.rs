//! Opens a session.

use serde_json::{Map, Value};

use super::sign::sign_pair;
use super::{OutsideToken, Pair, Session, SessionData, path_of};
use crate::authority::crypto::keyring::random_text;
use crate::authority::error::require;
use crate::authority::{Authority, Error, Result, TxContext, lease};
use crate::config::authority::tenant;
use crate::policy::claim::Claims;
use crate::policy::time::Time;
use crate::store::{LeaseKind, LeaseRow};

/// Within a gate's limit, with room for what an exchange adds.
const MAX_TOKEN_BYTES: usize = 24 * 1024;

/// What a login asks for.
#[derive(Clone, Default)]
pub struct Opening {
    pub subject: String,
    pub tenant: Option<String>,
    pub profile: Option<String>,
    pub audience: Vec<String>,
    pub scopes: Vec<String>,
    pub claims: Map<String, Value>,
    pub bound_cidrs: Vec<String>,
    /// The outside issuer and its token, for an exchange.
    pub outside: Option<(String, OutsideToken)>,
}

pub fn open(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    mut opening: Opening,
) -> Result<Pair> {
    require((1..=255).contains(&opening.subject.len()), "`sub` has 1 to 255 bytes")?;
    let named = opening.tenant.as_ref().or(ctx.rules.default_tenant.as_ref());
    let tenant =
        tenant(named.ok_or_else(|| {
            Error::invalid("`tenant` is missing, and there is no `default_tenant`")
        })?)
        .map_err(Error::invalid)?;
    let name = opening.profile.unwrap_or("web".into());
    let profile =
        ctx.rules.profiles.get(&name).ok_or_else(|| Error::invalid("there is no such profile"))?;
    let longest = profile.max_ttl.min(ctx.rules.login_lifetime.unwrap_or(profile.max_ttl));
    // A login service may say that the user authenticated earlier, but not later.
    let said = opening
        .claims
        .get("auth_time")
        .map(|said| said.as_f64().ok_or_else(|| Error::invalid("`auth_time` is a number")));
    let auth_time =
        said.transpose()?.map_or(i64::MAX, |seconds| seconds as i64).min(ctx.now.seconds());
    opening.claims.insert("auth_time".into(), auth_time.into());
    let (origin, exchanged_for) = opening.outside.unzip();
    let row = lease::new_row(ctx, LeaseKind::Session, path_of(&tenant), random_text(24)?);
    let mut session = Session {
        row: LeaseRow { subject: Some(opening.subject.clone()), origin, ..row },
        data: SessionData {
            subject: opening.subject,
            tenant,
            profile: name,
            audience: if opening.audience.is_empty() {
                authority.startup.audiences.clone()
            } else {
                opening.audience
            },
            scopes: opening.scopes,
            claims: opening.claims,
            bound_cidrs: opening.bound_cidrs,
            exchanged_for,
            deadline: Time::from_seconds(ctx.now.plus(longest).seconds()),
            generation: 0,
            refreshed_at: ctx.now,
            successor: None,
            area: None,
            stay: 0,
        },
    };
    if let Some((name, entry)) = ctx.rules.areas.entry() {
        let claims = Claims::parse(session.common_claims().to_string().as_bytes())
            .map_err(|cause| Error::invalid(format!("`claims` {cause}")))?;
        entry
            .admit(&claims, ctx.now)
            .map_err(|refusal| Error::invalid(format!("the entry area `{name}`: {refusal}")))?;
    }
    let pair = sign_pair(ctx, authority, &mut session, None)?;
    require(
        pair.refresh.jwt.len().max(pair.access.jwt.len()) <= MAX_TOKEN_BYTES,
        "the token would be larger than 24 KiB",
    )?;
    session.insert(ctx)?;
    ctx.event("session_issued", session.event_details())?;
    Ok(pair)
}
