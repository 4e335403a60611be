//! Makes a token from another token. Every such token comes from [`derive`].
//!
//! A caller says which [`Grants`] the operator has configured, and builds its kind of token from
//! the [`Terms`] that it gets. [`derive`] then compares the finished token with those terms, so a
//! caller that forgets a limit gets an error and not a wider token.

use std::time::Duration;

use super::record::{self, Record};
use super::{DerivedFrom, Source, Tie};
use crate::authority::error::require;
use crate::authority::token::{Token, check};
use crate::authority::{Authority, Error, Result, TxContext};
use crate::policy::address::parse_network;
use crate::policy::claim::Claim;
use crate::policy::identity::Identity;
use crate::policy::revocation::RevocationId;
use crate::policy::time::Time;
use crate::policy::warrant::{Requester, TokenField};
use crate::store::LeaseRow;

/// A request to make one token from another.
pub struct Derivation<'a> {
    pub kind: Kind<'a>,
    pub source: &'a Source,
    pub grants: Grants,
}

#[derive(Clone, Copy)]
pub enum Kind<'a> {
    /// A session for an outside token.
    Exchange,
    AreaChange,
    Delegation {
        actor: &'a Source,
    },
    JwtLogin,
    LeasedJwt,
    ChildToken(Tie),
}

/// What an operator's configuration lets the new token have, beyond what its source has.
#[derive(Default)]
pub struct Grants {
    /// These are added to the source's scopes.
    pub scopes: Vec<String>,
    /// If these two are set, they replace the source's. An empty list sets no limit.
    pub audience: Option<Vec<String>>,
    pub networks: Option<Vec<String>>,
    pub lifetime: Lifetime,
}

#[derive(Clone, Copy, Default)]
pub enum Lifetime {
    /// The new token expires no later than its source.
    #[default]
    OfSource,
    /// The new token may outlast its source until this time.
    Until(Time),
    /// A profile, a role or a mount sets the lifetime.
    Configured,
}

/// The most that the new token may have, and what it must carry over.
pub struct Terms {
    pub scopes: Vec<String>,
    /// For both lists, empty means that there is no limit.
    pub audience: Vec<String>,
    pub networks: Vec<String>,
    pub expires_by: Option<Time>,
    /// The login that `login.token_lifetime` counts from, in Unix microseconds.
    pub logged_in_at: Option<i64>,
    pub derived_from: DerivedFrom,
}

/// A token that has just been made, as a gate will see it.
pub struct NewToken {
    identity: Identity,
    expires_at: Time,
    /// The lease that was made with the token, if there is one.
    lease: Option<LeaseRow>,
    /// The handle of the lease that the token ends with.
    parent: Option<String>,
    has_own_name: bool,
    is_spared: bool,
}

impl Terms {
    /// Returns the expiry of a token that would last `ttl` from `now`, within these terms.
    pub fn expiry_after(&self, now: Time, ttl: Duration) -> Time {
        now.plus(ttl).min(self.expires_by.unwrap_or(Time::MAX))
    }
}

impl NewToken {
    /// `lease` is the new session or the new leased JWT, and `None` under an existing session.
    pub fn jwt(identity: Identity, lease: Option<&LeaseRow>) -> Self {
        Self {
            expires_at: identity.expires_at,
            identity,
            lease: lease.cloned(),
            parent: lease.and_then(|lease| lease.parent.clone()),
            has_own_name: true,
            is_spared: false,
        }
    }

    pub fn opaque(ctx: &TxContext<'_, '_>, authority: &Authority, token: &Token) -> Result<Self> {
        Ok(Self {
            identity: check::identity_of(ctx, authority, token)?,
            expires_at: token.row.expires_at.unwrap_or(Time::MAX),
            lease: (!token.is_batch()).then(|| token.row.clone()),
            parent: token.row.parent.clone(),
            has_own_name: token.has_own_name(),
            is_spared: token.is_spared(),
        })
    }

    fn record(&self, ctx: &TxContext<'_, '_>, source: Option<RevocationId>) -> Record {
        let Some(lease) = &self.lease else { return Record::without_lease(&self.identity, source) };
        let mut record = Record::of_lease(&self.identity, lease, source).named(ctx, &self.identity);
        record.row.is_spared = self.is_spared;
        record
    }
}

