//! `bailiff operator`: what is done to a store, or by a quorum, and with no token.

mod backup;
mod generate_root;

use std::process::ExitCode;
use std::sync::Arc;

use clap::{Args, Subcommand};

use super::{ConfigFile, Failure, say};
use crate::config::Config;
use crate::state::system_time;
use crate::{authority, reload};

#[derive(Subcommand)]
pub enum Operator {
    /// Make the first root token and the key shares. Works once per store
    #[command(
        after_help = "Example:\n  bailiff operator init --config bailiff.yaml --shares 5 --threshold 3 --json"
    )]
    Init(Init),
    /// Write a consistent copy of the embedded store, which may be in use
    #[command(after_help = "Example:\n  bailiff operator backup --config bailiff.yaml backup.db")]
    Backup(backup::Backup),
    /// Put a backup in the embedded store's place. Stop the server first
    #[command(after_help = "Example:\n  bailiff operator restore --config bailiff.yaml backup.db")]
    Restore(backup::Restore),
    /// Copy the embedded store into the empty PostgreSQL database that the config names
    #[command(after_help = "Example:\n  bailiff operator migrate --config bailiff.yaml")]
    Migrate(ConfigFile),
    /// Make a root or a recovery token from a quorum of key shares
    #[command(after_help = "Example:\n  bailiff operator generate-root begin\n  \
        bailiff operator generate-root share --nonce NONCE    # each holder of a share\n  \
        bailiff operator generate-root decode ENCODED_TOKEN   # whoever began")]
    GenerateRoot(generate_root::GenerateRoot),
}

#[derive(Args)]
pub struct Init {
    #[command(flatten)]
    file: ConfigFile,
    /// How many key shares to make
    #[arg(long, default_value_t = 5)]
    shares: usize,
    /// How many of them make a quorum [default: 3, or all if there are fewer]
    #[arg(long)]
    threshold: Option<usize>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) async fn run(command: Operator) -> Result<ExitCode, Failure> {
    match command {
        Operator::Init(arguments) => init(arguments).await,
        Operator::Backup(arguments) => backup::backup(&arguments),
        Operator::Restore(arguments) => backup::restore(&arguments),
        Operator::Migrate(file) => backup::migrate(&file).await,
        Operator::GenerateRoot(arguments) => generate_root::run(arguments).await,
    }?;
    Ok(ExitCode::SUCCESS)
}

async fn init(Init { file, shares, threshold, json }: Init) -> Result<(), Failure> {
    let threshold = threshold.unwrap_or(shares.min(3));
    let init_output =
        authority::initialize(&*config(&file)?, shares, threshold, system_time()).await?;
    if json {
        say(&serde_json::to_string(&init_output)?);
        return Ok(());
    }
    (1..)
        .zip(&init_output.key_shares)
        .for_each(|(number, share)| say(&format!("Key share {number}: {share}")));
    say(&format!("Root token:  {}", init_output.root_token));
    say("");
    say(&format!(
        "They are shown only now. Give each share to a different person: {threshold} of them together can"
    ));
    say(
        "make a new root token, or a recovery token. Revoke this root token once policies are in place.",
    );
    Ok(())
}

/// Only the config itself: a broken warrant file must not stand in the way of a restore.
fn config(file: &ConfigFile) -> Result<Arc<Config>, Failure> {
    reload::load_config(&file.config).map_err(Failure::of_files)
}
