//! `bailiff policy` manages the authority's ACL policies.

use std::path::{Path, PathBuf};

use clap::Subcommand;
use serde_json::json;

use super::client::{Client, Route, Verbatim};
use super::connection::Connection;
use super::failure::Failure;
use super::output::{print_line, print_lines};
use super::{input, parsers};
use crate::api_types::vault::policies::{Policy, WritePolicyRequest};

#[derive(Subcommand)]
pub enum Command {
    /// List the policies' names
    #[command(after_help = "Example:\n  bailiff policy list")]
    List,
    /// Print a policy
    #[command(after_help = "Example:\n  bailiff policy read default")]
    Read {
        #[arg(value_parser = parsers::path_segment)]
        name: String,
    },
    /// Create or replace a policy
    #[command(after_help = "Example:\n  bailiff policy write on-call on-call.hcl")]
    Write {
        #[arg(value_parser = parsers::path_segment)]
        name: String,
        /// HCL or JSON; `-` is standard input
        file: PathBuf,
    },
    /// Delete a policy. Tokens that have it lose what it allowed
    #[command(after_help = "Example:\n  bailiff policy delete on-call")]
    Delete {
        #[arg(value_parser = parsers::path_segment)]
        name: String,
    },
}

pub(super) async fn run(command: Command, connection: &Connection) -> Result<(), Failure> {
    let client = connection.client()?;
    match command {
        Command::List => {
            let names = client.list("/v1/sys/policies/acl/").await?;
            connection.print(&json!(names), || print_lines(&names));
        }
        Command::Read { name } => {
            let policy = read(&client, &name).await?;
            connection.print(&policy.json, || print_policy(&policy.typed));
        }
        Command::Write { name, file } => {
            write(&client, &name, &file).await?;
            let message = format!("Wrote policy `{name}`.");
            connection.print(&json!({"written": name}), || print_line(&message));
        }
        Command::Delete { name } => {
            delete(&client, &name).await?;
            let message = format!("Deleted policy `{name}`.");
            connection.print(&json!({"deleted": name}), || print_line(&message));
        }
    }
    Ok(())
}

async fn read(client: &Client, name: &str) -> Result<Verbatim<Policy>, Failure> {
    match client.get(route(name)).send_for_data().await {
        Err(error) if error.is_not_found() => Err(no_such_policy(name)),
        result => Ok(result?),
    }
}

async fn write(client: &Client, name: &str, file: &Path) -> Result<(), Failure> {
    let request = WritePolicyRequest { policy: input::read_text(file)? };
    Ok(client.post(route(name), &request).send_ignoring_reply().await?)
}

/// The API reports success for a name that does not exist, so this looks the name up first. Other
/// errors of the lookup are ignored, because a caller may be allowed to delete but not to read.
async fn delete(client: &Client, name: &str) -> Result<(), Failure> {
    let lookup = client.get(route(name)).send_ignoring_reply().await;
    if lookup.is_err_and(|error| error.is_not_found()) {
        return Err(no_such_policy(name));
    }
    Ok(client.delete(route(name)).send_ignoring_reply().await?)
}

fn print_policy(policy: &Policy) {
    // A tab would be printed as `\t`, and the output would then not be a valid policy.
    for line in policy.policy.replace('\t', "    ").lines() {
        print_line(line);
    }
}

fn route(name: &str) -> Route {
    Route::new("/v1/sys/policies/acl/{name}", &[name])
}

fn no_such_policy(name: &str) -> Failure {
    Failure::new(format!("there is no policy `{name}`"))
}
