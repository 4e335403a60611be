//! The diagnostic log: one JSON line for each `tracing` event of Bailiff's own code.
//!
//! Events from libraries are never logged, at any level. At `trace`, an HTTP library writes out
//! headers and frames, and those hold tokens.

use std::io::{self, Write};

use tracing::{Level, Metadata};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::{Registry, reload};

use super::sink::{Priority, Sink};

/// Changes the level of the diagnostic log while the process runs.
pub struct LevelHandle(reload::Handle<Targets, Registry>);

/// Makes `writer` the destination of the process's diagnostics.
pub fn install<W>(writer: W, level: Level) -> io::Result<LevelHandle>
where
    W: for<'a> MakeWriter<'a> + Send + Sync + 'static,
{
    let (filter, handle) = reload::Layer::new(own_events(level));
    let format = tracing_subscriber::fmt::layer().json().flatten_event(true).with_target(false);
    let subscriber = Registry::default().with(filter).with(format.with_writer(writer));
    tracing::subscriber::set_global_default(subscriber).map_err(io::Error::other)?;
    Ok(LevelHandle(handle))
}

impl LevelHandle {
    pub fn set(&self, level: Level) {
        // This fails only if the subscriber is gone, and a global subscriber never is.
        let _ = self.0.reload(own_events(level));
    }
}

fn own_events(level: Level) -> Targets {
    Targets::new().with_target(env!("CARGO_CRATE_NAME"), level)
}

/// Queues lines for the log's thread, so that a slow reader of the log never holds up a request.
pub(super) struct QueueWriter(pub Sink);

pub(super) struct LineWriter<'a> {
    sink: &'a Sink,
    priority: Priority,
}

impl<'a> MakeWriter<'a> for QueueWriter {
    type Writer = LineWriter<'a>;

    fn make_writer(&'a self) -> LineWriter<'a> {
        LineWriter { sink: &self.0, priority: Priority::High }
    }

    /// Clients can cause any number of `debug` lines, and those must not crowd out a warning.
    fn make_writer_for(&'a self, event: &Metadata<'_>) -> LineWriter<'a> {
        let is_detail = matches!(*event.level(), Level::DEBUG | Level::TRACE);
        let priority = if is_detail { Priority::Low } else { Priority::High };
        LineWriter { sink: &self.0, priority }
    }
}

impl Write for LineWriter<'_> {
    /// The subscriber writes each line in one call.
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.sink.push(line, self.priority);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
