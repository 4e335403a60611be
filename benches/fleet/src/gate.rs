//! One simulated gate. It shares the cores with the authority, so it parses as little as it can.

use std::cell::Cell;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::sleep;

use crate::pace::Pace;
use crate::{Fleet, Result};

const REPORT_INTERVAL: Duration = Duration::from_secs(4);
/// A real gate gives up a feed that is silent for this long.
const MAX_SILENCE: Duration = Duration::from_secs(4);
const BUFFER_BYTES: usize = 2048;

pub struct Gate {
    fleet: Rc<Fleet>,
    number: usize,
    /// The position and the tag of the last change.
    cursor: Cell<(u64, u64)>,
    warrants_changed: Notify,
}

pub struct Connection {
    stream: BufReader<TcpStream>,
    line: Vec<u8>,
}

impl Gate {
    pub fn new(fleet: Rc<Fleet>, number: usize) -> Self {
        Self { fleet, number, cursor: Cell::default(), warrants_changed: Notify::new() }
    }

    pub async fn run(self) -> Result<()> {
        let starting = self.fleet.starting.acquire().await?;
        let mut feed = Connection::open(self.fleet.port).await?;
        feed.send(&self.fleet, "GET /v1/feed?version=1&clock=true&compact=true", "").await?;
        self.read_to_heartbeat(&mut feed).await?;
        let spread = self.report().await?;
        drop(starting);
        self.fleet.note_started();
        tokio::select! {
            failed = self.follow(feed) => failed,
            failed = self.report_forever(spread) => failed,
        }
    }

    async fn follow(&self, mut feed: Connection) -> Result<()> {
        loop {
            let began = Instant::now();
            self.read_to_heartbeat(&mut feed).await?;
            if began.elapsed() > MAX_SILENCE {
                return Err("a heartbeat came too late for a real gate".into());
            }
        }
    }

    /// The authority starts each chunk with a new line, so the sizes of chunks and the bytes of
    /// blocks only look like further lines. Those are skipped.
    async fn read_to_heartbeat(&self, feed: &mut Connection) -> Result<()> {
        loop {
            let line = feed.line().await?;
            if line.starts_with(br#"{"heartbeat":"#) {
                return Ok(());
            } else if line.starts_with(br#"{"end":{"position":"#) {
                self.cursor.set(cursor_in(line)?);
            } else if line.starts_with(br#"{"change":{"cursor":"#) {
                self.cursor.set(cursor_in(line)?);
                self.fleet.note_arrival(self.cursor.get().0)?;
                let line = str::from_utf8(line)?;
                if line.contains(r#""body":{"warrant":"#) || line.contains(r#""body":{"lifted":"#) {
                    self.warrants_changed.notify_one();
                }
            }
        }
    }

    async fn report_forever(&self, mut spread: Duration) -> Result<()> {
        let mut pace = Pace::new(Instant::now());
        loop {
            pace.set_spread(spread);
            let news = async {
                self.warrants_changed.notified().await;
                sleep(pace.delay(Instant::now())).await;
                pace.note_report(Instant::now());
            };
            tokio::select! {
                () = news => {}
                () = sleep(REPORT_INTERVAL.mul_f64(1.0 - fastrand::f64() / 4.0)) => {}
            }
            spread = self.report().await?;
        }
    }

    /// Returns the spread that the authority asks for.
    async fn report(&self) -> Result<Duration> {
        let connections = &self.fleet.report_connections;
        let mut slot = connections[self.number % connections.len()].lock().await;
        let connection = match &mut *slot {
            Some(connection) => connection,
            None => slot.insert(Connection::open(self.fleet.port).await?),
        };
        // This report covers every change so far.
        std::pin::pin!(self.warrants_changed.notified()).enable();
        let (position, tag) = self.cursor.get();
        let report = json!({
            "gate": format!("{0:016x}/{0:016x}", self.number),
            "name": format!("gate-{}", self.number),
            "version": "simulated",
            "position": position,
            "tag": tag,
            "max_stale": 300,
            "problem": null,
            "interceptions": [],
            "counts": [["decision:allowed", 1000]],
            "leaving": false,
        });
        let length =
            connection.send(&self.fleet, "POST /v1/feed/report", &report.to_string()).await?;
        let mut reply = vec![0; length];
        connection.stream.read_exact(&mut reply).await?;
        let reply: Value = serde_json::from_slice(&reply)?;
        Ok(Duration::from_millis(reply["spread_ms"].as_u64().unwrap_or(0)))
    }
}

impl Connection {
    async fn open(port: u16) -> Result<Self> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
        stream.set_nodelay(true)?;
        Ok(Self { stream: BufReader::with_capacity(BUFFER_BYTES, stream), line: Vec::new() })
    }

    /// Sends a request, reads the head of its response, and returns the length that the head gives.
    async fn send(&mut self, fleet: &Fleet, target: &str, body: &str) -> Result<usize> {
        let request = format!(
            "{target} HTTP/1.1\r\nauthorization: Bearer {}\r\naccept: */*\r\nhost: bailiff\r\n\
             content-length: {}\r\n\r\n{body}",
            fleet.token,
            body.len(),
        );
        self.stream.write_all(request.as_bytes()).await?;
        let status = str::from_utf8(self.line().await?)?;
        if !status.starts_with("HTTP/1.1 200") {
            return Err(format!("{target}: {status}").into());
        }
        let mut length = 0;
        loop {
            let header = str::from_utf8(self.line().await?)?.trim_end();
            if header.is_empty() {
                return Ok(length);
            }
            if let Some(value) = header.strip_prefix("content-length: ") {
                length = value.parse()?;
            }
        }
    }

    async fn line(&mut self) -> Result<&[u8]> {
        self.line.clear();
        if self.stream.read_until(b'\n', &mut self.line).await? == 0 {
            return Err("the authority closed a connection".into());
        }
        Ok(&self.line)
    }
}

/// The first two numbers of an `end` line or a `change` line are its cursor.
fn cursor_in(line: &[u8]) -> Result<(u64, u64)> {
    let mut numbers = line.split(|byte| !byte.is_ascii_digit()).filter(|digits| !digits.is_empty());
    let mut next = || -> Result<u64> {
        Ok(str::from_utf8(numbers.next().ok_or("a line has no cursor")?)?.parse()?)
    };
    Ok((next()?, next()?))
}
