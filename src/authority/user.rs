//! Locks a user out, lets the user back in, or logs the user out everywhere.
//!
//! Two warrants cover the tokens that the authority does not store, such as an outside issuer's:
//! - the *lock* denies every token of the user, and so every login;
//! - the *logout* revokes the tokens that were issued until now, and is never lifted by an unlock.
//!
//! Invariants:
//! - Each operation writes its warrants and starts to end the user's recorded tokens in one
//!   transaction.
//! - Lifting a lock is an unlock, through whichever route. It moves the logout to that moment, so a
//!   token that a provider issued during the lock does not begin to work.
//! - A warrant's id follows from the user's name, so repeating an operation adds no warrant.

use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::error::require;
use super::lineage::{Ended, Ending, Matcher, Name, Progress};
use super::session::delegation::MAX_ACTORS;
use super::token::{Token, check};
use super::warrant::{self, Issuer, WarrantName};
use super::{Authority, Error, Result, TxContext};
use crate::api_types::feed::IssuedWarrant;
use crate::api_types::users::UserName;
use crate::config;
use crate::policy::email::fold_email;
use crate::policy::warrant::{Action, Facts};

const LOCK_PREFIX: &str = "lock-out-";
const LOGOUT_PREFIX: &str = "logout-";
/// How much of the user's name, and of its hash, goes into the id of a warrant.
const SLUG_LENGTH: usize = 40;
const HASH_DIGITS: usize = 12;

/// A valid name of one user, in one tenant or in all.
pub struct User {
    name: UserName,
    tenant: Option<String>,
    /// What the ids of the user's two warrants end with.
    id_suffix: String,
}

/// Who acts on a user, and why.
#[derive(Clone, Copy)]
pub struct Order<'a> {
    pub token: &'a Token,
    /// Whether the caller's rights go beyond one tenant.
    pub is_operator: bool,
    pub reason: Option<&'a str>,
}

pub struct Outcome {
    /// The id of the warrant that the operation is about.
    pub warrant: String,
    pub progress: Progress,
    pub warnings: Vec<String>,
}

impl User {
    pub fn new(ctx: &TxContext<'_, '_>, name: UserName, tenant: Option<String>) -> Result<Self> {
        let (key, value) = match (&name.subject, &name.email) {
            (Some(subject), None) => ("subject", subject.clone()),
            (None, Some(email)) => ("email", fold_email(email).into()),
            (Some(_), Some(_)) | (None, None) => {
                return Err(Error::invalid("give either `subject` or `email`"));
            }
        };
        require(!value.trim().is_empty(), format!("`{key}` is blank"))?;
        if let Some(tenant) = &tenant {
            config::authority::tenant(tenant).map_err(Error::invalid)?;
        }
        let hash = ctx.keyring.hash("user", &json!([key, value, name.issuer]).to_string());
        let readable = |c: char| if c.is_ascii_alphanumeric() { c } else { '-' };
        let slug: String = value.chars().take(SLUG_LENGTH).map(readable).collect();
        Ok(Self { name, tenant, id_suffix: format!("{slug}-{}", &hash[..HASH_DIGITS]) })
    }

    /// The user whom a warrant locks, if it is a lock.
    pub fn locked_by(ctx: &TxContext<'_, '_>, issued: &IssuedWarrant) -> Result<Option<Self>> {
        issued.locks.clone().map(|name| Self::new(ctx, name, issued.tenant.clone())).transpose()
    }

    /// The path of the user's lock, as ACL policies name it.
    pub fn lock_path(&self) -> String {
        match &self.tenant {
            Some(tenant) => format!("tenants/{tenant}/warrants/{}", self.lock_id()),
            None => format!("warrants/{}", self.lock_id()),
        }
    }

    pub fn is_in_one_tenant(&self) -> bool {
        self.tenant.is_some()
    }

    pub fn lock(
        &self,
        ctx: &mut TxContext<'_, '_>,
        authority: &Authority,
        order: Order<'_>,
    ) -> Result<Outcome> {
        let id = self.lock_id();
        self.check_limit(ctx, authority, &id, order)?;
        let definition = json!({"action": "deny", "match": self.conditions()});
        self.issue(ctx, &id, definition, order, Some(&self.name))?;
        let outcome = self.end_tokens(ctx, authority, order, "user_locked")?;
        Ok(Outcome { warrant: id, ..outcome })
    }

