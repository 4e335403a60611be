//! `/v1/warrants`, the same for one tenant, and `/v1/revocations`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::api_types::feed::IssuedWarrant;
use crate::authority::api::{Call, Output};
use crate::authority::context::TxMode;
use crate::authority::error::require;
use crate::authority::lease::{self, leased_jwt};
use crate::authority::session::{self, is_refresh};
use crate::authority::token::{self, Caller, Found, check};
use crate::authority::warrant::preview::{self, Catch};
use crate::authority::warrant::{self, Issuer, WarrantName};
use crate::authority::{Error, Result, TxContext};
use crate::config::{scalars, warrants};
use crate::jwt::has_jwt_shape;
use crate::policy::time::Time;
use crate::policy::warrant::Warrant;

const MAX_WAIT: Duration = Duration::from_secs(60);
/// Files can hold far more than anyone would read in a list.
const MAX_FROM_FILES: usize = 1000;

/// What an answer has beside the warrant, so that one can be sent back as it came.
const NOTES: [&str; 6] = ["tenant", "source", "issued_by", "issued_at", "warnings", "gates"];

pub fn exists(ctx: &mut TxContext<'_, '_>, _: &Caller, call: &Call) -> Result<bool> {
    Ok(warrant::find(ctx, name(call))?.is_some())
}

pub fn list(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let (tenant, snapshot) = (call.arguments.first(), call.authority.state.snapshot.load());
    let mut listed: Vec<_> =
        warrant::list(ctx, tenant.map(String::as_str))?.iter().map(describe).collect();
    let files = if tenant.is_none() { snapshot.warrants.in_files() } else { &[] };
    listed.extend(
        files
            .iter()
            .filter(|warrant| warrant.in_force(ctx.now))
            .take(MAX_FROM_FILES)
            .map(|warrant| describe_file(warrant)),
    );
    Ok(Output::json(json!({"warrants": listed, "in_files": files.len()})))
}

pub fn read(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    Ok(Output::json(describe(&warrant::find(ctx, name(call))?.ok_or(Error::NotFound)?)))
}

pub async fn issue(call: Arc<Call>) -> Result<Output> {
    let wait = wait(&call)?;
    let issued = call.guarded(|ctx, caller, call| {
        warrant::check_room(ctx, &call.authority, name(call))?;
        let (issued, warnings) = warrant::issue(
            ctx,
            name(call),
            body(call, name(call))?,
            Issuer::Caller(&caller.token),
        )?;
        Ok((issued, warnings, ctx.effects.cursor))
    });
    let (issued, warnings, cursor) = issued.await?;
    let mut described = describe(&issued);
    described["warnings"] = warnings.into();
    if let Some((cursor, timeout)) = cursor.zip(wait) {
        described["gates"] = json!(call.authority.wait_for_gates(cursor.position, timeout).await?);
    }
    Ok(Output::json(described))
}

/// Checks a warrant, which has no id yet, and counts what it would catch.
pub async fn preview(call: Arc<Call>) -> Result<Output> {
    let now = call.guarded(|ctx, _, _| Ok(ctx.now)).await?;
    let name = WarrantName { tenant: call.arguments.first().map(String::as_str), id: "preview" };
    let draft = IssuedWarrant {
        name: name.full(),
        tenant: name.tenant.map(String::from),
        warrant: body(&call, name)?,
        token: None,
        by: String::new(),
        at: now.micros(),
    };
    let (warrant, warnings) = draft.parse().map_err(|problem| Error::Invalid(problem.cause))?;
    let (predicate, mut catch) = (Arc::new(warrant.predicate), Catch::default());
    let mut next = Some(String::new());
    while let Some(after) = next {
        let predicate = predicate.clone();
        let page = call.run(TxMode::Reading, move |ctx, call| {
            let mut catch = catch.clone();
            Ok((
                preview::count_matches(ctx, &call.authority, &predicate, &after, &mut catch)?,
                catch,
            ))
        });
        (next, catch) = page.await?;
    }
    let mut described = json!(catch);
    described["at"] = json!(now);
    described["warnings"] = warnings.into_iter().map(|warning| warning.cause).collect();
    Ok(Output::json(described))
}

pub async fn lift(call: Arc<Call>) -> Result<Output> {
    let wait = wait(&call)?;
    let lifted = call.guarded(|ctx, _, call| {
        let in_file = || {
            call.authority
                .state
                .snapshot
                .load()
                .warrants
                .in_files()
                .iter()
                .any(|warrant| *warrant.id == name(call).full())
        };
        let lifted = warrant::lift(ctx, name(call))?;
        require(lifted || !in_file(), "this warrant is in a file, and is lifted by editing that")?;
        ctx.effects.cursor.filter(|_| lifted).ok_or(Error::NotFound)
    });
    let cursor = lifted.await?;
    match wait {
        Some(timeout) => Ok(Output::json(
            json!({"gates": call.authority.wait_for_gates(cursor.position, timeout).await?}),
        )),
        None => Ok(Output::empty()),
    }
}

