//! Reads where an issuer publishes its keys, and decides which URLs keys may be fetched from.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use url::{Host, Url};

use super::Problem;
use super::fields::{Field, OptionalField, known_keys};
use super::scalars::{boolean, positive_duration};

const DEFAULT_MIN_REFRESH: Duration = Duration::from_secs(5);
const DEFAULT_MAX_REFRESH: Duration = Duration::from_mins(15);

known_keys! { struct RefreshFields { min, max } }

#[derive(Clone, Debug, PartialEq)]
pub struct RemoteKeys {
    /// The URL of the JWKS. With discovery, this is the URL of the issuer.
    pub url: Url,
    /// With discovery, the names that the provider's document may give itself.
    pub discover_as: Option<Vec<Box<str>>>,
    /// Whether discovery looks for the metadata of a Shared Signals transmitter first.
    pub is_transmitter: bool,
    pub ca_file: Option<PathBuf>,
    /// The CA certificates as text, for keys that are configured through the API.
    pub ca_pem: Option<String>,
    pub bearer_token_file: Option<PathBuf>,
    /// Hosts that may be reached without TLS.
    allow_http: Vec<String>,
    /// The least time between fetches, whatever `Cache-Control` or an unknown `kid` asks for.
    pub min_refresh: Duration,
    pub max_refresh: Duration,
}

/// The part of an issuer's entry that says where its remote keys are.
pub(super) enum KeyLocation<'a> {
    JwksUrl(Field<'a>),
    /// The keys are discovered from the first of the issuer's `names` that is a URL.
    Discovery {
        issuer: Field<'a>,
        names: &'a [Box<str>],
    },
}

/// The settings of an issuer's entry that apply only to remote keys.
pub(super) struct FetchSettings<'a> {
    pub ca_file: OptionalField<'a>,
    pub bearer_token_file: OptionalField<'a>,
    pub allow_http: OptionalField<'a>,
    pub jwks_refresh: OptionalField<'a>,
}

impl RemoteKeys {
    /// Remote keys with the default settings. `ca_pem` may be empty.
    pub fn at(url: &str, ca_pem: &str, discover: bool) -> Result<Self, String> {
        let remote = Self {
            url: Url::parse(url).map_err(|_| "this is not an https:// URL")?,
            discover_as: discover.then(|| vec![url.into()]),
            is_transmitter: false,
            ca_file: None,
            ca_pem: if ca_pem.is_empty() { None } else { Some(ca_pem.into()) },
            bearer_token_file: None,
            allow_http: Vec::new(),
            min_refresh: DEFAULT_MIN_REFRESH,
            max_refresh: DEFAULT_MAX_REFRESH,
        };
        remote.check(&remote.url)?;
        Ok(remote)
    }

    pub(super) fn read(
        location: KeyLocation<'_>,
        settings: &FetchSettings<'_>,
        folder: &Path,
    ) -> Result<Self, Problem> {
        let url = location.url()?;
        let (field, discover_as) = match location {
            KeyLocation::JwksUrl(field) => (field, None),
            KeyLocation::Discovery { issuer, names } => (issuer, Some(names.to_vec())),
        };
        let (min_refresh, max_refresh) = read_refresh(settings.jwks_refresh)?.into_inner();
        let allow_http = settings.allow_http.read(|field| read_http_hosts(field, &url))?;
        let remote = Self {
            url,
            discover_as,
            is_transmitter: false,
            ca_file: settings.ca_file.path(folder)?,
            ca_pem: None,
            bearer_token_file: settings.bearer_token_file.path(folder)?,
            allow_http: allow_http.unwrap_or_default(),
            min_refresh,
            max_refresh,
        };
        remote.check(&remote.url).map_err(|cause| field.error(cause))?;
        Ok(remote)
    }

    /// Checks that keys may be fetched from `url`.
    ///
    /// Whoever can change keys in transit can sign any token, so the config has to allow plain
    /// HTTP. Loopback is exempt only if the configured URL is loopback too, so that a provider on
    /// the network can't send the gate to a plain HTTP port on its own machine.
    pub fn check(&self, url: &Url) -> Result<(), String> {
        if !url.username().is_empty() || url.password().is_some() {
            return Err("the URL holds a user name or password; use `bearer_token_file`".into());
        }
        let host = url.host_str().unwrap_or_default();
        let http_allowed = self.allow_http.iter().any(|allowed| allowed.eq_ignore_ascii_case(host))
            || (is_loopback(url) && self.is_local());
        match url.scheme() {
            "https" => Ok(()),
            "http" if http_allowed => Ok(()),
            "http" => Err(format!(
                "keys are fetched over HTTPS; to trust plain HTTP here, add `allow_http: [{host}]`"
            )),
            _ => Err("keys are fetched over HTTPS".into()),
        }
    }

    pub fn is_local(&self) -> bool {
        is_loopback(&self.url)
    }
}

impl KeyLocation<'_> {
    fn url(&self) -> Result<Url, Problem> {
        let http_url =
            |text: &str| Url::parse(text).ok().filter(|url| url.scheme().starts_with("http"));
        match self {
            Self::JwksUrl(field) => {
                http_url(field.text()?).ok_or_else(|| field.error("this is not an https:// URL"))
            }
            Self::Discovery { issuer, names } => {
                let cause = "it is not a URL, so its keys can't be discovered; give `jwks_url`, `jwks_file` or `keys`";
                names.iter().find_map(|name| http_url(name)).ok_or_else(|| issuer.error(cause))
            }
        }
    }
}

impl FetchSettings<'_> {
    /// An issuer whose keys are in files would ignore these settings, so they are refused there.
    #[deny(unused_variables)]
    pub fn check_none_is_given(&self) -> Result<(), Problem> {
        let Self { ca_file, bearer_token_file, allow_http, jwks_refresh } = self;
        let settings = [ca_file, bearer_token_file, allow_http, jwks_refresh];
        match settings.iter().find_map(|setting| setting.get()) {
            Some(given) => Err(given.error("this applies only to `jwks_url` and discovery")),
            None => Ok(()),
        }
    }
}

/// Reads the shortest and the longest time between fetches. A default yields to the other bound.
fn read_refresh(section: OptionalField<'_>) -> Result<RangeInclusive<Duration>, Problem> {
    let fields: RefreshFields = section.section()?;
    let max = fields.max.parse(positive_duration)?;
    let min = fields.min.parse(positive_duration)?;
    let min = min.unwrap_or(DEFAULT_MIN_REFRESH.min(max.unwrap_or(Duration::MAX)));
    let max = max.unwrap_or(DEFAULT_MAX_REFRESH.max(min));
    if min > max {
        return Err(section.require()?.error("`min` is more than `max`"));
    }
    Ok(min..=max)
}

/// Reads `allow_http`, which is a list of host names, or `true` for the host of the configured URL.
fn read_http_hosts(field: Field<'_>, url: &Url) -> Result<Vec<String>, Problem> {
    match field.parse(boolean) {
        Ok(true) => Ok(url.host_str().map(String::from).into_iter().collect()),
        Ok(false) => Ok(Vec::new()),
        Err(_) => field.list(|host| Ok(host.text()?.trim().into())),
    }
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}
