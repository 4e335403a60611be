//! The one dynamic secret: a signed JWT for calling a service behind a gate.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::Lease;
use super::lifetime::{self, Grant, Seconds, least};
use crate::authority::context::Retention;
use crate::authority::crypto::keyring::random_text;
use crate::authority::crypto::signing_keys::SigningKeys;
use crate::authority::error::require;
use crate::authority::login::mounts;
use crate::authority::token::Token;
use crate::authority::{Authority, Error, Result, TxContext};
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

impl TxContext<'_, '_> {
    /// The JWT's `exp` is the latest that its lease could be renewed to, since a signature can't be
    /// renewed. When the lease ends, the JWT goes on the revocation list.
    pub fn issue_secret(
        &mut self,
        authority: &Authority,
        holder: &Token,
        name: &str,
        increment: Seconds,
    ) -> Result<(String, Secret, Grant)> {
        self.tx.writing()?;
        // The list in memory lags the store, and a lease taken in between would outlive the revocation.
        let id = RevocationId::of_token_id(&authority.startup.issuer, &holder.row.handle);
        if holder.is_batch() && self.tx.is_revoked(id)? {
            return Err(Error::denied("the token has been revoked"));
        }
        let role = self.secret_role(name)?;
        let holder_expires = holder.row.expires_at.filter(|_| holder.is_batch()).map(Time::micros);
        let left_of_batch = holder_expires.map(|end| self.whole_seconds_to(end));
        // Its key verifies for one whole cycle at the least.
        let cycle = self.rules.keys.rotate_every.map(|every| every.as_secs());
        let left = [left_of_batch, cycle, self.left_of_login(holder.data.logged_in_at)]
            .into_iter()
            .flatten()
            .min();
        let request =
            lifetime::Request { increment, cut_off_in: left, ..self.secret_lifetimes(&role)? };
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
            expires_at: Some(self.in_seconds(grant.ttl)),
            signed_until: Some(self.in_seconds(longest)),
            ..self.new_lease(LeaseKind::Secret, format!("jwt/creds/{name}"), random_text(24)?)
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
        let expires = self.in_seconds(longest + 1).seconds();
        let claims =
            self.jwt_claims(authority, &row, audience, expires, [role.claims.into(), ours])?;
        let jwt = SigningKeys::load(self)?.sign(Purpose::Access, &claims)?;
        let signed_until = Some(Time::from_seconds(expires));
        let mut secret = Secret {
            row: LeaseRow { signed_until, ..row },
            data: SecretData { role: name.into(), last_renewal: None, holder_expires, claims },
        };
        secret.insert(self)?;
        if holder.is_batch() {
            let (handle, taken) = (&secret.row.handle, taken_by(&holder.row.handle));
            self.put_until(
                Namespace::Mounted,
                &(taken + handle),
                &(),
                Retention::WithLease(handle),
            )?;
        }
        self.event(
            "secret_issued",
            json!({"lease": secret.row.id(), "subject": subject, "expires": secret.row.expires_at}),
        )?;
        Ok((jwt, secret, grant))
    }

    /// Ends the leases of the batch token with this handle, if it is one.
    pub fn revoke_secrets_of(&mut self, holder: &str) -> Result<()> {
        for handle in self.names(Namespace::Mounted, &taken_by(holder))? {
            if let Some(lease) = self.tx.lease(LeaseFilter::One(&handle))? {
                self.revoke_lease(&lease, "the batch token that took it was revoked")?;
            }
        }
        Ok(())
    }

    pub fn renew_secret(
        &mut self,
        authority: &Authority,
        row: LeaseRow,
        increment: Seconds,
    ) -> Result<Grant> {
        require(
            row.kind == LeaseKind::Secret,
            "this lease is a token's or a session's, which is not renewed by its id",
        )?;
        let mut secret = Secret::read(row)?;
        self.screen_lease(authority, &secret.data.claims)?;
        let role = self.secret_role(&secret.data.role)?;
        // Less the second that was added in rounding.
        let left = secret
            .row
            .signed_until
            .map(|end| u64::try_from(end.seconds() - 1 - self.now.seconds()).unwrap_or(0));
        let left_of_batch = secret.data.holder_expires.map(|end| self.whole_seconds_to(end));
        let request = lifetime::Request {
            increment,
            age: self.age(&secret.row),
            cut_off_in: left.into_iter().chain(left_of_batch).min(),
            ..self.secret_lifetimes(&role)?
        };
        let grant = lifetime::grant(request).map_err(Error::invalid)?;
        (secret.row.expires_at, secret.data.last_renewal) =
            (Some(self.in_seconds(grant.ttl)), Some(self.now.micros()));
        secret.save(self)?;
        self.event(
            "secret_renewed",
            json!({"lease": secret.row.id(), "expires": secret.row.expires_at}),
        )?;
        Ok(grant)
    }

    fn whole_seconds_to(&self, micros: i64) -> Seconds {
        Time::from_micros(micros).since(self.now).as_secs()
    }

    fn secret_role(&mut self, name: &str) -> Result<SecretRole> {
        self.get(Namespace::Mounted, &SecretRole::entry(name))?
            .ok_or_else(|| Error::invalid(format!("there is no role `{name}`")))
    }

    fn secret_lifetimes(&mut self, role: &SecretRole) -> Result<lifetime::Request> {
        let (mount, tuned) =
            (self.lifetimes(mounts::SECRETS)?, self.mount(mounts::SECRETS)?.unwrap_or_default());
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
}

/// What the entries start with that list a batch token's leases.
fn taken_by(holder: &str) -> String {
    format!("jwt/taken/{holder}/")
}
