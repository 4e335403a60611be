//! `bailiff revoke`: one token, given whole or by an id.

use clap::{ArgGroup, Args};
use serde_json::json;

use super::connection::Connection;
use super::output::say;
use super::{Failure, input};
use crate::policy::time::Time;
use crate::state::system_time;

#[derive(Args)]
#[command(group = ArgGroup::new("by_id").requires("expires").conflicts_with("token"))]
pub struct Revoke {
    /// The token [default: read from standard input]
    token: Option<String>,
    /// Without the token: its `jti`
    #[arg(long, value_name = "JTI", group = "by_id", requires = "issuer")]
    token_id: Option<String>,
    /// The issuer that goes with --token-id
    #[arg(long, requires = "token_id")]
    issuer: Option<String>,
    /// Without the token: its revocation id, from `explain` or the audit log
    #[arg(long, value_name = "ID", group = "by_id")]
    revocation_id: Option<String>,
    /// With an id: when the token expires at the latest, as a time or a duration from now
    #[arg(long, value_name = "WHEN", value_parser = input::future, requires = "by_id")]
    expires: Option<Time>,
    #[command(flatten)]
    connection: Connection,
}

pub(super) async fn run(arguments: Revoke) -> Result<(), Failure> {
    let Revoke { token, token_id, issuer, revocation_id, expires, connection } = arguments;
    let client = connection.client()?;
    let body = match expires {
        Some(expires) if expires <= system_time() => {
            return Err(Failure::new("--expires is in the past, so nothing would be revoked"));
        }
        Some(expires) => json!({
            "issuer": issuer, "token_id": token_id, "revocation_id": revocation_id, "expires": expires,
        }),
        None => json!({"token": input::token_argument(token.as_deref().unwrap_or("-"))?}),
    };
    client.post("v1/revocations", &body).send().await?;
    connection.show(&json!({"revoked": true}), |_| say("Revoked."));
    Ok(())
}
