//! `bailiff token`.

mod create;
mod long_lived;

use std::path::PathBuf;

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::client::Client;
use super::connection::Connection;
use super::login::Login;
use super::output::{cell, lines, record, say, table};
use super::secret_output::SecretDraft;
use super::{Failure, Group, input};
use crate::jwt::has_jwt_shape;

#[derive(Subcommand)]
pub enum Command {
    /// Log in, and print the token or save it
    #[command(after_help = "Example:\n  bailiff token login userpass alice --out ~/.bailiff-token")]
    Login {
        #[command(subcommand)]
        method: Login,
        /// Save the token here, readable only by you, and don't print it
        #[arg(long, global = true, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Create a token, as a child of yours
    #[command(
        after_help = "Example:\n  bailiff token create --policy gate --period 24h --orphan --out gate.token"
    )]
    Create(create::Create),
    /// Show a token's policies and lifetime; by default, your own
    #[command(
        after_help = "Examples:\n  bailiff token lookup\n  bailiff token lookup - < found.token"
    )]
    Lookup(Which),
    /// Extend a token; by default, your own
    #[command(after_help = "Example:\n  bailiff token renew --accessor ACCESSOR --increment 1h")]
    Renew {
        #[command(flatten)]
        which: Which,
        /// How long it should last from now; the authority may grant less
        #[arg(long, value_name = "DURATION", value_parser = input::seconds)]
        increment: Option<u64>,
    },
    /// Revoke a token, its descendants and their leases
    #[command(after_help = "Examples:\n  bailiff token revoke - < leaked.token\n  \
        bailiff token revoke --accessor ACCESSOR")]
    Revoke {
        #[command(flatten)]
        which: Which,
        /// Your own
        #[arg(long = "self", conflicts_with_all = ["token", "accessor"])]
        #[arg(required_unless_present_any = ["token", "accessor"])]
        own: bool,
        /// Spare its children, which become orphans
        #[arg(long, conflicts_with_all = ["own", "accessor"])]
        orphan: bool,
    },
    /// Show what a token may do at some paths; by default, your own
    #[command(after_help = "Example:\n  bailiff token capabilities warrants/any keys/rotate")]
    Capabilities {
        /// As policies name them: a route less `/v1/`
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<String>,
        /// Another token; `-` reads it from standard input
        #[arg(long)]
        token: Option<String>,
        /// Another token, by its accessor
        #[arg(long, conflicts_with = "token")]
        accessor: Option<String>,
    },
    /// List every service token's accessor
    #[command(after_help = "Example:\n  bailiff token accessors")]
    Accessors,
    /// List who holds tokens that never expire, or that outlast `login.token_lifetime`
    #[command(after_help = "Example:\n  bailiff token long-lived --fix")]
    LongLived {
        /// Cut them to that lifetime, counted from now. Root tokens are spared
        #[arg(long)]
        fix: bool,
    },
}

#[derive(Args)]
pub struct Which {
    /// The token; `-` reads it from standard input
    token: Option<String>,
    /// The token's accessor
    #[arg(long, conflicts_with = "token")]
    accessor: Option<String>,
}

impl Which {
    /// How the route's name ends, and the body that goes with it.
    fn request(&self) -> Result<(&'static str, Value), Failure> {
        Ok(match (&self.token, &self.accessor) {
            (Some(token), _) => ("", json!({"token": input::token_argument(token)?})),
            (_, Some(accessor)) => ("-accessor", json!({"accessor": accessor})),
            _ => ("-self", json!({})),
        })
    }
}

