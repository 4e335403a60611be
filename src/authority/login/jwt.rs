//! Login with an outside issuer's JWT, checked by the gate's own verifier.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Login, Settings};
use crate::authority::context::{RequestOrigin, TxMode};
use crate::authority::error::require;
use crate::authority::token::verify::as_bad_input;
use crate::authority::token::{Minted, check, glob};
use crate::authority::{Authority, Error, Result, TxContext, entries, login};
use crate::config::{MAX_LEEWAY, RemoteKeys};
use crate::jwks::Fetcher;
use crate::jwt::{Algorithms, Issuer, IssuerRules, Key, KeyCell, KeyRing, Purpose, Verified};
use crate::policy::claim::{Claim, ClaimPath};
use crate::store::Namespace;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Config {
    pub jwt_validation_pubkeys: Vec<String>,
    pub jwks_url: String,
    pub jwks_ca_pem: String,
    pub oidc_discovery_url: String,
    pub oidc_discovery_ca_pem: String,
    pub jwt_supported_algs: Vec<String>,
    pub bound_issuer: String,
    pub default_role: String,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Role {
    #[serde(flatten)]
    pub settings: Settings,
    pub user_claim: String,
    pub bound_audiences: Vec<String>,
    pub bound_subject: String,
    pub bound_claims: BTreeMap<String, Value>,
    /// `string` or `glob`.
    pub bound_claims_type: String,
    /// From a claim to a key of the token's metadata.
    pub claim_mappings: BTreeMap<String, String>,
    /// In seconds: 0 for the default of a minute, and -1 for none.
    pub clock_skew_leeway: i64,
}

/// The keys of each mount's provider, kept between logins.
#[derive(Default)]
pub struct Providers(Mutex<HashMap<String, Provider>>);

struct Provider {
    config: Config,
    keys: Arc<KeyCell>,
    _fetcher: Option<Fetcher>,
}

enum KeySource {
    Static(Vec<Key>),
    Remote(Box<RemoteKeys>),
}

impl Config {
    pub fn entry(mount: &str) -> String {
        format!("{mount}/config")
    }

    pub fn check(&self) -> Result<()> {
        self.source().and(self.algorithms()).map(drop)
    }

    fn source(&self) -> Result<KeySource> {
        let remote = |url: &str, ca: &str, discover| {
            RemoteKeys::at(url, ca, discover)
                .map(|keys| KeySource::Remote(keys.into()))
                .map_err(Error::Invalid)
        };
        match (
            self.jwt_validation_pubkeys.as_slice(),
            self.jwks_url.as_str(),
            self.oidc_discovery_url.as_str(),
        ) {
            ([_, ..], "", "") => {
                let keys = self
                    .jwt_validation_pubkeys
                    .iter()
                    .map(|pem| Key::from_pem(pem).map_err(Error::invalid));
                Ok(KeySource::Static(keys.collect::<Result<_>>()?))
            }
            ([], url, "") if !url.is_empty() => remote(url, &self.jwks_ca_pem, false),
            ([], "", url) if !url.is_empty() => remote(url, &self.oidc_discovery_ca_pem, true),
            _ => Err(Error::invalid(
                "give exactly one of `jwt_validation_pubkeys`, `jwks_url` and `oidc_discovery_url`",
            )),
        }
    }

    fn algorithms(&self) -> Result<Algorithms> {
        let named: Option<Algorithms> =
            self.jwt_supported_algs.iter().map(|name| Algorithms::named(name)).collect();
        let named = named
            .ok_or_else(|| Error::invalid(format!("the algorithms are {}", Algorithms::ALL)))?;
        Ok(if self.jwt_supported_algs.is_empty() { Algorithms::ALL } else { named })
    }
}

impl Role {
    pub fn entry(mount: &str, name: &str) -> String {
        format!("{mount}/role/{name}")
    }

    /// Returns the user's name.
    fn admit(&self, token: &Verified) -> Result<String> {
        let claims = &token.identity().claims;
        require(
            !self.bound_audiences.is_empty() || claims.get("aud").is_none(),
            "the token has an audience, and the role is bound to none",
        )?;
        require(
            self.bound_subject.is_empty() || claims.text("sub") == Some(&self.bound_subject),
            "the token's subject is not the role's",
        )?;
        for (name, wanted) in &self.bound_claims {
            let wanted = wanted.as_array().map_or(std::slice::from_ref(wanted), Vec::as_slice);
            let fits = |found: &str, wanted: &Value| match wanted.as_str() {
                Some(pattern) if self.bound_claims_type == "glob" => glob(pattern, found),
                Some(text) => text == found,
                None => *wanted.to_string() == *found,
            };
            let met = claims
                .values(&ClaimPath::new(name))
                .any(|found| wanted.iter().any(|wanted| fits(found, wanted)));
            require(
                met,
                format!("the token's `{name}` claim is not one that the role is bound to"),
            )?;
        }
        let user = claims.find(&ClaimPath::new(&self.user_claim)).and_then(Claim::text);
        user.map(String::from)
            .ok_or_else(|| Error::invalid(format!("the token has no `{}` claim", self.user_claim)))
    }
}

impl Providers {
    /// Stops fetching a mount's keys.
    pub fn forget(&self, mount: &str) {
        self.0.lock().remove(mount);
    }

    fn keys(&self, mount: &str, config: &Config) -> Result<Arc<KeyCell>> {
        let mut providers = self.0.lock();
        if let Some(known) = providers.get(mount).filter(|known| known.config == *config) {
            return Ok(known.keys.clone());
        }
        let keys = Arc::<KeyCell>::default();
        let fetcher = match config.source()? {
            KeySource::Static(listed) => {
                keys.replace(KeyRing(listed));
                None
            }
            KeySource::Remote(remote) => Some(Fetcher::new(*remote, keys.clone())),
        };
        fetcher.iter().for_each(|fetcher| fetcher.start(&tokio::runtime::Handle::current()));
        providers.insert(
            mount.into(),
            Provider { config: config.clone(), keys: keys.clone(), _fetcher: fetcher },
        );
        Ok(keys)
    }
}

pub async fn log_in(
    authority: Arc<Authority>,
    origin: Arc<RequestOrigin>,
    mount: String,
    role: Option<String>,
    jwt: String,
) -> Result<Minted> {
    let (at, asked) = (mount.clone(), role.clone());
    let (config, _, bound) =
        authority.run(TxMode::Reading, None, move |ctx| read(ctx, &at, asked.as_deref())).await?;
    let names = [&config.bound_issuer, &config.oidc_discovery_url]
        .into_iter()
        .find(|name| !name.is_empty());
    let audiences = (!bound.bound_audiences.is_empty())
        .then(|| bound.bound_audiences.iter().map(String::as_str).collect());
    let rules = IssuerRules {
        algorithms: config.algorithms()?,
        leeway: match bound.clock_skew_leeway {
            0 => Duration::from_secs(60),
            seconds => Duration::from_secs(seconds.max(0) as u64).min(MAX_LEEWAY),
        },
        ..IssuerRules::new(names.map(|name| name.as_str().into()).into_iter().collect(), audiences)
    };
    let issuer = Arc::new(Issuer { rules, keys: authority.providers.keys(&mount, &config)? });
    let verified =
        authority.with_fresh_keys(|now| issuer.verify(jwt.as_bytes(), Purpose::Access, now)).await;
    let (verified, screening) = (verified.map_err(as_bad_input)?, authority.clone());
    let at_gates = verify_as_gate(&authority, &issuer, &jwt)?;
    let logged_in = authority.run(TxMode::Writing, Some(origin), move |ctx| {
        let (_, name, mut role) = read(ctx, &mount, role.as_deref())?;
        let subject = role.admit(&verified)?;
        check::check_token(ctx, &screening, at_gates.as_ref().unwrap_or(&verified))?;
        if let Some(networks) = &verified.identity().bound_to {
            let cidrs: Vec<_> = networks.iter().map(|network| network.to_string()).collect();
            login::narrow(ctx, &mut role.settings, &cidrs)?;
        }
        let claim = |name: &String| {
            verified.identity().claims.find(&ClaimPath::new(name)).and_then(Claim::text)
        };
        let mapped = role
            .claim_mappings
            .iter()
            .filter_map(|(from, key)| Some((key.clone(), claim(from)?.to_owned())));
        let meta = mapped.chain([("role".into(), name.clone())]).collect();
        let (entry, path) = (Role::entry(&mount, &name), format!("{mount}/login"));
        login::log_in(
            ctx,
            Login { mount: &mount, entry, path, subject, meta, settings: role.settings },
        )
    });
    logged_in.await
}

/// A gate may read a token's tenant and the like from other claims, or know it for a session's, and
/// the warrants and revocations that stop it there must stop the login too. `None` if it reads the same.
fn verify_as_gate(
    authority: &Authority,
    checked_by: &Issuer,
    jwt: &str,
) -> Result<Option<Arc<Verified>>> {
    let known = authority.state.snapshot.load().verifier.issuer_of(jwt.as_bytes()).ok();
    let Some(known) =
        known.filter(|known| known.rules.own || known.rules.claims != checked_by.rules.claims)
    else {
        return Ok(None);
    };
    let (claims, own) = (known.rules.claims.clone(), known.rules.own);
    let rules = IssuerRules { claims, own, audiences: None, ..checked_by.rules.clone() };
    let issuer = Arc::new(Issuer { rules, keys: checked_by.keys.clone() });
    let verified = issuer.verify(jwt.as_bytes(), Purpose::Access, (authority.state.clock)());
    verified.map(Some).map_err(|error| as_bad_input(error.denial.into()))
}

fn read(
    ctx: &mut TxContext<'_, '_>,
    mount: &str,
    role: Option<&str>,
) -> Result<(Config, String, Role)> {
    let config: Config = entries::get(ctx, Namespace::Mounted, &Config::entry(mount))?
        .ok_or_else(|| Error::invalid("this login method is not configured"))?;
    let name = role.unwrap_or(&config.default_role).to_lowercase();
    require(name.len() <= 255, "there is no such role")?;
    let role = entries::get(ctx, Namespace::Mounted, &Role::entry(mount, &name))?
        .ok_or_else(|| Error::invalid("there is no such role"))?;
    Ok((config, name, role))
}
