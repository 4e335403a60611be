//! Issues and lifts warrants, and revokes single tokens by their id.
//!
//! Each change is stored and written to the change log in one transaction. Warrants from files
//! never pass through here.

pub mod automation;
pub mod interception;
pub mod preview;

use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::error::require;
use super::lease::{self, leased_jwt};
use super::token::{self, Token};
use super::{Authority, Error, Result, TxContext};
use crate::api_types::feed::{Change, IssuedWarrant};
use crate::policy::identity::Identity;
use crate::policy::revocation::RevocationId;
use crate::policy::time::Time;
use crate::store::{LeaseFilter, Namespace};

/// The most warrants that callers may issue outside all tenants.
const MAX_ISSUED: usize = 100_000;
const MAX_PER_TENANT: usize = 10_000;

/// A warrant's id, and the tenant that it is confined to.
#[derive(Clone, Copy)]
pub struct WarrantName<'a> {
    pub tenant: Option<&'a str>,
    pub id: &'a str,
}

/// Who issues a warrant.
#[derive(Clone, Copy)]
pub enum Issuer<'a> {
    Caller(&'a Token),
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

/// Stores a warrant, in place of any with the same name. `warrant` is JSON with the keys of a
/// warrant in a file. Returns what was stored, and warnings about it.
pub fn issue(
    ctx: &mut TxContext<'_, '_>,
    name: WarrantName<'_>,
    warrant: Box<RawValue>,
    issuer: Issuer<'_>,
) -> Result<(IssuedWarrant, Vec<String>)> {
    let (token, by) = match issuer {
        Issuer::Caller(token) => (Some(token.row.handle.clone()), token.subject().to_owned()),
        Issuer::Itself(cause) => (None, cause.to_owned()),
    };
    let tenant = name.tenant.map(String::from);
    let issued =
        IssuedWarrant { name: name.full(), tenant, warrant, token, by, at: ctx.now.micros() };
    let (parsed, warnings) = issued.parse().map_err(|problem| Error::Invalid(problem.cause))?;
    require(parsed.in_force(ctx.now), "the warrant has already expired")?;
    let text = serde_json::to_string(&issued).map_err(Error::broken)?;
    ctx.tx.put_entry(Namespace::Warrants, &issued.name, &text, parsed.expires, None)?;
    let details = json!({
        "warrant": issued.name,
        "action": parsed.action.name(),
        "by": issued.by,
        "definition": issued.warrant,
    });
    ctx.event("warrant_issued", details)?;
    ctx.log_change(&Change::Warrant(issued.clone()))?;
    Ok((issued, warnings.into_iter().map(|warning| warning.cause).collect()))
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

/// Refuses a new warrant if the limit on their number is reached. Each tenant has a limit of its
/// own, and the authority's own warrants do not count, so nobody can use up an operator's room.
pub fn check_limit(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    name: WarrantName<'_>,
) -> Result<()> {
    let snapshot = authority.state.snapshot.load();
    let prefix = WarrantName { id: "", ..name }.full();
    let has_same_tenant =
        |id: &str| id.strip_prefix(&prefix).is_some_and(|rest| !rest.contains('/'));
    let issued = snapshot
        .warrants
        .iter()
        .filter(|warrant| warrant.issued_by.is_some() && has_same_tenant(&warrant.id));
    let limit = if name.tenant.is_some() { MAX_PER_TENANT } else { MAX_ISSUED };
    require(
        issued.count() < limit || find(ctx, name)?.is_some(),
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

/// Puts a token id on the revocation list until `expires`. If the id belongs to one of the
/// authority's opaque tokens, the token's leases end too.
pub fn revoke_token_id(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    issuer: &str,
    token_id: &str,
    expires: Time,
) -> Result<()> {
    if issuer == authority.startup.issuer {
        match token::load(ctx, LeaseFilter::Handle(token_id))? {
            Some(token) => lease::revoke(ctx, &token.row, "by its token id")?,
            None => leased_jwt::revoke_held_by(ctx, token_id)?,
        }
    }
    let id = RevocationId::of_token_id(issuer, token_id);
    revoke_id(ctx, id, expires, json!({"issuer": issuer, "token_id": token_id}))
}

/// Puts `id` on the revocation list until `expires`. If that changes anything, records an event
/// with `details`.
pub fn revoke_id(
    ctx: &mut TxContext<'_, '_>,
    id: RevocationId,
    expires: Time,
    mut details: Value,
) -> Result<()> {
    let is_new = lease::add_revocations(ctx, vec![(id, expires)])?;
    let was_exempt = interception::withdraw_exemption(ctx, id)?;
    if is_new || was_exempt {
        details["revocation_id"] = json!(id);
        details["expires"] = json!(expires);
        ctx.event("revocation", details)?;
    }
    Ok(())
}

/// Puts a JWT on the revocation list until it expires.
pub fn revoke_jwt(ctx: &mut TxContext<'_, '_>, identity: &Identity) -> Result<()> {
    let details = json!({
        "issuer": identity.issuer,
        "subject": identity.subject,
        "token_id": identity.token_id,
    });
    revoke_id(ctx, identity.revocation.id, identity.expires_at, details)
}

fn parse_stored(text: &str) -> Result<IssuedWarrant> {
    serde_json::from_str(text).map_err(|_| Error::broken("a stored warrant is damaged"))
}
