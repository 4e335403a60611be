//! Serves the routes under `/v1/feed`, which gates call.

use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::api_types::Empty;
use crate::api_types::feed::{FeedQuery, Message, Report, ResolveRequest, VERSION};
use crate::authority::api::access::{AfterCommit, Authorized};
use crate::authority::api::{Call, Input, Output};
use crate::authority::error::require;
use crate::authority::fleet::broadcaster::{FeedLines, Subscription};
use crate::authority::token::Caller;
use crate::authority::{Error, Result, TxContext, fleet};
use crate::store::Cursor;

/// The caller of an open feed is checked again after one to two times this long. The random part
/// spreads the checks of gates that connected together.
const RECHECK_AFTER: Duration = Duration::from_secs(10);

struct FeedStream {
    authorized: Authorized,
    subscription: Subscription,
    checked_at: Instant,
    /// When the feed started, if the gate has asked for `clock` lines.
    clock_start: Option<Instant>,
}

pub fn stream(_: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<AfterCommit> {
    let query = read_query(&call.input)?;
    let from = match (query.position, query.tag) {
        (Some(position), Some(tag)) => Some(Cursor { position: position as i64, tag: tag as i64 }),
        _ => None,
    };
    Ok(AfterCommit::new(move |authorized| async move {
        let subscription = authorized.subscribe(from);
        let now = Instant::now();
        let clock_start = (query.clock == Some(true)).then_some(authorized.request().received_at);
        let stream = FeedStream { authorized, subscription, checked_at: now, clock_start };
        let chunks = futures_util::stream::unfold(stream, |mut stream| async {
            Some((stream.next_lines().await?, stream))
        });
        Ok(Output::stream("application/x-ndjson", chunks))
    }))
}

pub fn resolve(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let request = ResolveRequest {
        token: call.input.required("token")?,
        inspect: call.input.or_default("inspect")?,
    };
    let resolution = if request.inspect {
        fleet::inspect_token(ctx, &call.authority.startup.issuer, &request.token)?
    } else {
        fleet::resolve_token(ctx, &call.authority, &request.token)?
    };
    Ok(Output::json(resolution))
}

pub fn report(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<AfterCommit> {
    let report: Report = serde_json::from_slice(&call.body)
        .map_err(|_| Error::invalid("this is not a gate's report"))?;
    fleet::record_interceptions(ctx, &call.authority, &report)?;
    Ok(AfterCommit::new(|authorized| async move {
        authorized.store_report(report).await?;
        Ok(Output::json(Empty {}))
    }))
}

/// The version is checked first, because another version may mean something else by the rest.
fn read_query(input: &Input) -> Result<FeedQuery> {
    let version = input.get("version")?;
    require(
        version.is_none_or(|version| version == u64::from(VERSION)),
        format!("this release's feed has version {VERSION}"),
    )?;
    Ok(FeedQuery {
        version,
        position: input.get("position")?,
        tag: input.get("tag")?,
        clock: input.get("clock")?,
    })
}

impl FeedStream {
    /// Returns `None` when the stream is to end.
    async fn next_lines(&mut self) -> Option<Bytes> {
        if self.checked_at.elapsed() > RECHECK_AFTER.mul_f64(1.0 + fastrand::f64()) {
            self.authorized.recheck().await.ok()?;
            self.checked_at = Instant::now();
        }
        let FeedLines { bytes, read_began } = self.subscription.next().await?;
        if self.authorized.request().draining.has_begun() {
            return None;
        }
        let Some(clock_start) = self.clock_start else { return Some(bytes) };
        let reading = read_began.saturating_duration_since(clock_start).as_millis() as u64;
        let clock = serde_json::to_vec(&Message::Clock(reading)).ok()?;
        Some([&clock[..], b"\n", &bytes].concat().into())
    }
}