/// Checks that `derivation` is allowed, has `make` build the token, and records its source.
pub fn derive<T>(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    derivation: Derivation<'_>,
    make: impl FnOnce(&mut TxContext<'_, '_>, &Terms) -> Result<(T, NewToken)>,
) -> Result<T> {
    // A read transaction stops here, before any of the work below is done twice.
    ctx.tx.writing()?;
    let Derivation { kind, source, grants } = derivation;
    check_source(kind, source)?;
    let terms = terms(kind, source, grants);
    let (made, mut token) = make(ctx, &terms)?;
    check_terms(&token, &terms)?;
    check_warrants(ctx, authority, kind, source, &mut token)?;

    let source_id = source.record(ctx, authority)?;
    if needs_record(source, &token) {
        let mut record = token.record(ctx, Some(source_id));
        match kind {
            Kind::Delegation { actor } => record.row.actor = Some(actor.record(ctx, authority)?),
            Kind::ChildToken(tie) => record.row.tie = tie,
            // The session has the names of its outside token, and is found through that token.
            Kind::Exchange => record.names.clear(),
            Kind::AreaChange | Kind::JwtLogin | Kind::LeasedJwt => {}
        }
        record.write(ctx)?;
    }
    Ok(made)
}

/// Who vouches for a login that presents no token of the user's.
#[derive(Clone, Copy)]
pub enum Voucher<'a> {
    /// A password, or a role id alone.
    Credentials,
    SecretId(RevocationId),
    LoginService(&'a Source),
}

/// Refuses a login that a warrant covers, and otherwise records its token. Such a token inherits
/// nothing, because it is not made for whoever vouches for it.
pub fn admit_login(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &NewToken,
    voucher: Voucher<'_>,
) -> Result<()> {
    let requester = match voucher {
        Voucher::Credentials | Voucher::SecretId(_) => Requester::Holder,
        Voucher::LoginService(_) => Requester::LoginService,
    };
    check::check_new_token(ctx, authority, &token.identity, requester).map_err(check::as_denied)?;
    // A batch login gets no row. Warrants end its token (`login/batch.rs`).
    if token.lease.is_none() {
        if let Voucher::SecretId(id) = voucher {
            record::record_batch_login(ctx, id, token.expires_at)?;
        }
        return Ok(());
    }
    let mut record = token.record(ctx, None);
    match voucher {
        Voucher::Credentials => {}
        Voucher::SecretId(id) => record.row.source = Some(id),
        Voucher::LoginService(service) => {
            record.row.source = Some(service.record(ctx, authority)?);
            record.row.tie = Tie::Login;
        }
    }
    record.write(ctx)
}

/// Refuses a source with a claim that restricts it, and that the new token could not keep.
fn check_source(kind: Kind<'_>, source: &Source) -> Result<()> {
    const KEY_BOUND: &str = "a token that is bound to a key (`cnf`) can't be exchanged";
    require(!source.is_bound_to_key, KEY_BOUND)?;
    // Without its `act` claim, the service would appear to be the user.
    let action = match kind {
        Kind::Delegation { actor } => {
            require(!actor.is_bound_to_key, KEY_BOUND)?;
            return require(
                !actor.is_delegated,
                "a token that a service holds for a user can't be the actor's token",
            );
        }
        Kind::Exchange => "open a session",
        Kind::AreaChange => "change areas",
        // A role's bindings decide which JWTs may log in.
        Kind::JwtLogin => return Ok(()),
        Kind::LeasedJwt | Kind::ChildToken(_) => "make tokens",
    };
    require(!source.is_delegated, format!("a token that a service holds for a user can't {action}"))
}

