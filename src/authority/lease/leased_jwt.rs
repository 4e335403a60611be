//! Leased JWTs, which are the authority's only dynamic secret. A token's holder takes one from a
//! role, to call a service behind a gate.
//!
//! Invariants:
//! - A signature cannot be renewed. So the JWT's `exp` is the latest time that its lease could be
//!   renewed to, and the JWT goes on the revocation list when the lease ends earlier.
//! - The lease is a child of the token that took it. A batch token has no row, so its leases are
//!   children of its parent, and are also listed under the batch token's handle. They expire no
//!   later than the batch token.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::lifetime::{self, Grant, Seconds, first_set, least};
use super::{HANDLE_LENGTH, Lease, claims};
use crate::authority::crypto::keyring::random_text;
use crate::authority::crypto::signing_keys::SigningKeys;
use crate::authority::entries::{self, Retention};
use crate::authority::error::require;
use crate::authority::login::mounts;
use crate::authority::token::{self, Token, check};
use crate::authority::{Authority, Error, Result, TxContext, lease};
use crate::jwt::Purpose;
use crate::policy::revocation::RevocationId;
use crate::policy::time::Time;
use crate::store::{LeaseFilter, LeaseKind, LeaseRow, Namespace};

const DEFAULT_TTL: Seconds = 3600;
const DEFAULT_MAX_TTL: Seconds = 24 * 3600;

/// A role under `jwt/roles/`, which says what its JWTs contain and how long they last.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct LeasedJwtRole {
    /// If this is empty, the JWT gets the authority's audiences.
    pub audience: Vec<String>,
    /// If this is empty, the JWT gets the subject of the token that takes it.
    pub subject: String,
    pub tenant: String,
    pub scopes: Vec<String>,
    pub claims: Map<String, Value>,
    pub bound_cidrs: Vec<String>,
    pub ttl: Seconds,
    pub max_ttl: Seconds,
}

pub type Secret = Lease<SecretData>;

/// What the store keeps with the lease of a JWT.
#[derive(Serialize, Deserialize)]
pub struct SecretData {
    role: String,
    /// In Unix microseconds.
    pub last_renewal: Option<i64>,
    /// When the batch token that took the JWT expires, in Unix microseconds.
    holder_expires: Option<i64>,
    /// The JWT's claims, which warrants are matched against at a renewal.
    claims: Value,
}

impl LeasedJwtRole {
    /// Returns the name of the role's entry in the store.
    pub fn entry(name: &str) -> String {
        format!("jwt/roles/{name}")
    }

    fn subject_for<'a>(&'a self, holder: &'a Token) -> &'a str {
        if self.subject.is_empty() { holder.subject() } else { &self.subject }
    }

    /// Returns the claims that come from the role's fields and from the token that takes the JWT.
    fn claims_for(&self, role_name: &str, holder: &Token) -> Value {
        let tenant =
            if self.tenant.is_empty() { holder.data.tenant.as_ref() } else { Some(&self.tenant) };
        json!({
            "sub": self.subject_for(holder),
            "client_id": self.claims.get("client_id").unwrap_or(&json!(role_name)),
            "tenant": tenant,
            "scope": self.scopes.join(" "),
            "bound_cidrs": (!self.bound_cidrs.is_empty()).then_some(&self.bound_cidrs),
        })
    }
}

/// Issues a JWT from the role `name` to `holder`. Returns the JWT, its lease, and the TTL that was
/// granted.
pub fn issue(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    holder: &Token,
    name: &str,
    increment: Seconds,
) -> Result<(String, Secret, Grant)> {
    // A read transaction stops here, before any of the work below is done twice.
    ctx.tx.writing()?;
    // The revocation list in memory lags behind the store. A lease that a revoked batch token took
    // in that time would outlive the revocation, so this asks the store.
    let id = RevocationId::of_token_id(&authority.startup.issuer, &holder.row.handle);
    if holder.is_batch() && ctx.tx.is_revoked(id)? {
        return Err(Error::denied("the token has been revoked"));
    }
    let role = find_role(ctx, name)?;
    let holder_expires =
        if holder.is_batch() { holder.row.expires_at.map(Time::micros) } else { None };

    let outside_limits = [
        holder_expires.map(|end| whole_seconds_to(ctx, end)),
        // A signing key is only sure to verify for one more rotation period.
        ctx.rules.keys.rotate_every.map(|every| every.as_secs()),
        token::login_seconds_left(ctx, holder.data.logged_in_at),
    ];
    let cut_off_in = outside_limits.into_iter().flatten().min();
    let request = lifetime::Request { increment, cut_off_in, ..role_lifetimes(ctx, &role)? };
    let grant = lifetime::grant(request).map_err(Error::invalid)?;
    let max_lifetime = least([request.max_ttl, request.role_max, cut_off_in.unwrap_or(0)]);
    // `exp` is rounded up to a whole second, so that the JWT lasts as long as its lease.
    let expires = ctx.seconds_from_now(max_lifetime + 1).seconds();

    let path = format!("jwt/creds/{name}");
    let row = LeaseRow {
        parent: if holder.is_batch() {
            holder.row.parent.clone()
        } else {
            Some(holder.row.handle.clone())
        },
        subject: holder.row.subject.clone(),
        origin: holder.row.origin.clone(),
        expires_at: Some(ctx.seconds_from_now(grant.ttl)),
        signed_until: Some(Time::from_seconds(expires)),
        ..lease::new_row(ctx, LeaseKind::Secret, path, random_text(HANDLE_LENGTH)?)
    };
    let audience =
        if role.audience.is_empty() { &authority.startup.audiences } else { &role.audience };
    let subject = role.subject_for(holder).to_owned();
    let role_claims = role.claims_for(name, holder);
    let parts = [role.claims.into(), role_claims];
    let claims = claims::jwt_claims(ctx, authority, &row, audience, expires, parts)?;
    let jwt = SigningKeys::load(ctx)?.sign(Purpose::Access, &claims)?;

    let data = SecretData { role: name.into(), last_renewal: None, holder_expires, claims };
    let mut secret = Secret { row, data };
    secret.insert(ctx)?;
    if holder.is_batch() {
        let handle = &secret.row.handle;
        let entry = held_leases_prefix(&holder.row.handle) + handle;
        entries::put_until(ctx, Namespace::Mounted, &entry, &(), Retention::WithLease(handle))?;
    }
    let details = json!({
        "lease": secret.row.id(),
        "subject": subject,
        "expires": secret.row.expires_at,
    });
    ctx.event("secret_issued", details)?;
    Ok((jwt, secret, grant))
}

