//! The command line: a file per subcommand.

mod agent;
mod client;
mod connection;
mod demo;
mod events;
mod explain;
mod gates;
mod init;
mod input;
mod key;
mod lease;
mod login;
mod operator;
mod output;
mod policy;
mod revoke;
mod secret_output;
pub mod serve;
mod token;
mod validate;
mod warrant;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};
use connection::Connection;
use output::{complain, say};

use crate::config::FileProblem;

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
    Warrant(Group<warrant::Command>),
    /// Revoke one token, of any kind
    #[command(after_help = "Examples:\n  bailiff revoke < leaked.jwt\n  \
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
    Token(Group<token::Command>),
    /// Look up, list, renew and revoke leases
    #[command(after_help = "Example:\n  bailiff lease revoke --prefix auth/userpass/")]
    Lease(Group<lease::Command>),
    /// List, read, write and delete ACL policies
    #[command(after_help = "Example:\n  bailiff policy write on-call on-call.hcl")]
    Policy(Group<policy::Command>),
    /// List and rotate the signing keys
    #[command(after_help = "Example:\n  bailiff key rotate")]
    Key(Group<key::Command>),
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

#[derive(Parser)]
enum ServeOnly {
    Serve(ConfigFile),
}

// Subcommands that call the authority.
#[derive(Args)]
struct Group<C: Subcommand> {
    #[command(subcommand)]
    command: C,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Args)]
struct ConfigFile {
    /// The config file
    #[arg(short, long, value_name = "FILE", default_value = "bailiff.yaml")]
    config: PathBuf,
}

/// Why a command could not do its work: a line for each cause.
struct Failure(Vec<String>);

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    crate::jwt::install_provider();
    // Describing every command would keep much of their code resident in a sidecar.
    let command = match ServeOnly::try_parse() {
        Ok(ServeOnly::Serve(file)) => Command::Serve(file),
        Err(_) => Cli::parse().command,
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let result = runtime.map_err(Failure::from).and_then(|runtime| {
        let result = runtime.block_on(async {
            match command {
                Command::Demo(arguments) => demo::run(arguments).await,
                Command::Init(arguments) => init::run(&arguments),
                Command::Serve(file) => serve::run(&file.config).await,
                Command::Validate(arguments) => validate::run(arguments).await,
                Command::Operator(command) => operator::run(command).await,
                Command::Explain(arguments) => explain::run(arguments).await,
                Command::Warrant(group) => done(warrant::run(group).await),
                Command::Revoke(arguments) => done(revoke::run(arguments).await),
                Command::Gates(connection) => done(gates::run(&connection).await),
                Command::Events(arguments) => done(events::run(arguments).await),
                Command::Token(group) => done(token::run(group).await),
                Command::Lease(group) => done(lease::run(group).await),
                Command::Policy(group) => done(policy::run(group).await),
                Command::Key(group) => done(key::run(group).await),
                Command::Agent(arguments) => done(agent::run(arguments).await),
                Command::Completions { shell } => Ok(completions(shell)),
            }
        });
        // A name look-up that hangs must not hold up the exit.
        runtime.shutdown_background();
        result
    });
    result.unwrap_or_else(|Failure(causes)| {
        causes.iter().for_each(|cause| complain(&format!("error: {cause}")));
        ExitCode::FAILURE
    })
}

fn done(result: Result<(), Failure>) -> Result<ExitCode, Failure> {
    result.map(|()| ExitCode::SUCCESS)
}

fn completions(shell: clap_complete::Shell) -> ExitCode {
    // Through a buffer, because the generator panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "bailiff", &mut script);
    let _ = std::io::stdout().write_all(&script);
    ExitCode::SUCCESS
}

impl Failure {
    fn new(cause: impl ToString) -> Self {
        Self(vec![cause.to_string()])
    }

    fn of_files(problems: Vec<FileProblem>) -> Self {
        Self(problems.iter().map(ToString::to_string).collect())
    }
}

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::new(error)
    }
}
