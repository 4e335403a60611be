//! Serves `/v1/warrants` and `/v1/warrant-preview`, and the same routes within one tenant.
//!
//! A request's warrant has the form of `api_types::warrants::NewWarrant`, but is not read into it.
//! It is kept as JSON text for the parser of warrant files, so that a long number loses no digit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde_json::value::RawValue;
use serde_json::{Map, Value};

use crate::api_types::Timestamp;
use crate::api_types::feed::IssuedWarrant;
use crate::api_types::warrants::{
    IssueReply, LiftReply, Preview, PreviewMatches, Warrant, WarrantList, WarrantSource,
};
use crate::authority::acl::Capability;
use crate::authority::api::access::{AfterCommit, Authorized};
use crate::authority::api::{ApiRequest, Call, Output};
use crate::authority::error::require;
use crate::authority::token::Caller;
use crate::authority::user::{Order, User};
use crate::authority::warrant::{self, Issuer, WRITE, WarrantName, preview};
use crate::authority::{Error, Result, TxContext};
use crate::config::{scalars, warrants};
use crate::policy;
use crate::policy::time::Time;
use crate::policy::warrant::Predicate;

/// How long `?wait=true` waits.
const DEFAULT_WAIT: Duration = Duration::from_secs(10);
const MAX_WAIT: Duration = Duration::from_secs(60);
/// Files can hold far more warrants than anyone would read in a list.
const MAX_LISTED_FROM_FILES: usize = 1000;
/// A JSON reader that uses floating point keeps at least this many digits.
const MAX_EXACT_DIGITS: usize = 15;

/// The members that a reply adds to a warrant. They are dropped from a request, so that a client
/// can send a warrant back as it came.
const REPLY_MEMBERS: [&str; 7] =
    ["tenant", "user", "source", "issued_by", "issued_at", "warnings", "gates"];

pub fn exists(ctx: &mut TxContext<'_, '_>, _: &Caller, call: &Call) -> Result<bool> {
    Ok(warrant::find(ctx, name_in_path(call))?.is_some())
}

pub fn validate_wait(request: &ApiRequest) -> Result<()> {
    read_wait(request)?;
    Ok(())
}

pub fn list(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let tenant = call.arguments.first().map(String::as_str);
    let snapshot = call.authority.state.snapshot.load();
    let mut warrants: Vec<_> = warrant::list(ctx, tenant)?.iter().map(describe_issued).collect();
    let in_files = if tenant.is_none() { snapshot.warrants.in_files() } else { Vec::new() };
    let in_force = in_files.iter().filter(|warrant| warrant.in_force(ctx.now));
    warrants.extend(in_force.take(MAX_LISTED_FROM_FILES).map(|warrant| describe_in_file(warrant)));
    Ok(Output::json(WarrantList { warrants, in_files: in_files.len() }))
}

pub fn read(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let issued = warrant::find(ctx, name_in_path(call))?.ok_or(Error::NotFound)?;
    Ok(Output::json(describe_issued(&issued)))
}

