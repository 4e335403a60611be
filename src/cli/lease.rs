//! `bailiff lease` looks up, lists, renews and revokes leases.
//!
//! The API reports success when it is asked to revoke a lease that does not exist. A mistyped id
//! must not read as "Revoked", so each revocation here begins with a lookup. If the lookup fails
//! for another reason, the revocation goes ahead: a caller may be allowed to revoke but not to
//! read.

use clap::{ArgGroup, Subcommand};
use serde_json::json;

use super::client::{Client, Error, Route, Verbatim};
use super::connection::Connection;
use super::failure::Failure;
use super::output::{count_of, eprint_line, print_lines, print_record};
use super::{input, parsers, revoked, zero};
use crate::api_types::vault::Envelope;
use crate::api_types::vault::leases::{
    LeaseInfo, LeaseLookupRequest, LeaseRenewRequest, LeaseRevokeRequest,
};
use crate::api_types::{Empty, Seconds};

const MAX_COUNTED_FOLDERS: usize = 200;

#[derive(Subcommand)]
pub enum Command {
    /// Show when a lease began and when it ends
    #[command(after_help = "Example:\n  bailiff lease lookup jwt/creds/orders/LEASE")]
    Lookup { id: String },
    /// List one level of leases. Folders end in `/`
    #[command(after_help = "Example:\n  bailiff lease list --prefix auth/userpass/login/alice")]
    List {
        /// The folder to list [default: the top]
        #[arg(long, default_value = "", hide_default_value = true)]
        prefix: String,
    },
    /// Extend a lease
    #[command(after_help = "Example:\n  bailiff lease renew jwt/creds/orders/LEASE --increment 1h")]
    Renew {
        id: String,
        /// How long it should last from now; the authority may grant less
        #[arg(long, value_name = "DURATION", value_parser = parsers::seconds)]
        increment: Option<u64>,
    },
    /// End a lease, or all under a prefix, with their descendants
    #[command(
        group = ArgGroup::new("what").required(true),
        after_help = "Examples:\n  bailiff lease revoke jwt/creds/orders/LEASE\n  \
            bailiff lease revoke --prefix auth/userpass/"
    )]
    Revoke {
        #[arg(group = "what")]
        id: Option<String>,
        /// Every lease in this folder and below it
        #[arg(long, group = "what")]
        prefix: Option<String>,
        /// Don't ask before --prefix at a terminal
        #[arg(short, long)]
        yes: bool,
    },
}

pub(super) async fn run(command: Command, connection: &Connection) -> Result<(), Failure> {
    let client = connection.client()?;
    match command {
        Command::Lookup { id } => {
            let lease = look_up(&client, &id).await?;
            connection.print(&lease.json, || print_record(&lease.json));
        }
        Command::List { prefix } => {
            let paths = list(&client, &prefix).await?;
            connection.print(&json!(paths), || print_lines(&paths));
        }
        Command::Renew { id, increment } => {
            let request =
                LeaseRenewRequest { lease_id: Some(id.clone()), increment: increment.map(Seconds) };
            let reply: Envelope = client.post("/v1/sys/leases/renew", &request).send().await?;
            zero::warn_of_increment(increment, reply.lease_duration);
            let renewed = json!({"lease_id": id, "lease_duration": reply.lease_duration});
            connection.print(&renewed, || print_record(&renewed));
        }
        Command::Revoke { prefix: Some(prefix), yes, .. } => {
            let warnings = revoke_prefix(&client, &prefix, yes).await?;
            revoked::report(
                connection,
                &format!("Revoked every lease under `{prefix}`."),
                &warnings,
            );
        }
        Command::Revoke { id, prefix: None, .. } => {
            // clap requires an id if there is no prefix.
            let warnings = revoke(&client, id.unwrap_or_default()).await?;
            revoked::report(connection, "Revoked.", &warnings);
        }
    }
    Ok(())
}

async fn look_up(client: &Client, id: &str) -> Result<Verbatim<LeaseInfo>, Error> {
    let request = LeaseLookupRequest { lease_id: id.into() };
    client.post("/v1/sys/leases/lookup", &request).send_for_data().await
}

/// Returns full paths, so that each can be given to the next command.
async fn list(client: &Client, prefix: &str) -> Result<Vec<String>, Error> {
    let folder = prefix.trim_matches('/');
    let names = client.list(Route::new("/v1/sys/leases/lookup/{prefix}", &[folder])).await?;
    let full_path = |name| format!("{folder}/{name}").trim_start_matches('/').to_owned();
    Ok(names.iter().map(full_path).collect())
}

/// Returns a phrase like `3 leases`. Each folder takes a request, and a login method has a folder
/// for each user, so the count stops at [`MAX_COUNTED_FOLDERS`].
async fn count_under(client: &Client, prefix: &str) -> Result<String, Error> {
    let mut folders = vec![prefix.to_owned()];
    let mut leases = 0;
    for _ in 0..MAX_COUNTED_FOLDERS {
        let Some(folder) = folders.pop() else { break };
        for path in list(client, &folder).await? {
            if path.ends_with('/') {
                folders.push(path);
            } else {
                leases += 1;
            }
        }
    }
    // A folder is listed only if it holds a lease.
    let count = count_of(leases + folders.len(), "lease");
    Ok(if folders.is_empty() { count } else { format!("at least {count}") })
}

/// Returns the authority's warnings.
async fn revoke(client: &Client, id: String) -> Result<Vec<String>, Failure> {
    if look_up(client, &id).await.is_err_and(|error| error.has_message("invalid lease")) {
        return Err(Failure::new("there is no such lease: it has ended, or is mistyped"));
    }
    let request = LeaseRevokeRequest { lease_id: Some(id), sync: None };
    Ok(client.post("/v1/sys/leases/revoke", &request).send_for_warnings().await?)
}

/// Returns the authority's warnings.
async fn revoke_prefix(client: &Client, prefix: &str, yes: bool) -> Result<Vec<String>, Failure> {
    let is_empty = list(client, prefix).await.is_ok_and(|paths| paths.is_empty());
    // A login method may have batch tokens and orphans, although it has no lease of its own.
    let folder = format!("{}/", prefix.trim_matches('/'));
    let may_be_login = folder.starts_with("auth/")
        && !folder.starts_with("auth/token/")
        && !folder.starts_with("auth/tokens/");
    if is_empty && !may_be_login {
        return Err(Failure::new(format!("there is no lease under `{prefix}`")));
    }
    if !yes && input::is_interactive() {
        let leases = match count_under(client, prefix).await {
            Ok(count) => count,
            Err(Error::Refused { .. }) => "an unknown number of leases".into(),
            Err(error) => return Err(error.into()),
        };
        eprint_line(&format!("This revokes {leases} under `{prefix}`, and all their descendants."));
        input::confirm()?;
    }
    let route = Route::new("/v1/sys/leases/revoke-prefix/{prefix}", &[prefix.trim_matches('/')]);
    let warnings = client.post(route, &Empty {}).send_for_warnings().await?;
    if is_empty {
        return Err(Failure::new(format!(
            "there is no lease under `{prefix}`; if it is a login method, its batch tokens have ended"
        )));
    }
    Ok(warnings)
}
