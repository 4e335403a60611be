//! `bailiff validate`.

use std::process::ExitCode;

use clap::Args;

use super::{ConfigFile, Failure, complain, say};
use crate::authority::Authority;
use crate::reload;
use crate::state::system_time;
use crate::store::{Location, Store};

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

pub(super) async fn run(
    Validate { file, fetch_keys, mermaid }: Validate,
) -> Result<ExitCode, Failure> {
    let config = &file.config;
    let now = system_time();
    let loaded = reload::load(config, now).map_err(Failure::of_files)?;
    Store::inspect(Location::Embedded(loaded.config().startup.state_dir.clone())).await?;
    Authority::check_files(loaded.config())?;
    if mermaid {
        let areas = loaded.config().rules.authority.as_ref().map(|rules| rules.areas.mermaid());
        areas
            .ok_or_else(|| Failure::new("the config has no `authority`"))?
            .iter()
            .for_each(|line| say(line));
        return Ok(ExitCode::SUCCESS);
    }
    if fetch_keys {
        for skipped in loaded.fetch_keys().await {
            skipped?.iter().for_each(|cause| complain(&format!("warning: skipped {cause}")));
        }
    }
    let snapshot = loaded.snapshot();
    let warrants = snapshot.warrants.in_files();
    loaded.warnings.iter().for_each(|warning| complain(&format!("warning: {warning}")));
    for lapsed in warrants.iter().filter(|warrant| !warrant.in_force(now)).take(20) {
        complain(&format!("warning: {lapsed} has expired"));
    }
    let counts = [
        (loaded.config().issuers.len(), "issuer"),
        (snapshot.rules.routes.len(), "route"),
        (warrants.len(), "warrant"),
        (snapshot.revocations.iter().map(|set| set.len()).sum(), "revocation"),
    ];
    let counts =
        counts.map(|(count, noun)| format!("{count} {noun}{}", if count == 1 { "" } else { "s" }));
    say(&format!("{} is valid: {}", config.display(), counts.join(", ")));
    Ok(ExitCode::SUCCESS)
}