pub fn issue(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<AfterCommit> {
    let wait = read_wait(call)?;
    let name = name_in_path(call);
    let is_operator = warrant::covers_all_warrants(&caller.acl, &WRITE);
    warrant::check_limit(ctx, &call.authority, name, is_operator)?;
    if let Some(earlier) = warrant::find(ctx, name)? {
        if !is_operator && warrant::is_operators(ctx, &earlier)? {
            return Err(warrant::OPERATORS_ONLY);
        }
        require(earlier.locks.is_none(), "this warrant locks a user, and can only be lifted")?;
    }
    let json = read_warrant(call, name)?;
    let issuer = Issuer::Caller { token: &caller.token, is_operator, locks: None };
    let (issued, warnings) = warrant::issue(ctx, name, json, issuer)?;
    let cursor = ctx.effects.cursor;
    Ok(AfterCommit::new(move |authorized| async move {
        let mut reply = IssueReply { warrant: describe_issued(&issued), warnings, gates: None };
        if let (Some(cursor), Some(timeout)) = (cursor, wait) {
            reply.gates = Some(authorized.wait_for_gates(cursor, timeout).await?);
        }
        Ok(Output::json(reply))
    }))
}

pub fn lift(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<AfterCommit> {
    let wait = read_wait(call)?;
    let name = name_in_path(call);
    let Some(issued) = warrant::find(ctx, name)? else {
        let snapshot = call.authority.state.snapshot.load();
        let in_file = snapshot.warrants.from_files.get(&name.full()).is_some();
        require(!in_file, "this warrant is in a file, and is lifted by editing that")?;
        return Err(Error::NotFound);
    };
    let is_operator = warrant::covers_all_warrants(&caller.acl, &[Capability::Delete]);
    if !is_operator && warrant::is_operators(ctx, &issued)? {
        return Err(warrant::OPERATORS_ONLY);
    }
    if let Some(user) = User::locked_by(ctx, &issued)? {
        user.unlock(
            ctx,
            &call.authority,
            Order { token: &caller.token, is_operator, reason: None },
        )?;
    } else {
        warrant::lift(ctx, name)?;
    }
    let cursor = ctx.effects.cursor.ok_or(Error::NotFound)?;
    Ok(AfterCommit::new(move |authorized| async move {
        let Some(timeout) = wait else { return Ok(Output::empty()) };
        let gates = authorized.wait_for_gates(cursor, timeout).await?;
        Ok(Output::json(LiftReply { gates }))
    }))
}

/// Checks a warrant that has no id yet, and counts what it would catch.
pub fn preview(ctx: &mut TxContext<'_, '_>, _: &mut Caller, _: &Call) -> Result<AfterCommit> {
    let now = ctx.now;
    Ok(AfterCommit::new(move |authorized| async move {
        let request = authorized.request();
        let tenant = request.arguments.first().map(String::as_str);
        let name = WarrantName { tenant, id: "preview" };
        let draft = IssuedWarrant::new(name, read_warrant(request, name)?, now);
        let (warrant, warnings) = draft.parse().map_err(|problem| Error::Invalid(problem.cause))?;
        Ok(Output::json(Preview {
            matches: count_matches(&authorized, warrant.predicate).await?,
            at: now.into(),
            warnings: warnings.into_iter().map(|warning| warning.cause).collect(),
        }))
    }))
}

async fn count_matches(authorized: &Authorized, predicate: Predicate) -> Result<PreviewMatches> {
    let predicate = Arc::new(predicate);
    let mut matches = PreviewMatches::default();
    let mut next_page = Some(String::new());
    while let Some(after) = next_page {
        let predicate = predicate.clone();
        let page = authorized.read(move |ctx, call| {
            // A transaction can be run twice, so each run starts from the counts of earlier pages.
            let mut matches = matches.clone();
            let next = preview::count_page(ctx, &call.authority, &predicate, &after, &mut matches)?;
            Ok((next, matches))
        });
        (next_page, matches) = page.await?;
    }
    Ok(matches)
}

fn name_in_path(request: &ApiRequest) -> WarrantName<'_> {
    match request.arguments.as_slice() {
        [tenant, id] => WarrantName { tenant: Some(tenant), id },
        _ => WarrantName { tenant: None, id: request.argument(0) },
    }
}

/// Reads `?wait=10s`, which says how long to wait for every gate to confirm the change.
pub(super) fn read_wait(request: &ApiRequest) -> Result<Option<Duration>> {
    let Some(text) = request.input.text("wait")? else { return Ok(None) };
    if scalars::boolean(&text) == Ok(true) {
        return Ok(Some(DEFAULT_WAIT));
    }
    let timeout = scalars::duration(&text).map_err(Error::invalid)?;
    Ok(Some(timeout.min(MAX_WAIT)))
}

/// Returns the warrant in the body as one line of JSON, with the id from the path.
fn read_warrant(request: &ApiRequest, name: WarrantName<'_>) -> Result<Box<RawValue>> {
    let text = str::from_utf8(&request.body).unwrap_or_default();
    let mut members: BTreeMap<String, &RawValue> =
        serde_json::from_str(text).map_err(|_| Error::invalid("the body is not a JSON object"))?;
    warrants::check_keys_are_unique(text).map_err(|problem| Error::Invalid(problem.cause))?;
    let parse = |json: &RawValue| serde_json::from_str::<Value>(json.get()).unwrap_or_default();

    let id = serde_json::value::to_raw_value(name.id).map_err(Error::broken)?;
    if let Some(sent_id) = members.insert("id".into(), &id) {
        require(parse(sent_id) == name.id, "the body's `id` is not the path's")?;
    }
    // If a misplaced `tenant` were dropped quietly, the warrant would apply to every tenant.
    if let Some(sent_tenant) = members.get("tenant") {
        let tenant = parse(sent_tenant);
        require(
            tenant.is_null() || tenant.as_str() == name.tenant,
            "`tenant` belongs under `match`, or in the path",
        )?;
    }
    members.retain(|key, value| {
        !REPLY_MEMBERS.contains(&key.as_str()) && (value.get() != "null" || key == "match")
    });
    let json = serde_json::to_string(&members).map_err(Error::broken)?;
    RawValue::from_string(json.replace(['\n', '\r', '\t'], " ")).map_err(Error::broken)
}

fn describe_issued(issued: &IssuedWarrant) -> Warrant {
    let mut members = match to_exact_value(issued.definition()) {
        Value::Object(members) => members,
        _ => Map::new(),
    };
    let mut take = |key| members.remove(key).unwrap_or_default();
    Warrant {
        id: take("id").as_str().unwrap_or_default().into(),
        conditions: take("match"),
        action: take("action").as_str().unwrap_or("revoke").to_lowercase(),
        source: WarrantSource::Api {
            tenant: issued.tenant.clone(),
            issued_by: issued.by.clone(),
            issued_at: Time::from_micros(issued.at).into(),
            user: issued.locks.clone(),
            as_sent: members,
        },
    }
}

fn describe_in_file(warrant: &policy::warrant::Warrant) -> Warrant {
    Warrant {
        id: warrant.id.to_string(),
        conditions: warrant.predicate.to_match(),
        action: warrant.action.name().into(),
        source: WarrantSource::File {
            file: format!("{}:{}", warrant.source, warrant.line),
            reason: warrant.reason.as_deref().map(String::from),
            expires: warrant.expires.map(Timestamp::from),
        },
    }
}

/// Parses JSON, but turns each number that a reader might round or respell into text. Warrants
/// compare numbers as text, so the meaning stays the same.
fn to_exact_value(json: &RawValue) -> Value {
    let text = json.get();
    if let Ok(members) = serde_json::from_str::<BTreeMap<String, &RawValue>>(text) {
        return members.into_iter().map(|(key, value)| (key, to_exact_value(value))).collect();
    }
    if let Ok(items) = serde_json::from_str::<Vec<&RawValue>>(text) {
        return items.into_iter().map(to_exact_value).collect();
    }
    let is_short_integer = text.len() <= MAX_EXACT_DIGITS && text.parse::<u64>().is_ok();
    match serde_json::from_str(text) {
        Ok(Value::Number(_)) if !is_short_integer => text.into(),
        Ok(value) => value,
        Err(_) => text.into(),
    }
}
