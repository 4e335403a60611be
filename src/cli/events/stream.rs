//! Reads the server-sent events of `/v1/events`.
//!
//! The authority writes each event as one `id:` line and one `data:` line, so this file parses only
//! those two fields. Resuming a stream is left to the caller, who reads the token again first.

use std::collections::VecDeque;
use std::time::Duration;

use crate::api_types::events::{Event, EventsQuery};
use crate::cli::client::{Client, Error, Response, Verbatim};
use crate::cli::failure::Failure;

/// The authority sends at least a comment every second, so a silence this long is a dead connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);

pub(super) struct EventStream {
    response: Response,
    unparsed: VecDeque<u8>,
    last_id: u64,
}

pub(super) struct LoggedEvent {
    /// The event's position in the security log.
    pub id: u64,
    pub data: Verbatim<Event>,
}

impl EventStream {
    pub async fn open(client: &Client, query: EventsQuery) -> Result<Self, Error> {
        let EventsQuery { after, tail, follow } = query;
        let mut request = client.get("/v1/events");
        if let Some(after) = after {
            request = request.query("after", after);
        }
        if let Some(tail) = tail {
            request = request.query("tail", tail);
        }
        if let Some(follow) = follow {
            request = request.query("follow", follow);
        }
        Ok(Self { response: request.open().await?, unparsed: VecDeque::new(), last_id: 0 })
    }

    /// Returns `None` when the authority has ended the stream.
    pub async fn next(&mut self) -> Result<Option<LoggedEvent>, Failure> {
        while let Some(line) = self.next_line().await? {
            if let Some(id) = line.strip_prefix("id:") {
                self.last_id = id.trim().parse()?;
            } else if let Some(data) = line.strip_prefix("data:") {
                return Ok(Some(LoggedEvent {
                    id: self.last_id,
                    data: serde_json::from_str(data)?,
                }));
            }
        }
        Ok(None)
    }

    async fn next_line(&mut self) -> Result<Option<String>, Failure> {
        loop {
            if let Some(end) = self.unparsed.iter().position(|&byte| byte == b'\n') {
                let line: Vec<_> = self.unparsed.drain(..=end).collect();
                return Ok(Some(String::from_utf8_lossy(&line).into()));
            }
            let Ok(chunk) = tokio::time::timeout(IDLE_TIMEOUT, self.response.next_chunk()).await
            else {
                tracing::debug!("the event stream timed out");
                return Err(Failure::new("the authority has fallen silent"));
            };
            let Some(bytes) = chunk? else { return Ok(None) };
            self.unparsed.extend(bytes);
        }
    }
}
