//! Opens a session, for a login service or in exchange for an outside issuer's token.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use super::sign::sign_pair;
use super::{OutsideToken, Session, SessionData, SignedPair, path_of};
use crate::authority::crypto::keyring::random_text;
use crate::authority::error::require;
use crate::authority::lineage::{self, DerivedFrom, NewToken, Search, Source, Voucher};
use crate::authority::token::Caller;
use crate::authority::{Authority, Error, Result, TxContext, lease};
use crate::config;
use crate::config::authority::SessionLimits;
use crate::policy::claim::Claims;
use crate::policy::time::Time;
use crate::store::{LeaseFilter, LeaseKind, LeaseRow};

/// This is within a gate's limit, with room for the claims that an exchange adds.
const MAX_TOKEN_BYTES: usize = 24 * 1024;
/// A subject has more sessions over its limit than this only after the limit was lowered.
const MAX_ENDED_SINGLY: usize = 100;
pub(super) const DEFAULT_PROFILE: &str = "web";

/// A request for a new session.
#[derive(Clone, Default)]
pub struct SessionRequest {
    pub subject: String,
    pub tenant: Option<String>,
    pub profile: Option<String>,
    /// If this is empty, the session gets the authority's audiences.
    pub audience: Vec<String>,
    pub scopes: Vec<String>,
    pub claims: Map<String, Value>,
    /// See [`SessionData::exact_claims`].
    pub exact_claims: BTreeMap<String, Box<RawValue>>,
    pub bound_cidrs: Vec<String>,
    pub derived_from: DerivedFrom,
    /// The outside issuer's name and its token, if this is an exchange.
    pub outside: Option<(String, OutsideToken)>,
}

/// Opens a session for a user whom `service`, a login service, has authenticated.
pub fn open(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    service: &Caller,
    opening: SessionRequest,
) -> Result<SignedPair> {
    let service = Source::caller(ctx, authority, service)?;
    let (pair, token) = store_new(ctx, authority, opening)?;
    lineage::admit_login(ctx, authority, &token, Voucher::LoginService(&service))?;
    Ok(pair)
}

/// Stores a new session, and returns its first pair of tokens. The caller records its source.
pub(super) fn store_new(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    opening: SessionRequest,
) -> Result<(SignedPair, NewToken)> {
    let mut session = new_session(ctx, authority, opening)?;
    check_entry_area(ctx, &session)?;
    let (pair, identity) = sign_pair(ctx, authority, &mut session, None)?;
    require(
        pair.refresh.jwt.len().max(pair.access.jwt.len()) <= MAX_TOKEN_BYTES,
        "the token would be larger than 24 KiB",
    )?;
    make_room(ctx, &session)?;
    session.insert(ctx)?;
    ctx.event("session_issued", session.event_details())?;
    Ok((pair, NewToken::jwt(identity, Some(&session.row))))
}

/// Ends the oldest sessions, if `session` would otherwise pass a limit.
fn make_room(ctx: &mut TxContext<'_, '_>, session: &Session) -> Result<()> {
    let SessionLimits { per_subject, per_token } = ctx.rules.limits;
    let others = |limit: u32| i64::from(limit) - 1;
    let subject = &session.data.subject;
    let path = &session.row.path;
    if let Some(&outside_token) = session.data.derived_from.rid.first() {
        // One token's sessions share a subject, so this one query settles most exchanges.
        if !ctx.tx.has_more_sessions(subject, path, others(per_token.min(per_subject)))? {
            return Ok(());
        }
        let surplus = ctx.tx.surplus_sessions_from(outside_token, others(per_token))?;
        end_surplus(ctx, &surplus, "sessions_per_token")?;
    }
    let surplus =
        ctx.tx.surplus_sessions_of(subject, path, others(per_subject), MAX_ENDED_SINGLY)?;
    if surplus.len() == MAX_ENDED_SINGLY
        && let Some(newest) = ctx.tx.lease(LeaseFilter::Handle(&surplus[0]))?
    {
        let until = newest.issued_at;
        let search = Search::Sessions { subject: subject.clone(), path: path.clone(), until };
        let details = json!({"subject": subject, "why": limit_reached("sessions_per_subject")});
        lease::revoke_all(ctx, search, details)?;
        return Ok(());
    }
    end_surplus(ctx, &surplus, "sessions_per_subject")
}

