//! Reads the part of the `authority` section that a reload can change.

use std::collections::BTreeMap;
use std::time::Duration;

use super::areas;
use super::automation::{self, Automation};
use super::receivers::{Receivers, Surroundings};
use super::section::AuthorityFields;
use super::sessions::{self, Cookies, KeySchedule, Profile, SessionLimits};
use crate::config::fields::{Field, known_keys};
use crate::config::scalars::{boolean, duration, number, positive_duration, whole_seconds};
use crate::config::{IssuerConfig, Problem};
use crate::policy::area::Areas;
use crate::policy::claim::ClaimPath;
use crate::policy::identity::ClaimNames;
use crate::policy::values::Values;

/// The default for both `default_lease_ttl` and `max_lease_ttl`: 32 days.
const SYSTEM_TTL: Duration = Duration::from_hours(32 * 24);
const DEFAULT_LOCKOUT: Lockout = Lockout { attempts: 5, duration: Duration::from_mins(15) };

known_keys! { struct LockoutFields { attempts, duration } }
known_keys! { struct LoginFields { token_lifetime, trusted } }

/// The settings that the authority consults on each request.
#[derive(Clone, Debug, PartialEq)]
pub struct AuthorityRules {
    pub default_lease_ttl: Duration,
    pub max_lease_ttl: Duration,
    pub generate_root: bool,
    pub raw_accessors: bool,
    pub lockout: Lockout,
    /// The longest life of anything that comes from a login.
    pub login_lifetime: Option<Duration>,
    /// Whether a token from a login may list and create tokens.
    pub logins_trusted: bool,
    pub keys: KeySchedule,
    pub default_tenant: Option<String>,
    pub profiles: BTreeMap<String, Profile>,
    pub cookies: Cookies,
    pub areas: Areas,
    /// The outside issuers whose tokens can be exchanged for a session. `None` means all of them.
    pub exchange_issuers: Option<Values>,
    /// The profiles that such an exchange may ask for. `None` means all of them.
    pub exchange_profiles: Option<Vec<String>>,
    pub limits: SessionLimits,
    /// The issuers that keep emails in another claim than `email`, each with that claim.
    pub email_claims: Vec<(Values, ClaimPath)>,
    pub automation: Vec<Automation>,
    pub receivers: Receivers,
}

/// How many failed logins lock an account, and for how long.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lockout {
    /// 0 turns the lockout off.
    pub attempts: u32,
    pub duration: Duration,
}

impl AuthorityRules {
    pub(in crate::config) fn read(
        field: Field<'_>,
        surroundings: Surroundings<'_>,
    ) -> Result<Self, Problem> {
        let fields: AuthorityFields = field.fields()?;
        let max_lease_ttl = fields.max_lease_ttl.parse(whole_seconds)?.unwrap_or(SYSTEM_TTL);
        let default_lease_ttl =
            fields.default_lease_ttl.parse(whole_seconds)?.unwrap_or(SYSTEM_TTL.min(max_lease_ttl));
        if default_lease_ttl > max_lease_ttl {
            let field = fields.default_lease_ttl.require()?;
            return Err(field.error("it is more than `max_lease_ttl`"));
        }
        let lockout: LockoutFields = fields.lockout.section()?;
        let login: LoginFields = fields.login.section()?;
        let login_lifetime = login.token_lifetime.parse(lifetime_or_off)?.flatten();
        let profiles = sessions::read_profiles(fields.profiles)?;
        Ok(Self {
            default_lease_ttl,
            max_lease_ttl,
            generate_root: fields.generate_root.parse(boolean)?.unwrap_or(false),
            raw_accessors: fields.raw_accessors.parse(boolean)?.unwrap_or(false),
            lockout: Lockout::read(&lockout)?,
            login_lifetime,
            logins_trusted: login.trusted.parse(boolean)?.unwrap_or(login_lifetime.is_none()),
            keys: KeySchedule::read(fields.keys, &profiles, login_lifetime)?,
            default_tenant: fields.default_tenant.parse(tenant)?,
            exchange_profiles: sessions::read_profile_names(fields.exchange_profiles, &profiles)?,
            limits: SessionLimits::read(fields.limits)?,
            profiles,
            cookies: Cookies::read(fields.cookies)?,
            areas: areas::read(&fields)?,
            exchange_issuers: fields.exchange_issuers.read(|field| field.list(Field::text))?,
            email_claims: email_claims(surroundings.issuers),
            automation: fields.automation.list(automation::read_rule)?,
            receivers: Receivers::read(fields.receivers, surroundings)?,
        })
    }
}

impl Lockout {
    fn read(fields: &LockoutFields<'_>) -> Result<Self, Problem> {
        Ok(Self {
            attempts: fields.attempts.parse(number(0..=1000))?.unwrap_or(DEFAULT_LOCKOUT.attempts),
            duration: fields.duration.parse(positive_duration)?.unwrap_or(DEFAULT_LOCKOUT.duration),
        })
    }
}

fn email_claims(issuers: &[IssuerConfig]) -> Vec<(Values, ClaimPath)> {
    let standard = ClaimNames::default().email;
    let all = issuers.iter().map(|issuer| &issuer.rules);
    let unusual = all.filter(|rules| rules.claims.email != standard);
    unusual
        .map(|rules| (rules.names.iter().cloned().collect(), rules.claims.email.clone()))
        .collect()
}

/// Checks a tenant's name, which becomes one segment of paths and lease ids.
pub fn tenant(name: &str) -> Result<String, &'static str> {
    let forbidden = |c: char| c.is_control() || matches!(c, '/' | '\\');
    if !(1..=128).contains(&name.len()) || name.contains(forbidden) || matches!(name, "." | "..") {
        return Err("a tenant's name has 1 to 128 bytes, and no slash");
    }
    Ok(name.into())
}

/// A lifetime, or `None` for `off` and for a duration of zero.
fn lifetime_or_off(text: &str) -> Result<Option<Duration>, &'static str> {
    if boolean(text) == Ok(false) || duration(text) == Ok(Duration::ZERO) {
        return Ok(None);
    }
    whole_seconds(text).map(Some)
}
