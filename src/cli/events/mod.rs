//! `bailiff events` prints the security log.
//!
//! The command first reads the log up to its end, and prints the events that match. With
//! `--follow` it then opens a second stream after the last event that it read. Each stream resumes
//! by id, so a lost connection neither skips nor repeats an event.

mod filter;
mod stream;

use std::collections::VecDeque;
use std::time::Duration;

use clap::Args;
use filter::Filter;
use serde_json::Value;
use stream::{EventStream, LoggedEvent};

use super::client::Backoff;
use super::connection::Connection;
use super::failure::Failure;
use super::output::{json_line, print_warning, text_cell, try_print_line, whole_seconds};
use crate::api_types::events::EventsQuery;

const DEFAULT_TAIL: usize = 50;
const MAX_RECONNECT_DELAY: Duration = Duration::from_secs(5);

#[derive(Args)]
pub struct Events {
    /// Go on printing new events, and resume after a lost connection
    #[arg(short, long)]
    follow: bool,
    /// Only the last COUNT that match [default: 50, or all with --since or --after]
    #[arg(short = 'n', long, value_name = "COUNT")]
    tail: Option<usize>,
    /// Only those after the event with this id
    #[arg(long, value_name = "ID")]
    after: Option<u64>,
    #[command(flatten)]
    filter: Filter,
    #[command(flatten)]
    connection: Connection,
}

/// The matching events that were in the log when the command began.
struct Backlog {
    lines: VecDeque<String>,
    /// The id of the last event that was read, whether or not it matched.
    last_id: u64,
}

/// Why the printing of one stream ended.
enum StreamEnd {
    ConnectionLost,
    OutputClosed,
}

pub(super) async fn run(events: Events) -> Result<(), Failure> {
    let backlog = events.read_backlog().await?;
    for line in &backlog.lines {
        if try_print_line(line).is_err() {
            return Ok(());
        }
    }
    if events.follow {
        events.follow_after(backlog.last_id).await?;
    }
    Ok(())
}

impl Events {
    async fn read_backlog(&self) -> Result<Backlog, Failure> {
        let has_start = self.filter.since.is_some() || self.after.is_some();
        let max_lines = self.tail.unwrap_or(if has_start { usize::MAX } else { DEFAULT_TAIL });
        let after = self.after.unwrap_or(0);

        let mut query = EventsQuery { follow: Some(false), ..EventsQuery::default() };
        // With a filter, the last events that match can be anywhere in the log.
        if has_start || (max_lines > 0 && !self.filter.matches_everything()) {
            query.after = Some(after);
        } else {
            // At least one event is read, to learn where the log ends.
            query.tail = Some(max_lines.clamp(1, u32::MAX as usize) as u64);
        }

        let mut stream = EventStream::open(&self.connection.client()?, query).await?;
        let mut backlog = Backlog { lines: VecDeque::new(), last_id: after };
        while let Some(event) = stream.next().await? {
            backlog.last_id = event.id;
            if self.filter.matches(&event.data.typed) {
                backlog.lines.push_back(self.format(event));
            }
            if backlog.lines.len() > max_lines {
                backlog.lines.pop_front();
            }
        }
        Ok(backlog)
    }

    /// Ends when nobody reads the output, or when the authority refuses the token.
    async fn follow_after(&self, mut last_id: u64) -> Result<(), Failure> {
        let mut backoff = Backoff::default();
        loop {
            // The token is read again, because an agent may have replaced it.
            let client = self.connection.client()?;
            let query = EventsQuery { after: Some(last_id), tail: None, follow: Some(true) };
            let cause = match EventStream::open(&client, query).await {
                Ok(stream) => {
                    backoff = Backoff::default();
                    match self.print_stream(stream, &mut last_id).await {
                        StreamEnd::ConnectionLost => "the connection was lost".into(),
                        StreamEnd::OutputClosed => return Ok(()),
                    }
                }
                Err(error) if error.is_transient() => error.to_string(),
                Err(error) => return Err(error.into()),
            };
            print_warning(format!("{cause}; resuming after event {last_id}"));
            let delay = backoff.next_delay().min(MAX_RECONNECT_DELAY);
            tracing::debug!(?delay, after = last_id, "the event stream will be opened again");
            tokio::time::sleep(delay).await;
        }
    }

    async fn print_stream(&self, mut stream: EventStream, last_id: &mut u64) -> StreamEnd {
        while let Ok(Some(event)) = stream.next().await {
            *last_id = event.id;
            if !self.filter.matches(&event.data.typed) {
                continue;
            }
            if try_print_line(&self.format(event)).is_err() {
                return StreamEnd::OutputClosed;
            }
        }
        StreamEnd::ConnectionLost
    }

    fn format(&self, event: LoggedEvent) -> String {
        if self.connection.json { format_json(event) } else { format_text(&event) }
    }
}

fn format_json(LoggedEvent { id, data }: LoggedEvent) -> String {
    let mut json = data.json;
    if let Value::Object(members) = &mut json {
        members.insert("id".into(), id.into());
    }
    json_line(&json)
}

/// Formats the id, the time and the name as columns, and then the other members as `key=value`.
fn format_text(LoggedEvent { id, data }: &LoggedEvent) -> String {
    let time = whole_seconds(data.typed.time.as_str());
    let name = text_cell(&data.typed.event);
    let mut line = format!("{id:>6}  {time}  {name:18}");
    for (key, value) in data.json.as_object().into_iter().flatten() {
        let shown = match key.as_str() {
            "id" | "time" | "event" | "request_id" => continue,
            "actor" => value.get("subject").unwrap_or(value),
            _ => value,
        };
        line += &format!(" {key}={}", format_detail(shown));
    }
    line
}

/// Text with a space or a quote is shown in quotes, so that it cannot pass for further details.
fn format_detail(value: &Value) -> String {
    match value.as_str() {
        Some(text) if !text.contains([' ', '"']) => text.into(),
        _ => value.to_string(),
    }
}