    pub fn unlock(
        &self,
        ctx: &mut TxContext<'_, '_>,
        authority: &Authority,
        order: Order<'_>,
    ) -> Result<Outcome> {
        let id = self.lock_id();
        let Some(lock) = self.find_lock(ctx)? else {
            return Err(Error::NoRoute(
                "no lock has exactly this subject or email, issuer and tenant; \
                 `bailiff warrant list` shows the locks",
            ));
        };
        if !order.is_operator && warrant::is_operators(ctx, &lock)? {
            return Err(warrant::OPERATORS_ONLY);
        }
        let mut outcome = self.end_tokens(ctx, authority, order, "user_unlocked")?;
        warrant::lift(ctx, self.warrant_name(&id))?;
        outcome.warnings.extend(self.still_refused(ctx, authority, &lock.name, order)?);
        Ok(Outcome { warrant: id, ..outcome })
    }

    /// A lock stays in force, because a logout must never let anybody in.
    pub fn log_out(
        &self,
        ctx: &mut TxContext<'_, '_>,
        authority: &Authority,
        order: Order<'_>,
    ) -> Result<Outcome> {
        self.check_limit(ctx, authority, &self.logout_id(), order)?;
        let mut outcome = self.end_tokens(ctx, authority, order, "user_logged_out")?;
        if self.find_lock(ctx)?.is_some() {
            outcome.warnings.push("the user is still locked, and can't log in".into());
        }
        Ok(outcome)
    }

    /// Ends every token that the user has got until now, and records `event`.
    fn end_tokens(
        &self,
        ctx: &mut TxContext<'_, '_>,
        authority: &Authority,
        order: Order<'_>,
        event: &str,
    ) -> Result<Outcome> {
        let id = self.logout_id();
        let mut conditions = self.conditions();
        conditions["issued_before"] = json!(ctx.now);
        let definition = json!({"action": "revoke", "match": conditions});
        let mut warnings = self.issue(ctx, &id, definition, order, None)?;

        // A recorded token ends whenever it was issued, since a replica's clock may be ahead.
        let any_time = raw(&json!({"id": id, "match": self.conditions()}))?;
        let tokens =
            Matcher::AnyToken(IssuedWarrant::new(self.warrant_name(&id), any_time, ctx.now));
        let subject = self.name.subject.as_deref().map(Name::Subject);
        let names = Vec::from_iter(subject.or(self.name.email.as_deref().map(Name::Email)));
        let mut ending = Ending::of_matching(ctx, authority, &names, tokens);
        // A session is found through its outside token only until an ending has deleted it.
        ctx.wait_for_endings();

        let mut details = json!(self.name);
        details["tenant"] = json!(self.tenant);
        details["why"] = json!(order.reason);
        ending.then_record(event, details.clone());
        details["why"] = json!(order.reason.unwrap_or(event));
        let progress = ending.finish(ctx, details)?;

        let has_issuers = authority.state.snapshot.load().verifier.issuers().next().is_some();
        if has_issuers && self.tenant.is_some() && self.tenant == ctx.rules.default_tenant {
            warnings.push(
                "an outside token without a tenant still passes gates, although its sessions have \
                 the default tenant; leave out `tenant` to end such tokens too"
                    .into(),
            );
        }
        if let Some(issuer) = &self.name.issuer {
            warnings.extend(warrant::issuer_warning(authority, issuer));
        }
        Ok(Outcome { warrant: id, progress, warnings })
    }

    /// Issues or replaces one of the user's warrants, and returns the warnings about it.
    fn issue(
        &self,
        ctx: &mut TxContext<'_, '_>,
        id: &str,
        mut definition: Value,
        order: Order<'_>,
        locks: Option<&UserName>,
    ) -> Result<Vec<String>> {
        let name = self.warrant_name(id);
        definition["id"] = id.into();
        if let Some(reason) = order.reason {
            definition["reason"] = reason.into();
        }
        // A tenant's administrator may repeat an operator's order, but does not take it over.
        let mut is_operator = order.is_operator;
        if !is_operator
            && let Some(earlier) = warrant::find(ctx, name)?
            && warrant::is_operators(ctx, &earlier)?
        {
            if earlier.locks.is_some() {
                return Ok(Vec::new());
            }
            is_operator = true;
            let earlier: Value =
                serde_json::from_str(earlier.definition().get()).unwrap_or_default();
            definition["reason"] = earlier["reason"].clone();
        }
        let issuer = Issuer::Caller { token: order.token, is_operator, locks };
        let (_, mut warnings) = warrant::issue(ctx, name, raw(&definition)?, issuer)?;
        // The subject appears once for each place in `act`, and so does a warning about it.
        warnings.retain(|warning| !warning.starts_with("`/act"));
        Ok(warnings)
    }

