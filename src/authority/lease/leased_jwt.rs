//! Leased JWTs, which are the authority's only dynamic secret. A token's holder takes one from a
//! role, to call a service behind a gate.
//!
//! Invariants:
//! - A signature cannot be renewed. So the JWT's `exp` is the latest time that its lease could be
//!   renewed to, and the JWT goes on the revocation list when the lease ends earlier.
//! - The lease is a child of the token that took it. A batch token has no row, so its leases are
//!   children of its parent. They expire no later than the batch token.
//! - A role's subject, tenant, scopes, audience and networks are the operator's grants. The JWT
//!   still names its holder in `derived_from`, so a warrant on the holder catches it.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::lifetime::{self, Grant, Seconds, first_set, least};
use super::{HANDLE_LENGTH, Lease, claims};
use crate::authority::crypto::keyring::random_text;
use crate::authority::crypto::signing_keys::SigningKeys;
use crate::authority::error::require;
use crate::authority::lineage::{
    self, Derivation, Grants, Kind, Lifetime, NewToken, Source, Terms,
};
use crate::authority::login::mounts;
use crate::authority::token::{self, Caller, Token, check};
use crate::authority::{Authority, Error, Result, TxContext, entries, lease};
use crate::jwt::Purpose;
use crate::policy::time::Time;
use crate::store::{LeaseKind, LeaseRow, Namespace};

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
    pub claims: Value,
    /// The time of the login that the holder descends from, in Unix microseconds.
    pub logged_in_at: Option<i64>,
    /// The id of the key that signed the JWT. Release 0.1.0 did not record it.
    key_id: Option<String>,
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
    fn claims_for(&self, role_name: &str, holder: &Token, terms: &Terms) -> Value {
        let tenant =
            if self.tenant.is_empty() { holder.data.tenant.as_ref() } else { Some(&self.tenant) };
        let subject = self.subject_for(holder);
        let derived_from =
            terms.derived_from.clone().without(subject, tenant.map(String::as_str), &[]);
        json!({
            "sub": subject,
            "client_id": self.claims.get("client_id").unwrap_or(&json!(role_name)),
            "tenant": tenant,
            "scope": self.scopes.join(" "),
            "bound_cidrs": (!terms.networks.is_empty()).then_some(&terms.networks),
            "derived_from": derived_from.claim(),
        })
    }
}

/// A new JWT, with its lease and the TTL that was granted.
pub struct Leased {
    pub jwt: String,
    pub lease_id: String,
    pub grant: Grant,
}

/// Issues a JWT from the role `name` to the caller.
pub fn issue(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    caller: &Caller,
    name: &str,
    increment: Seconds,
) -> Result<Leased> {
    let role = find_role(ctx, name)?;
    let audience =
        if role.audience.is_empty() { &authority.startup.audiences } else { &role.audience };
    let grants = Grants {
        scopes: role.scopes.clone(),
        audience: Some(audience.clone()),
        networks: (!role.bound_cidrs.is_empty()).then(|| role.bound_cidrs.clone()),
        lifetime: Lifetime::Configured,
    };
    let source = Source::caller(ctx, authority, caller)?;
    let derivation = Derivation { kind: Kind::LeasedJwt, source: &source, grants };
    lineage::derive(ctx, authority, derivation, |ctx, terms| {
        sign(ctx, authority, &caller.token, (name, &role), increment, terms)
    })
}

/// Signs the JWT, and stores its lease.
fn sign(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    holder: &Token,
    (name, role): (&str, &LeasedJwtRole),
    increment: Seconds,
    terms: &Terms,
) -> Result<(Leased, NewToken)> {
    let holder_expires =
        if holder.is_batch() { holder.row.expires_at.map(Time::micros) } else { None };
    let outside_limits = [
        holder_expires.map(|end| whole_seconds_to(ctx, end)),
        // A signing key is only sure to verify for one more rotation period.
        ctx.rules.keys.rotate_every.map(|every| every.as_secs()),
        token::login_seconds_left(ctx, terms.logged_in_at),
        terms.expires_by.map(|end| seconds_before_expiry(ctx, end)),
    ];
    let cut_off_in = outside_limits.into_iter().flatten().min();
    let request = lifetime::Request { increment, cut_off_in, ..role_lifetimes(ctx, role)? };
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
    let mut own_claims = role.claims.clone();
    // Release 0.1.0 let a role set this claim.
    own_claims.remove("derived_from");
    let parts = [own_claims.into(), role.claims_for(name, holder, terms)];
    let claims = claims::jwt_claims(ctx, authority, &row, &terms.audience, expires, parts)?;
    let keys = SigningKeys::load(ctx)?;
    let jwt = keys.sign(Purpose::Access, &claims)?;
    let token = NewToken::jwt(check::identity_from_claims(&claims)?, Some(&row));

    let data = SecretData {
        role: name.into(),
        last_renewal: None,
        holder_expires,
        claims,
        logged_in_at: terms.logged_in_at,
        key_id: keys.primary_id().map(String::from),
    };
    let mut secret = Secret { row, data };
    secret.insert(ctx)?;
    let lease_id = secret.row.id();
    let details = json!({
        "lease": lease_id,
        "subject": role.subject_for(holder),
        "expires": secret.row.expires_at,
    });
    ctx.event("secret_issued", details)?;
    Ok((Leased { jwt, lease_id, grant }, token))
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
    require(
        SigningKeys::load(ctx)?.verifies(
            secret.data.key_id.as_deref(),
            secret.row.issued_at,
            ctx.now,
        ),
        "the key that signed this JWT has been retired; take a new JWT",
    )?;
    let jwt_seconds_left = secret.row.signed_until.map(|end| seconds_before_expiry(ctx, end));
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

/// The longest lease for a JWT that expires by `end`. This takes off the second that `sign` adds
/// when it rounds `exp` up.
fn seconds_before_expiry(ctx: &TxContext<'_, '_>, end: Time) -> Seconds {
    u64::try_from(end.seconds() - 1 - ctx.now.seconds()).unwrap_or(0)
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
