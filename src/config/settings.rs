//! The config file.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, StatusCode};

use super::authority::AuthorityRules;
use super::environment::{Environment, expand};
use super::fields::{Field, Fields};
use super::issuers::{self, IssuerConfig};
use super::listeners::Protocol;
use super::scalars::{boolean, network, number};
use super::yaml::Source;
use super::{Problem, Startup, log, routes};
use crate::jwt::CacheSize;
use crate::policy::address::Networks;
use crate::policy::claim::ClaimPath;
use crate::policy::forward::{Forwarding, same_header_name};
use crate::policy::route::Route;

const KEYS: &[&str] = &[
    "proxy",
    "checks",
    "ops",
    "authority",
    "follow",
    "state_dir",
    "workers",
    "timeouts",
    "limits",
    "shutdown",
    "trusted_proxies",
    "tokens",
    "revoked_status",
    "audit",
    "log",
    "issuers",
    "routes",
    "forward_claims",
    "warrants",
    "revocations",
];

/// Headers that steer HTTP or that the gate sets for other reasons.
const NOT_FOR_CLAIMS: &[&str] = &[
    "authorization",
    "connection",
    "content-length",
    "cookie",
    "expect",
    "forwarded",
    "host",
    "keep-alive",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "via",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-proto",
    "x-request-id",
];

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub startup: Startup,
    pub rules: Rules,
    pub issuers: Vec<IssuerConfig>,
    pub forwarding: Forwarding,
    pub cache: CacheSize,
    /// From `log.level`, unless `BAILIFF_LOG` overrides it.
    pub log_level: tracing::Level,
    /// Files or folders.
    pub warrants: Vec<PathBuf>,
    pub revocations: Vec<PathBuf>,
}

/// What the gate consults on each request, apart from keys and lists.
#[derive(Clone, Debug, PartialEq)]
pub struct Rules {
    pub trusted_proxies: Networks,
    pub cookie: Option<Box<str>>,
    pub revoked_status: StatusCode,
    pub audit_allowed: bool,
    pub routes: Vec<Route>,
    pub authority: Option<Arc<AuthorityRules>>,
}

impl Config {
    pub const MAX_BYTES: u64 = 16 << 20;

    /// Paths are taken relative to `folder`.
    pub fn parse(text: &str, folder: &Path, environment: Environment<'_>) -> Result<Self, Problem> {
        let source = Source::new(text);
        let mut documents = source.documents(None)?.into_iter();
        let mut root = documents.next().ok_or_else(|| Problem::new("the file is empty"))?;
        if let Some(second) = documents.next() {
            return Err(Problem::at(
                second.line,
                "a config is one YAML document, and a second starts here",
            ));
        }
        expand(&mut root, environment)?;
        let top = Field::new("config", &root).fields(KEYS)?;
        let tokens = top.section("tokens", &["cookie", "cache", "cache_mib"])?;
        let path = |field| path(field, folder);
        let startup = Startup::read(top, folder)?;
        let none = |field: &Field<'_>| field.items().is_ok_and(|mut items| items.next().is_none());
        let has_authority = startup.has_authority();
        let issuers = match has_authority {
            true => top.get("issuers").filter(|field| !none(field)),
            false => Some(top.require("issuers")?),
        };
        Ok(Self {
            startup,
            rules: Rules::read(top, tokens)?,
            issuers: issuers
                .map(|field| issuers::read(field, folder, has_authority))
                .transpose()?
                .unwrap_or_default(),
            forwarding: top.read("forward_claims", forwarding)?.unwrap_or_default(),
            cache: CacheSize {
                tokens: tokens.parse("cache", number(0..=100_000_000))?.unwrap_or(100_000) as usize,
                bytes: (tokens.parse("cache_mib", number(1..=65_536))?.unwrap_or(128) as usize)
                    << 20,
            },
            log_level: log::read_level(top, environment)?,
            warrants: top.list("warrants", path)?,
            revocations: top.list("revocations", path)?,
        })
    }

    /// What is valid, but probably not what was meant.
    pub fn warnings(&self) -> Vec<Problem> {
        let over_http =
            self.startup.checks.iter().any(|check| check.protocol != Protocol::EnvoyGrpc);
        let blind = over_http && self.rules.trusted_proxies.iter().next().is_none();
        let cause =
            "`trusted_proxies` is empty, so a check takes the proxy's address for the client's";
        let areas =
            self.rules.authority.iter().flat_map(|rules| rules.areas.warnings(&self.rules.routes));
        blind.then(|| cause.into()).into_iter().chain(areas).map(Problem::new).collect()
    }

    /// How long after its expiry some issuer's token is still accepted.
    pub fn longest_leeway(&self) -> Duration {
        self.issuers.iter().map(|issuer| issuer.rules.leeway).max().unwrap_or_default()
    }
}

impl Rules {
    fn read(top: Fields<'_>, tokens: Fields<'_>) -> Result<Self, Problem> {
        let cookie = |name: &str| match HeaderName::try_from(name) {
            Ok(_) => Ok(name.into()),
            Err(_) => Err("this is not a cookie name"),
        };
        let status = |text: &str| match text {
            "401" => Ok(StatusCode::UNAUTHORIZED),
            "403" => Ok(StatusCode::FORBIDDEN),
            _ => Err("write 401 or 403"),
        };
        Ok(Self {
            trusted_proxies: top.list("trusted_proxies", |field| field.parse(network))?,
            cookie: tokens.parse("cookie", cookie)?,
            revoked_status: top.parse("revoked_status", status)?.unwrap_or(StatusCode::FORBIDDEN),
            audit_allowed: top
                .section("audit", &["allowed"])?
                .parse("allowed", boolean)?
                .unwrap_or(false),
            routes: routes::read(top)?,
            authority: top.read("authority", AuthorityRules::read)?.map(Arc::new),
        })
    }
}

pub(super) fn path(field: Field<'_>, folder: &Path) -> Result<PathBuf, Problem> {
    Ok(folder.join(field.text()?))
}

fn forwarding(field: Field<'_>) -> Result<Forwarding, Problem> {
    let mut claims: Vec<(HeaderName, ClaimPath)> = Vec::new();
    for entry in field.entries()? {
        let name = HeaderName::try_from(entry.key())
            .map_err(|_| entry.error("this is not a header name; write `header-name: claim`"))?;
        let earlier = claims.iter().map(|(name, _)| name.as_str());
        if earlier
            .chain(NOT_FOR_CLAIMS.iter().copied())
            .any(|taken| same_header_name(taken, name.as_str()))
        {
            return Err(entry.error("this header already has another use"));
        }
        claims.push((name, ClaimPath::new(entry.text()?)));
    }
    Ok(Forwarding::new(claims))
}
