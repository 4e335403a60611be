//! Warrants and revocations that are issued at the authority.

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
    /// A rule or a receiver, by its name.
    Itself(&'a str),
}

impl WarrantName<'_> {
    pub fn full(self) -> String {
        self.tenant.map_or_else(|| self.id.into(), |tenant| format!("tenants/{tenant}/{}", self.id))
    }
}

/// `warrant` is JSON, as in a file. Returns what was stored, and what is doubtful in it.
pub fn issue(
    ctx: &mut TxContext<'_, '_>,
    name: WarrantName<'_>,
    warrant: Box<RawValue>,
    issuer: Issuer<'_>,
) -> Result<(IssuedWarrant, Vec<String>)> {
    let (token, by) = match issuer {
        Issuer::Caller(token) => (Some(token.row.handle.clone()), token.subject().to_owned()),
        Issuer::Itself(what) => (None, what.to_owned()),
    };
    let tenant = name.tenant.map(String::from);
    let issued =
        IssuedWarrant { name: name.full(), tenant, warrant, token, by, at: ctx.now.micros() };
    let (parsed, warnings) = issued.parse().map_err(|problem| Error::Invalid(problem.cause))?;
    require(parsed.in_force(ctx.now), "the warrant has already expired")?;
    let text = serde_json::to_string(&issued).map_err(Error::broken)?;
    ctx.tx.put_entry(Namespace::Warrants, &issued.name, &text, parsed.expires, None)?;
    let details = json!({"warrant": issued.name, "action": parsed.action.name(), "by": issued.by, "definition": issued.warrant});
    ctx.event("warrant_issued", details)?;
    ctx.log_change(&Change::Warrant(issued.clone()))?;
    Ok((issued, warnings.into_iter().map(|warning| warning.cause).collect()))
}

/// For warrants of the authority's own making.
pub fn issue_automatic(
    ctx: &mut TxContext<'_, '_>,
    what: &str,
    id: &str,
    mut warrant: Value,
) -> Result<()> {
    warrant["id"] = id.into();
    let warrant = serde_json::value::to_raw_value(&warrant).map_err(Error::broken)?;
    issue(ctx, WarrantName { tenant: None, id }, warrant, Issuer::Itself(what)).map(drop)
}

/// Each tenant has room of its own, and the authority's own warrants take none, so that nobody
/// can crowd out an operator.
pub fn check_room(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    name: WarrantName<'_>,
) -> Result<()> {
    let (snapshot, folder) =
        (authority.state.snapshot.load(), WarrantName { id: "", ..name }.full());
    let beside = |id: &str| id.strip_prefix(&folder).is_some_and(|rest| !rest.contains('/'));
    let issued = snapshot.warrants.iter().filter(|w| w.issued_by.is_some() && beside(&w.id));
    let limit = if name.tenant.is_some() { MAX_PER_TENANT } else { MAX_ISSUED };
    require(
        issued.count() < limit || find(ctx, name)?.is_some(),
        format!("the limit of {limit} issued warrants is reached"),
    )
}

/// Whether there was one.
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
    ctx.tx.entry(Namespace::Warrants, &name.full(), ctx.now)?.as_deref().map(read).transpose()
}

/// One tenant's, or all.
pub fn list(ctx: &mut TxContext<'_, '_>, tenant: Option<&str>) -> Result<Vec<IssuedWarrant>> {
    let stored =
        ctx.tx.entries(Namespace::Warrants, &WarrantName { tenant, id: "" }.full(), ctx.now)?;
    stored.iter().map(|(_, text)| read(text)).collect()
}

pub fn revoke_token_id(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    issuer: &str,
    token_id: &str,
    expires: Time,
) -> Result<()> {
    if issuer == authority.startup.issuer {
        match token::load(ctx, LeaseFilter::One(token_id))? {
            Some(token) => lease::revoke(ctx, &token.row, "by its token id")?,
            None => leased_jwt::revoke_held_by(ctx, token_id)?,
        }
    }
    revoke_id(
        ctx,
        RevocationId::of_token_id(issuer, token_id),
        expires,
        json!({"issuer": issuer, "token_id": token_id}),
    )
}

pub fn revoke_id(
    ctx: &mut TxContext<'_, '_>,
    id: RevocationId,
    expires: Time,
    mut details: Value,
) -> Result<()> {
    (details["revocation_id"], details["expires"]) = (json!(id), json!(expires));
    if lease::add_revocations(ctx, vec![(id, expires)])?
        | interception::withdraw_exemption(ctx, id)?
    {
        ctx.event("revocation", details)
    } else {
        Ok(())
    }
}

pub fn revoke_jwt(ctx: &mut TxContext<'_, '_>, identity: &Identity) -> Result<()> {
    let details = json!({"issuer": identity.issuer, "subject": identity.subject, "token_id": identity.token_id});
    revoke_id(ctx, identity.revocation.id, identity.expires_at, details)
}

fn read(text: &str) -> Result<IssuedWarrant> {
    serde_json::from_str(text).map_err(|_| Error::broken("a stored warrant is damaged"))
}
