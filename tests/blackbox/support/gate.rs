//! Runs `bailiff serve`, and reads its metrics and logs.

use std::net::SocketAddr;

use serde_json::Value;

use super::{
    Fixture, Process, RawConnection, RequestBuilder, WEBSOCKET_TEXT, wait_for, wait_until, warrants,
};

/// A running gate. It derefs to its [`Fixture`], so a test can change the gate's files.
pub struct Gate {
    // This field is first, so that the process ends before its folder is removed.
    pub process: Process,
    pub address: SocketAddr,
    pub ops: SocketAddr,
    fixture: Fixture,
}

impl Gate {
    /// Starts a gate whose audit log nobody reads. Most tests use [`Fixture::start`] instead.
    pub async fn start(fixture: Fixture) -> Self {
        let process = Process::spawn(&mut fixture.command(&["serve", "--config", "bailiff.yaml"]));
        let unknown = SocketAddr::from(([127, 0, 0, 1], 0));
        let mut gate = Self { process, address: unknown, ops: unknown, fixture };
        gate.ops = gate.listener("ops").await;
        let port = gate.listener("proxy").await.port();
        gate.address.set_port(port);
        gate
    }

    /// Waits until the diagnostic log names this listener, and returns its address.
    pub async fn listener(&mut self, name: &str) -> SocketAddr {
        wait_for("the gate to listen", async || {
            let log = self.process.stderr();
            assert!(self.process.is_running(), "the gate did not start:\n{log}");
            let mut lines = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
            let line =
                lines.find(|line| line["message"] == "listening" && line["listener"] == name)?;
            line["address"].as_str()?.parse().ok()
        })
        .await
    }

    /// Kills the process with SIGKILL, and returns its fixture for another start.
    pub fn kill(mut self) -> Fixture {
        self.process.kill();
        self.fixture
    }

