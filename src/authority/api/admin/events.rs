//! Serves `/v1/events`, which streams the security log as server-sent events.

use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::api_types::events::EventsQuery;
use crate::authority::api::access::{AfterCommit, Authorized};
use crate::authority::api::{ApiRequest, Call, Output};
use crate::authority::token::Caller;
use crate::authority::{Error, Result, TxContext};
use crate::store::Log;

const POLL_EVERY: Duration = Duration::from_millis(200);
const PAGE_SIZE: i64 = 500;
const DEFAULT_TAIL: u64 = 1000;
/// How often the caller of an open stream is checked again. A keep-alive is sent at each check.
const RECHECK_EVERY: Duration = Duration::from_secs(1);
const KEEP_ALIVE: &[u8] = b":\n\n";

struct EventStream {
    authorized: Authorized,
    /// The position of the last event that was sent.
    position: i64,
    /// When the last keep-alive was sent. `None` until the stream has begun.
    last_keep_alive: Option<Instant>,
    follow: bool,
}

pub fn validate(request: &ApiRequest) -> Result<()> {
    read_query(request)?;
    Ok(())
}

pub fn stream(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<AfterCommit> {
    let query = read_query(call)?;
    let head = ctx.tx.head(Log::Events)?.position;
    let after = query.after.and_then(|after| i64::try_from(after).ok());
    let tail = query.tail.unwrap_or(DEFAULT_TAIL) as i64;
    let position = after.unwrap_or(head - tail).min(head);
    let follow = query.follow.unwrap_or(true);
    Ok(AfterCommit::new(move |authorized| async move {
        let stream = EventStream { authorized, position, last_keep_alive: None, follow };
        let chunks = futures_util::stream::unfold(stream, |mut stream| async {
            Some((stream.next_chunk().await?, stream))
        });
        Ok(Output::stream("text/event-stream", chunks))
    }))
}

fn read_query(request: &ApiRequest) -> Result<EventsQuery> {
    let last_event_id = match request.header("last-event-id") {
        Some(id) => Some(id.parse().map_err(|_| Error::invalid("Last-Event-ID is not a number"))?),
        None => None,
    };
    let input = &request.input;
    Ok(EventsQuery {
        after: last_event_id.or(input.get("after")?),
        tail: input.get("tail")?,
        follow: input.get("follow")?,
    })
}

impl EventStream {
    /// Returns `None` when the stream is to end.
    async fn next_chunk(&mut self) -> Option<Bytes> {
        loop {
            if self.last_keep_alive.is_none_or(|at| at.elapsed() >= RECHECK_EVERY) {
                // Before the first keep-alive, the router has only just checked the caller.
                let is_first = self.last_keep_alive.is_none();
                self.last_keep_alive = Some(Instant::now());
                if !is_first {
                    self.authorized.recheck().await.ok()?;
                }
                return Some(Bytes::from_static(KEEP_ALIVE));
            }
            let events = self.authorized.events_after(self.position, PAGE_SIZE).await.ok()?;
            if let Some(last) = events.last() {
                self.position = last.cursor.position;
                let frames = events.iter().map(|event| {
                    format!("id: {}\ndata: {}\n\n", event.cursor.position, event.body)
                });
                return Some(frames.collect::<String>().into());
            }
            if !self.follow || self.authorized.request().draining.has_begun() {
                return None;
            }
            tokio::time::sleep(POLL_EVERY).await;
        }
    }
}
