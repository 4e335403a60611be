//! Reads the config file as a whole, and the top-level keys that a reload can change.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, StatusCode};

use super::authority::{AuthorityRules, Surroundings, TransmitterConfig};
use super::environment::{Environment, expand};
use super::fields::{Field, OptionalField, known_keys};
use super::issuers::{self, IssuerConfig};
use super::listeners::Protocol;
use super::scalars::{boolean, network, number};
use super::top_level::TopLevelFields;
use super::yaml::{Node, Source};
use super::{Problem, Startup, log, routes};
use crate::jwt::CacheSize;
use crate::policy::address::Networks;
use crate::policy::claim::ClaimPath;
use crate::policy::forward::{Forwarding, same_header_name};
use crate::policy::route::Route;

const DEFAULT_CACHE_TOKENS: u32 = 100_000;
const DEFAULT_CACHE_MIB: u32 = 128;

known_keys! { struct TokenFields { cookie, cache, cache_mib } }
known_keys! { struct AuditFields { allowed } }

/// `forward_claims` can't use these headers. They control HTTP, or the gate sets them itself.
const RESERVED_HEADERS: &[&str] = &[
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

/// A valid config file. The files that it names have not been read.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub startup: Startup,
    pub rules: Rules,
    pub issuers: Vec<IssuerConfig>,
    pub forwarding: Forwarding,
    pub cache: CacheSize,
    pub log_level: log::LogLevel,
    /// Each path names a file or a folder.
    pub warrants: Vec<PathBuf>,
    pub revocations: Vec<PathBuf>,
}

/// The settings that the gate consults on each request, apart from keys, warrants and revocations.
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

    /// A relative path in the config starts at `folder`.
    pub fn parse(text: &str, folder: &Path, environment: Environment<'_>) -> Result<Self, Problem> {
        let source = Source::new(text);
        let mut root = only_document(&source)?;
        expand(&mut root, environment)?;
        let top: TopLevelFields = Field::new("config", &root).fields()?;
        let tokens: TokenFields = top.tokens.section()?;
        let startup = Startup::read(&top, folder)?;
        let has_authority = startup.has_authority();
        let issuers = match issuer_list(top.issuers, &startup)? {
            Some(list) => issuers::read(list, folder, has_authority)?,
            None => Vec::new(),
        };
        let surroundings = Surroundings {
            folder,
            issuers: &issuers,
            own_issuer: startup.authority.as_ref().map(|authority| &*authority.issuer),
        };
        let rules = Rules::read(&top, &tokens, surroundings)?;
        Ok(Self {
            startup,
            rules,
            issuers,
            forwarding: top.forward_claims.read(read_forwarding)?.unwrap_or_default(),
            cache: read_cache_size(&tokens)?,
            log_level: log::read_level(top.log, environment)?,
            warrants: top.warrants.list(|item| item.path(folder))?,
            revocations: top.revocations.list(|item| item.path(folder))?,
        })
    }

    /// What is valid, but probably not what was meant.
    pub fn warnings(&self) -> Vec<Problem> {
        let mut warnings = Vec::new();
        let needs_trusted_proxies = self.startup.checks.iter().any(|check| match check.protocol {
            Protocol::EnvoyHttp | Protocol::Nginx | Protocol::ForwardAuth => true,
            // Envoy puts the client's address into the gRPC message.
            Protocol::EnvoyGrpc => false,
        });
        if needs_trusted_proxies && self.rules.trusted_proxies.iter().next().is_none() {
            warnings.push(Problem::new(
                "`trusted_proxies` is empty, so a check takes the proxy's address for the client's",
            ));
        }
        warnings.extend(self.log_level.warning());
        if let Some(authority) = &self.rules.authority {
            // An issuer that maps `area` can open a route whose area the authority does not know.
            let has_outside_areas =
                self.issuers.iter().any(|issuer| issuer.rules.claims.area.is_some());
            let routes = if has_outside_areas { &[] } else { self.rules.routes.as_slice() };
            for cause in authority.areas.warnings(routes) {
                warnings.push(Problem::new(cause));
            }
            if !self.issuers.is_empty() && authority.exchange_issuers.is_none() {
                warnings.push(Problem::new(
                    "`authority.exchange_issuers` is not set, so every issuer's tokens can be \
                     exchanged for a session; list the issuers to allow, or write `[]` for none",
                ));
            }
            warnings.extend(authority.receivers.warnings(&self.issuers));
        }
        warnings
    }

    /// The senders of signals that the authority trusts, apart from the issuers themselves.
    pub fn transmitters(&self) -> &[TransmitterConfig] {
        self.rules.authority.as_ref().map_or(&[], |authority| &authority.receivers.transmitters)
    }

    /// The longest time after its expiry for which any issuer's token is still accepted.
    pub fn longest_leeway(&self) -> Duration {
        self.issuers.iter().map(|issuer| issuer.rules.leeway).max().unwrap_or_default()
    }
}

