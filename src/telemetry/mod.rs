//! Provides metrics, the audit log and the diagnostic log. A slow reader of any of them never holds
//! up a request.

pub mod audit;
pub mod log;
mod metrics;
mod sink;
mod trace_id;
mod traffic;

use std::io::Write;
use std::time::Duration;

pub use audit::Audit;
pub use metrics::Metrics;
use sink::Sink;
pub use trace_id::TraceId;
pub use traffic::{Outcome, Traffic};

pub struct Telemetry {
    pub metrics: Metrics,
    pub audit: Audit,
    log: Sink,
    level: log::LevelHandle,
}

impl Telemetry {
    /// Starts a thread for each log, and makes `log` the destination of the process's diagnostics.
    pub fn start(
        audit: impl Write + Send + 'static,
        log: impl Write + Send + 'static,
        level: tracing::Level,
    ) -> std::io::Result<Self> {
        let metrics = Metrics::new().map_err(std::io::Error::other)?;
        let dropped = |log| metrics.lines_dropped.with_label_values(&[log]);
        let audit = Audit::new(Sink::start("audit", audit, dropped("audit"))?);
        let log = Sink::start("log", log, dropped("diagnostic"))?;
        let level = log::install(log::QueueWriter(log.clone()), level)?;
        Ok(Self { metrics, audit, log, level })
    }

    pub fn set_log_level(&self, level: tracing::Level) {
        self.level.set(level);
    }

    /// Gives both logs a moment to empty before the process ends.
    pub fn flush(&self) {
        const TIMEOUT: Duration = Duration::from_secs(1);
        self.audit.flush(TIMEOUT);
        self.log.flush(TIMEOUT);
    }
}
