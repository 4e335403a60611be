//! Reads the feed over one connection: each chunk is parsed, saved, and then applied.

use std::time::Duration;

use super::replicas::{Replicas, RequestError, describe_failure};
use super::{FeedSaver, Lines};
use crate::api_types::feed::{Message, VERSION};
use crate::policy::warrant::WarrantSet;
use crate::state::FeedState;
use crate::telemetry::audit::loggable;

/// A connection whose heartbeats are older than this, or than half of `max_stale`, is given up. A
/// new connection leaves the backlog behind, and may take a better way.
const MAX_DELAY: Duration = Duration::from_secs(4);

pub(super) struct FeedConnection<'a> {
    pub replicas: &'a Replicas,
    pub replica: usize,
    pub feed: &'a FeedState,
    pub saver: Option<&'a FeedSaver>,
    pub until: Until,
}

/// How long to read from one connection.
#[derive(Clone, Copy)]
pub(super) enum Until {
    CaughtUp,
    Disconnected { max_stale: Option<Duration> },
}

/// Why a connection ended.
pub(super) struct Lost {
    pub cause: String,
    /// Whether the replica sent a part of the feed.
    pub has_answered: bool,
}

impl FeedConnection<'_> {
    /// Reads the feed, and logs how the connection started and ended.
    pub async fn read(&self, publish: impl Fn(WarrantSet)) -> Result<(), Lost> {
        let replica = self.replicas.name(self.replica);
        tracing::debug!(replica, position = self.position(), "feed connection started");
        let result = self.read_chunks(publish).await;
        let cause = match &result {
            Ok(()) => "the command has every change",
            Err(lost) => &lost.cause,
        };
        tracing::debug!(replica, position = self.position(), cause, "feed connection ended");
        result
    }

    async fn read_chunks(&self, publish: impl Fn(WarrantSet)) -> Result<(), Lost> {
        // An authority of release 0.1.0 ignores `clock` and `compact`, and sends plain lines.
        let mut path = format!("v1/feed?version={VERSION}&clock=true&compact=true");
        if let Some(at) = self.feed.cursor() {
            path += &format!("&position={}&tag={}", at.position, at.tag);
        }
        self.feed.start_connection();
        let mut response = match self.replicas.get(self.replica, &path).await {
            Ok(response) => response,
            Err(RequestError { cause, is_refusal }) => {
                // A gate that the authority has shut out must not come back through a restart.
                if is_refusal && let Some(saver) = self.saver {
                    saver.discard();
                }
                return Err(Lost { cause, has_answered: false });
            }
        };
        let mut lines = Lines::default();
        let mut has_answered = false;
        let mut caught_up = false;
        let cause = 'reading: loop {
            let chunk = match response.chunk().await {
                Ok(Some(chunk)) => chunk,
                Ok(None) => break "the authority closed the connection".into(),
                Err(error) => break describe_failure(error),
            };
            let mut delay = None;
            for messages in lines.take(&chunk) {
                has_answered |=
                    messages.iter().any(|message| !matches!(message, Ok(Message::Clock(_))));
                match self.apply(messages, &publish).await {
                    Ok(heartbeat_delay) => delay = heartbeat_delay.or(delay),
                    // An error from serde can quote the line.
                    Err(cause) => break 'reading loggable(&cause).into_owned(),
                }
            }
            let Some(delay) = delay else { continue };
            let Until::Disconnected { max_stale } = self.until else { return Ok(()) };
            if delay > max_stale.map_or(MAX_DELAY, |max_stale| MAX_DELAY.min(max_stale / 2)) {
                break "the heartbeats arrive too late".into();
            }
            if !std::mem::replace(&mut caught_up, true) {
                let replica = self.replicas.name(self.replica);
                tracing::info!(replica, position = self.position(), "feed connection caught up");
            }
        };
        Err(Lost { cause, has_answered })
    }

    /// If there is a heartbeat among `messages`, this returns how old the heartbeat is.
    async fn apply(
        &self,
        messages: Vec<Result<Message, String>>,
        publish: impl FnOnce(WarrantSet),
    ) -> Result<Option<Duration>, String> {
        let has_heartbeat =
            messages.iter().any(|message| matches!(message, Ok(Message::Heartbeat {})));
        if let Some(saver) = self.saver {
            saver.write_ahead(&messages).await;
        }
        let applied = self.feed.apply(messages, publish);
        let heartbeat = if has_heartbeat { self.feed.last_heartbeat() } else { None };
        match (self.saver, &applied, heartbeat) {
            (Some(saver), Err(_), _) => saver.discard(),
            (Some(saver), Ok(()), Some(at)) => saver.note_heartbeat(self.feed, at),
            (Some(_), Ok(()), None) | (None, _, _) => {}
        }
        applied.map(|()| heartbeat.map(|at| at.elapsed()))
    }

    fn position(&self) -> Option<i64> {
        self.feed.cursor().map(|cursor| cursor.position)
    }
}
