//! The login methods: AppRole, JWT and username with password.
//!
//! Each method proves who the client is, and then mints an orphan token with the [`Settings`] of
//! the role or user. A login never grants `root`, and is refused if a warrant covers its token.

pub mod approle;
mod batch;
pub mod jwt;
pub mod mounts;
mod passwords;
pub mod userpass;

use std::collections::BTreeMap;

pub use jwt::Providers;
pub use passwords::Passwords;
use serde::{Deserialize, Serialize};

use super::acl::policies::{DEFAULT, normalize};
use super::crypto::keyring::TOKEN_LENGTH;
use super::error::require;
use super::lease::lifetime::{self, Seconds};
use super::lineage::{self, NewToken, Voucher};
use super::token::create::{self, TokenForm};
use super::token::{self, Minted, Token, TokenData, TokenSource, TokenType};
use super::{Authority, Error, Result, TxContext, entries, lease};
use crate::policy::address::{Networks, parse_network};
use crate::policy::revocation::RevocationId;
use crate::store::{LeaseKind, LeaseRow, Namespace};

/// The settings that every login role and user has for its tokens. The fields have the names and
/// meanings of Vault's API.
#[derive(Clone, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    pub token_policies: Vec<String>,
    pub token_ttl: Seconds,
    pub token_max_ttl: Seconds,
    pub token_explicit_max_ttl: Seconds,
    pub token_period: Seconds,
    pub token_num_uses: u64,
    pub token_bound_cidrs: Vec<String>,
    pub token_no_default_policy: bool,
    pub token_type: TokenType,
    /// Bailiff's own addition. It wins over a `tenant` in the login's metadata.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tenant: Option<String>,
}

/// A client that a login method has authenticated.
struct Login<'a> {
    mount: &'a str,
    /// The name of the role's or user's entry, which a renewal reads again.
    entry: String,
    /// The path of the token's lease.
    path: String,
    subject: String,
    meta: BTreeMap<String, String>,
    settings: Settings,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            token_policies: Vec::new(),
            token_ttl: 0,
            token_max_ttl: 0,
            token_explicit_max_ttl: 0,
            token_period: 0,
            token_num_uses: 0,
            token_bound_cidrs: Vec::new(),
            token_no_default_policy: false,
            token_type: TokenType::Default,
            tenant: None,
        }
    }
}

impl Settings {
    /// Returns the policies that a login gets.
    pub fn policies(&self) -> Vec<String> {
        let default = if self.token_no_default_policy { None } else { Some(DEFAULT) };
        normalize(self.token_policies.iter().map(String::as_str).chain(default))
    }

    /// Adds these settings' lifetimes to those of their mount.
    pub fn lifetimes(&self, mount: lifetime::Request) -> lifetime::Request {
        lifetime::Request {
            ttl: self.token_ttl,
            role_max: self.token_max_ttl,
            explicit_max: self.token_explicit_max_ttl,
            period: self.token_period,
            ..mount
        }
    }
}

/// Reads the token settings from the entry of a role or a user, of any login method.
pub fn find_settings(ctx: &mut TxContext<'_, '_>, entry: &str) -> Result<Option<Settings>> {
    entries::get(ctx, Namespace::Mounted, entry)
}

/// Mints the token for a login with a password or with AppRole. `secret_id` is the secret id that
/// was used, as `lineage/` knows it.
fn log_in(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    login: Login<'_>,
    secret_id: Option<RevocationId>,
) -> Result<Minted> {
    let inherited = TokenData { login_source: secret_id, ..TokenData::default() };
    let minted = mint(ctx, login, inherited)?;
    let token = NewToken::opaque(ctx, authority, &minted.token)?;
    let voucher = secret_id.map_or(Voucher::Credentials, Voucher::SecretId);
    lineage::admit_login(ctx, authority, &token, voucher)?;
    Ok(minted)
}

