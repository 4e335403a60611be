//! Logs clients in with an outside issuer's JWT. The JWT is verified by the same code as at a gate.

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
use crate::authority::lease::lifetime::least;
use crate::authority::lineage::{self, Derivation, Grants, Kind, Lifetime, NewToken, Source};
use crate::authority::token::verify::as_bad_input;
use crate::authority::token::{Minted, TokenData, glob};
use crate::authority::{Authority, Error, Result, TxContext, entries};
use crate::config::{MAX_LEEWAY, RemoteKeys};
use crate::jwks::Fetcher;
use crate::jwt::{Algorithms, Issuer, IssuerRules, Key, KeyCell, KeyRing, Purpose, Verified};
use crate::policy::claim::{Claim, ClaimPath};
use crate::store::Namespace;

const DEFAULT_LEEWAY: Duration = Duration::from_secs(60);
const MAX_ROLE_NAME_BYTES: usize = 255;

/// How a mount verifies JWTs. The fields have the names and meanings of Vault's API.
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

/// Which JWTs may log in, and which tokens they get.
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
    /// Maps a claim to the key that it gets in the token's metadata.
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
    /// Keeps `keys` current until it is dropped.
    _fetcher: Option<Fetcher>,
}

/// What a login reads from the store.
struct Setup {
    config: Config,
    role_name: String,
    role: Role,
}

enum KeySource {
    Static(Vec<Key>),
    Remote(Box<RemoteKeys>),
}

impl Config {
    pub fn entry(mount: &str) -> String {
        format!("{mount}/config")
    }

    /// Refuses a config that no login could use.
    pub fn check(&self) -> Result<()> {
        self.source()?;
        self.algorithms()?;
        Ok(())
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
        if self.jwt_supported_algs.is_empty() {
            return Ok(Algorithms::ALL);
        }
        let named: Option<Algorithms> =
            self.jwt_supported_algs.iter().map(|name| Algorithms::named(name)).collect();
        named.ok_or_else(|| Error::invalid(format!("the algorithms are {}", Algorithms::ALL)))
    }

    /// Returns the rules by which a JWT for `role` is verified.
    fn issuer_rules(&self, role: &Role) -> Result<IssuerRules> {
        let name = [&self.bound_issuer, &self.oidc_discovery_url]
            .into_iter()
            .find(|name| !name.is_empty());
        let names = name.into_iter().map(|name| name.as_str().into()).collect();
        let audiences = if role.bound_audiences.is_empty() {
            None
        } else {
            Some(role.bound_audiences.iter().map(String::as_str).collect())
        };
        Ok(IssuerRules {
            algorithms: self.algorithms()?,
            leeway: role.leeway(),
            ..IssuerRules::new(names, audiences)
        })
    }
}

impl Role {
    pub fn entry(mount: &str, name: &str) -> String {
        format!("{mount}/role/{name}")
    }

    fn leeway(&self) -> Duration {
        match self.clock_skew_leeway {
            ..0 => Duration::ZERO,
            0 => DEFAULT_LEEWAY,
            seconds => Duration::from_secs(seconds.unsigned_abs()).min(MAX_LEEWAY),
        }
    }

    /// Returns the metadata that `claim_mappings` takes from `token`.
    fn mapped_metadata(&self, token: &Verified) -> BTreeMap<String, String> {
        let claims = &token.identity().claims;
        let mut meta = BTreeMap::new();
        for (claim, key) in &self.claim_mappings {
            if let Some(value) = claims.find(&ClaimPath::new(claim)).and_then(Claim::text) {
                meta.insert(key.clone(), value.to_owned());
            }
        }
        meta
    }

    /// Whether a claim's value matches one value in `bound_claims`.
    fn value_matches(&self, found: &str, wanted: &Value) -> bool {
        match wanted.as_str() {
            Some(pattern) if self.bound_claims_type == "glob" => glob(pattern, found),
            Some(text) => text == found,
            None => *wanted.to_string() == *found,
        }
    }

    /// Checks `token` against the role's bindings, and returns the user's name.
    fn check_entry(&self, token: &Verified) -> Result<String> {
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
            let met = claims
                .values(&ClaimPath::new(name))
                .any(|found| wanted.iter().any(|wanted| self.value_matches(found, wanted)));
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

    /// Returns the keys for a mount. They are loaded again if the mount's config has changed.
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
            KeySource::Remote(remote) => {
                let fetcher = Fetcher::new(*remote, keys.clone());
                fetcher.start(&tokio::runtime::Handle::current());
                Some(fetcher)
            }
        };
        providers.insert(
            mount.into(),
            Provider { config: config.clone(), keys: keys.clone(), _fetcher: fetcher },
        );
        Ok(keys)
    }
}

