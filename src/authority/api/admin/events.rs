//! `/v1/events`: the security log, as server-sent events.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::authority::api::{Call, Output};
use crate::authority::{Error, Result};
use crate::store::Log;

const POLL: Duration = Duration::from_millis(200);
const PAGE: i64 = 500;
/// How often an open stream's caller is checked again, which also keeps the connection alive.
const RECHECK: Duration = Duration::from_secs(1);

/// Starts after `Last-Event-ID` or `?after=`; failing those, with the last `?tail=` events.
pub async fn stream(call: Arc<Call>) -> Result<Output> {
    let resumed = call
        .header("last-event-id")
        .map(|id| id.parse::<u64>().map_err(|_| Error::invalid("Last-Event-ID is not a number")));
    let after = resumed
        .transpose()?
        .or(call.input.get("after")?)
        .and_then(|after| i64::try_from(after).ok());
    let (tail, follow) = (
        call.input.get::<u64>("tail")?.unwrap_or(1000) as i64,
        call.input.get("follow")?.unwrap_or(true),
    );
    let head = call.guarded(|ctx, _, _| Ok(ctx.tx.head(Log::Events)?.position)).await?;
    let start =
        Place { call, after: after.unwrap_or(head - tail).min(head), checked: None, follow };
    Ok(Output::stream("text/event-stream", futures_util::stream::unfold(start, Place::next)))
}

struct Place {
    call: Arc<Call>,
    after: i64,
    checked: Option<Instant>,
    follow: bool,
}

impl Place {
    async fn next(mut self) -> Option<(Bytes, Self)> {
        loop {
            if self.checked.is_none_or(|at| at.elapsed() >= RECHECK) {
                if self.checked.replace(Instant::now()).is_some() {
                    self.call.peek().await.ok()?;
                }
                return Some((Bytes::from_static(b":\n\n"), self));
            }
            let after = self.after;
            let events = self
                .call
                .authority
                .store
                .read(move |tx| tx.since(Log::Events, after, PAGE))
                .await
                .ok()?;
            if let Some(last) = events.last() {
                self.after = last.cursor.position;
                let frames = events.iter().map(|event| {
                    format!("id: {}\ndata: {}\n\n", event.cursor.position, event.body)
                });
                return Some((frames.collect::<String>().into(), self));
            }
            if !self.follow || self.call.draining.has_begun() {
                return None;
            }
            tokio::time::sleep(POLL).await;
        }
    }
}
