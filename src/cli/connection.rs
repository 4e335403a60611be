//! The flags and environment variables that say which authority to call, and with which token.

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use serde_json::Value;
use url::Url;

use super::client::Client;
use super::failure::Failure;
use super::output::print_json;
use super::secret_input::{self, SecretFile};
use crate::config::{is_loopback, scalars};

const DEFAULT_ADDRESS: &str = "http://127.0.0.1:8200";

#[derive(Args)]
#[command(next_help_heading = "Connection and output")]
pub struct Connection {
    /// The authority [env: BAILIFF_ADDR] [default: http://127.0.0.1:8200]
    #[arg(long, global = true, value_name = "URL")]
    addr: Option<String>,
    /// A file with the token to call it with [env: BAILIFF_TOKEN, or BAILIFF_TOKEN_FILE]
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<SecretFile>,
    /// Trust these PEM certificates, and not the system's [env: BAILIFF_CACERT]
    #[arg(long, global = true, value_name = "FILE")]
    cacert: Option<PathBuf>,
    /// Allow plain HTTP beyond loopback [env: BAILIFF_ALLOW_HTTP]
    #[arg(long, global = true)]
    allow_http: bool,
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
}

// A command whose subcommands all call the authority.
#[derive(Args)]
pub struct WithConnection<C: Subcommand> {
    #[command(subcommand)]
    pub command: C,
    #[command(flatten)]
    pub connection: Connection,
}

impl Connection {
    /// Returns a client that sends the user's token.
    pub fn client(&self) -> Result<Client, Failure> {
        let token = self.token()?;
        self.anonymous_client()?.with_token(&token)
    }

    /// Returns a client that sends no token.
    pub fn anonymous_client(&self) -> Result<Client, Failure> {
        let address = self.addr.clone().or_else(|| variable("BAILIFF_ADDR"));
        let address = address.as_deref().unwrap_or(DEFAULT_ADDRESS);
        let allow_http = self.allow_http
            || variable("BAILIFF_ALLOW_HTTP")
                .is_some_and(|text| scalars::boolean(&text) == Ok(true));
        let base = base_url(address, allow_http).map_err(Failure::new)?;
        let cacert = self.cacert.clone().or_else(|| variable("BAILIFF_CACERT").map(PathBuf::from));
        Client::new(base, cacert.as_deref())
    }

    /// Prints a command's result: `json` with `--json`, and otherwise what `print_text` prints.
    pub fn print(&self, json: &Value, print_text: impl FnOnce()) {
        if self.json { print_json(json) } else { print_text() }
    }

    fn token(&self) -> Result<String, Failure> {
        if let Some(file) = &self.token_file {
            file.read_token()
        } else if let Some(token) = variable("BAILIFF_TOKEN") {
            Ok(token)
        } else if let Some(path) = variable("BAILIFF_TOKEN_FILE") {
            secret_input::read_token(Path::new(&path))
        } else {
            Err(Failure::new(
                "there is no token; set BAILIFF_TOKEN or BAILIFF_TOKEN_FILE, or see `bailiff token login --help`",
            ))
        }
    }
}

/// Reads an environment variable. An empty variable counts as unset.
fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.trim().is_empty())
}

/// No error repeats the address, because the address may hold a password.
fn base_url(address: &str, allow_http: bool) -> Result<Url, &'static str> {
    let url = match Url::parse(address.trim()) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => url,
        _ => return Err("the authority's address must be a URL, like https://auth.example:8200"),
    };
    if !url.username().is_empty() || url.password().is_some() {
        return Err("the authority's address holds a user name or password; use BAILIFF_TOKEN");
    }
    if url.scheme() == "http" && !allow_http && !is_loopback(&url) {
        return Err(
            "plain HTTP would show tokens to the network; use https://, or add --allow-http",
        );
    }
    Ok(url)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_http_is_for_loopback_unless_allowed() {
        for address in [DEFAULT_ADDRESS, "http://localhost:1", "http://[::1]", "https://a.example"]
        {
            assert!(base_url(address, false).is_ok(), "{address}");
        }
        for address in ["http://a.example", "http://192.0.2.1", "http://localhost.a.example"] {
            assert!(base_url(address, false).unwrap_err().contains("--allow-http"), "{address}");
            assert!(base_url(address, true).is_ok(), "{address}");
        }
        for address in ["a.example:8200", "127.0.0.1:8200", "https://me:secret@a.example"] {
            assert!(base_url(address, true).is_err(), "{address}");
        }
    }
}
