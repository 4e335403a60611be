//! `bailiff agent` keeps a fresh token in a file.
//!
//! `login_token` does that with a login method, and `session` with a refresh token. For both, these
//! invariants hold:
//!
//! - The file is replaced atomically, so a reader never sees a part of a token.
//! - SIGTERM and Ctrl-C take effect only while the agent sleeps. So a signal never interrupts a
//!   request, or the first attempt to save what the request returned.

mod context;
mod login_token;
mod session;
mod timing;

use std::path::PathBuf;

use clap::{Args, Subcommand};
use context::{Context, Exit, Options};

use super::failure::Failure;
use super::login::Login;

#[derive(Args)]
pub struct Agent {
    #[command(subcommand)]
    method: Method,
    #[command(flatten)]
    options: Options,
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

pub(super) async fn run(Agent { method, options }: Agent) -> Result<(), Failure> {
    if let Method::Login(login) = &method {
        login.check_output_path(&options.out)?;
        // This prompts for a secret, if need be, while Ctrl-C can still end the prompt.
        login.request()?;
    }
    let mut context = Context::new(&options)?;
    let result = match &method {
        Method::Login(login) => login_token::run(&mut context, login).await,
        Method::Session { refresh_token_file } => {
            session::run(&mut context, refresh_token_file).await
        }
    };
    match result {
        Ok(()) | Err(Exit::Stopped) => Ok(()),
        Err(Exit::Failed(failure)) => Err(failure),
    }
}
