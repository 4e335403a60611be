//! Makes tokens.

use std::collections::BTreeMap;

use serde_json::json;

use super::grants::{self, PolicyRequest};
use super::{Caller, Maker, Role, Token, TokenData};
use crate::authority::acl::policies;
use crate::authority::crypto::keyring::{TOKEN_LENGTH, random_text};
use crate::authority::error::require;
use crate::authority::lease::lifetime::{self, Seconds, least};
use crate::authority::lease::{self};
use crate::authority::login::mounts;
use crate::authority::{Error, Result, TxContext, token};
use crate::store::{LeaseFilter, LeaseKind, LeaseRow};

/// What a caller asks of a new token.
pub struct Creation {
    /// The route that was called, which the lease's id starts with.
    pub path: String,
    pub role: Option<(String, Role)>,
    pub id: Option<String>,
    pub policies: Vec<String>,
    pub meta: Option<BTreeMap<String, String>>,
    pub display_name: Option<String>,
    /// Through `create-orphan`, which needs no sudo.
    pub orphan: bool,
    pub no_parent: bool,
    pub no_default_policy: bool,
    pub renewable: bool,
    pub batch: Option<bool>,
    pub ttl: Seconds,
    pub explicit_max_ttl: Seconds,
    pub period: Seconds,
    pub num_uses: u64,
}

pub struct Minted {
    pub secret: String,
    pub token: Token,
    pub warnings: Vec<String>,
}

pub fn create(ctx: &mut TxContext<'_, '_>, caller: &Caller, asked: Creation) -> Result<Minted> {
    let (parent, sudo) = (&caller.token, caller.has_sudo(&asked.path));
    check_creator(caller, &asked, sudo)?;
    let role = asked.role.as_ref().map(|(_, role)| role);
    let (policies, no_default) = (&asked.policies, asked.no_default_policy);
    let policies = grants::policies(&PolicyRequest {
        parent: &parent.data.policies,
        sudo,
        role,
        policies,
        no_default,
    });
    let orphan = asked.orphan || asked.no_parent || role.is_some_and(|role| role.orphan);
    let suffix = role.map(|role| &role.path_suffix).filter(|suffix| !suffix.is_empty());
    let path =
        suffix.map_or_else(|| asked.path.clone(), |suffix| format!("{}/{suffix}", asked.path));
    let name = asked
        .display_name
        .as_deref()
        .map(|name| format!("-{}", name.replace(|c: char| !c.is_ascii_alphanumeric(), "-")));
    let claimed_tenant = asked.meta.as_ref().and_then(|meta| meta.get("tenant")).filter(|_| sudo);
    let mut token = Token {
        row: LeaseRow {
            parent: (!orphan).then(|| parent.row.handle.clone()),
            // Even an orphan descends from its creator's login, and ends with a password change.
            subject: parent.row.subject.clone(),
            origin: parent.row.origin.clone(),
            ..lease::new_row(ctx, LeaseKind::Token, path, String::new())
        },
        data: TokenData {
            policies: policies.map_err(Error::Invalid)?,
            display_name: format!("token{}", name.unwrap_or_default()),
            tenant: parent.data.tenant.clone().or(claimed_tenant.cloned()),
            meta: asked.meta.clone(),
            made_by: asked
                .role
                .as_ref()
                .map_or(Maker::Token, |(name, _)| Maker::Role(name.clone())),
            logged_in_at: parent.data.logged_in_at,
            explicit_max_ttl: asked.explicit_max_ttl,
            period: asked.period,
            renewable: asked.renewable && role.is_none_or(|role| role.renewable),
            num_uses: least([asked.num_uses, role.map_or(0, |role| role.token_num_uses)]),
            bound_cidrs: match role {
                Some(role) => role.token_bound_cidrs.clone(),
                None if orphan => Vec::new(),
                None => parent.data.bound_cidrs.clone(),
            },
            ..TokenData::default()
        },
    };
    let batch = role.map(|role| role.token_type).unwrap_or_default().is_batch(asked.batch);
    // Another replica's clock may be ahead, and no token is older than its parent.
    token.row.issued_at = token.row.issued_at.max(parent.row.issued_at);
    // Nothing would be left by which a password change could end it.
    require(
        !(batch && orphan && parent.row.origin.is_some()),
        "a token from a login cannot create an orphan batch token",
    )?;
    // Policies count as scopes, which are joined by spaces.
    require(
        !token.data.policies.iter().any(|name| name.contains(char::is_whitespace)),
        "a policy's name holds white space",
    )?;
    let (ttl, mut warnings) = first_ttl(ctx, &token, parent, &asked, batch)?;
    for policy in token.data.policies.clone() {
        if policies::find(ctx, &policy)?.is_none() {
            warnings.push(format!("Policy \"{policy}\" does not exist"));
        }
    }
    token.data.renewable &= ttl > 0;
    let secret = match asked.id {
        _ if batch => None,
        Some(id) => Some(id),
        None => Some(ctx.keyring.new_token('s', TOKEN_LENGTH)?),
    };
    Ok(Minted { warnings, ..mint(ctx, token, ttl, secret)? })
}

