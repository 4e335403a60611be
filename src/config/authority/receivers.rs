//! Reads `authority.receivers`: whose signals the authority accepts, and how long they last.

use std::path::Path;
use std::time::Duration;

use crate::config::fields::{Field, OptionalField, known_keys};
use crate::config::issuers::algorithm;
use crate::config::remote::{FetchSettings, KeyLocation};
use crate::config::scalars::{number, positive_duration};
use crate::config::{IssuerConfig, KeyFile, KeySource, Problem, RemoteKeys};
use crate::jwt::IssuerRules;
use crate::policy::claim::ClaimPath;
use crate::policy::values::Values;

const DEFAULT_WARRANT_TTL: Duration = Duration::from_hours(24);
const DEFAULT_MAX_WARRANTS: u32 = 100_000;

known_keys! { struct ReceiverFields { audiences, warrant_ttl, max_warrants, transmitters } }
known_keys! {
    struct TransmitterFields {
        issuer,
        speaks_for,
        subject_claim,
        jwks_file,
        jwks_url,
        ca_file,
        bearer_token_file,
        allow_http,
        jwks_refresh,
        algorithms,
    }
}

/// The settings of the routes that receive logout tokens and security events.
#[derive(Clone, Debug, PartialEq)]
pub struct Receivers {
    /// These are accepted in addition to each issuer's own audiences, because a logout token is
    /// addressed to a client and not to an API.
    pub audiences: Values,
    /// How long a receiver's warrant stays in force. It has to outlast the issuers' tokens.
    pub warrant_ttl: Duration,
    /// The most warrants that one sender may have in force for one issuer's users. It may have as
    /// many again for single sessions and tokens.
    pub max_warrants: u32,
    pub transmitters: Vec<TransmitterConfig>,
}

/// A sender of signals that is not the issuer of the tokens, or that names users differently.
#[derive(Clone, Debug, PartialEq)]
pub struct TransmitterConfig {
    /// The rules that its signals are verified by.
    pub rules: IssuerRules,
    pub keys: KeySource,
    /// The issuers whose tokens its signals end. An entry of `issuers` is here with all its names.
    pub speaks_for: Values,
    /// The claim of a token that holds what a signal calls `sub`. `None` means the token's subject.
    pub subject_claim: Option<ClaimPath>,
}

/// The other parts of the config that a transmitter refers to.
#[derive(Clone, Copy)]
pub(in crate::config) struct Surroundings<'a> {
    /// A relative path starts here.
    pub folder: &'a Path,
    pub issuers: &'a [IssuerConfig],
    /// The authority's own name as an issuer.
    pub own_issuer: Option<&'a str>,
}

impl Receivers {
    pub(super) fn read(
        section: OptionalField<'_>,
        surroundings: Surroundings<'_>,
    ) -> Result<Self, Problem> {
        let fields: ReceiverFields = section.section()?;
        let mut seen = foldhash::HashSet::default();
        let transmitters = fields.transmitters.list(|entry| {
            let transmitter = TransmitterConfig::read(entry, surroundings)?;
            let stems: Values = transmitter.rules.names.iter().map(|name| stem(name)).collect();
            for name in stems.iter() {
                if !seen.insert(name.to_owned()) {
                    return Err(entry.error(format!("the transmitter `{name}` is listed twice")));
                }
            }
            Ok(transmitter)
        })?;
        let warrant_ttl = fields.warrant_ttl.parse(positive_duration)?;
        let max_warrants = fields.max_warrants.parse(number(1..=1_000_000))?;
        Ok(Self {
            audiences: fields.audiences.list(Field::text)?,
            warrant_ttl: warrant_ttl.unwrap_or(DEFAULT_WARRANT_TTL),
            max_warrants: max_warrants.unwrap_or(DEFAULT_MAX_WARRANTS),
            transmitters,
        })
    }

    /// The claims by which transmitters name the users of `issuer`.
    pub fn subject_claims(&self, issuer: &str) -> impl Iterator<Item = &ClaimPath> {
        self.transmitters
            .iter()
            .filter(move |transmitter| transmitter.speaks_for.contains(issuer))
            .filter_map(|transmitter| transmitter.subject_claim.as_ref())
    }

