//! Creates a token from another token, and mints every new opaque token.
//!
//! [`create`] decides what a child token gets from its parent, from its role and from the request.
//! [`mint`] then stores or seals it. Logins and key shares call [`mint`] directly.
//!
//! Invariants of [`create`]:
//! - A batch token or a token with a use limit cannot be a parent.
//! - A child gains a policy only through sudo or a role's allow list (`grants.rs`).
//! - A child keeps its parent's subject, login mount, login time and tenant, even if it is an
//!   orphan. So a password change and `login.token_lifetime` apply to it too.
//! - A child ends with its parent. An orphan ends only if its creator is revoked as compromised.
//!   The TTL of either may be longer than the parent's.
//! - A child keeps its parent's networks, unless it is an orphan or is created through a role. A
//!   role's networks replace the parent's, even if the role has none.
//! - Only a root token that never expires can create a token that never expires.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::grants::{self, PolicyRequest};
use super::{Caller, DEFAULT_DISPLAY_NAME, Role, Token, TokenData, TokenSource, batch};
use crate::authority::acl::policies;
use crate::authority::crypto::keyring::{TOKEN_LENGTH, random_text};
use crate::authority::error::require;
use crate::authority::lease::lifetime::{self, Seconds, least};
use crate::authority::lineage::{self, Derivation, Grants, Kind, Lifetime, NewToken, Source, Tie};
use crate::authority::login::mounts;
use crate::authority::{Authority, Error, Result, TxContext, lease};
use crate::store::{LeaseFilter, LeaseKind, LeaseRow};

const ACCESSOR_LENGTH: usize = 24;
const MAX_CUSTOM_ID_BYTES: usize = 256;
const MAX_DISPLAY_NAME_BYTES: usize = 200;

/// What a caller asks of a new token.
pub struct CreateRequest {
    /// The route that was called. The lease's id starts with it.
    pub path: String,
    /// The name and the settings of the role, if the route names one.
    pub role: Option<(String, Role)>,
    /// A custom secret, in place of a random one.
    pub id: Option<String>,
    pub policies: Vec<String>,
    pub meta: Option<BTreeMap<String, String>>,
    pub display_name: Option<String>,
    /// The request came through `create-orphan`, which needs no sudo.
    pub orphan: bool,
    /// The request's body asks for an orphan, which needs sudo.
    pub no_parent: bool,
    pub no_default_policy: bool,
    pub renewable: bool,
    /// Whether the request asks for a batch token, if it names a type.
    pub batch: Option<bool>,
    pub ttl: Seconds,
    pub explicit_max_ttl: Seconds,
    pub period: Seconds,
    pub num_uses: u64,
}

/// A new token, with the secret for its holder.
pub struct Minted {
    pub secret: String,
    pub token: Token,
    pub warnings: Vec<String>,
}

/// The form in which [`mint`] issues a token.
pub enum TokenForm {
    /// A lease in the store, under the hash of this secret.
    Service { secret: String },
    /// Sealed into its own secret, and stored nowhere.
    Batch,
}

impl CreateRequest {
    fn role(&self) -> Option<&Role> {
        self.role.as_ref().map(|(_, role)| role)
    }

    fn is_orphan(&self) -> bool {
        self.orphan || self.no_parent || self.role().is_some_and(|role| role.orphan)
    }

    fn is_batch(&self) -> bool {
        let token_type = self.role().map(|role| role.token_type).unwrap_or_default();
        token_type.is_batch(self.batch)
    }

    fn lease_path(&self) -> String {
        match self.role() {
            Some(role) if !role.path_suffix.is_empty() => {
                format!("{}/{}", self.path, role.path_suffix)
            }
            _ => self.path.clone(),
        }
    }

    fn full_display_name(&self) -> String {
        match &self.display_name {
            Some(name) => {
                format!("token-{}", name.replace(|c: char| !c.is_ascii_alphanumeric(), "-"))
            }
            None => DEFAULT_DISPLAY_NAME.into(),
        }
    }
}