    /// The `match` for the user's tokens, and for those in which the user acts for somebody else.
    fn conditions(&self) -> Value {
        let own = json!(self.name);
        let Some(subject) = &self.name.subject else { return own };
        let mut alternatives = vec![own];
        for depth in 1..=MAX_ACTORS {
            let act = "/act".repeat(depth);
            let mut claims = json!({format!("{act}/sub"): subject});
            for (member, value) in [("iss", &self.name.issuer), ("tenant", &self.tenant)] {
                if let Some(value) = value {
                    claims[format!("{act}/{member}")] = json!(value);
                }
            }
            alternatives.push(json!({"claims": claims}));
        }
        json!({"any": alternatives})
    }

    /// Warns of the other warrants that would refuse every new token of this user.
    fn still_refused(
        &self,
        ctx: &TxContext<'_, '_>,
        authority: &Authority,
        lifted: &str,
        order: Order<'_>,
    ) -> Result<Vec<String>> {
        let identity = check::identity_from_claims(&json!({
            "iss": self.name.issuer.as_ref().unwrap_or(&authority.startup.issuer),
            "sub": self.name.subject,
            "email": self.name.email,
            "tenant": self.tenant,
            "iat_us": ctx.now.micros(),
            "exp": ctx.now.seconds(),
        }))?;
        let origin = check::origin_of(ctx)?;
        let facts = Facts { identity: &identity, request: check::request_of(origin), now: ctx.now };
        let snapshot = authority.state.snapshot.load();
        let matches = snapshot.warrants.matching(&facts);
        // A tenant's administrator may not learn of the warrants outside the tenant.
        let visible = if order.is_operator { String::new() } else { self.warrant_name("").full() };
        let others = matches.iter().filter(|warrant| {
            *warrant.id != *lifted
                && warrant.id.starts_with(&visible)
                && warrant.action > Action::Log
                && warrant.predicate.matches_token(&identity)
        });
        Ok(others
            .map(|other| format!("the warrant `{}` may still refuse this user", other.id))
            .collect())
    }

    /// An operator's order never fails for lack of room, because it may be needed in an incident.
    fn check_limit(
        &self,
        ctx: &mut TxContext<'_, '_>,
        authority: &Authority,
        id: &str,
        order: Order<'_>,
    ) -> Result<()> {
        if order.is_operator {
            return Ok(());
        }
        warrant::check_limit(ctx, authority, self.warrant_name(id), false)
    }

    fn find_lock(&self, ctx: &mut TxContext<'_, '_>) -> Result<Option<IssuedWarrant>> {
        let found = warrant::find(ctx, self.warrant_name(&self.lock_id()))?;
        Ok(found.filter(|issued| issued.locks.is_some()))
    }

    fn lock_id(&self) -> String {
        format!("{LOCK_PREFIX}{}", self.id_suffix)
    }

    fn logout_id(&self) -> String {
        format!("{LOGOUT_PREFIX}{}", self.id_suffix)
    }

    fn warrant_name<'a>(&'a self, id: &'a str) -> WarrantName<'a> {
        WarrantName { tenant: self.tenant.as_deref(), id }
    }
}

/// Warns of the tokens that live on after a lock, an unlock or a logout.
pub fn warnings_about(ended: &Ended) -> Vec<String> {
    let mut warnings = Vec::from_iter(ended.warning());
    if ended.spared > 0 {
        warnings.push(format!(
            "gate, recovery and non-expiring root tokens are exempt, and {} of this user's still \
             work at the authority; end them with `bailiff revoke`",
            ended.spared
        ));
    }
    warnings
}

/// Whether the warrant with this full name is the logout of a user.
pub fn is_logout(warrant: &str) -> bool {
    let id = warrant.rsplit('/').next().unwrap_or(warrant);
    let hash = id.rsplit('-').next().unwrap_or(id);
    id.starts_with(LOGOUT_PREFIX)
        && hash.len() == HASH_DIGITS
        && hash.bytes().all(|byte| byte.is_ascii_hexdigit())
}

fn raw(json: &Value) -> Result<Box<RawValue>> {
    serde_json::value::to_raw_value(json).map_err(Error::broken)
}
