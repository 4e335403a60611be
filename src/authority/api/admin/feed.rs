//! Serves the routes under `/v1/feed`, which gates call.

use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::api_types::feed::{FeedQuery, Message, Report, ResolveRequest, VERSION};
use crate::authority::api::access::{AfterCommit, Authorized};
use crate::authority::api::{Call, Input, Output};
use crate::authority::error::require;
use crate::authority::fleet::broadcaster::FeedLines;
use crate::authority::fleet::snapshots::Form;
use crate::authority::fleet::subscription::Subscription;
use crate::authority::token::Caller;
use crate::authority::{Error, Result, TxContext, fleet};
use crate::feed::blocks::json_lines;
use crate::store::Cursor;

/// The caller of an open feed is checked again after less than twice this long. The random part
/// spreads the checks of gates that connected together.
const RECHECK_AFTER: Duration = Duration::from_secs(10);
/// Lines up to this size are copied behind their `clock` line, so that the gate gets one chunk.
/// Larger lines stay shared among the gates.
const MAX_COPIED_BYTES: usize = 2048;

struct FeedStream {
    authorized: Authorized,
    subscription: Subscription,
    recheck_at: Instant,
    /// When the feed started, if the gate has asked for `clock` lines.
    clock_start: Option<Instant>,
    /// The lines that follow the `clock` line that was sent last.
    held: Option<Bytes>,
}

pub fn stream(_: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<AfterCommit> {
    let query = read_query(&call.input)?;
    let from = match (query.position, query.tag) {
        (Some(position), Some(tag)) => Some(Cursor { position: position as i64, tag: tag as i64 }),
        _ => None,
    };
    let (form, content_type) = match query.compact {
        Some(true) => (Form::Blocks, "application/octet-stream"),
        Some(false) | None => (Form::Lines, "application/x-ndjson"),
    };
    Ok(AfterCommit::new(move |authorized| async move {
        let subscription = authorized.subscribe(from, form);
        let clock_start = (query.clock == Some(true)).then_some(authorized.request().received_at);
        let stream = FeedStream {
            authorized,
            subscription,
            recheck_at: next_recheck(),
            clock_start,
            held: None,
        };
        let chunks = futures_util::stream::unfold(stream, |mut stream| async {
            Some((stream.next_lines().await?, stream))
        });
        Ok(Output::stream(content_type, chunks))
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
        Ok(Output::json(authorized.store_report(report).await?))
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
        compact: input.get("compact")?,
    })
}

fn next_recheck() -> Instant {
    Instant::now() + RECHECK_AFTER.mul_f64(1.0 + 0.9 * fastrand::f64())
}

impl FeedStream {
    /// Returns `None` when the stream is to end.
    async fn next_lines(&mut self) -> Option<Bytes> {
        if let Some(held) = self.held.take() {
            return Some(held);
        }
        let FeedLines { bytes, read_began } = self.next_read().await?;
        let Some(clock_start) = self.clock_start else { return Some(bytes) };
        let reading = read_began.saturating_duration_since(clock_start).as_millis() as u64;
        let mut lines = json_lines([Message::Clock(reading)]);
        if bytes.len() <= MAX_COPIED_BYTES {
            lines.extend_from_slice(&bytes);
        } else {
            self.held = Some(bytes);
        }
        Some(lines.into())
    }

    async fn next_read(&mut self) -> Option<FeedLines> {
        loop {
            if Instant::now() >= self.recheck_at {
                // The future is boxed, so that a feed has no room for it between the checks.
                Box::pin(self.authorized.recheck()).await.ok()?;
                self.recheck_at = next_recheck();
            }
            let lines = self.subscription.next().await?;
            if self.authorized.request().draining.has_begun() {
                return None;
            }
            if !lines.bytes.is_empty() {
                return Some(lines);
            }
        }
    }
}
