//! Reads the `issuers` section: whose tokens are trusted, and where their keys come from.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::Problem;
use super::fields::{Field, OptionalField, known_keys};
use super::remote::{FetchSettings, KeyLocation, RemoteKeys};
use super::scalars::{boolean, duration, positive_duration, time};
use crate::jwt::{Algorithms, IssuerRules};
use crate::policy::claim::ClaimPath;
use crate::policy::identity::ClaimNames;
use crate::policy::time::Time;

/// The largest `leeway` in a config with an authority. The authority keeps a revocation for this
/// long after the token's expiry.
pub const MAX_LEEWAY: Duration = Duration::from_hours(1);

known_keys! {
    struct IssuerFields {
        issuer,
        audiences,
        jwks_file,
        jwks_url,
        keys,
        ca_file,
        bearer_token_file,
        allow_http,
        jwks_refresh,
        algorithms,
        leeway,
        max_lifetime,
        claims,
        ignore_cnf,
    }
}
known_keys! {
    struct ClaimNameFields { subject, tenant, email, audience, session, token_id, scopes, area }
}
known_keys! { struct KeyPairFields { primary, secondary } }
known_keys! { struct PrimaryKeyFields { file, alg, kid } }
known_keys! { struct SecondaryKeyFields { file, alg, kid, until } }

#[derive(Clone, Debug, PartialEq)]
pub struct IssuerConfig {
    pub rules: IssuerRules,
    pub keys: KeySource,
}

#[derive(Clone, Debug, PartialEq)]
pub enum KeySource {
    /// One JWKS file, or the primary key and perhaps a secondary key.
    Files(Vec<KeyFile>),
    Remote(Box<RemoteKeys>),
}

/// A file of keys, and the settings that apply to every key in it.
#[derive(Clone, Debug, PartialEq)]
pub struct KeyFile {
    pub path: PathBuf,
    pub algorithm: Option<Algorithms>,
    pub id: Option<Box<str>>,
    /// When a secondary key stops verifying.
    pub until: Option<Time>,
}

pub(super) fn read(
    field: Field<'_>,
    folder: &Path,
    has_authority: bool,
) -> Result<Vec<IssuerConfig>, Problem> {
    let mut seen = foldhash::HashSet::default();
    field.non_empty_list(|entry| {
        let fields: IssuerFields = entry.fields()?;
        let rules = read_rules(&fields, has_authority)?;
        if has_authority && rules.leeway > MAX_LEEWAY {
            let cause = "it can be at most `1h`, since the authority then forgets a revocation";
            return Err(fields.leeway.require()?.error(cause));
        }
        let keys = read_key_source(&fields, &rules.names, folder)?;
        for name in &rules.names {
            if !seen.insert(name.clone()) {
                return Err(entry.error(format!("the issuer `{name}` is listed twice")));
            }
        }
        Ok(IssuerConfig { rules, keys })
    })
}

fn read_rules(fields: &IssuerFields<'_>, has_authority: bool) -> Result<IssuerRules, Problem> {
    let algorithms = fields.algorithms.non_empty_list(|name| name.parse(algorithm))?;
    let names = fields.issuer.require()?.non_empty_list(|name| Ok(name.text()?.trim().into()))?;
    let audiences = fields.audiences.require()?.non_empty_list(|name| Ok(name.text()?.trim()))?;
    let default = IssuerRules::new(names, Some(audiences));
    Ok(IssuerRules {
        algorithms: algorithms.unwrap_or(default.algorithms),
        leeway: fields.leeway.parse(duration)?.unwrap_or(default.leeway),
        max_lifetime: fields.max_lifetime.parse(positive_duration)?,
        claims: read_claim_names(fields.claims, has_authority)?,
        ignore_cnf: fields.ignore_cnf.parse(boolean)?.unwrap_or(default.ignore_cnf),
        ..default
    })
}