/// Extends the lease of a JWT, by the role's current lifetimes and no further than the JWT's `exp`.
pub fn renew(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    row: LeaseRow,
    increment: Seconds,
) -> Result<Grant> {
    require(
        row.kind == LeaseKind::Secret,
        "this lease is a token's or a session's, which is not renewed by its id",
    )?;
    let mut secret = Secret::read(row)?;
    check::check_lease_renewal(ctx, authority, &secret.data.claims)?;
    let role = find_role(ctx, &secret.data.role)?;
    // This takes off the second that `issue` added when it rounded `exp` up.
    let jwt_seconds_left = secret
        .row
        .signed_until
        .map(|end| u64::try_from(end.seconds() - 1 - ctx.now.seconds()).unwrap_or(0));
    let holder_seconds_left = secret.data.holder_expires.map(|end| whole_seconds_to(ctx, end));
    let request = lifetime::Request {
        increment,
        age: lease::age(ctx, &secret.row),
        cut_off_in: jwt_seconds_left.into_iter().chain(holder_seconds_left).min(),
        ..role_lifetimes(ctx, &role)?
    };
    let grant = lifetime::grant(request).map_err(Error::invalid)?;
    secret.row.expires_at = Some(ctx.seconds_from_now(grant.ttl));
    secret.data.last_renewal = Some(ctx.now.micros());
    secret.save(ctx)?;
    ctx.event(
        "secret_renewed",
        json!({"lease": secret.row.id(), "expires": secret.row.expires_at}),
    )?;
    Ok(grant)
}

/// Revokes the JWTs that the batch token with the handle `holder` has taken. Does nothing for any
/// other handle.
pub fn revoke_held_by(ctx: &mut TxContext<'_, '_>, holder: &str) -> Result<()> {
    for handle in entries::names(ctx, Namespace::Mounted, &held_leases_prefix(holder))? {
        if let Some(lease) = ctx.tx.lease(LeaseFilter::Handle(&handle))? {
            lease::revoke(ctx, &lease, "the batch token that took it was revoked")?;
        }
    }
    Ok(())
}

fn whole_seconds_to(ctx: &TxContext<'_, '_>, micros: i64) -> Seconds {
    Time::from_micros(micros).since(ctx.now).as_secs()
}

fn find_role(ctx: &mut TxContext<'_, '_>, name: &str) -> Result<LeasedJwtRole> {
    entries::get(ctx, Namespace::Mounted, &LeasedJwtRole::entry(name))?
        .ok_or_else(|| Error::invalid(format!("there is no role `{name}`")))
}

/// Each lifetime comes from the role, or else from the mount's tuning, or else from this file's
/// default.
fn role_lifetimes(ctx: &mut TxContext<'_, '_>, role: &LeasedJwtRole) -> Result<lifetime::Request> {
    let mount = mounts::lifetimes(ctx, mounts::SECRETS)?;
    let tuned = mounts::find(ctx, mounts::SECRETS)?.unwrap_or_default();
    let default_ttl = least([DEFAULT_TTL, role.max_ttl, mount.max_ttl]);
    let ttl = first_set([role.ttl, tuned.default_ttl, default_ttl]);
    let role_max = first_set([role.max_ttl, tuned.max_ttl, DEFAULT_MAX_TTL.max(ttl)]);
    Ok(lifetime::Request { ttl, role_max, ..mount })
}

/// Returns the prefix of the entries that list a batch token's leases.
fn held_leases_prefix(holder: &str) -> String {
    format!("jwt/taken/{holder}/")
}
