//! What both kinds of agent share: the flags, the client, and how they report, retry and sleep.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use serde_json::json;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::timing::Stopwatch;
use crate::cli::client::{Backoff, Client};
use crate::cli::connection::Connection;
use crate::cli::failure::Failure;
use crate::cli::output::{format_duration, print_line, print_warning, whole_seconds};
use crate::config::scalars::positive_duration;
use crate::state::system_time;

/// A sleep reads the clocks this often, so that it ends soon after a suspended machine wakes.
const CLOCK_CHECK_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Args)]
pub(super) struct Options {
    /// The file to keep the token in. Only you can read it, and it is replaced in one step
    #[arg(long, value_name = "FILE")]
    pub out: PathBuf,
    /// Write one token and exit
    #[arg(long)]
    pub once: bool,
    /// How often to ask whether a login's token has been revoked
    #[arg(long, value_name = "DURATION", default_value = "1m", value_parser = positive_duration)]
    pub check_every: Duration,
    #[command(flatten)]
    connection: Connection,
}

pub(super) struct Context<'a> {
    pub options: &'a Options,
    /// This client sends no token.
    pub client: Client,
    backoff: Backoff,
    terminate: Signal,
    interrupt: Signal,
}

/// Why the agent's loop ends early.
pub(super) enum Exit {
    /// SIGTERM or Ctrl-C arrived, which is not an error.
    Stopped,
    Failed(Failure),
}

impl From<Failure> for Exit {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl<'a> Context<'a> {
    /// From here on, SIGTERM and Ctrl-C end the process only during [`Self::sleep`].
    pub fn new(options: &'a Options) -> Result<Self, Failure> {
        Ok(Self {
            options,
            client: options.connection.anonymous_client()?,
            backoff: Backoff::default(),
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    /// Prints that the token is fresh, and resets the backoff. A `ttl` of 0 seconds means that the
    /// token never expires.
    pub fn report_success(&mut self, event: &str, ttl: u64) {
        self.backoff = Backoff::default();
        let now = system_time();
        self.options.connection.print(&json!({"time": now, "event": event, "ttl": ttl}), || {
            let time = whole_seconds(&now.to_string());
            let event = event.replace('_', " ");
            let lifetime = if ttl == 0 { "ever".into() } else { format_duration(ttl) };
            print_line(&format!("{time}  {event}; the token is good for {lifetime}"));
        });
    }

    /// Returns when it is time to retry. With `--once` there is no retry, and the agent fails.
    pub async fn retry_after(&mut self, failure: Failure) -> Result<(), Exit> {
        if self.options.once {
            return Err(failure.into());
        }
        self.back_off(&failure).await
    }

    /// Prints the failure as a warning, and returns when it is time to retry, even with `--once`.
    pub async fn back_off(&mut self, failure: &Failure) -> Result<(), Exit> {
        let delay = self.backoff.next_delay();
        print_warning(format!("{}; trying again in {delay:.1?}", failure.causes().join("; ")));
        // The failure may quote the authority's message, so it stays out of the log.
        tracing::debug!(?delay, "the agent will retry");
        self.sleep(delay).await
    }

    pub async fn sleep(&mut self, duration: Duration) -> Result<(), Exit> {
        let stopwatch = Stopwatch::start();
        loop {
            let remaining = duration.saturating_sub(stopwatch.elapsed());
            tokio::select! {
                biased;
                _ = self.terminate.recv() => return Err(Exit::Stopped),
                _ = self.interrupt.recv() => return Err(Exit::Stopped),
                () = tokio::time::sleep(remaining.min(CLOCK_CHECK_INTERVAL)) => {}
            }
            if stopwatch.elapsed() >= duration {
                return Ok(());
            }
        }
    }
}