    pub fn get(&self, path: &str) -> RequestBuilder {
        self.request("GET", path)
    }

    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        RequestBuilder::new(self.address, method, path)
    }

    /// Returns the outcome of `GET /` with this token.
    pub async fn outcome(&self, token: &str) -> String {
        self.get("/").token(token).outcome().await
    }

    pub async fn wait_for_outcome(&self, token: &str, outcome: &str) {
        wait_until(outcome, async || self.outcome(token).await == outcome).await;
    }

    /// Sends these bytes on a new connection.
    pub async fn raw(&self, bytes: impl AsRef<[u8]>) -> RawConnection {
        let mut raw = RawConnection::connect(self.address).await;
        raw.send(bytes).await;
        raw
    }

    /// Sends a request head on a new connection. `headers` are whole lines, each with its line
    /// break.
    pub async fn raw_head(&self, request: &str, token: &str, headers: &str) -> RawConnection {
        let usual = format!("Host: app.example\r\nAuthorization: Bearer {token}\r\n");
        self.raw(format!("{request} HTTP/1.1\r\n{usual}{headers}\r\n")).await
    }

    /// Opens a WebSocket, and checks that it echoes a message.
    pub async fn websocket(&self, path: &str, token: &str) -> RawConnection {
        let upgrade = "Connection: keep-alive, Upgrade\r\nUpgrade: websocket\r\n\
            Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n";
        let mut socket = self.raw_head(&format!("GET {path}"), token, upgrade).await;
        super::assert_contains(&socket.read_head().await, "HTTP/1.1 101");
        socket.send_message("hello").await;
        assert_eq!(socket.read_message().await, (WEBSOCKET_TEXT, b"hello".into()));
        socket
    }

    pub fn ops(&self, path: &str) -> RequestBuilder {
        RequestBuilder::new(self.ops, "GET", path)
    }

    pub async fn wait_until_ready(&self) {
        wait_until("readiness", async || self.ops("/readyz").await.status == 200).await;
    }

    /// Returns the value of a series, which must exist. `series` has the labels, but not the prefix
    /// `bailiff_`.
    pub async fn metric(&self, series: &str) -> f64 {
        self.try_metric(series).await.unwrap_or_else(|| panic!("there is no series {series}"))
    }

    pub async fn wait_for_metric(&self, series: &str, value: f64) {
        let what = format!("{series} to be {value}");
        wait_until(&what, async || self.try_metric(series).await == Some(value)).await;
    }

    pub async fn try_metric(&self, series: &str) -> Option<f64> {
        let text = self.ops("/metrics").await.text();
        let start = format!("bailiff_{series} ");
        text.lines().find_map(|line| line.strip_prefix(&start)?.parse().ok())
    }

    /// Saves a file, and waits until the gate has applied a change of `source`.
    pub async fn reload(&self, source: &str, name: &str, content: impl AsRef<[u8]>) {
        let series = format!("reloads_total{{source=\"{source}\"}}");
        let before = self.metric(&series).await;
        self.save(name, content);
        wait_until("a reload", async || self.metric(&series).await > before).await;
    }

    /// Replaces `warrants.yaml`, and waits until that is in force.
    pub async fn set_warrants(&self, list: &[&str]) {
        self.reload("warrants", "warrants.yaml", warrants(list)).await;
    }

    /// Replaces one top-level key of the config, and waits until that is in force.
    pub async fn reconfigure(&mut self, section: &str) {
        let series = "reloads_total{source=\"config\"}";
        let before = self.metric(series).await;
        self.fixture.set(section);
        wait_until("a reload", async || self.metric(series).await > before).await;
    }

    pub async fn wait_until_reload_fails(&self, source: &str) {
        self.wait_for_metric(&format!("reload_failing{{source=\"{source}\"}}"), 1.0).await;
    }

    pub async fn wait_until_reload_recovers(&self, source: &str) {
        self.wait_for_metric(&format!("reload_failing{{source=\"{source}\"}}"), 0.0).await;
    }

    /// Returns the audit lines so far that have all of these members.
    pub fn audit_lines(&self, wanted: &Value) -> Vec<Value> {
        lines_with(&self.process.stdout(), wanted)
    }

    /// Waits for an audit line that has all of these members, and returns the latest.
    pub async fn wait_for_audit(&self, wanted: Value) -> Value {
        wait_for(&format!("the audit line {wanted}"), async || self.audit_lines(&wanted).pop())
            .await
    }

    /// The lines of the diagnostic log so far that have all of these members.
    pub fn log_lines(&self, wanted: &Value) -> Vec<Value> {
        lines_with(&self.process.stderr(), wanted)
    }

    /// Waits for a diagnostic line that has all of these members, and returns the latest.
    pub async fn wait_for_log_line(&self, wanted: Value) -> Value {
        wait_for(&format!("the log line {wanted}"), async || self.log_lines(&wanted).pop()).await
    }

    /// Stops the gate with SIGTERM. When this returns, both logs are complete.
    pub async fn stop(&mut self) {
        self.process.signal("TERM");
        assert_eq!(self.process.exit().await.code(), Some(0));
    }

    /// Waits until the diagnostic log holds this text.
    pub async fn wait_for_log(&self, part: &str) {
        wait_until(part, async || self.process.stderr().contains(part)).await;
    }
}

impl std::ops::Deref for Gate {
    type Target = Fixture;

    fn deref(&self) -> &Fixture {
        &self.fixture
    }
}

impl std::ops::DerefMut for Gate {
    fn deref_mut(&mut self) -> &mut Fixture {
        &mut self.fixture
    }
}

/// Whether the JSON object `line` has every member of the object `wanted`.
pub(super) fn has_members(line: &Value, wanted: &Value) -> bool {
    wanted.as_object().unwrap().iter().all(|(name, value)| line[name] == *value)
}

fn lines_with(log: &str, wanted: &Value) -> Vec<Value> {
    json_lines(log).into_iter().filter(|line| has_members(line, wanted)).collect()
}

pub fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).expect("a line is not JSON")).collect()
}
