//! Writes the rows that say where each token came from, and whom it is for.

use serde_json::{Value, json};

use super::{Source, Tie};
use crate::authority::lease::leased_jwt::Secret;
use crate::authority::session::{Session, claims};
use crate::authority::token::{Token, check};
use crate::authority::{Authority, Error, Result, TxContext};
use crate::config::MAX_LEEWAY;
use crate::jwt::{own_identity, recorded_identity};
use crate::policy::claim::{Claim, Claims};
use crate::policy::email::fold_email;
use crate::policy::identity::{ClaimNames, Identity};
use crate::policy::revocation::RevocationId;
use crate::policy::time::Time;
use crate::policy::warrant::TokenField;
use crate::store::{LeaseFilter, LeaseKind, LeaseRow, LineageRow};

/// The claims of one of the authority's tokens that say whom the token is for.
const NAMING_CLAIMS: [&str; 6] = ["iss", "sub", "tenant", "email", "derived_from", "exp"];
const ORPHANED_AT_ONCE: usize = 250;

/// A name under which recorded tokens can be found. A name only narrows a search: tokens of
/// different issuers and tenants share it, so the caller's predicate decides.
#[derive(Clone, Copy)]
pub enum Name<'a> {
    Subject(&'a str),
    Email(&'a str),
    /// Only outside tokens are filed under the last three.
    Session(&'a str),
    TokenId(&'a str),
    Tenant(&'a str),
}

/// A row, with the keys of the names that it is filed under.
pub(super) struct Record {
    pub row: LineageRow,
    pub names: Vec<String>,
    prune_at: Option<Time>,
}

impl Name<'_> {
    /// A hash, because a token chooses its names, which may be long or hold any character.
    pub(super) fn key(self, ctx: &TxContext<'_, '_>) -> String {
        match self {
            Self::Subject(subject) => ctx.keyring.hash("name-subject", subject),
            Self::Email(email) => ctx.keyring.hash("name-email", &fold_email(email)),
            Self::Session(id) => ctx.keyring.hash("name-session", id),
            Self::TokenId(id) => ctx.keyring.hash("name-token-id", id),
            Self::Tenant(tenant) => ctx.keyring.hash("name-tenant", tenant),
        }
    }
}

impl Record {
    /// `identity` is that of the token, or of any token of the session.
    pub fn of_lease(identity: &Identity, lease: &LeaseRow, source: Option<RevocationId>) -> Self {
        let id = match lease.kind {
            LeaseKind::Session => RevocationId::of_session(&lease.id()),
            LeaseKind::Token | LeaseKind::Secret => identity.revocation.id,
        };
        let row = LineageRow { source, lease: Some(lease.handle.clone()), ..LineageRow::new(id) };
        // An operator may know only the accessor of a token that has ended, but has descendants.
        Self { row, names: lease.sealed_accessor.iter().cloned().collect(), prune_at: None }
    }

    /// For a session's access token, a batch token or an outside token.
    pub fn without_lease(identity: &Identity, source: Option<RevocationId>) -> Self {
        let expires_at = Some(identity.expires_at);
        Self {
            row: LineageRow { source, expires_at, ..LineageRow::new(identity.revocation.id) },
            names: Vec::new(),
            prune_at: Some(identity.expires_at.plus(MAX_LEEWAY)),
        }
    }

    /// Keeps all of the token's claims, so that a signal's warrant can be evaluated on them.
    pub fn of_outside_token(ctx: &TxContext<'_, '_>, identity: &Identity) -> Self {
        let claims = &identity.claims;
        // A signal may use the standard claims, whichever claims the issuer's rules read.
        let mut names: Vec<_> = user_names(identity).collect();
        names.extend(claims.text("sub").map(Name::Subject));
        for path in ctx.rules.receivers.subject_claims(&identity.issuer) {
            names.extend(claims.values(path).map(Name::Subject));
        }
        names.extend(identity.session.as_deref().map(Name::Session));
        names.extend(claims.text("sid").map(Name::Session));
        names.extend(identity.token_id.as_deref().map(Name::TokenId));
        names.extend(claims.text("jti").map(Name::TokenId));
        names.extend(identity.tenants.iter().map(|tenant| Name::Tenant(tenant)));

        let mut record = Self::without_lease(identity, None);
        record.row.claims = Some(Claim::Object(claims.clone()).to_string());
        record.names = names.into_iter().map(|name| name.key(ctx)).collect();
        record.names.sort();
        record.names.dedup();
        record
    }

    /// Files one of the authority's tokens under its subjects and emails.
    pub fn named(mut self, ctx: &TxContext<'_, '_>, identity: &Identity) -> Self {
        let claim = |name: &'static str| Some((name, identity.claims.get(name)?.to_json()));
        let claims: Value = NAMING_CLAIMS.into_iter().filter_map(claim).collect();
        self.row.claims = Some(claims.to_string());
        self.names.extend(user_names(identity).map(|name| name.key(ctx)));
        self
    }

    /// Files a batch token under the mount that it logged in at, and under its path.
    pub fn of_batch_login(mut self, token: &LeaseRow) -> Self {
        if let Some(mount) = &token.origin {
            self.names.extend([batch_key(mount), batch_key(&token.path)]);
        }
        self
    }

    pub fn write(&self, ctx: &mut TxContext<'_, '_>) -> Result<()> {
        Ok(ctx.tx.add_lineage(&self.row, self.prune_at, &self.names)?)
    }
}

/// Makes sure that a live lease and its ancestors have rows.
pub(super) fn record_lease(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    lease: &LeaseRow,
) -> Result<()> {
    if ctx.tx.is_recorded(&lease.handle)? {
        return Ok(());
    }
    let mut next = Some(lease.clone());
    while let Some(lease) = next.take() {
        record_of(ctx, authority, &lease)?.write(ctx)?;
        if let Some(parent) = &lease.parent
            && !ctx.tx.is_recorded(parent)?
        {
            next = ctx.tx.lease(LeaseFilter::Handle(parent))?;
        }
    }
    Ok(())
}

/// Builds the row of a lease from what the lease itself says.
pub(super) fn record_of(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    lease: &LeaseRow,
) -> Result<Record> {
    let mut is_spared = false;
    let (identity, source) = match lease.kind {
        LeaseKind::Token => {
            let token = Token::read(lease.clone())?;
            is_spared = token.is_spared();
            (check::identity_of(ctx, authority, &token)?, source_of_token(authority, &token))
        }
        LeaseKind::Secret => {
            let mut claims = Secret::read(lease.clone())?.data.claims;
            // Release 0.1.0 kept the holder's name only in the lease.
            if !claims["derived_from"].is_object() {
                claims["derived_from"] = json!({"sub": Vec::from_iter(&lease.subject)});
            }
            let identity = check::identity_from_claims(&claims)?;
            (identity, lease.parent.as_deref().map(|parent| authority.id_of_opaque(parent)))
        }
        LeaseKind::Session => {
            let session = Session::read(lease.clone())?;
            let claims = claims::current_claims(ctx, authority, &session);
            let source = record_exchanged_token(ctx, authority, &session)?;
            (check::identity_from_claims(&claims)?, source)
        }
    };
    let mut record = Record::of_lease(&identity, lease, source).named(ctx, &identity);
    record.row.is_spared = is_spared;
    Ok(record)
}

/// The parent of an opaque token, or else the secret id that it logged in with.
pub(super) fn source_of_token(authority: &Authority, token: &Token) -> Option<RevocationId> {
    let parent = token.row.parent.as_deref().map(|parent| authority.id_of_opaque(parent));
    parent.or(token.data.login_source)
}

/// Makes orphans of some of a token's child tokens. Returns whether none is left. The token's other
/// leases still end with it.
pub fn orphan_children(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    parent: &str,
) -> Result<bool> {
    let children = ctx.tx.some_leases(LeaseFilter::ChildTokensOf(parent), ORPHANED_AT_ONCE)?;
    let is_last_page = children.len() < ORPHANED_AT_ONCE;
    for child in children {
        record_lease(ctx, authority, &child)?;
        let child = Token::read(child)?;
        ctx.tx.set_tie(&child.row.handle, child.tie_as_orphan())?;
        ctx.tx.orphan(&child.row.handle)?;
    }
    Ok(is_last_page)
}

/// The name under which the batch tokens with this login mount, or this path, are filed. No hash
/// holds a slash.
pub(super) fn batch_key(mount_or_path: &str) -> String {
    format!("batch/{mount_or_path}")
}

/// The id under which an AppRole secret id is recorded.
pub fn secret_id_key(accessor: &str) -> RevocationId {
    // No token has an empty issuer, so this is not the id of any token.
    RevocationId::of_token_id("", accessor)
}

/// Records that `maker` made the secret id in the entry `entry`.
pub fn record_secret_id(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    maker: &Source,
    accessor: &str,
    entry: String,
) -> Result<()> {
    let row = LineageRow {
        source: Some(maker.record(ctx, authority)?),
        tie: Tie::Login,
        entry: Some(entry),
        ..LineageRow::new(secret_id_key(accessor))
    };
    Record { row, names: Vec::new(), prune_at: Some(ctx.now) }.write(ctx)
}

/// Keeps a secret id's row until a batch token from it expires, since that token has no row.
pub(super) fn record_batch_login(
    ctx: &mut TxContext<'_, '_>,
    secret_id: RevocationId,
    expires: Time,
) -> Result<()> {
    if ctx.tx.lineage(secret_id)?.is_some_and(|row| row.expires_at < Some(expires)) {
        // The margin lets most logins write nothing.
        ctx.tx.set_lineage_expiry(secret_id, expires.plus(MAX_LEEWAY))?;
    }
    Ok(())
}

/// Reads recorded claims as a gate with the current config would read them.
pub(super) fn identity_of(authority: &Authority, claims: &str) -> Result<Identity> {
    let claims = Claims::parse(claims.as_bytes()).map_err(Error::broken)?;
    let issuer = claims.text("iss").unwrap_or_default();
    if issuer == authority.startup.issuer {
        return own_identity(claims).map_err(Error::broken);
    }
    let names = claim_names(authority, issuer);
    recorded_identity(claims, names).map_err(Error::broken)
}

fn claim_names(authority: &Authority, issuer: &str) -> ClaimNames {
    let snapshot = authority.state.snapshot.load();
    let known = snapshot.verifier.issuers().find(|(name, _)| *name == issuer);
    known.map(|(_, issuer)| issuer.rules.claims.clone()).unwrap_or_default()
}

/// Records the outside token of a session that release 0.1.0 opened, as far as the session knows
/// that token. Returns the token's id.
fn record_exchanged_token(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    session: &Session,
) -> Result<Option<RevocationId>> {
    let (Some(issuer), Some(token)) = (&session.row.origin, &session.data.exchanged_for) else {
        return Ok(None);
    };
    let mut claims = Value::from(session.data.claims.clone());
    claims["iss"] = json!(issuer);
    claims["sub"] = json!(token.sub);
    claims["sid"] = json!(token.sid);
    claims["jti"] = json!(token.jti);
    claims["iat"] = json!(token.issued_at);
    // The session's tenant may be the default, and a signal treats a token without a tenant as one
    // of every tenant.
    if Some(&session.data.tenant) != ctx.rules.default_tenant.as_ref() {
        claims["tenant"] = json!(session.data.tenant);
    }
    claims["exp"] = json!(session.data.deadline.seconds());
    let mut record = Record::of_outside_token(ctx, &identity_of(authority, &claims.to_string())?);
    // The token's expiry was not kept. Without a `jti`, its id was not kept either.
    record.row.expires_at = None;
    record.prune_at = Some(ctx.now);
    if token.jti.as_deref().is_none_or(str::is_empty) {
        record.row.id = RevocationId::of_token_id(issuer, &session.row.id());
    }
    record.write(ctx)?;
    Ok(Some(record.row.id))
}

fn user_names(identity: &Identity) -> impl Iterator<Item = Name<'_>> {
    let subjects = identity.field(TokenField::Subject).iter().map(|name| Name::Subject(name));
    subjects.chain(identity.field(TokenField::Email).iter().map(|name| Name::Email(name)))
}

impl Authority {
    /// The revocation id of the service token or batch token with this handle.
    pub(in crate::authority) fn id_of_opaque(&self, handle: &str) -> RevocationId {
        RevocationId::of_token_id(&self.startup.issuer, handle)
    }
}