fn terms(kind: Kind<'_>, source: &Source, grants: Grants) -> Terms {
    let mut expires_by = match grants.lifetime {
        Lifetime::OfSource => Some(source.expires_at),
        Lifetime::Until(time) => Some(time.max(source.expires_at)),
        Lifetime::Configured => None,
    };
    let actor = match kind {
        Kind::Delegation { actor } => Some(actor),
        Kind::Exchange
        | Kind::AreaChange
        | Kind::JwtLogin
        | Kind::LeasedJwt
        | Kind::ChildToken(_) => None,
    };
    // No grant lets a token from an untrusted login make something that outlasts it.
    for token in actor.into_iter().chain([source]).filter(|token| token.is_untrusted) {
        expires_by = Some(token.expires_at.min(expires_by.unwrap_or(Time::MAX)));
    }
    // A login drops `act`, but whoever held the source as an actor holds the new token too.
    let mut derived_from = source.names.clone();
    derived_from.sub.extend_from_slice(&source.actors);
    Terms {
        scopes: [source.scopes.clone(), grants.scopes].concat(),
        audience: grants.audience.unwrap_or_else(|| source.audience.clone()),
        networks: grants.networks.unwrap_or_else(|| source.networks.clone()),
        expires_by,
        logged_in_at: source.logged_in_at,
        derived_from,
    }
}

fn check_terms(token: &NewToken, terms: &Terms) -> Result<()> {
    let identity = &token.identity;
    let allowed_scopes: foldhash::HashSet<_> = terms.scopes.iter().map(String::as_str).collect();
    let scopes = identity.scopes.iter().all(|scope| allowed_scopes.contains(scope.as_str()));

    let is_allowed = |audience: &str| terms.audience.iter().any(|allowed| allowed == audience);
    let audience = terms.audience.is_empty()
        || identity.claims.get("aud").is_some_and(|claim| Claim::values(claim).all(is_allowed));

    let allowed_networks: Vec<_> =
        terms.networks.iter().filter_map(|cidr| parse_network(cidr)).collect();
    let networks = match &identity.bound_to {
        _ if terms.networks.is_empty() => true,
        Some(bound_to) => bound_to
            .iter()
            .all(|network| allowed_networks.iter().any(|allowed| allowed.contains(&network))),
        // Only a root token has no expiry, and no binding applies to such a token.
        None => token.expires_at == Time::MAX,
    };

    let lifetime = terms.expires_by.is_none_or(|limit| token.expires_at <= limit);
    for (holds, what) in
        [(scopes, "scopes"), (audience, "audience"), (networks, "networks"), (lifetime, "lifetime")]
    {
        if !holds {
            return Err(Error::invalid(format!("the new token would exceed its source's {what}")));
        }
    }
    Ok(())
}

/// Refuses a token that would be dead at every gate, where getting it costs the holder something
/// or stands for a login. An operator may still prepare other tokens while a warrant is in force.
fn check_warrants(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    kind: Kind<'_>,
    source: &Source,
    token: &mut NewToken,
) -> Result<()> {
    let mut check_new =
        || check::check_new_token(ctx, authority, &token.identity, Requester::Holder);
    match kind {
        Kind::Exchange | Kind::Delegation { .. } | Kind::JwtLogin => check_new()?,
        // The presented token is still good, so the client must not take this for its refusal.
        Kind::AreaChange => check_new().map_err(|error| match error {
            Error::Token(denial) => Error::Coded("invalid_target", denial),
            other => other,
        })?,
        Kind::LeasedJwt | Kind::ChildToken(_) => {}
    }
    // A role or `default_tenant` may give the user a name that the outside token lacks. A logout
    // under that name can't match the outside token, but must keep it from logging in again.
    if source.is_outside {
        token.identity.issued_at = source.issued_at;
        check::check_not_logged_out(ctx, authority, &token.identity)?;
    }
    Ok(())
}

fn needs_record(source: &Source, token: &NewToken) -> bool {
    let ends_with_source = source.is_lease()
        && source.lease().is_some_and(|lease| token.parent.as_ref() == Some(&lease.handle));
    let is_inherited = |name: &str| source.names.sub.iter().any(|known| known == name);
    let has_new_subject =
        token.has_own_name && !token.identity.subject.as_deref().is_some_and(is_inherited);
    let has_new_email = token.identity.field(TokenField::Email).len() > source.names.email.len();
    // A batch token can't be found by its name anyway.
    !ends_with_source || (token.lease.is_some() && (has_new_subject || has_new_email))
}