pub async fn revoke(call: Arc<Call>) -> Result<Output> {
    let (secret, mut jwt) = (call.input.text("token")?, None);
    if let Some(token) = secret.as_ref().filter(|token| has_jwt_shape(token)) {
        call.peek().await?;
        jwt = Some(call.authority.verify_to_revoke(token).await?);
    }
    let revoked = call.guarded(move |ctx, _, call| {
        let (input, authority) = (&call.input, &call.authority);
        let expires = || {
            scalars::expiry(&input.required("expires")?)
                .map_err(|cause| Error::invalid(format!("`expires`: {cause}")))
        };
        match (&jwt, &secret, input.text("revocation_id")?) {
            (Some(jwt), ..) => match session::session_of(ctx, jwt)?.filter(|_| is_refresh(jwt)) {
                Some(session) => lease::revoke(ctx, &session.row, "its refresh token was revoked"),
                None => warrant::revoke_jwt(ctx, jwt.identity()),
            },
            (_, Some(secret), _) => match token::find_live(ctx, secret)? {
                Some(token) if token.is_batch() => {
                    leased_jwt::revoke_held_by(ctx, &token.row.handle)?;
                    warrant::revoke_jwt(ctx, &check::identity_of(ctx, authority, &token)?)
                }
                Some(token) => lease::revoke(ctx, &token.row, "on request"),
                // One that has ended needs nothing more, but a mistyped one must not pass for revoked.
                None if ctx.keyring.may_have_issued(secret) => ctx.wait_for_earlier_changes(),
                None => require(
                    !matches!(token::find(ctx, secret)?, Found::Unknown),
                    "`token` is neither a JWT nor one of this authority's tokens",
                ),
            },
            (.., Some(id)) => {
                warrant::revoke_id(ctx, id.parse().map_err(Error::invalid)?, expires()?, json!({}))
            }
            _ => warrant::revoke_token_id(
                ctx,
                authority,
                &input.required("issuer")?,
                &input.required("token_id")?,
                expires()?,
            ),
        }
    });
    revoked.await?;
    // Only a warning, since gates may trust issuers that the authority doesn't know.
    let (snapshot, issuer) = (call.authority.state.snapshot.load(), call.input.text("issuer")?);
    let meant = issuer.and_then(|issuer| snapshot.verifier.similar_issuer(&issuer));
    let warning = meant.map(|meant| {
        format!("`issuer` is not exactly {meant:?}, so no token of that issuer's is revoked")
    });
    Ok(Output::empty().with_warnings(warning))
}

fn name(call: &Call) -> WarrantName<'_> {
    match call.arguments.as_slice() {
        [tenant, id] => WarrantName { tenant: Some(tenant), id },
        _ => WarrantName { tenant: None, id: call.argument(0) },
    }
}

/// `?wait=10s`: how long to wait for every gate to confirm.
fn wait(call: &Call) -> Result<Option<Duration>> {
    let read = |text: String| {
        let timeout = if scalars::boolean(&text) == Ok(true) {
            Ok(Duration::from_secs(10))
        } else {
            scalars::duration(&text)
        };
        timeout.map(|timeout| timeout.min(MAX_WAIT)).map_err(Error::invalid)
    };
    call.input.text("wait")?.map(read).transpose()
}

/// The warrant, with the path's id. Values keep their spelling, so a long number loses no digit.
fn body(call: &Call, name: WarrantName<'_>) -> Result<Box<RawValue>> {
    let text = str::from_utf8(&call.body).unwrap_or_default();
    let mut members: BTreeMap<String, &RawValue> =
        serde_json::from_str(text).map_err(|_| Error::invalid("the body is not a JSON object"))?;
    warrants::check_keys_are_unique(text).map_err(|problem| Error::Invalid(problem.cause))?;
    let id = serde_json::value::to_raw_value(name.id).map_err(Error::broken)?;
    let same = |sent: &RawValue| {
        serde_json::from_str::<Value>(sent.get()).is_ok_and(|sent| sent == name.id)
    };
    require(
        members.insert("id".into(), &id).is_none_or(same),
        "the body's `id` is not the path's",
    )?;
    // Dropped quietly, a misplaced `tenant` would widen the warrant to every tenant.
    let tenant = members
        .get("tenant")
        .and_then(|sent| serde_json::from_str::<Value>(sent.get()).ok())
        .unwrap_or_default();
    require(
        tenant.is_null() || tenant.as_str() == name.tenant,
        "`tenant` belongs under `match`, or in the path",
    )?;
    members.retain(|key, value| {
        !NOTES.contains(&key.as_str()) && (value.get() != "null" || key == "match")
    });
    let compact =
        serde_json::to_string(&members).map_err(Error::broken)?.replace(['\n', '\r', '\t'], " ");
    RawValue::from_string(compact).map_err(Error::broken)
}

fn describe(issued: &IssuedWarrant) -> Value {
    let mut described =
        Some(exactly(&issued.warrant)).filter(Value::is_object).unwrap_or(json!({}));
    described["action"] = described["action"].as_str().unwrap_or("revoke").to_lowercase().into();
    described["tenant"] = json!(issued.tenant);
    described["source"] = "api".into();
    described["issued_by"] = issued.by.as_str().into();
    described["issued_at"] = json!(Time::from_micros(issued.at));
    described
}

/// A number that a reader might round or respell becomes text, which is how warrants compare it.
fn exactly(json: &RawValue) -> Value {
    let text = json.get();
    if let Ok(members) = serde_json::from_str::<BTreeMap<String, &RawValue>>(text) {
        return members.into_iter().map(|(key, value)| (key, exactly(value))).collect();
    }
    if let Ok(items) = serde_json::from_str::<Vec<&RawValue>>(text) {
        return items.into_iter().map(exactly).collect();
    }
    match serde_json::from_str(text) {
        Ok(Value::Number(_)) if text.len() > 15 || text.parse::<u64>().is_err() => text.into(),
        read => read.unwrap_or_else(|_| text.into()),
    }
}

fn describe_file(warrant: &Warrant) -> Value {
    json!({
        "id": warrant.id,
        "reason": warrant.reason,
        "action": warrant.action.name(),
        "expires": warrant.expires,
        "match": warrant.predicate.to_match(),
        "source": "file",
        "file": format!("{}:{}", warrant.source, warrant.line),
    })
}
