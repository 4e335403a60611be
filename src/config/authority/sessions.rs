//! Reads the session profiles and limits, the cookie settings and the schedule of the signing keys.

use std::collections::BTreeMap;
use std::time::Duration;

use cookie::SameSite;
use jsonwebtoken::Algorithm;
use url::Url;

use crate::config::Problem;
use crate::config::fields::{Field, OptionalField, known_keys, suggest};
use crate::config::scalars::{duration, number, whole_seconds};
use crate::jwt::Algorithms;
use crate::policy::values::Values;

const MAX_REUSE_GRACE: Duration = Duration::from_mins(5);
const DEFAULT_ROTATION: Duration = Duration::from_hours(30 * 24);
const DEFAULT_LIMITS: SessionLimits = SessionLimits { per_subject: 1000, per_token: 100 };

known_keys! { struct LimitFields { sessions_per_subject, sessions_per_token } }
known_keys! { struct ProfileFields { access_ttl, refresh_ttl, max_ttl, reuse_grace, scopes } }
known_keys! { struct KeyScheduleFields { alg, rotate_every, grace } }
known_keys! { struct CookieFields { refresh_path, domain, same_site, origins } }

/// The lifetimes and the scopes of one kind of session.
#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    pub access_ttl: Duration,
    /// A session ends if it is not refreshed for this long.
    pub refresh_ttl: Duration,
    /// A session ends after this long, however often it is refreshed.
    pub max_ttl: Duration,
    pub reuse_grace: Duration,
    /// The only scopes that a session's tokens may have. `None` sets no limit.
    pub scopes: Option<Values>,
}

