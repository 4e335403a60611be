//! The Unix signals that a server handles.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::reload::ReloadTrigger;

/// The kernel sends this signal when a write exceeds the limit on a file's size.
const SIGXFSZ: i32 = 25;

pub(super) struct Signals {
    hangup: Signal,
    terminate: Signal,
    interrupt: Signal,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum StopSignal {
    /// SIGTERM, which an orchestrator sends.
    Terminate,
    /// SIGINT, which Ctrl-C sends.
    Interrupt,
}

impl Signals {
    pub fn install() -> io::Result<Self> {
        // With a handler for SIGXFSZ, the write fails instead of killing the process. tokio keeps a
        // handler installed after its stream is dropped.
        let _file_too_large = signal(SignalKind::from_raw(SIGXFSZ))?;
        Ok(Self {
            hangup: signal(SignalKind::hangup())?,
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    /// Waits for a signal to stop. Until then, each SIGHUP triggers a reload.
    pub async fn wait_for_stop(&mut self, reload: &ReloadTrigger) -> StopSignal {
        loop {
            tokio::select! {
                _ = self.hangup.recv() => reload.reload_everything(),
                _ = self.terminate.recv() => return StopSignal::Terminate,
                _ = self.interrupt.recv() => return StopSignal::Interrupt,
            }
        }
    }
}
