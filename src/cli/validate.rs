//! `bailiff validate` reads everything that `serve` would read at startup, and starts nothing.

use clap::Args;

use super::config_file::ConfigFile;
use super::failure::Failure;
use super::output::{count_of, print_line, print_warning};
use crate::authority::Authority;
use crate::config::Config;
use crate::policy::time::Time;
use crate::reload::Loaded;
use crate::state::{Snapshot, system_time};
use crate::store::{Location, Store};

const MAX_EXPIRY_WARNINGS: usize = 20;

#[derive(Args)]
pub struct Validate {
    #[command(flatten)]
    file: ConfigFile,
    /// Also fetch the keys of issuers that use `jwks_url` or discovery
    #[arg(long)]
    fetch_keys: bool,
    /// Print the authority's areas as a Mermaid diagram
    #[arg(long)]
    mermaid: bool,
}

pub(super) async fn run(Validate { file, fetch_keys, mermaid }: Validate) -> Result<(), Failure> {
    let now = system_time();
    let loaded = file.load(now)?;
    Store::inspect(Location::Embedded(loaded.config().startup.state_dir.clone())).await?;
    Authority::check_files(loaded.config())?;
    if mermaid {
        return print_area_diagram(loaded.config());
    }
    if fetch_keys {
        for fetched in loaded.fetch_keys().await {
            let skipped_keys = fetched?;
            for cause in skipped_keys {
                print_warning(format!("skipped {cause}"));
            }
        }
    }
    let snapshot = loaded.snapshot();
    print_warnings(&loaded, &snapshot, now);
    print_line(&format!("{} is valid: {}", file.config.display(), summary(&loaded, &snapshot)));
    Ok(())
}

fn print_area_diagram(config: &Config) -> Result<(), Failure> {
    let Some(authority) = &config.rules.authority else {
        return Err(Failure::new("the config has no `authority`"));
    };
    for line in authority.areas.mermaid() {
        print_line(&line);
    }
    Ok(())
}

fn print_warnings(loaded: &Loaded, snapshot: &Snapshot, now: Time) {
    for warning in &loaded.warnings {
        print_warning(warning);
    }
    let warrants = snapshot.warrants.in_files();
    let expired = warrants.iter().filter(|warrant| !warrant.in_force(now));
    for warrant in expired.take(MAX_EXPIRY_WARNINGS) {
        print_warning(format!("{warrant} has expired"));
    }
}

/// Returns a line like `1 issuer, 2 routes, 0 warrants, 0 revocations`.
fn summary(loaded: &Loaded, snapshot: &Snapshot) -> String {
    let revocations = snapshot.revocations.iter().map(|set| set.len()).sum();
    let counts = [
        count_of(loaded.config().issuers.len(), "issuer"),
        count_of(snapshot.rules.routes.len(), "route"),
        count_of(snapshot.warrants.from_files.len(), "warrant"),
        count_of(revocations, "revocation"),
    ];
    counts.join(", ")
}
