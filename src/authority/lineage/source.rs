//! A token that is presented to get another token, and what it passes on.

use super::DerivedFrom;
use super::record::{self, Record};
use crate::authority::lease::leased_jwt::Secret;
use crate::authority::token::{self, Caller, check};
use crate::authority::{Authority, Result, TxContext, lease};
use crate::jwt::Verified;
use crate::policy::claim::Claim;
use crate::policy::denial::Denial;
use crate::policy::identity::Identity;
use crate::policy::revocation::{RevocationId, RevocationSource};
use crate::policy::time::Time;
use crate::store::{LeaseFilter, LeaseKind, LeaseRow};

/// Proves that a token is live and has passed the token checks in this transaction.
pub struct Source {
    pub(super) id: RevocationId,
    pub(super) names: DerivedFrom,
    pub(super) scopes: Vec<String>,
    /// Empty for an opaque token, which has no audience.
    pub(super) audience: Vec<String>,
    /// Empty if the token is not bound to networks.
    pub(super) networks: Vec<String>,
    pub(super) issued_at: Option<Time>,
    pub(super) expires_at: Time,
    pub(super) is_outside: bool,
    /// Whether a service holds the token for a user, and the subjects of all such services.
    pub(super) is_delegated: bool,
    pub(super) actors: Vec<String>,
    pub(super) is_bound_to_key: bool,
    /// Whether the token comes from a login that the config does not trust.
    pub(super) is_untrusted: bool,
    /// The time of the login at the authority that the token descends from, in Unix microseconds.
    pub(super) logged_in_at: Option<i64>,
    /// The lease that the token is, or ends with. Only an outside token and a batch token without a
    /// parent have none.
    lease: Option<LeaseRow>,
    /// The row to write, if the token is not itself a lease.
    record: Option<Record>,
}

impl Source {
    /// Checks an access token of the authority or of an outside issuer.
    pub fn jwt(ctx: &mut TxContext<'_, '_>, authority: &Authority, jwt: &Verified) -> Result<Self> {
        let identity = jwt.identity();
        if identity.issuer != authority.startup.issuer {
            check::check_token(ctx, authority, jwt)?;
            return Ok(Self {
                is_outside: true,
                record: Some(Record::of_outside_token(ctx, identity)),
                ..Self::new(identity, DerivedFrom::outside(identity))
            });
        }
        // A JWT of the authority is live only if its lease is in the store.
        let lease = match identity.claims.text("sid") {
            Some(id) => lease::find_by_id(ctx, id)?,
            None => None,
        };
        let lease = lease.ok_or(Denial::Revoked(RevocationSource::AtAuthority))?;
        check::check_token(ctx, authority, jwt)?;
        let mut source = Self::new(identity, DerivedFrom::own(identity)?);
        match lease.kind {
            LeaseKind::Session => {
                let session = RevocationId::of_session(&lease.id());
                source.record = Some(Record::without_lease(identity, Some(session)));
                source.logged_in_at = Some(lease.issued_at.micros());
            }
            LeaseKind::Secret => {
                source.logged_in_at = Secret::read(lease.clone())?.data.logged_in_at;
                source.is_untrusted = source.logged_in_at.is_some() && !ctx.rules.logins_trusted;
            }
            LeaseKind::Token => return Err(Denial::invalid("the token has no session").into()),
        }
        source.lease = Some(lease);
        Ok(source)
    }

    /// Checks the service token or the batch token of a caller.
    pub fn caller(
        ctx: &mut TxContext<'_, '_>,
        authority: &Authority,
        caller: &Caller,
    ) -> Result<Self> {
        let token = &caller.token;
        let identity = check::identity_of(ctx, authority, token)?;
        check::check_source(ctx, authority, token, &identity)?;
        let mut names = DerivedFrom::own(&identity)?;
        if !token.has_own_name() {
            names.sub.retain(|name| name != token.subject());
        }
        let mut source = Self {
            networks: token.data.bound_cidrs.clone(),
            expires_at: token.row.expires_at.unwrap_or(Time::MAX),
            is_untrusted: token::caller::is_untrusted_login(ctx, caller),
            logged_in_at: token.data.logged_in_at,
            ..Self::new(&identity, names)
        };
        if !token.is_batch() {
            source.lease = Some(token.row.clone());
            return Ok(source);
        }
        if let Some(parent) = &token.row.parent {
            source.lease = ctx.tx.lease(LeaseFilter::Handle(parent))?;
        }
        let made_from = record::source_of_token(authority, token);
        let record = Record::without_lease(&identity, made_from).named(ctx, &identity);
        source.record = Some(record.of_batch_login(&token.row));
        Ok(source)
    }

    /// The lease that the token is, or was signed under.
    pub fn lease(&self) -> Option<&LeaseRow> {
        self.lease.as_ref()
    }

    pub fn networks(&self) -> &[String] {
        &self.networks
    }

    /// Whether the token is itself a lease.
    pub(super) fn is_lease(&self) -> bool {
        self.record.is_none()
    }

    /// Makes sure that the token and its ancestors have rows, and returns the token's id.
    pub(super) fn record(
        &self,
        ctx: &mut TxContext<'_, '_>,
        authority: &Authority,
    ) -> Result<RevocationId> {
        if let Some(lease) = &self.lease {
            record::record_lease(ctx, authority, lease)?;
        }
        if let Some(record) = &self.record {
            record.write(ctx)?;
        }
        Ok(self.id)
    }

    fn new(identity: &Identity, names: DerivedFrom) -> Self {
        let audience = identity.claims.get("aud").into_iter().flat_map(Claim::values);
        // A token that is bound to an empty list of networks has failed the token checks, so an
        // empty list here can only mean that there is no binding.
        let networks = identity.bound_to.iter().flat_map(|networks| networks.iter());
        let first_actor = identity.claims.get("act").and_then(Claim::object);
        let actors = std::iter::successors(first_actor, |act| act.get("act")?.object());
        Self {
            actors: actors.filter_map(|act| act.text("sub")).map(String::from).collect(),
            id: identity.revocation.id,
            names,
            scopes: identity.scopes.iter().map(ToString::to_string).collect(),
            audience: audience.map(String::from).collect(),
            networks: networks.map(|network| network.to_string()).collect(),
            issued_at: identity.issued_at,
            expires_at: identity.expires_at,
            is_outside: false,
            is_delegated: identity.claims.get("act").is_some(),
            is_bound_to_key: identity.claims.get("cnf").is_some(),
            is_untrusted: false,
            logged_in_at: None,
            lease: None,
            record: None,
        }
    }
}