pub(super) async fn run(Group { command, connection }: Group<Command>) -> Result<(), Failure> {
    match command {
        Command::Login { method, out } => {
            out.iter().try_for_each(|out| method.keep_clear_of(out))?;
            mint(&connection, &connection.anonymous()?, method.request()?, out).await?;
        }
        Command::Create(create) => {
            mint(&connection, &connection.client()?, create.request(), create.out).await?;
        }
        Command::Lookup(which) => {
            let (client, (ending, body)) = (connection.client()?, which.request()?);
            let path = format!("v1/auth/token/lookup{ending}");
            let call =
                if ending == "-self" { client.get(&path) } else { client.post(&path, &body) };
            let found = without(call.send().await?["data"].take(), &["id"]);
            connection.show(&found, |found| {
                record(&without(found.clone(), &["creation_time", "last_renewal_time"]));
            });
        }
        Command::Renew { which, increment } => {
            let (client, (ending, mut body)) = (connection.client()?, which.request()?);
            body["increment"] = increment.into();
            let mut renewed =
                client.post(&format!("v1/auth/token/renew{ending}"), &body).send().await?;
            connection.show(&without(renewed["auth"].take(), &["client_token"]), show_auth);
        }
        Command::Revoke { which, orphan, .. } => {
            revoke(&connection.client()?, &which, orphan).await?;
            connection.show(&json!({"revoked": true}), |_| say("Revoked."));
        }
        Command::Capabilities { paths, token, accessor } => {
            let (client, (ending, mut body)) =
                (connection.client()?, Which { token, accessor }.request()?);
            let paths = Vec::from_iter(
                paths
                    .iter()
                    .map(|path| path.strip_prefix("/v1/").unwrap_or(path.trim_start_matches('/'))),
            );
            body["paths"] = json!(paths);
            let found = client.post(&format!("v1/sys/capabilities{ending}"), &body).send().await?;
            let found: Value =
                paths.iter().map(|&path| (path, found["data"][path].clone())).collect();
            connection.show(&found, |found| {
                table(
                    ["PATH", "CAPABILITIES"],
                    paths.iter().map(|&path| [path.into(), cell(&found[path])]),
                );
            });
        }
        Command::Accessors => {
            connection.show(&connection.client()?.list("v1/auth/token/accessors").await?, lines);
        }
        Command::LongLived { fix } => long_lived::run(&connection, fix).await?,
    }
    Ok(())
}

async fn mint(
    connection: &Connection,
    client: &Client,
    (path, body): (String, Value),
    out: Option<PathBuf>,
) -> Result<(), Failure> {
    let draft = out.as_deref().map(SecretDraft::open).transpose()?;
    let mut auth = client.post(&path, &body).send().await?["auth"].take();
    let token =
        auth["client_token"].as_str().ok_or_else(|| Failure::new("the answer holds no token"))?;
    if let Some(draft) = draft {
        draft.save(token)?;
        auth = without(auth, &["client_token"]);
    }
    connection.show(&auth, show_auth);
    Ok(())
}

/// The API takes a token that it doesn't know for one that has ended, and that must not read as
/// success: neither for a JWT, which has a route of its own, nor for a slip of the hand.
async fn revoke(client: &Client, which: &Which, orphan: bool) -> Result<(), Failure> {
    let (ending, body) = which.request()?;
    if body["token"].as_str().is_some_and(has_jwt_shape) {
        return Ok(client.post("v1/revocations", &body).send().await.map(drop)?);
    }
    if ending != "-self" {
        let found = client.post(&format!("v1/auth/token/lookup{ending}"), &body).send().await;
        if found.is_err_and(|error| error.says("bad token") || error.says("invalid accessor")) {
            return Err(Failure::new("there is no such token: it has ended, or is mistyped"));
        }
    }
    let path = format!("v1/auth/token/revoke{}", if orphan { "-orphan" } else { ending });
    Ok(client.post(&path, &body).send().await.map(drop)?)
}

fn show_auth(auth: &Value) {
    record(&without(auth.clone(), &["token_policies"]));
}

fn without(mut object: Value, names: &[&str]) -> Value {
    if let Some(members) = object.as_object_mut() {
        members.retain(|name, _| !names.contains(&name.as_str()));
    }
    object
}
