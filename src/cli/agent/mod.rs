//! `bailiff agent`: keeps a fresh token in a file.

mod login_token;
mod session;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::{Args, Subcommand};
use serde_json::json;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::Failure;
use super::client::{Backoff, Client};
use super::connection::Connection;
use super::login::Login;
use super::output::{complain, say, span, time_cell};
use crate::config::scalars::positive_duration;
use crate::state::system_time;

#[derive(Args)]
pub struct Agent {
    #[command(subcommand)]
    method: Method,
    /// The file to keep the token in. Only you can read it, and it is replaced in one step
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Write one token and exit
    #[arg(long)]
    once: bool,
    /// How often to ask whether a login's token has been revoked
    #[arg(long, value_name = "DURATION", default_value = "1m", value_parser = positive_duration)]
    check_every: Duration,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Subcommand)]
enum Method {
    #[command(flatten)]
    Login(Login),
    /// With a login session's refresh token
    #[command(
        after_help = "Example:\n  bailiff agent --out access.jwt session --refresh-token-file refresh.jwt"
    )]
    Session {
        /// Each refresh replaces it with its successor, so nothing else may use it
        #[arg(long, value_name = "FILE")]
        refresh_token_file: PathBuf,
    },
}

/// What both kinds of agent work with.
struct Keeper<'a> {
    agent: &'a Agent,
    client: Client,
    backoff: Backoff,
    /// Only heeded in a pause, so that a refresh is never left half done.
    stops: [Signal; 2],
}

enum End {
    Stopped,
    Failed(Failure),
}

impl From<Failure> for End {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

/// Counts on both clocks: one stands still while the machine sleeps, and the other can be set back.
#[derive(Clone, Copy)]
struct Timer(Instant, crate::policy::time::Time);

pub(super) async fn run(agent: Agent) -> Result<(), Failure> {
    if let Method::Login(login) = &agent.method {
        login.keep_clear_of(&agent.out)?;
        // Any prompt comes now, while Ctrl-C still ends it.
        login.request()?;
    }
    let mut keeper = Keeper {
        agent: &agent,
        client: agent.connection.anonymous()?,
        backoff: Backoff::default(),
        stops: [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?],
    };
    let ended = match &agent.method {
        Method::Login(login) => login_token::keep(&mut keeper, login).await,
        Method::Session { refresh_token_file } => {
            session::keep(&mut keeper, refresh_token_file).await
        }
    };
    match ended {
        Ok(()) | Err(End::Stopped) => Ok(()),
        Err(End::Failed(failure)) => Err(failure),
    }
}

impl Keeper<'_> {
    /// `ttl` is 0 for a token that never expires.
    fn succeeded(&mut self, event: &str, ttl: u64) {
        self.backoff = Backoff::default();
        self.agent.connection.show(
            &json!({"time": system_time(), "event": event, "ttl": ttl}),
            |line| {
                let lasts = if ttl == 0 { "ever".into() } else { span(ttl) };
                let (time, event) = (time_cell(&line["time"], "-"), event.replace('_', " "));
                say(&format!("{time}  {event}; the token is good for {lasts}"));
            },
        );
    }

    /// Pauses before another try, unless there is to be only one.
    async fn failed(&mut self, failure: Failure) -> Result<(), End> {
        if self.agent.once {
            return Err(failure.into());
        }
        self.back_off(&failure).await
    }

    async fn back_off(&mut self, Failure(causes): &Failure) -> Result<(), End> {
        let pause = self.backoff.pause();
        complain(&format!("warning: {}; trying again in {pause:.1?}", causes.join("; ")));
        self.pause(pause).await
    }

    async fn pause(&mut self, length: Duration) -> Result<(), End> {
        let (timer, [terminate, interrupt]) = (Timer::start(), &mut self.stops);
        loop {
            let left = length.saturating_sub(timer.elapsed());
            tokio::select! {
                biased;
                _ = terminate.recv() => return Err(End::Stopped),
                _ = interrupt.recv() => return Err(End::Stopped),
                () = tokio::time::sleep(left.min(Duration::from_secs(5))) => {}
            }
            if timer.elapsed() >= length {
                return Ok(());
            }
        }
    }
}

impl Timer {
    fn start() -> Self {
        Self(Instant::now(), system_time())
    }

    fn elapsed(self) -> Duration {
        self.0.elapsed().max(system_time().since(self.1))
    }
}

/// When to replace a token: at random from half to two thirds of its life, which spreads a fleet's
/// requests and leaves time to try again.
fn due_after(ttl: u64) -> Duration {
    let share = 0.5 + fastrand::f64() / 6.0;
    Duration::from_secs(ttl).mul_f64(share).max(Duration::from_millis(250))
}
