//! `bailiff init` writes the files in `starter/` into a folder. It never overwrites a file.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::Args;

use super::failure::Failure;
use super::output::print_line;
use crate::config::Config;

#[derive(Args)]
pub struct Init {
    /// The folder to write into
    #[arg(default_value = ".")]
    folder: PathBuf,
    /// The `iss` of your identity provider's tokens
    #[arg(long, value_name = "URL", default_value = "https://login.example")]
    issuer: String,
    /// The `aud` of tokens that are meant for this service
    #[arg(long, default_value = "my-service")]
    audience: String,
    /// The service to protect
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:3000")]
    upstream: String,
}

pub(super) fn run(Init { folder, issuer, audience, upstream }: &Init) -> Result<(), Failure> {
    let config = include_str!("starter/bailiff.yaml")
        .replace("ISSUER", &yaml_string(issuer))
        .replace("AUDIENCE", &yaml_string(audience))
        .replace("UPSTREAM", &yaml_string(upstream));
    // A mistake in a flag is reported before anything is written.
    Config::parse(&config, folder, &|name| std::env::var(name).ok())
        .map_err(|problem| Failure::new(problem.cause))?;

    let config_path = folder.join("bailiff.yaml");
    let files = [
        (config_path.clone(), config.as_str()),
        (folder.join("warrants.yaml"), include_str!("starter/warrants.yaml")),
        (folder.join("revoked.txt"), include_str!("starter/revoked.txt")),
    ];
    for (path, _) in &files {
        if path.symlink_metadata().is_ok() {
            let path = path.display();
            return Err(Failure::new(format!("{path} exists already, so nothing was written")));
        }
    }
    for (path, text) in &files {
        create_file(folder, path, text)
            .map_err(|error| Failure::new(format!("cannot write {}: {error}", path.display())))?;
        print_line(&format!("wrote {}", path.display()));
    }
    print_line(&format!(
        "Check the issuer, audience and upstream, then run: bailiff serve --config {}",
        config_path.display()
    ));
    Ok(())
}

/// Quotes a value as JSON does, which is also valid YAML.
fn yaml_string(value: &str) -> String {
    serde_json::Value::from(value).to_string()
}

fn create_file(folder: &Path, path: &Path, text: &str) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    File::create_new(path)?.write_all(text.as_bytes())
}
