//! `bailiff operator` holds the commands that need no token. They work directly on the store, or
//! are authorized by a quorum of key shares.

mod backup;
mod generate_root;
mod ownership;

use clap::{Args, Subcommand};

use super::config_file::ConfigFile;
use super::failure::Failure;
use super::output::{eprint_line, print_line, print_warning};
use crate::authority;
use crate::state::system_time;
use crate::store::Store;

const DEFAULT_THRESHOLD: usize = 3;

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

pub(super) async fn run(command: Operator) -> Result<(), Failure> {
    match command {
        Operator::Init(arguments) => init(arguments).await,
        Operator::Backup(arguments) => backup::backup(&arguments),
        Operator::Restore(arguments) => backup::restore(&arguments),
        Operator::Migrate(file) => backup::migrate(&file).await,
        Operator::GenerateRoot(arguments) => generate_root::run(arguments).await,
    }
}

async fn init(Init { file, shares, threshold, json }: Init) -> Result<(), Failure> {
    let threshold = threshold.unwrap_or(shares.min(DEFAULT_THRESHOLD));
    let config = file.load_config_only()?;
    let state_dir = &config.startup.state_dir;
    let files_before = ownership::files_in(state_dir);
    let initialized = authority::initialize(&config, shares, threshold, system_time()).await;
    // A failed attempt may have made files too. A problem here is only a warning, because the
    // secrets of a successful attempt can't be shown a second time.
    for file in ownership::files_in(state_dir).iter().filter(|file| !files_before.contains(file)) {
        if *file == Store::file_in(state_dir) {
            let store = std::path::absolute(file).unwrap_or_else(|_| file.clone());
            eprint_line(&format!(
                "Made a new store, {}. The server must use this same `state_dir`.",
                store.display()
            ));
        }
        if let Err(failure) = ownership::give_to_owner_of(state_dir, file) {
            for cause in failure.causes() {
                print_warning(cause);
            }
        }
    }
    let secrets = initialized?;
    if json {
        print_line(&serde_json::to_string(&secrets)?);
        return Ok(());
    }
    for (number, share) in (1..).zip(&secrets.key_shares) {
        print_line(&format!("Key share {number}: {share}"));
    }
    print_line(&format!("Root token:  {}", secrets.root_token));
    print_line("");
    print_line(&format!(
        "They are shown only now. Give each share to a different person: {threshold} of them together can"
    ));
    print_line(
        "make a new root token, or a recovery token. Revoke this root token once policies are in place.",
    );
    Ok(())
}