/// Creates a token from the caller's token.
pub fn create(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    caller: &Caller,
    request: CreateRequest,
) -> Result<Minted> {
    let parent = &caller.token;
    let has_sudo = caller.has_sudo(&request.path);
    check_request(caller, &request, has_sudo)?;
    let mut token = Token {
        row: child_row(ctx, parent, &request),
        data: child_data(parent, &request, has_sudo)?,
    };
    // Such a token would have neither a row nor a parent, so a password change could not end it.
    require(
        !(request.is_batch() && request.is_orphan() && parent.row.origin.is_some()),
        "a token from a login cannot create an orphan batch token",
    )?;
    // Gates see policies as scopes, and scopes are separated by spaces.
    require(
        !token.data.policies.iter().any(|name| name.contains(char::is_whitespace)),
        "a policy's name holds white space",
    )?;

    let mut warnings = Vec::new();
    let ttl = initial_ttl(ctx, &token, parent, &request, &mut warnings)?;
    if ttl == 0 {
        token.data.renewable = false;
    }
    for policy in &token.data.policies {
        if policies::find(ctx, policy)?.is_none() {
            warnings.push(format!("Policy \"{policy}\" does not exist"));
        }
    }

    if let Some(secret) = &request.id {
        let handle = ctx.keyring.handle(secret);
        if ctx.tx.lease(LeaseFilter::Handle(&handle))?.is_none() {
            lineage::free_id(ctx, authority.id_of_opaque(&handle))?;
        }
    }
    let tie = if request.is_orphan() { token.tie_as_orphan() } else { Tie::Derived };
    let role = request.role();
    let has_granted_policies = has_sudo || role.is_some_and(Role::has_allow_list);
    let role_networks = role.map(|role| role.token_bound_cidrs.clone()).unwrap_or_default();
    let grants = Grants {
        scopes: if has_granted_policies { token.data.policies.clone() } else { Vec::new() },
        audience: None,
        // As in Vault, a role or the right to make an orphan is a grant of other networks.
        networks: (request.is_orphan() || role.is_some()).then_some(role_networks),
        lifetime: Lifetime::Configured,
    };
    let form = if request.is_batch() {
        TokenForm::Batch
    } else if let Some(secret) = request.id {
        TokenForm::Service { secret }
    } else {
        TokenForm::Service { secret: ctx.keyring.new_token('s', TOKEN_LENGTH)? }
    };
    let source = Source::caller(ctx, authority, caller)?;
    let derivation = Derivation { kind: Kind::ChildToken(tie), source: &source, grants };
    lineage::derive(ctx, authority, derivation, |ctx, terms| {
        token.data.bound_cidrs = terms.networks.clone();
        token.data.logged_in_at = terms.logged_in_at;
        token.data.derived_from =
            terms.derived_from.clone().without(token.subject(), token.data.tenant.as_deref(), &[]);
        let minted = mint(ctx, token, ttl, form)?;
        let new_token = NewToken::opaque(ctx, authority, &minted.token)?;
        Ok((Minted { warnings, ..minted }, new_token))
    })
}

/// Gives `token` its expiry and its handle, and stores or seals it. With a `ttl` of 0, a service
/// token never expires. This applies no limit: the caller has decided what the token may have.
pub fn mint(
    ctx: &mut TxContext<'_, '_>,
    mut token: Token,
    ttl: Seconds,
    form: TokenForm,
) -> Result<Minted> {
    token.row.expires_at = (ttl > 0).then(|| ctx.seconds_from_now(ttl));
    token.data.creation_ttl = ttl;
    token.data.last_ttl = ttl;
    let secret = match form {
        TokenForm::Service { secret } => {
            store_service_token(ctx, &mut token, &secret)?;
            secret
        }
        TokenForm::Batch => seal_batch_token(ctx, &mut token)?,
    };
    Ok(Minted { secret, token, warnings: Vec::new() })
}

/// Refuses a caller that may not create tokens, and a request that is malformed or needs sudo.
fn check_request(caller: &Caller, request: &CreateRequest, has_sudo: bool) -> Result<()> {
    require(!caller.token.is_batch(), "batch tokens cannot create more tokens")?;
    require(!caller.use_limited, "restricted use token cannot generate child tokens")?;
    for (is_requested, action) in [
        (request.id.is_some(), "specify a token ID"),
        (request.no_parent, "create an orphan token"),
        (request.period > 0, "create a periodic token"),
    ] {
        require(
            has_sudo || !is_requested,
            format!("root or sudo privileges required to {action}"),
        )?;
    }
    if let Some(id) = &request.id {
        let is_printable = id.bytes().all(|byte| byte.is_ascii_graphic());
        require(
            id.len() <= MAX_CUSTOM_ID_BYTES && is_printable && !id.contains('.'),
            "a custom token ID is printable ASCII, and has no dot",
        )?;
    }
    require(
        request.display_name.as_ref().is_none_or(|name| name.len() <= MAX_DISPLAY_NAME_BYTES),
        "the display name is longer than 200 bytes",
    )
}

/// Returns the child's row, without the handle and the expiry that [`mint`] sets.
fn child_row(ctx: &TxContext<'_, '_>, parent: &Token, request: &CreateRequest) -> LeaseRow {
    LeaseRow {
        parent: if request.is_orphan() { None } else { Some(parent.row.handle.clone()) },
        // Even an orphan descends from its creator's login, and ends with a password change.
        subject: parent.row.subject.clone(),
        origin: parent.row.origin.clone(),
        // No token is older than its parent, even if the parent's replica has a faster clock.
        issued_at: ctx.now.max(parent.row.issued_at),
        ..lease::new_row(ctx, LeaseKind::Token, request.lease_path(), String::new())
    }
}