    /// A name in `speaks_for` that `issuers` lacks is no error, because a JWT login may trust it.
    pub(in crate::config) fn warnings(&self, issuers: &[IssuerConfig]) -> Vec<Problem> {
        let mut warnings = Vec::new();
        for name in self.transmitters.iter().flat_map(|transmitter| transmitter.speaks_for.iter()) {
            if !issuers.iter().any(|issuer| issuer.rules.is_named(name)) {
                warnings.push(Problem::new(format!(
                    "`speaks_for` names `{name}`, which is not in `issuers`, so its signals end \
                     only the JWT logins that were made with that issuer's tokens"
                )));
            }
        }
        warnings
    }
}

impl TransmitterConfig {
    fn read(entry: Field<'_>, surroundings: Surroundings<'_>) -> Result<Self, Problem> {
        let fields: TransmitterFields = entry.fields()?;
        let outside_issuer = |field: Field<'_>| {
            let name = field.text()?.trim();
            if surroundings.own_issuer == Some(name) {
                return Err(field.error("this is the authority itself, and not a provider"));
            }
            Ok(Box::<str>::from(name))
        };
        let names: Vec<_> = fields.issuer.require()?.non_empty_list(outside_issuer)?;
        let listed: Vec<_> = fields.speaks_for.require()?.non_empty_list(outside_issuer)?;
        let mut speaks_for = Vec::new();
        for name in listed {
            match surroundings.issuers.iter().find(|issuer| issuer.rules.is_named(&name)) {
                Some(issuer) => speaks_for.extend(issuer.rules.names.iter().cloned()),
                None => speaks_for.push(name),
            }
        }
        let keys = read_key_source(&fields, &names, surroundings.folder)?;
        let algorithms = fields.algorithms.non_empty_list(|name| name.parse(algorithm))?;
        let default = IssuerRules::new(names, None);
        Ok(Self {
            rules: IssuerRules { algorithms: algorithms.unwrap_or(default.algorithms), ..default },
            keys,
            speaks_for: speaks_for.into_iter().collect(),
            subject_claim: fields.subject_claim.read(|field| Ok(ClaimPath::new(field.text()?)))?,
        })
    }
}

/// Whether a signal's name for an issuer is a configured name. Google ends its name with a slash in
/// signals, and not in tokens.
pub fn is_same_issuer(one: &str, other: &str) -> bool {
    stem(one) == stem(other)
}

fn stem(name: &str) -> &str {
    name.strip_suffix('/').unwrap_or(name)
}

/// A transmitter names at most one source of keys. If it names none, the keys are discovered.
fn read_key_source(
    fields: &TransmitterFields<'_>,
    names: &[Box<str>],
    folder: &Path,
) -> Result<KeySource, Problem> {
    let fetch = FetchSettings {
        ca_file: fields.ca_file,
        bearer_token_file: fields.bearer_token_file,
        allow_http: fields.allow_http,
        jwks_refresh: fields.jwks_refresh,
    };
    let spellings = |name: &str| [stem(name).into(), format!("{}/", stem(name)).into()];
    let names: Vec<Box<str>> = names.iter().flat_map(|name| spellings(name)).collect();
    let location = match (fields.jwks_file.get(), fields.jwks_url.get()) {
        (Some(jwks_file), None) => {
            fetch.check_none_is_given()?;
            return Ok(KeySource::Files(vec![KeyFile::from_path(jwks_file, folder)?]));
        }
        (None, Some(jwks_url)) => KeyLocation::JwksUrl(jwks_url),
        (None, None) => {
            let issuer = fields.issuer.require()?;
            if !names.iter().any(|name| name.starts_with("http")) {
                let cause = "it is not a URL, so its keys can't be discovered; give `jwks_url` or `jwks_file`";
                return Err(issuer.error(cause));
            }
            KeyLocation::Discovery { issuer, names: &names }
        }
        (Some(_), Some(second)) => {
            return Err(second.error("give only one of `jwks_file` and `jwks_url`"));
        }
    };
    let mut remote = RemoteKeys::read(location, &fetch, folder)?;
    remote.is_transmitter = true;
    Ok(KeySource::Remote(Box::new(remote)))
}
