//! Issues and lifts warrants.
//!
//! Each change is stored and written to the change log in one transaction. Warrants from files
//! never pass through here.

pub mod automation;
mod first_release;
pub mod interception;
pub mod preview;
pub mod quota;
pub mod revocation;

use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::acl::{Acl, Capability, policies};
use super::error::require;
use super::token::{self, Token};
use super::{Authority, Error, Result, TxContext};
use crate::api_types::feed::{Change, IssuedWarrant};
use crate::api_types::users::UserName;
use crate::policy::time::Time;
use crate::policy::warrant::Warrant;
use crate::store::{LeaseFilter, Namespace};

/// The most warrants that callers may issue outside all tenants.
const MAX_ISSUED: usize = 100_000;
const MAX_PER_TENANT: usize = 10_000;

/// Either capability lets a caller issue a warrant.
pub const WRITE: [Capability; 2] = [Capability::Create, Capability::Update];
pub const OPERATORS_ONLY: Error = Error::Forbidden(
    "permission denied: only a caller with rights over all warrants can lift or replace this one",
);

/// A warrant's id, and the tenant that it is confined to.
#[derive(Clone, Copy)]
pub struct WarrantName<'a> {
    pub tenant: Option<&'a str>,
    pub id: &'a str,
}

/// Who issues a warrant.
#[derive(Clone, Copy)]
pub enum Issuer<'a> {
    Caller {
        token: &'a Token,
        /// Whether the warrant is to be out of reach of a tenant's administrator.
        is_operator: bool,
        /// The user, if the warrant is a lock.
        locks: Option<&'a UserName>,
    },
    /// The authority itself. The text names the cause: an automation rule, a signal's issuer or a
    /// mount.
    Itself(&'a str),
}

impl WarrantName<'_> {
    /// Returns the name that the warrant is stored and listed under.
    pub fn full(self) -> String {
        match self.tenant {
            Some(tenant) => format!("tenants/{tenant}/{}", self.id),
            None => self.id.into(),
        }
    }
}

impl IssuedWarrant {
    /// Returns a warrant that has no issuer yet.
    pub(in crate::authority) fn new(
        name: WarrantName<'_>,
        warrant: Box<RawValue>,
        now: Time,
    ) -> Self {
        Self {
            name: name.full(),
            tenant: name.tenant.map(String::from),
            warrant,
            original: None,
            token: None,
            by: String::new(),
            at: now.micros(),
            by_operator: None,
            locks: None,
        }
    }
}

/// Whether policies allow one of `capabilities` on every warrant, and not only on a tenant's.
pub fn covers_all_warrants(acl: &Acl, capabilities: &[Capability]) -> bool {
    // Only a wildcard pattern matches this path.
    capabilities.iter().any(|&capability| acl.allows("warrants/*", capability))
}

/// Whether a tenant's warrant was issued by a caller with rights over all warrants. Only such a
/// caller may lift or replace it, because the tenant's administrator may be the intruder.
pub fn is_operators(ctx: &mut TxContext<'_, '_>, issued: &IssuedWarrant) -> Result<bool> {
    if issued.tenant.is_none() {
        return Ok(false);
    }
    if let Some(by_operator) = issued.by_operator {
        return Ok(by_operator);
    }
    // Release 0.1.0 recorded only the issuing token, which may have ended since.
    let Some(handle) = &issued.token else { return Ok(false) };
    let Some(token) = token::load(ctx, LeaseFilter::Handle(handle))? else { return Ok(false) };
    Ok(covers_all_warrants(&policies::acl_of(ctx, &token.data.policies)?, &WRITE))
}

/// Stores a warrant, in place of any with the same name. `warrant` is JSON with the keys of a
/// warrant in a file. Returns what was stored, and warnings about it.
pub fn issue(
    ctx: &mut TxContext<'_, '_>,
    name: WarrantName<'_>,
    warrant: Box<RawValue>,
    issuer: Issuer<'_>,
) -> Result<(IssuedWarrant, Vec<String>)> {
    let mut issued = IssuedWarrant::new(name, warrant, ctx.now);
    match issuer {
        Issuer::Caller { token, is_operator, locks } => {
            issued.token = Some(token.row.handle.clone());
            issued.by = token.subject().into();
            issued.by_operator = Some(is_operator);
            issued.locks = locks.cloned();
        }
        Issuer::Itself(cause) => issued.by = cause.into(),
    }
    let (parsed, warnings) = issued.parse().map_err(|problem| Error::Invalid(problem.cause))?;
    require(parsed.in_force(ctx.now), "the warrant has already expired")?;
    let mut warnings: Vec<_> = warnings.into_iter().map(|warning| warning.cause).collect();
    if let Some(readable) = first_release::readable_form(ctx.rules, &issued.warrant)? {
        issued.original = Some(std::mem::replace(&mut issued.warrant, readable));
        // Nobody reads the warnings about the authority's own warrants.
        if issued.token.is_some() {
            warnings.extend(first_release::warning(ctx)?);
        }
    }
    let text = serde_json::to_string(&issued).map_err(Error::broken)?;
    ctx.tx.put_entry(Namespace::Warrants, &issued.name, &text, parsed.expires, None)?;
    let details = json!({
        "warrant": issued.name,
        "action": parsed.action.name(),
        "by": issued.by,
        "definition": issued.definition(),
    });
    ctx.event("warrant_issued", details)?;
    ctx.log_change(&Change::Warrant(issued.clone()))?;
    Ok((issued, warnings))
}