fn end_surplus(ctx: &mut TxContext<'_, '_>, handles: &[String], limit: &str) -> Result<()> {
    for handle in handles {
        if let Some(session) = ctx.tx.lease(LeaseFilter::Handle(handle))? {
            lease::revoke(ctx, &session, &limit_reached(limit))?;
        }
    }
    Ok(())
}

fn limit_reached(limit: &str) -> String {
    format!("the limit `{limit}` was reached")
}

/// Checks the request, and fills in its defaults.
fn new_session(
    ctx: &TxContext<'_, '_>,
    authority: &Authority,
    opening: SessionRequest,
) -> Result<Session> {
    let SessionRequest {
        subject,
        tenant,
        profile,
        audience,
        scopes,
        mut claims,
        exact_claims,
        bound_cidrs,
        derived_from,
        outside,
    } = opening;
    require((1..=255).contains(&subject.len()), "`sub` has 1 to 255 bytes")?;
    let Some(tenant) = tenant.as_ref().or(ctx.rules.default_tenant.as_ref()) else {
        return Err(Error::invalid("`tenant` is missing, and there is no `default_tenant`"));
    };
    let tenant = config::authority::tenant(tenant).map_err(Error::invalid)?;
    let profile = profile.unwrap_or_else(|| DEFAULT_PROFILE.into());
    let Some(limits) = ctx.rules.profiles.get(&profile) else {
        return Err(Error::invalid("there is no such profile"));
    };
    let max_lifetime = limits.max_ttl.min(ctx.rules.login_lifetime.unwrap_or(Duration::MAX));
    let auth_time = auth_time(&claims, ctx.now)?;
    claims.insert("auth_time".into(), auth_time.into());

    let (origin, exchanged_for) = outside.unzip();
    let handle = random_text(lease::HANDLE_LENGTH)?;
    let row = LeaseRow {
        subject: Some(subject.clone()),
        origin,
        ..lease::new_row(ctx, LeaseKind::Session, path_of(&tenant), handle)
    };
    let data = SessionData {
        subject,
        tenant,
        profile,
        audience: if audience.is_empty() { authority.startup.audiences.clone() } else { audience },
        scopes,
        claims,
        exact_claims,
        bound_cidrs,
        derived_from,
        exchanged_for,
        deadline: Time::from_seconds(ctx.now.plus(max_lifetime).seconds()),
        generation: 0,
        refreshed_at: ctx.now,
        successor: None,
        area: None,
        stay: 0,
    };
    Ok(Session { row, data })
}

/// Returns when the user authenticated, in Unix seconds. A login service may say that this was
/// before `now`, but not after.
fn auth_time(claims: &Map<String, Value>, now: Time) -> Result<i64> {
    let Some(claimed) = claims.get("auth_time") else { return Ok(now.seconds()) };
    let claimed = claimed.as_f64().ok_or_else(|| Error::invalid("`auth_time` is a number"))?;
    Ok(now.seconds().min(claimed as i64))
}

/// Refuses a session that does not meet the conditions of the area that it would start in.
fn check_entry_area(ctx: &TxContext<'_, '_>, session: &Session) -> Result<()> {
    let Some((name, area)) = ctx.rules.areas.entry() else { return Ok(()) };
    let claims = session.with_exact_claims(session.common_claims())?;
    let claims = Claims::parse(&serde_json::to_vec(&claims).map_err(Error::broken)?)
        .map_err(|cause| Error::invalid(format!("`claims` {cause}")))?;
    area.check_entry(&claims, ctx.now)
        .map_err(|refusal| Error::invalid(format!("the entry area `{name}`: {refusal}")))
}