/// Stores a service token under `secret`, or with none, seals a batch token. A `ttl` of 0 is
/// for ever.
pub fn mint(
    ctx: &mut TxContext<'_, '_>,
    mut token: Token,
    ttl: Seconds,
    secret: Option<String>,
) -> Result<Minted> {
    token.row.expires_at = (ttl > 0).then(|| ctx.seconds_from_now(ttl));
    (token.data.creation_ttl, token.data.last_ttl) = (ttl, ttl);
    let Some(secret) = secret else {
        token.data.renewable = false;
        let secret = token.seal(ctx)?;
        token.row.handle = ctx.keyring.handle(&secret);
        ctx.audit_only("token_created", issue_details(&token, None));
        return Ok(Minted { secret, token, warnings: Vec::new() });
    };
    let accessor = random_text(24)?;
    token.row.handle = ctx.keyring.handle(&secret);
    require(
        secret.contains('.') || ctx.tx.lease(LeaseFilter::One(&token.row.handle))?.is_none(),
        "cannot create a token with a duplicate ID",
    )?;
    let details = issue_details(&token, Some(ctx.logged_accessor(&accessor)));
    token.row.sealed_accessor = Some(ctx.keyring.seal_accessor(&accessor)?);
    token.data.accessor = Some(accessor);
    token.insert(ctx)?;
    ctx.event("token_created", details)?;
    Ok(Minted { secret, token, warnings: Vec::new() })
}

fn first_ttl(
    ctx: &mut TxContext<'_, '_>,
    token: &Token,
    parent: &Token,
    asked: &Creation,
    batch: bool,
) -> Result<(Seconds, Vec<String>)> {
    let mut warnings = Vec::new();
    let mut lesser = |what: &str, asked: Seconds, role: Seconds| {
        if asked > 0 && role > 0 {
            warnings.push(format!(
                "{what} is set in both the request and the role; using the lesser, {} seconds",
                asked.min(role)
            ));
        }
        least([asked, role])
    };
    let role = asked.role.as_ref().map(|(_, role)| role);
    let period = lesser("The period", asked.period, role.map_or(0, |role| role.token_period));
    let explicit_max = lesser(
        "The explicit max TTL",
        asked.explicit_max_ttl,
        role.map_or(0, |role| role.token_explicit_max_ttl),
    );
    if batch {
        require(!token.is_root(), "batch tokens cannot be root tokens")?;
        let plain =
            period == 0 && explicit_max == 0 && token.data.num_uses == 0 && asked.id.is_none();
        require(
            plain,
            "batch tokens cannot have a period, an explicit max TTL, a use limit or an ID",
        )?;
    }
    if token.is_root() && asked.ttl == 0 && period == 0 {
        require(
            explicit_max > 0 || parent.is_lasting_root(),
            "expiring root tokens cannot create non-expiring root tokens",
        )?;
        return Ok((explicit_max, warnings));
    }
    let cut_off_in = token::login_seconds_left(ctx, token.data.logged_in_at);
    let request = lifetime::Request {
        ttl: asked.ttl,
        period,
        explicit_max,
        cut_off_in,
        ..mounts::lifetimes(ctx, mounts::TOKEN)?
    };
    let grant = lifetime::grant(request).map_err(Error::invalid)?;
    warnings.extend(grant.warning);
    Ok((grant.ttl, warnings))
}

fn check_creator(caller: &Caller, asked: &Creation, sudo: bool) -> Result<()> {
    require(!caller.token.is_batch(), "batch tokens cannot create more tokens")?;
    require(!caller.use_limited, "restricted use token cannot generate child tokens")?;
    for (wanted, what) in [
        (asked.id.is_some(), "specify a token ID"),
        (asked.no_parent, "create an orphan token"),
        (asked.period > 0, "create a periodic token"),
    ] {
        require(sudo || !wanted, format!("root or sudo privileges required to {what}"))?;
    }
    let fit = |id: &String| {
        id.len() <= 256 && id.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'.')
    };
    require(
        asked.id.as_ref().is_none_or(fit),
        "a custom token ID is printable ASCII, and has no dot",
    )?;
    require(
        asked.display_name.as_ref().is_none_or(|name| name.len() <= 200),
        "the display name is longer than 200 bytes",
    )
}

fn issue_details(token: &Token, accessor: Option<String>) -> serde_json::Value {
    json!({
        "lease": token.row.id(),
        "type": if accessor.is_some() { "service" } else { "batch" },
        "accessor": accessor,
        "subject": token.subject(),
        "tenant": token.data.tenant,
        "policies": token.data.policies,
        "expires": token.row.expires_at,
    })
}