/// Issues a warrant that the authority wrote itself. `by` is shown as the warrant's issuer.
pub fn issue_automatic(
    ctx: &mut TxContext<'_, '_>,
    by: &str,
    id: &str,
    mut warrant: Value,
) -> Result<()> {
    warrant["id"] = id.into();
    let warrant = serde_json::value::to_raw_value(&warrant).map_err(Error::broken)?;
    issue(ctx, WarrantName { tenant: None, id }, warrant, Issuer::Itself(by))?;
    Ok(())
}

/// Refuses a new warrant if the limit on their number is reached. Each tenant has one limit for
/// its administrators and one for operators. The authority's own warrants do not count. So nobody
/// can use up an operator's room.
pub fn check_limit(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    name: WarrantName<'_>,
    is_operator: bool,
) -> Result<()> {
    let prefix = WarrantName { id: "", ..name }.full();
    let issued = authority.state.feed.count_warrants(|counts| match name.tenant {
        Some(_) => counts.issued_under(&prefix, is_operator),
        None => counts.issued_under(&prefix, true) + counts.issued_under(&prefix, false),
    });
    let limit = if name.tenant.is_some() { MAX_PER_TENANT } else { MAX_ISSUED };
    require(
        issued < limit || find(ctx, name)?.is_some(),
        format!("the limit of {limit} issued warrants is reached"),
    )
}

/// Deletes a warrant. Returns whether it existed.
pub fn lift(ctx: &mut TxContext<'_, '_>, name: WarrantName<'_>) -> Result<bool> {
    let name = name.full();
    let lifted = ctx.tx.delete_entry(Namespace::Warrants, &name)?;
    if lifted {
        ctx.event("warrant_lifted", json!({"warrant": name}))?;
        ctx.log_change(&Change::Lifted(name))?;
    }
    Ok(lifted)
}

pub fn find(ctx: &mut TxContext<'_, '_>, name: WarrantName<'_>) -> Result<Option<IssuedWarrant>> {
    let stored = ctx.tx.entry(Namespace::Warrants, &name.full(), ctx.now)?;
    stored.as_deref().map(parse_stored).transpose()
}

/// Returns one tenant's warrants, or with no tenant, all warrants.
pub fn list(ctx: &mut TxContext<'_, '_>, tenant: Option<&str>) -> Result<Vec<IssuedWarrant>> {
    let stored =
        ctx.tx.entries(Namespace::Warrants, &WarrantName { tenant, id: "" }.full(), ctx.now)?;
    stored.iter().map(|(_, text)| parse_stored(text)).collect()
}

/// Returns the warrants that were issued after the position which this process had applied when the
/// operation began.
pub fn unapplied(ctx: &mut TxContext<'_, '_>) -> Result<Vec<Warrant>> {
    let mut warrants = Vec::new();
    for body in ctx.tx.warrant_changes_since(ctx.applied)? {
        if let Change::Warrant(issued) = serde_json::from_str(&body).map_err(Error::broken)? {
            warrants.push(issued.parse().map_err(|problem| Error::Broken(problem.cause))?.0);
        }
    }
    Ok(warrants)
}

/// Warns if `issuer` is almost the name of a known issuer. This is not an error, because gates may
/// trust issuers that the authority doesn't know.
pub fn issuer_warning(authority: &Authority, issuer: &str) -> Option<String> {
    let snapshot = authority.state.snapshot.load();
    snapshot.verifier.similar_issuer(issuer).map(|meant| {
        format!("`issuer` is not exactly {meant:?}, so no token of that issuer's is revoked")
    })
}

fn parse_stored(text: &str) -> Result<IssuedWarrant> {
    serde_json::from_str(text).map_err(|_| Error::broken("a stored warrant is damaged"))
}