/// Returns the child's policies, tenant and limits. `lineage::derive` decides its networks.
fn child_data(parent: &Token, request: &CreateRequest, has_sudo: bool) -> Result<TokenData> {
    let role = request.role();
    let policy_request = PolicyRequest {
        parent: &parent.data.policies,
        sudo: has_sudo,
        role,
        policies: &request.policies,
        no_default: request.no_default_policy,
    };
    let tenant = match (&parent.data.tenant, &request.meta) {
        (Some(tenant), _) => Some(tenant.clone()),
        (None, Some(meta)) if has_sudo => meta.get("tenant").cloned(),
        (None, _) => None,
    };
    let made_by = match &request.role {
        Some((name, _)) => TokenSource::Role(name.clone()),
        None => TokenSource::Token,
    };
    Ok(TokenData {
        policies: grants::policies(&policy_request).map_err(Error::Invalid)?,
        display_name: request.full_display_name(),
        tenant,
        meta: request.meta.clone(),
        made_by,
        explicit_max_ttl: request.explicit_max_ttl,
        period: request.period,
        renewable: request.renewable && role.is_none_or(|role| role.renewable),
        num_uses: least([request.num_uses, role.map_or(0, |role| role.token_num_uses)]),
        ..TokenData::default()
    })
}

/// Returns the child's first TTL, which is 0 for a root token that never expires.
fn initial_ttl(
    ctx: &mut TxContext<'_, '_>,
    token: &Token,
    parent: &Token,
    request: &CreateRequest,
    warnings: &mut Vec<String>,
) -> Result<Seconds> {
    let role_period = request.role().map_or(0, |role| role.token_period);
    let role_explicit_max = request.role().map_or(0, |role| role.token_explicit_max_ttl);
    let period = lesser_of("The period", request.period, role_period, warnings);
    let explicit_max =
        lesser_of("The explicit max TTL", request.explicit_max_ttl, role_explicit_max, warnings);
    if request.is_batch() {
        require(!token.is_root(), "batch tokens cannot be root tokens")?;
        require(
            period == 0 && explicit_max == 0 && token.data.num_uses == 0 && request.id.is_none(),
            "batch tokens cannot have a period, an explicit max TTL, a use limit or an ID",
        )?;
    }
    if token.is_root() && request.ttl == 0 && period == 0 {
        require(
            explicit_max > 0 || parent.is_non_expiring_root(),
            "expiring root tokens cannot create non-expiring root tokens",
        )?;
        return Ok(explicit_max);
    }
    let lifetimes = lifetime::Request {
        ttl: request.ttl,
        period,
        explicit_max,
        cut_off_in: super::login_seconds_left(ctx, parent.data.logged_in_at),
        ..mounts::lifetimes(ctx, mounts::TOKEN)?
    };
    let grant = lifetime::grant(lifetimes).map_err(Error::invalid)?;
    warnings.extend(grant.warning);
    Ok(grant.ttl)
}

/// Combines a limit from the request with the role's, and warns if both are set.
fn lesser_of(
    limit: &str,
    requested: Seconds,
    from_role: Seconds,
    warnings: &mut Vec<String>,
) -> Seconds {
    let lesser = least([requested, from_role]);
    if requested > 0 && from_role > 0 {
        warnings.push(format!(
            "{limit} is set in both the request and the role; using the lesser, {lesser} seconds"
        ));
    }
    lesser
}

fn store_service_token(ctx: &mut TxContext<'_, '_>, token: &mut Token, secret: &str) -> Result<()> {
    let accessor = random_text(ACCESSOR_LENGTH)?;
    token.row.handle = ctx.keyring.handle(secret);
    let is_custom_id = !secret.contains('.');
    if is_custom_id && ctx.tx.lease(LeaseFilter::Handle(&token.row.handle))?.is_some() {
        return Err(Error::invalid("cannot create a token with a duplicate ID"));
    }
    let details = event_details(token, Some(ctx.logged_accessor(&accessor)));
    token.row.sealed_accessor = Some(ctx.keyring.seal_accessor(&accessor)?);
    token.data.accessor = Some(accessor);
    token.insert(ctx)?;
    ctx.event("token_created", details)
}

/// Returns the batch token's secret. This writes nothing to the store.
fn seal_batch_token(ctx: &mut TxContext<'_, '_>, token: &mut Token) -> Result<String> {
    token.data.renewable = false;
    let secret = batch::seal(ctx, token)?;
    token.row.handle = ctx.keyring.handle(&secret);
    ctx.audit_only("token_created", event_details(token, None));
    Ok(secret)
}

fn event_details(token: &Token, accessor: Option<String>) -> Value {
    json!({
        "lease": token.row.id(),
        "type": if accessor.is_some() { "service" } else { "batch" },
        "accessor": accessor,
        "subject": token.subject(),
        "tenant": token.data.tenant,
        "policies": token.data.policies,
        "meta": token.logged_meta(),
        "expires": token.row.expires_at,
    })
}