/// How many sessions may be live at once. Past a limit, the oldest session ends.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SessionLimits {
    /// For one subject in one tenant.
    pub per_subject: u32,
    /// From exchanges of one outside token.
    pub per_token: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct KeySchedule {
    pub algorithm: Algorithm,
    /// `None` means that keys rotate only when an operator asks.
    pub rotate_every: Option<Duration>,
    /// How long a key still verifies after it has stopped signing.
    pub grace: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Cookies {
    pub refresh_path: String,
    pub domain: Option<String>,
    pub same_site: SameSite,
    /// Other origins whose pages may use the cookie routes.
    pub origins: Values,
}

/// The built-in profiles, and those that the config changes or adds.
pub(super) fn read_profiles(
    section: OptionalField<'_>,
) -> Result<BTreeMap<String, Profile>, Problem> {
    let built_in = ["web", "mobile"].map(|name| (name.to_owned(), Profile::defaults_for(name)));
    let mut profiles = BTreeMap::from(built_in);
    for field in section.entries()? {
        profiles.insert(field.key().into(), Profile::read(field)?);
    }
    Ok(profiles)
}

/// Reads a list of names, each of which must be one of `profiles`.
pub(super) fn read_profile_names(
    list: OptionalField<'_>,
    profiles: &BTreeMap<String, Profile>,
) -> Result<Option<Vec<String>>, Problem> {
    let names: Vec<_> = profiles.keys().map(String::as_str).collect();
    let declared = |name: &str| {
        if !profiles.contains_key(name) {
            return Err(format!("there is no such profile; {}", suggest(name, &names)));
        }
        Ok(name.to_owned())
    };
    list.read(|field| field.list(|item| item.parse(declared)))
}

impl SessionLimits {
    pub(super) fn read(section: OptionalField<'_>) -> Result<Self, Problem> {
        let fields: LimitFields = section.section()?;
        let limit = |field: OptionalField<'_>| field.parse(number(1..=10_000_000));
        Ok(Self {
            per_subject: limit(fields.sessions_per_subject)?.unwrap_or(DEFAULT_LIMITS.per_subject),
            per_token: limit(fields.sessions_per_token)?.unwrap_or(DEFAULT_LIMITS.per_token),
        })
    }
}

impl Profile {
    /// Every profile but `mobile` starts from the defaults of `web`.
    fn defaults_for(name: &str) -> Self {
        let web = Self {
            access_ttl: Duration::from_mins(3),
            refresh_ttl: Duration::from_mins(45),
            max_ttl: Duration::from_hours(24),
            reuse_grace: Duration::ZERO,
            scopes: None,
        };
        if name != "mobile" {
            return web;
        }
        Self {
            access_ttl: Duration::from_mins(10),
            refresh_ttl: Duration::from_hours(14 * 24),
            max_ttl: Duration::from_hours(28 * 24),
            ..web
        }
    }

    fn read(field: Field<'_>) -> Result<Self, Problem> {
        let fields: ProfileFields = field.fields()?;
        let default = Self::defaults_for(field.key());
        let refresh_ttl = fields.refresh_ttl.parse(whole_seconds)?.unwrap_or(default.refresh_ttl);
        let profile = Self {
            access_ttl: fields.access_ttl.parse(whole_seconds)?.unwrap_or(default.access_ttl),
            refresh_ttl,
            max_ttl: fields
                .max_ttl
                .parse(whole_seconds)?
                .unwrap_or(default.max_ttl.max(refresh_ttl)),
            reuse_grace: fields.reuse_grace.parse(duration)?.unwrap_or(default.reuse_grace),
            scopes: fields.scopes.read(|field| field.list(Field::text))?,
        };
        if profile.reuse_grace > MAX_REUSE_GRACE {
            let field = fields.reuse_grace.require()?;
            return Err(field.error("more than `5m` would hide a stolen refresh token"));
        }
        Ok(profile)
    }

    fn refresh_token_lifetime(&self, login_lifetime: Option<Duration>) -> Duration {
        self.refresh_ttl.min(self.max_ttl).min(login_lifetime.unwrap_or(Duration::MAX))
    }
}

impl KeySchedule {
    /// A key verifies until the rotation after the one that retired it. So both the time between
    /// rotations and the grace must outlast every token that the key signed.
    pub(super) fn read(
        section: OptionalField<'_>,
        profiles: &BTreeMap<String, Profile>,
        login_lifetime: Option<Duration>,
    ) -> Result<Self, Problem> {
        let fields: KeyScheduleFields = section.section()?;
        let (longest, profile) = profiles
            .iter()
            .map(|(name, profile)| (profile.refresh_token_lifetime(login_lifetime), name.as_str()))
            .max()
            .unwrap_or_default();
        let long_enough = |text: &str| {
            let span = whole_seconds(text)?;
            if span < longest {
                return Err(format!(
                    "that would cut off live refresh tokens, which last {}s in the profile `{profile}`",
                    longest.as_secs()
                ));
            }
            Ok(span)
        };
        let interval_or_never = |text: &str| {
            if text.eq_ignore_ascii_case("never") { Ok(None) } else { long_enough(text).map(Some) }
        };
        let default_interval = Some(DEFAULT_ROTATION.max(longest));
        Ok(Self {
            algorithm: fields.alg.parse(signing_algorithm)?.unwrap_or(Algorithm::ES256),
            rotate_every: fields.rotate_every.parse(interval_or_never)?.unwrap_or(default_interval),
            grace: fields.grace.parse(long_enough)?.unwrap_or(longest),
        })
    }
}

impl Cookies {
    pub(super) fn read(section: OptionalField<'_>) -> Result<Self, Problem> {
        let fields: CookieFields = section.section()?;
        Ok(Self {
            refresh_path: fields.refresh_path.parse(cookie_path)?.unwrap_or("/authn".into()),
            domain: fields.domain.parse(cookie_domain)?,
            same_site: fields.same_site.parse(same_site)?.unwrap_or(SameSite::Strict),
            origins: fields.origins.list(|item| item.parse(origin))?,
        })
    }
}

fn signing_algorithm(name: &str) -> Result<Algorithm, &'static str> {
    Algorithms::signing(name)
        .ok_or("write ES256, ES384, EdDSA, or one of RS and PS 256, 384 and 512")
}

fn cookie_path(text: &str) -> Result<String, &'static str> {
    if !text.starts_with('/') || !fits_in_cookie_attribute(text) {
        return Err("write a path like `/authn`");
    }
    Ok(text.into())
}

fn cookie_domain(text: &str) -> Result<String, &'static str> {
    if !fits_in_cookie_attribute(text) {
        return Err("write a domain like `app.example`");
    }
    Ok(text.into())
}

fn fits_in_cookie_attribute(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_graphic() && byte != b';')
}

fn same_site(text: &str) -> Result<SameSite, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "strict" => Ok(SameSite::Strict),
        "lax" => Ok(SameSite::Lax),
        "none" => Ok(SameSite::None),
        _ => Err("write `strict`, `lax` or `none`"),
    }
}

fn origin(text: &str) -> Result<String, &'static str> {
    match Url::parse(text).map(|url| url.origin()) {
        Ok(origin) if origin.is_tuple() => Ok(origin.ascii_serialization()),
        _ => Err("write an origin like `https://app.example`"),
    }
}