/// Mints a login's token. `inherited` holds what the token takes over from its credential.
fn mint(ctx: &mut TxContext<'_, '_>, login: Login<'_>, inherited: TokenData) -> Result<Minted> {
    let Login { mount, entry, path, subject, meta, settings } = login;
    check_client(ctx, &settings.token_bound_cidrs)?;
    require((1..=255).contains(&subject.len()), "a user's name has 1 to 255 bytes")?;
    // Logging in with one of the authority's own JWTs does not start `login.token_lifetime` again.
    let logged_in_at = inherited.logged_in_at.or(Some(ctx.now.micros()));
    let request = lifetime::Request {
        cut_off_in: token::login_seconds_left(ctx, logged_in_at),
        ..settings.lifetimes(mounts::lifetimes(ctx, mount)?)
    };
    let grant = lifetime::grant(request).map_err(Error::invalid)?;
    let tenant = settings.tenant.as_ref().or(meta.get("tenant")).cloned();
    let data = TokenData {
        policies: settings.policies(),
        display_name: format!("{}-{subject}", mount.trim_start_matches("auth/")),
        derived_from: inherited.derived_from.without(&subject, tenant.as_deref(), &[]),
        login_source: inherited.login_source,
        tenant,
        meta: Some(meta),
        made_by: TokenSource::Login { mount: mount.into(), entry },
        logged_in_at,
        explicit_max_ttl: settings.token_explicit_max_ttl,
        period: settings.token_period,
        renewable: true,
        num_uses: settings.token_num_uses,
        bound_cidrs: settings.token_bound_cidrs,
        ..TokenData::default()
    };
    let row = LeaseRow {
        subject: Some(subject),
        origin: Some(mount.into()),
        ..lease::new_row(ctx, LeaseKind::Token, path, String::new())
    };
    let token = Token { row, data };
    require(!token.is_root(), "a login never grants `root`")?;
    let form = if settings.token_type.is_batch(None) {
        batch::record_expiry(ctx, mount, ctx.seconds_from_now(grant.ttl))?;
        TokenForm::Batch
    } else {
        TokenForm::Service { secret: ctx.keyring.new_token('s', TOKEN_LENGTH)? }
    };
    Ok(Minted {
        warnings: grant.warning.into_iter().collect(),
        ..create::mint(ctx, token, grant.ttl, form)?
    })
}

/// Refuses a client whose address is outside `cidrs`. An empty list allows every address.
fn check_client(ctx: &TxContext<'_, '_>, cidrs: &[String]) -> Result<()> {
    let networks: Networks = cidrs.iter().filter_map(|cidr| parse_network(cidr)).collect();
    let inside =
        cidrs.is_empty() || ctx.origin.is_some_and(|origin| networks.contains(origin.client));
    if inside { Ok(()) } else { Err(Error::denied("the address is outside the role's networks")) }
}

/// Binds a login's token to the credential's networks, `cidrs`, as well as to the role's.
fn narrow_networks(
    ctx: &TxContext<'_, '_>,
    settings: &mut Settings,
    cidrs: &[String],
) -> Result<()> {
    // The client is in both lists, so their overlap is not empty. An empty list would mean no
    // binding.
    check_client(ctx, &settings.token_bound_cidrs)?;
    check_client(ctx, cidrs)?;
    settings.token_bound_cidrs = overlap(cidrs, &settings.token_bound_cidrs);
    Ok(())
}

/// Returns the networks that both lists cover. An empty `allowed` covers every network.
fn overlap(asked: &[String], allowed: &[String]) -> Vec<String> {
    let inside = |inner: &String, outer: &[String]| {
        let mut outer = outer.iter().filter_map(|cidr| parse_network(cidr));
        parse_network(inner).is_some_and(|inner| outer.any(|outer| outer.contains(&inner)))
    };
    let kept = asked.iter().filter(|cidr| allowed.is_empty() || inside(cidr, allowed));
    let narrower = allowed.iter().filter(|cidr| inside(cidr, asked) && !asked.contains(cidr));
    kept.chain(narrower).cloned().collect()
}
