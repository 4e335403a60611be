//! The one dynamic secret: a signed JWT for calling a service behind a gate.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::lifetime::{self, Grant, Seconds, least};
use super::{Lease, claims};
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

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SecretRole {
    /// Empty for the authority's own.
    pub audience: Vec<String>,
    /// Empty for the subject of the token that asks.
    pub subject: String,
    pub tenant: String,
    pub scopes: Vec<String>,
    pub claims: Map<String, Value>,
    pub bound_cidrs: Vec<String>,
    pub ttl: Seconds,
    pub max_ttl: Seconds,
}

pub type Secret = Lease<SecretData>;

#[derive(Serialize, Deserialize)]
pub struct SecretData {
    role: String,
    pub last_renewal: Option<i64>,
    /// When the batch token that took it expires, in microseconds.
    holder_expires: Option<i64>,
    /// The JWT's, for warrants to see at a renewal.
    claims: Value,
}

impl SecretRole {
    pub fn entry(name: &str) -> String {
        format!("jwt/roles/{name}")
    }
}

/// The JWT's `exp` is the latest that its lease could be renewed to, since a signature can't be
/// renewed. When the lease ends, the JWT goes on the revocation list.
pub fn issue(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    holder: &Token,
    name: &str,
    increment: Seconds,
) -> Result<(String, Secret, Grant)> {
    ctx.tx.writing()?;
    // The list in memory lags the store, and a lease taken in between would outlive the revocation.
    let id = RevocationId::of_token_id(&authority.startup.issuer, &holder.row.handle);
    if holder.is_batch() && ctx.tx.is_revoked(id)? {
        return Err(Error::denied("the token has been revoked"));
    }
    let role = find_role(ctx, name)?;
    let holder_expires = holder.row.expires_at.filter(|_| holder.is_batch()).map(Time::micros);
    let left_of_batch = holder_expires.map(|end| whole_seconds_to(ctx, end));
    // Its key verifies for one whole cycle at the least.
    let cycle = ctx.rules.keys.rotate_every.map(|every| every.as_secs());
    let left = [left_of_batch, cycle, token::login_seconds_left(ctx, holder.data.logged_in_at)]
        .into_iter()
        .flatten()
        .min();
    let request = lifetime::Request { increment, cut_off_in: left, ..role_lifetimes(ctx, &role)? };
    let grant = lifetime::grant(request).map_err(Error::invalid)?;
    let longest = least([request.max_ttl, request.role_max, left.unwrap_or(0)]);
    let row = LeaseRow {
        // A batch token is stored nowhere, so its parent keeps track of its leases.
        parent: if holder.is_batch() {
            holder.row.parent.clone()
        } else {
            Some(holder.row.handle.clone())
        },
        subject: holder.row.subject.clone(),
        origin: holder.row.origin.clone(),
        expires_at: Some(ctx.seconds_from_now(grant.ttl)),
        signed_until: Some(ctx.seconds_from_now(longest)),
        ..lease::new_row(ctx, LeaseKind::Secret, format!("jwt/creds/{name}"), random_text(24)?)
    };
    let or = |own: &str, other: Option<&str>| {
        Some(own).filter(|own| !own.is_empty()).or(other).map(String::from)
    };
    let subject = or(&role.subject, Some(holder.subject()));
    let audience =
        if role.audience.is_empty() { &authority.startup.audiences } else { &role.audience };
    let ours = json!({
        "sub": subject,
        "client_id": role.claims.get("client_id").unwrap_or(&json!(name)),
        "tenant": or(&role.tenant, holder.data.tenant.as_deref()),
        "scope": role.scopes.join(" "),
        "bound_cidrs": Some(&role.bound_cidrs).filter(|cidrs| !cidrs.is_empty()),
    });
    // Rounded up, so that the JWT lasts as long as its lease.
    let expires = ctx.seconds_from_now(longest + 1).seconds();
    let claims =
        claims::jwt_claims(ctx, authority, &row, audience, expires, [role.claims.into(), ours])?;
    let jwt = SigningKeys::load(ctx)?.sign(Purpose::Access, &claims)?;
    let signed_until = Some(Time::from_seconds(expires));
    let mut secret = Secret {
        row: LeaseRow { signed_until, ..row },
        data: SecretData { role: name.into(), last_renewal: None, holder_expires, claims },
    };
    secret.insert(ctx)?;
    if holder.is_batch() {
        let (handle, taken) = (&secret.row.handle, held_leases_prefix(&holder.row.handle));
        entries::put_until(
            ctx,
            Namespace::Mounted,
            &(taken + handle),
            &(),
            Retention::WithLease(handle),
        )?;
    }
    ctx.event(
        "secret_issued",
        json!({"lease": secret.row.id(), "subject": subject, "expires": secret.row.expires_at}),
    )?;
    Ok((jwt, secret, grant))
}

/// Ends the leases of the batch token with this handle, if it is one.
pub fn revoke_held_by(ctx: &mut TxContext<'_, '_>, holder: &str) -> Result<()> {
    for handle in entries::names(ctx, Namespace::Mounted, &held_leases_prefix(holder))? {
        if let Some(lease) = ctx.tx.lease(LeaseFilter::One(&handle))? {
            lease::revoke(ctx, &lease, "the batch token that took it was revoked")?;
        }
    }
    Ok(())
}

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
    // Less the second that was added in rounding.
    let left = secret
        .row
        .signed_until
        .map(|end| u64::try_from(end.seconds() - 1 - ctx.now.seconds()).unwrap_or(0));
    let left_of_batch = secret.data.holder_expires.map(|end| whole_seconds_to(ctx, end));
    let request = lifetime::Request {
        increment,
        age: lease::age(ctx, &secret.row),
        cut_off_in: left.into_iter().chain(left_of_batch).min(),
        ..role_lifetimes(ctx, &role)?
    };
    let grant = lifetime::grant(request).map_err(Error::invalid)?;
    (secret.row.expires_at, secret.data.last_renewal) =
        (Some(ctx.seconds_from_now(grant.ttl)), Some(ctx.now.micros()));
    secret.save(ctx)?;
    ctx.event(
        "secret_renewed",
        json!({"lease": secret.row.id(), "expires": secret.row.expires_at}),
    )?;
    Ok(grant)
}

fn whole_seconds_to(ctx: &TxContext<'_, '_>, micros: i64) -> Seconds {
    Time::from_micros(micros).since(ctx.now).as_secs()
}

fn find_role(ctx: &mut TxContext<'_, '_>, name: &str) -> Result<SecretRole> {
    entries::get(ctx, Namespace::Mounted, &SecretRole::entry(name))?
        .ok_or_else(|| Error::invalid(format!("there is no role `{name}`")))
}

fn role_lifetimes(ctx: &mut TxContext<'_, '_>, role: &SecretRole) -> Result<lifetime::Request> {
    let (mount, tuned) = (
        mounts::lifetimes(ctx, mounts::SECRETS)?,
        mounts::find(ctx, mounts::SECRETS)?.unwrap_or_default(),
    );
    let first =
        |choices: [Seconds; 3]| choices.into_iter().find(|&seconds| seconds > 0).unwrap_or(0);
    let ttl =
        first([role.ttl, tuned.default_ttl, least([DEFAULT_TTL, role.max_ttl, mount.max_ttl])]);
    Ok(lifetime::Request {
        ttl,
        role_max: first([role.max_ttl, tuned.max_ttl, DEFAULT_MAX_TTL.max(ttl)]),
        ..mount
    })
}

/// What the entries start with that list a batch token's leases.
fn held_leases_prefix(holder: &str) -> String {
    format!("jwt/taken/{holder}/")
}
