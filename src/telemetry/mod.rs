//! Metrics, the audit log and the diagnostic log. None of them can hold up a request.

pub mod audit;
mod metrics;
mod sink;
mod traffic;

use std::io::Write;
use std::time::Duration;

pub use audit::Audit;
pub use metrics::Metrics;
use sink::{Priority, Sink};
pub use traffic::{Outcome, Traffic};

pub struct Telemetry {
    pub metrics: Metrics,
    pub audit: Audit,
    log: Sink,
}

impl Telemetry {
    /// Also makes `log` the destination of the process's diagnostics.
    pub fn start(
        audit: impl Write + Send + 'static,
        log: impl Write + Send + 'static,
        level: tracing::Level,
    ) -> std::io::Result<Self> {
        let metrics = Metrics::new().map_err(std::io::Error::other)?;
        let dropped = |log| metrics.lines_dropped.with_label_values(&[log]);
        let audit = Audit::new(Sink::start("audit", audit, dropped("audit"))?);
        let log = Sink::start("log", log, dropped("diagnostic"))?;
        let writer = log.clone();
        let subscriber = (tracing_subscriber::fmt().json().flatten_event(true).with_target(false))
            .with_max_level(level)
            .with_writer(move || LogWriter(writer.clone()))
            .finish();
        tracing::subscriber::set_global_default(subscriber).map_err(std::io::Error::other)?;
        Ok(Self { metrics, audit, log })
    }

    /// Gives both logs a moment to empty before the process ends.
    pub fn flush(&self) {
        const TIMEOUT: Duration = Duration::from_secs(1);
        self.audit.flush(TIMEOUT);
        self.log.flush(TIMEOUT);
    }
}

/// The subscriber writes each line in one call.
struct LogWriter(Sink);

impl Write for LogWriter {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        self.0.push(line, Priority::High);
        Ok(line.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
