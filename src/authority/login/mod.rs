//! Logins. Each method proves who is there, and ends in an ordinary orphan token.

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

use super::acl::policies::{DEFAULT, tidy};
use super::crypto::keyring::TOKEN_LENGTH;
use super::error::require;
use super::lease::lifetime::{self, Seconds};
use super::lease::{self};
use super::token::{self, Maker, Minted, Token, TokenData, TokenType, create};
use super::{Error, Result, TxContext, entries};
use crate::policy::address::{Networks, parse_network};
use crate::store::{LeaseKind, LeaseRow, Namespace};

/// What every role and user says about its tokens.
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
}

/// Who a method has found to be there.
struct Login<'a> {
    mount: &'a str,
    /// The role's or user's entry, which renewals read again.
    entry: String,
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
        }
    }
}

impl Settings {
    pub fn policies(&self) -> Vec<String> {
        tidy(
            self.token_policies
                .iter()
                .map(String::as_str)
                .chain((!self.token_no_default_policy).then_some(DEFAULT)),
        )
    }

    pub fn lifetimes(&self, mount: lifetime::Request) -> lifetime::Request {
        let (ttl, role_max, explicit_max) =
            (self.token_ttl, self.token_max_ttl, self.token_explicit_max_ttl);
        lifetime::Request { ttl, role_max, explicit_max, period: self.token_period, ..mount }
    }
}

pub fn find_settings(ctx: &mut TxContext<'_, '_>, entry: &str) -> Result<Option<Settings>> {
    entries::get(ctx, Namespace::Mounted, entry)
}

/// Refuses a client outside these networks, if there are any.
fn check_client(ctx: &TxContext<'_, '_>, cidrs: &[String]) -> Result<()> {
    let networks: Networks = cidrs.iter().filter_map(|cidr| parse_network(cidr)).collect();
    let inside =
        cidrs.is_empty() || ctx.origin.is_some_and(|origin| networks.contains(origin.client));
    if inside { Ok(()) } else { Err(Error::denied("the address is outside the role's networks")) }
}

/// Binds a login's token to a credential's networks as well as to its role's.
fn narrow(ctx: &TxContext<'_, '_>, settings: &mut Settings, cidrs: &[String]) -> Result<()> {
    // With the client in both, the overlap can't be empty, which would mean no binding.
    check_client(ctx, &settings.token_bound_cidrs).and(check_client(ctx, cidrs))?;
    settings.token_bound_cidrs = overlap(cidrs, &settings.token_bound_cidrs);
    Ok(())
}

fn log_in(ctx: &mut TxContext<'_, '_>, login: Login<'_>) -> Result<Minted> {
    let Login { mount, entry, path, subject, meta, settings } = login;
    check_client(ctx, &settings.token_bound_cidrs)?;
    require((1..=255).contains(&subject.len()), "a user's name has 1 to 255 bytes")?;
    let logged_in_at = Some(ctx.now.micros());
    let request = lifetime::Request {
        cut_off_in: token::login_seconds_left(ctx, logged_in_at),
        ..settings.lifetimes(mounts::lifetimes(ctx, mount)?)
    };
    let grant = lifetime::grant(request).map_err(Error::invalid)?;
    let data = TokenData {
        policies: settings.policies(),
        display_name: format!("{}-{subject}", mount.trim_start_matches("auth/")),
        tenant: meta.get("tenant").cloned(),
        meta: Some(meta),
        made_by: Maker::Login { mount: mount.into(), entry },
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
    let secret = if settings.token_type.is_batch(None) {
        batch::record_expiry(ctx, mount, ctx.seconds_from_now(grant.ttl))?;
        None
    } else {
        Some(ctx.keyring.new_token('s', TOKEN_LENGTH)?)
    };
    Ok(Minted {
        warnings: grant.warning.into_iter().collect(),
        ..create::mint(ctx, token, grant.ttl, secret)?
    })
}

/// The networks that are in both lists. An empty `allowed` allows any.
fn overlap(asked: &[String], allowed: &[String]) -> Vec<String> {
    let inside = |inner: &String, outer: &[String]| {
        let mut outer = outer.iter().filter_map(|cidr| parse_network(cidr));
        parse_network(inner).is_some_and(|inner| outer.any(|outer| outer.contains(&inner)))
    };
    let kept = asked.iter().filter(|cidr| allowed.is_empty() || inside(cidr, allowed));
    let narrower = allowed.iter().filter(|cidr| inside(cidr, asked) && !asked.contains(cidr));
    kept.chain(narrower).cloned().collect()
}
