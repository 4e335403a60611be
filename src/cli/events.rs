//! `bailiff events`: the security log.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::time::Duration;

use clap::Args;
use serde_json::Value;

use super::client::{Backoff, Client, Error};
use super::connection::Connection;
use super::output::{cell, complain, json_line, time_cell, try_to_say};
use super::{Failure, input};
use crate::config::scalars;
use crate::policy::time::Time;

/// The authority sends something every second.
const SILENCE: Duration = Duration::from_secs(15);
const DEFAULT_TAIL: usize = 50;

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
    /// Only those since a time, or since a duration ago
    #[arg(long, value_name = "WHEN", value_parser = input::past)]
    since: Option<Time>,
    /// Only those whose name starts like this, as `warrant` or `refresh_reused`; may be repeated
    #[arg(long, value_name = "NAME")]
    event: Vec<String>,
    /// Only those about this subject, or done by it
    #[arg(long)]
    subject: Option<String>,
    /// Only those in this tenant
    #[arg(long)]
    tenant: Option<String>,
    /// Only those about this warrant
    #[arg(long, value_name = "ID")]
    warrant: Option<String>,
    #[command(flatten)]
    connection: Connection,
}

/// One answer from the authority, taken an event at a time.
struct Stream {
    client: Client,
    response: reqwest::Response,
    unread: VecDeque<u8>,
    id: u64,
}

pub(super) async fn run(events: Events) -> Result<(), Failure> {
    let ranged = events.since.is_some() || events.after.is_some();
    let tail = events.tail.unwrap_or(if ranged { usize::MAX } else { DEFAULT_TAIL });
    // At least one is read, to learn where the log ends.
    let start = match ranged || (events.is_filtered() && tail > 0) {
        true => ("after", events.after.unwrap_or(0)),
        false => ("tail", tail.clamp(1, u32::MAX as usize) as u64),
    };
    let mut stream = Stream::open(events.connection.client()?, start, false).await?;
    let (mut last, mut kept) = (events.after.unwrap_or(0), VecDeque::new());
    while let Some(event) = stream.next().await? {
        last = stream.id;
        kept.extend(events.line(&event));
        if kept.len() > tail {
            kept.pop_front();
        }
    }
    if kept.iter().try_for_each(|line| try_to_say(line)).is_ok() && events.follow {
        return events.follow_from(last).await;
    }
    Ok(())
}

impl Events {
    /// Ends when nobody reads the output, or when the authority refuses the token.
    async fn follow_from(&self, mut last: u64) -> Result<(), Failure> {
        let mut backoff = Backoff::default();
        loop {
            // The token is read again, since an agent may have replaced it.
            let cause = match Stream::open(self.connection.client()?, ("after", last), true).await {
                Ok(stream) => {
                    backoff = Backoff::default();
                    match self.print(stream, &mut last).await {
                        ControlFlow::Continue(cause) => cause,
                        ControlFlow::Break(()) => return Ok(()),
                    }
                }
                Err(error) if error.is_passing() => error.to_string(),
                Err(error) => return Err(error.into()),
            };
            complain(&format!("warning: {cause}; resuming after event {last}"));
            tokio::time::sleep(backoff.pause().min(Duration::from_secs(5))).await;
        }
    }

    async fn print(&self, mut stream: Stream, last: &mut u64) -> ControlFlow<(), String> {
        while let Ok(Some(event)) = stream.next().await {
            *last = stream.id;
            if self.line(&event).is_some_and(|line| try_to_say(&line).is_err()) {
                return ControlFlow::Break(());
            }
        }
        ControlFlow::Continue("the connection was lost".into())
    }

    fn is_filtered(&self) -> bool {
        !self.event.is_empty()
            || self.subject.is_some()
            || self.tenant.is_some()
            || self.warrant.is_some()
    }

    /// `None` if a filter leaves it out.
    fn line(&self, event: &Value) -> Option<String> {
        let is = |value: &Value, wanted: &Option<String>| {
            wanted.as_ref().is_none_or(|wanted| value == wanted)
        };
        let name = event["event"].as_str().unwrap_or_default();
        let time = event["time"].as_str().and_then(|time| scalars::time(time).ok());
        // A tenant's warrant is logged as `tenants/NAME/ID`.
        let warrant = event["warrant"].as_str().unwrap_or_default();
        let confined = warrant.strip_prefix("tenants/").and_then(|rest| rest.split_once('/'));
        let (tenant, id) = confined.unzip();
        let wanted = (self.event.is_empty()
            || self.event.iter().any(|start| name.starts_with(start)))
            && self.since.is_none_or(|since| time >= Some(since))
            && (is(&event["subject"], &self.subject)
                || is(&event["actor"]["subject"], &self.subject))
            && (is(&event["tenant"], &self.tenant) || tenant == self.tenant.as_deref())
            && (is(&event["warrant"], &self.warrant) || id == self.warrant.as_deref());
        wanted.then(|| if self.connection.json { json_line(event) } else { for_people(event) })
    }
}

fn for_people(event: &Value) -> String {
    let details = (event.as_object().into_iter().flatten())
        .filter(|(key, _)| !["id", "time", "event", "request_id"].contains(&key.as_str()))
        .map(|(key, value)| (key, value.get("subject").filter(|_| key == "actor").unwrap_or(value)))
        .map(|(key, value)| match value.as_str() {
            // In quotes, a value can't pass for further details.
            Some(text) if !text.contains([' ', '"']) => format!(" {key}={text}"),
            _ => format!(" {key}={value}"),
        });
    let (id, time, name) =
        (cell(&event["id"]), time_cell(&event["time"], "-"), cell(&event["event"]));
    format!("{id:>6}  {time}  {name:18}{}", details.collect::<String>())
}

impl Stream {
    async fn open(client: Client, (key, value): (&str, u64), follow: bool) -> Result<Self, Error> {
        let call = client.get("v1/events").query(key, value).query("follow", follow);
        let response = call.stream().await?;
        Ok(Self { client, response, unread: VecDeque::new(), id: 0 })
    }

    async fn next(&mut self) -> Result<Option<Value>, Failure> {
        loop {
            while let Some(end) = self.unread.iter().position(|&byte| byte == b'\n') {
                let line: Vec<_> = self.unread.drain(..=end).collect();
                match String::from_utf8_lossy(&line).split_once(':') {
                    Some(("id", id)) => self.id = id.trim().parse()?,
                    Some(("data", data)) => {
                        let mut event: serde_json::Map<_, _> = serde_json::from_str(data)?;
                        event.insert("id".into(), self.id.into());
                        return Ok(Some(event.into()));
                    }
                    _ => {}
                }
            }
            let chunk = tokio::time::timeout(SILENCE, self.response.chunk()).await;
            let chunk = chunk.map_err(|_| Failure::new("the authority has fallen silent"))?;
            match chunk.map_err(|error| self.client.failed(error))? {
                Some(bytes) => self.unread.extend(bytes),
                None => return Ok(None),
            }
        }
    }
}
