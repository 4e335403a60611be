//! What gates call, and the list of them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::api_types::feed::VERSION;
use crate::authority::api::{Call, Output};
use crate::authority::error::require;
use crate::authority::fleet::{self, CONNECTED_FOR};
use crate::authority::token::Caller;
use crate::authority::{Error, Result, TxContext};
use crate::store::{Cursor, Log};

/// How often an open feed's caller is checked again.
const RECHECK: Duration = Duration::from_secs(10);

pub async fn stream(call: Arc<Call>) -> Result<Output> {
    let number = |name| Ok::<_, Error>(call.input.get::<u64>(name)?.map(|number| number as i64));
    call.guarded(|_, _, _| Ok(())).await?;
    require(
        number("version")?.is_none_or(|asked| asked == i64::from(VERSION)),
        format!("this release's feed has version {VERSION}"),
    )?;
    let from =
        number("position")?.zip(number("tag")?).map(|(position, tag)| Cursor { position, tag });
    let start = (call.authority.subscribe(from), call, Instant::now());
    let lines =
        futures_util::stream::unfold(start, |(mut subscription, call, mut checked)| async move {
            if checked.elapsed() > RECHECK.mul_f64(1.0 + fastrand::f64()) {
                call.peek().await.ok()?;
                checked = Instant::now();
            }
            let lines = subscription.next().await.filter(|_| !call.draining.has_begun())?;
            Some((lines, (subscription, call, checked)))
        });
    Ok(Output::stream("application/x-ndjson", lines))
}

pub fn resolve(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let token = call.input.required("token")?;
    Ok(Output::json(json!(match call.input.or_default("inspect")? {
        true => fleet::inspect_token(ctx, &call.authority.startup.issuer, &token)?,
        false => fleet::resolve_token(ctx, &call.authority, &token)?,
    })))
}

pub async fn report(call: Arc<Call>) -> Result<Output> {
    let taken = call.guarded(|ctx, _, call| {
        let report = serde_json::from_slice(&call.body)
            .map_err(|_| Error::invalid("this is not a gate's report"))?;
        fleet::take_interceptions(ctx, &call.authority, &report).map(|()| Arc::new(report))
    });
    call.authority.reports.enter(taken.await?).await.map(|()| Output::json(json!({})))
}

pub fn gates(ctx: &mut TxContext<'_, '_>, _: &mut Caller, _: &Call) -> Result<Output> {
    let (head, now) = (ctx.tx.head(Log::Changes)?.position, ctx.now);
    let gates = ctx.tx.gates()?.into_iter().map(|gate| {
        json!({
            "id": gate.id,
            "name": gate.name,
            "position": gate.position,
            "behind": (head - gate.position).max(0),
            "seen_at": gate.seen_at,
            "connected": now.since(gate.seen_at) < CONNECTED_FOR,
            "problem": gate.problem,
        })
    });
    Ok(Output::json(json!({"position": head, "gates": gates.collect::<Vec<_>>()})))
}