fn read_claim_names(
    section: OptionalField<'_>,
    has_authority: bool,
) -> Result<ClaimNames, Problem> {
    let fields: ClaimNameFields = section.section()?;
    let claim = |field: Field<'_>| Ok(ClaimPath::new(field.text()?));
    // An authority guards the way into each area, and another issuer's claim must not bypass that.
    let default = if has_authority { ClaimNames::default() } else { ClaimNames::with_area() };
    Ok(ClaimNames {
        subject: fields.subject.read(claim)?.unwrap_or(default.subject),
        tenant: fields.tenant.read(claim)?.unwrap_or(default.tenant),
        email: fields.email.read(claim)?.unwrap_or(default.email),
        audience: fields.audience.read(claim)?.unwrap_or(default.audience),
        session: fields.session.read(claim)?.unwrap_or(default.session),
        token_id: fields.token_id.read(claim)?.unwrap_or(default.token_id),
        scopes: fields.scopes.non_empty_list(claim)?.unwrap_or(default.scopes),
        area: fields.area.read(claim)?.or(default.area),
    })
}

/// An issuer names at most one source of keys. If it names none, the keys are discovered.
fn read_key_source(
    fields: &IssuerFields<'_>,
    names: &[Box<str>],
    folder: &Path,
) -> Result<KeySource, Problem> {
    let fetch = FetchSettings {
        ca_file: fields.ca_file,
        bearer_token_file: fields.bearer_token_file,
        allow_http: fields.allow_http,
        jwks_refresh: fields.jwks_refresh,
    };
    let remote = |location| {
        let keys = RemoteKeys::read(location, &fetch, folder)?;
        Ok(KeySource::Remote(Box::new(keys)))
    };
    match (fields.jwks_file.get(), fields.keys.get(), fields.jwks_url.get()) {
        (Some(jwks_file), None, None) => {
            fetch.check_none_is_given()?;
            Ok(KeySource::Files(vec![KeyFile::from_path(jwks_file, folder)?]))
        }
        (None, Some(keys), None) => {
            fetch.check_none_is_given()?;
            let keys: KeyPairFields = keys.fields()?;
            let mut files = vec![KeyFile::read_primary(keys.primary.require()?, folder)?];
            files.extend(keys.secondary.read(|field| KeyFile::read_secondary(field, folder))?);
            Ok(KeySource::Files(files))
        }
        (None, None, Some(jwks_url)) => remote(KeyLocation::JwksUrl(jwks_url)),
        (None, None, None) => {
            remote(KeyLocation::Discovery { issuer: fields.issuer.require()?, names })
        }
        (Some(_), Some(second), _)
        | (Some(_), None, Some(second))
        | (None, Some(_), Some(second)) => {
            Err(second.error("give only one of `jwks_file`, `jwks_url` and `keys`"))
        }
    }
}

impl KeyFile {
    pub(super) fn from_path(field: Field<'_>, folder: &Path) -> Result<Self, Problem> {
        Ok(Self { path: field.path(folder)?, algorithm: None, id: None, until: None })
    }

    fn read_primary(field: Field<'_>, folder: &Path) -> Result<Self, Problem> {
        if field.is_text() {
            return Self::from_path(field, folder);
        }
        Self::from_fields(&field.fields()?, folder)
    }

    fn read_secondary(field: Field<'_>, folder: &Path) -> Result<Self, Problem> {
        if field.is_text() {
            return Self::from_path(field, folder);
        }
        let SecondaryKeyFields { file, alg, kid, until } = field.fields()?;
        let key = Self::from_fields(&PrimaryKeyFields { file, alg, kid }, folder)?;
        Ok(Self { until: until.parse(time)?, ..key })
    }

    fn from_fields(fields: &PrimaryKeyFields<'_>, folder: &Path) -> Result<Self, Problem> {
        Ok(Self {
            path: fields.file.require()?.path(folder)?,
            algorithm: fields.alg.parse(algorithm)?,
            id: fields.kid.read(Field::text)?.map(Box::from),
            until: None,
        })
    }
}

pub(super) fn algorithm(name: &str) -> Result<Algorithms, String> {
    Algorithms::named(name).ok_or_else(|| format!("the algorithms are {}", Algorithms::ALL))
}