/// Verifies `jwt`, and mints a token. With no `role`, the mount's default role applies.
pub async fn log_in(
    authority: Arc<Authority>,
    origin: Arc<RequestOrigin>,
    mount: String,
    role: Option<String>,
    jwt: String,
) -> Result<Minted> {
    let Setup { config, role: role_to_verify, .. } = {
        let mount = mount.clone();
        let role = role.clone();
        authority
            .run(TxMode::Reading, None, move |ctx| read_setup(ctx, &mount, role.as_deref()))
            .await?
    };
    // Verification may have to fetch keys, so it runs between the two transactions.
    let rules = config.issuer_rules(&role_to_verify)?;
    let issuer = Arc::new(Issuer { rules, keys: authority.providers.keys(&mount, &config)? });
    let verified = authority
        .with_fresh_keys(|now| issuer.verify(jwt.as_bytes(), Purpose::Access, now))
        .await
        .map_err(as_bad_input)?;
    let seen_by_gates = verify_as_gate(&authority, &issuer, &jwt)?;

    let this = authority.clone();
    authority
        .run(TxMode::Writing, Some(origin), move |ctx| {
            let Setup { role_name, mut role, .. } = read_setup(ctx, &mount, role.as_deref())?;
            let subject = role.check_entry(&verified)?;
            let source = Source::jwt(ctx, &this, seen_by_gates.as_ref().unwrap_or(&verified))?;
            if let Some(networks) = &verified.identity().bound_to {
                let cidrs: Vec<_> = networks.iter().map(|network| network.to_string()).collect();
                super::narrow_networks(ctx, &mut role.settings, &cidrs)?;
            }
            let mut meta = role.mapped_metadata(&verified);
            meta.insert("role".into(), role_name.clone());
            let login = Login {
                mount: &mount,
                entry: Role::entry(&mount, &role_name),
                path: format!("{mount}/login"),
                subject,
                meta,
                settings: role.settings,
            };
            derive_token(ctx, &this, &source, login)
        })
        .await
}

/// Mints the login's token. The role grants it policies and a lifetime of its own.
fn derive_token(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    source: &Source,
    mut login: Login<'_>,
) -> Result<Minted> {
    let grants = Grants {
        scopes: login.settings.policies(),
        // An opaque token has no audience.
        audience: Some(Vec::new()),
        // If the JWT is bound to networks, the role's networks have been narrowed to those.
        networks: source.networks().is_empty().then(|| login.settings.token_bound_cidrs.clone()),
        lifetime: Lifetime::Configured,
    };
    let derivation = Derivation { kind: Kind::JwtLogin, source, grants };
    lineage::derive(ctx, authority, derivation, |ctx, terms| {
        if let Some(end) = terms.expires_by {
            let left = end.since(ctx.now).as_secs();
            require(left > 0, "the token is about to expire")?;
            let explicit_max = &mut login.settings.token_explicit_max_ttl;
            *explicit_max = least([*explicit_max, left]);
        }
        let inherited = TokenData {
            derived_from: terms.derived_from.clone(),
            logged_in_at: terms.logged_in_at,
            ..TokenData::default()
        };
        let minted = super::mint(ctx, login, inherited)?;
        let token = NewToken::opaque(ctx, authority, &minted.token)?;
        Ok((minted, token))
    })
}

/// Verifies `jwt` again, reading its claims as a gate would. Returns `None` if a gate would read
/// them in the same way as the login did.
///
/// A gate may read the tenant or the subject from other claims, or know the JWT as a session's. The
/// warrants and revocations that stop the JWT at a gate must stop the login too.
fn verify_as_gate(
    authority: &Authority,
    login_issuer: &Issuer,
    jwt: &str,
) -> Result<Option<Arc<Verified>>> {
    let Ok(known) = authority.state.snapshot.load().verifier.issuer_of(jwt.as_bytes()) else {
        return Ok(None);
    };
    if !known.rules.own && known.rules.claims == login_issuer.rules.claims {
        return Ok(None);
    }
    let rules = IssuerRules {
        claims: known.rules.claims.clone(),
        own: known.rules.own,
        audiences: None,
        ..login_issuer.rules.clone()
    };
    let issuer = Arc::new(Issuer { rules, keys: login_issuer.keys.clone() });
    let verified = issuer.verify(jwt.as_bytes(), Purpose::Access, (authority.state.clock)());
    verified.map(Some).map_err(|error| as_bad_input(error.denial.into()))
}

fn read_setup(ctx: &mut TxContext<'_, '_>, mount: &str, role: Option<&str>) -> Result<Setup> {
    let config: Config = entries::get(ctx, Namespace::Mounted, &Config::entry(mount))?
        .ok_or_else(|| Error::invalid("this login method is not configured"))?;
    let name = role.unwrap_or(&config.default_role).to_lowercase();
    require(name.len() <= MAX_ROLE_NAME_BYTES, "there is no such role")?;
    let role = entries::get(ctx, Namespace::Mounted, &Role::entry(mount, &name))?
        .ok_or_else(|| Error::invalid("there is no such role"))?;
    Ok(Setup { config, role_name: name, role })
}
