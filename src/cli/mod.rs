//! The command line. This file lists the commands and dispatches to them.
//!
//! Each command has a file or folder with its own name. The commands share these modules:
//!
//! - `config_file` and `connection` hold the flags that say what a command works on: local files,
//!   or a running authority.
//! - `client` sends requests to the authority.
//! - `input`, `secret_input`, `parsers` and `login` read what the user gives.
//! - `output`, `secret_output`, `propagation`, `revoked`, `zero` and `failure` write what the user
//!   gets.
//!
//! clap prints the doc comments of commands, flags and `Args` structs as help. A comment on one of
//! those that is meant only for maintainers starts with `//`.

mod agent;
mod client;
mod config_file;
mod connection;
mod demo;
mod events;
mod explain;
mod failure;
mod gates;
mod init;
mod input;
mod key;
mod lease;
mod login;
mod operator;
mod output;
mod parsers;
mod policy;
mod propagation;
mod revoke;
mod revoked;
mod secret_input;
mod secret_output;
pub mod serve;
mod token;
mod user;
mod validate;
mod warrant;
mod zero;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use config_file::ConfigFile;
use connection::{Connection, WithConnection};
use failure::Failure;
use output::eprint_line;

use crate::{config, telemetry};

/// An auth sidecar that can take a token back.
#[derive(Parser)]
#[command(name = "bailiff", version, after_help = "Example:\n  bailiff demo")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a sample service, a gate and an authority, and watch tokens being stopped
    #[command(after_help = "Example:\n  bailiff demo")]
    Demo(demo::Demo),
    /// Write a starter config and warrant file
    #[command(
        after_help = "Example:\n  bailiff init --issuer https://login.example --audience orders"
    )]
    Init(init::Init),
    /// Run the gate. SIGHUP reloads every file; SIGTERM drains
    #[command(after_help = "Example:\n  bailiff serve --config bailiff.yaml > audit.log")]
    Serve(ConfigFile),
    /// Check a config and every file that it names
    #[command(after_help = "Example:\n  bailiff validate --config bailiff.yaml")]
    Validate(validate::Validate),
    /// Show what each check makes of a token and a request. Changes nothing
    #[command(
        after_help = "Example:\n  echo \"$TOKEN\" | bailiff explain --token - --method POST --path /orders"
    )]
    Explain(explain::Explain),
    /// Issue, list and lift warrants
    #[command(after_help = "Example:\n  bailiff warrant add stolen-laptop --subject alice --wait")]
    Warrant(WithConnection<warrant::Command>),
    /// Lock, unlock or log out a user
    #[command(after_help = "Example:\n  bailiff user lock alice --reason \"stolen laptop\" --wait")]
    User(WithConnection<user::Command>),
    /// Revoke one token of any kind, and what was made from it
    #[command(after_help = "Examples:\n  bailiff revoke < leaked.jwt\n  \
        bailiff revoke --accessor ACCESSOR --with-logins\n  \
        bailiff revoke --issuer https://login.example --token-id 4f1c --expires 12h")]
    Revoke(revoke::Revoke),
    /// List the gates, and how far behind the authority each is
    #[command(after_help = "Example:\n  bailiff gates")]
    Gates(Connection),
    /// Read or follow the security log
    #[command(after_help = "Examples:\n  bailiff events --subject alice --since 2h\n  \
        bailiff events --follow --event interception --json")]
    Events(events::Events),
    /// Log in; create, look up, renew and revoke tokens
    #[command(after_help = "Example:\n  bailiff token create --policy gate --period 24h")]
    Token(WithConnection<token::Command>),
    /// Look up, list, renew and revoke leases
    #[command(after_help = "Example:\n  bailiff lease revoke --prefix auth/userpass/")]
    Lease(WithConnection<lease::Command>),
    /// List, read, write and delete ACL policies
    #[command(after_help = "Example:\n  bailiff policy write on-call on-call.hcl")]
    Policy(WithConnection<policy::Command>),
    /// List and rotate the signing keys
    #[command(after_help = "Example:\n  bailiff key rotate")]
    Key(WithConnection<key::Command>),
    /// Keep a fresh token in a file
    #[command(after_help = "Example:\n  \
        bailiff agent --out app.token approle --role-id orders --secret-id-file secret-id")]
    Agent(agent::Agent),
    /// Initialize, back up, restore or move the authority's store; make a root token by quorum
    #[command(subcommand, after_help = "Example:\n  bailiff operator init --config bailiff.yaml")]
    Operator(operator::Operator),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(bailiff completions bash)")]
    Completions { shell: clap_complete::Shell },
}

// A parser that knows only `serve`. Building the full parser runs code of every command, and much
// of that code would then stay resident in a sidecar's memory.
#[derive(Parser)]
enum ServeOnly {
    Serve(ConfigFile),
}

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    crate::jwt::install_provider();
    let command = match ServeOnly::try_parse() {
        Ok(ServeOnly::Serve(file)) => Command::Serve(file),
        Err(_) => Cli::parse().command,
    };
    match run_to_completion(command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            for cause in failure.causes() {
                eprint_line(&format!("error: {cause}"));
            }
            ExitCode::FAILURE
        }
    }
}

fn run_to_completion(command: Command) -> Result<(), Failure> {
    let log_level = config::log::level_override(&|name| std::env::var(name).ok())
        .map_err(|problem| Failure::new(problem.cause))?;
    // `serve` and `demo` always log, through a queue that they set up themselves.
    if let Some(level) = log_level
        && !matches!(command, Command::Serve(_) | Command::Demo(_))
    {
        telemetry::log::install(std::io::stderr, level)?;
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(dispatch(command));
    // A DNS lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}

async fn dispatch(command: Command) -> Result<(), Failure> {
    match command {
        Command::Demo(arguments) => demo::run(arguments).await,
        Command::Init(arguments) => init::run(&arguments),
        Command::Serve(file) => serve::run(&file).await,
        Command::Validate(arguments) => validate::run(arguments).await,
        Command::Explain(arguments) => explain::run(arguments).await,
        Command::Warrant(arguments) => warrant::run(arguments.command, &arguments.connection).await,
        Command::User(arguments) => user::run(arguments.command, &arguments.connection).await,
        Command::Revoke(arguments) => revoke::run(arguments).await,
        Command::Gates(connection) => gates::run(&connection).await,
        Command::Events(arguments) => events::run(arguments).await,
        Command::Token(arguments) => token::run(arguments.command, &arguments.connection).await,
        Command::Lease(arguments) => lease::run(arguments.command, &arguments.connection).await,
        Command::Policy(arguments) => policy::run(arguments.command, &arguments.connection).await,
        Command::Key(arguments) => key::run(arguments.command, &arguments.connection).await,
        Command::Agent(arguments) => agent::run(arguments).await,
        Command::Operator(command) => operator::run(command).await,
        Command::Completions { shell } => {
            print_completions(shell);
            Ok(())
        }
    }
}

fn print_completions(shell: clap_complete::Shell) {
    // The generator panics if it writes to a closed pipe, so it writes to a buffer.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "bailiff", &mut script);
    let _ = std::io::stdout().write_all(&script);
}