impl Rules {
    fn read(
        top: &TopLevelFields<'_>,
        tokens: &TokenFields<'_>,
        surroundings: Surroundings<'_>,
    ) -> Result<Self, Problem> {
        Ok(Self {
            trusted_proxies: top.trusted_proxies.list(|item| item.parse(network))?,
            cookie: tokens.cookie.parse(cookie_name)?,
            revoked_status: top
                .revoked_status
                .parse(revoked_status)?
                .unwrap_or(StatusCode::FORBIDDEN),
            audit_allowed: read_audit_allowed(top.audit)?,
            routes: routes::read(top.routes)?,
            authority: top
                .authority
                .read(|field| AuthorityRules::read(field, surroundings))?
                .map(Arc::new),
        })
    }
}

fn only_document<'a>(source: &'a Source<'a>) -> Result<Node<'a>, Problem> {
    let mut documents = source.documents(None)?.into_iter();
    let first = documents.next().ok_or_else(|| Problem::new("the file is empty"))?;
    if let Some(second) = documents.next() {
        let cause = "a config is one YAML document, and a second starts here";
        return Err(Problem::at(second.line, cause));
    }
    Ok(first)
}

/// An authority is an issuer itself, so with an authority `issuers` may be absent or empty.
fn issuer_list<'a>(
    issuers: OptionalField<'a>,
    startup: &Startup,
) -> Result<Option<Field<'a>>, Problem> {
    if startup.has_authority() {
        return Ok(issuers.get().filter(|list| !list.is_empty_list()));
    }
    issuers.require().map(Some)
}

fn read_cache_size(fields: &TokenFields<'_>) -> Result<CacheSize, Problem> {
    let tokens = fields.cache.parse(number(0..=100_000_000))?.unwrap_or(DEFAULT_CACHE_TOKENS);
    let mib = fields.cache_mib.parse(number(1..=65_536))?.unwrap_or(DEFAULT_CACHE_MIB);
    Ok(CacheSize { tokens: tokens as usize, bytes: (mib as usize) << 20 })
}

fn read_audit_allowed(section: OptionalField<'_>) -> Result<bool, Problem> {
    let fields: AuditFields = section.section()?;
    Ok(fields.allowed.parse(boolean)?.unwrap_or(false))
}

fn read_forwarding(field: Field<'_>) -> Result<Forwarding, Problem> {
    let mut claims: Vec<(HeaderName, ClaimPath)> = Vec::new();
    for entry in field.entries()? {
        let name = HeaderName::try_from(entry.key())
            .map_err(|_| entry.error("this is not a header name; write `header-name: claim`"))?;
        let is_same = |other: &str| same_header_name(other, name.as_str());
        if claims.iter().any(|(earlier, _)| is_same(earlier.as_str()))
            || RESERVED_HEADERS.iter().any(|reserved| is_same(reserved))
        {
            return Err(entry.error("this header already has another use"));
        }
        claims.push((name, ClaimPath::new(entry.text()?)));
    }
    Ok(Forwarding::new(claims))
}

/// A cookie's name may hold the same characters as a header's name.
fn cookie_name(name: &str) -> Result<Box<str>, &'static str> {
    match HeaderName::try_from(name) {
        Ok(_) => Ok(name.into()),
        Err(_) => Err("this is not a cookie name"),
    }
}

fn revoked_status(text: &str) -> Result<StatusCode, &'static str> {
    match text {
        "401" => Ok(StatusCode::UNAUTHORIZED),
        "403" => Ok(StatusCode::FORBIDDEN),
        _ => Err("write 401 or 403"),
    }
}
