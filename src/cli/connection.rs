//! The flags and variables that say which authority to call, and as whom.

use std::path::PathBuf;

use clap::Args;
use serde_json::Value;
use url::Url;

use super::client::Client;
use crate::cli::output::{json_line, say};
use crate::cli::{Failure, input};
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
    token_file: Option<input::SecretFile>,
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

impl Connection {
    pub fn client(&self) -> Result<Client, Failure> {
        let token = match (&self.token_file, variable("TOKEN"), variable("TOKEN_FILE")) {
            (Some(file), ..) => file.token()?,
            (_, Some(token), _) => token,
            (.., Some(path)) => input::token(path.as_ref())?,
            _ => {
                return Err(Failure::new(
                    "there is no token; set BAILIFF_TOKEN or BAILIFF_TOKEN_FILE, or see `bailiff token login --help`",
                ));
            }
        };
        self.anonymous()?.with_token(&token)
    }

    pub fn anonymous(&self) -> Result<Client, Failure> {
        let address = self.addr.clone().or(variable("ADDR")).unwrap_or(DEFAULT_ADDRESS.into());
        let allow_http = self.allow_http
            || variable("ALLOW_HTTP").is_some_and(|text| scalars::boolean(&text) == Ok(true));
        let cacert = self.cacert.clone().or(variable("CACERT").map(PathBuf::from));
        Client::new(base(&address, allow_http).map_err(Failure::new)?, cacert.as_deref())
    }

    /// Prints `value` as JSON if that was asked for, and otherwise with `for_people`.
    pub fn show(&self, value: &Value, for_people: impl FnOnce(&Value)) {
        if self.json { say(&json_line(value)) } else { for_people(value) }
    }
}

/// An empty one counts as unset.
fn variable(name: &str) -> Option<String> {
    std::env::var(format!("BAILIFF_{name}")).ok().filter(|value| !value.trim().is_empty())
}

fn base(address: &str, allow_http: bool) -> Result<Url, &'static str> {
    let url =
        Url::parse(address.trim()).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
    match url {
        None => Err("the authority's address must be a URL, like https://auth.example:8200"),
        Some(url) if !url.username().is_empty() || url.password().is_some() => {
            Err("the authority's address holds a user name or password; use BAILIFF_TOKEN")
        }
        Some(url) if url.scheme() == "http" && !allow_http && !is_loopback(&url) => {
            Err("plain HTTP would show tokens to the network; use https://, or add --allow-http")
        }
        Some(url) => Ok(url),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_http_is_for_loopback_unless_allowed() {
        for address in [DEFAULT_ADDRESS, "http://localhost:1", "http://[::1]", "https://a.example"]
        {
            assert!(base(address, false).is_ok(), "{address}");
        }
        for address in ["http://a.example", "http://192.0.2.1", "http://localhost.a.example"] {
            assert!(base(address, false).unwrap_err().contains("--allow-http"), "{address}");
            assert!(base(address, true).is_ok(), "{address}");
        }
        for address in ["a.example:8200", "127.0.0.1:8200", "https://me:secret@a.example"] {
            assert!(base(address, true).is_err(), "{address}");
        }
    }
}
