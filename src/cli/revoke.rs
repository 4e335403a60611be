//! `bailiff revoke` revokes one token, which is given whole or by an id.

use clap::{ArgGroup, Args};
use serde_json::json;

use super::connection::Connection;
use super::failure::Failure;
use super::output::print_line;
use super::parsers;
use super::secret_input::token_from_argument;
use crate::api_types::revocations::RevocationRequest;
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
    #[arg(long, value_name = "WHEN", value_parser = parsers::future_time, requires = "by_id")]
    expires: Option<Time>,
    #[command(flatten)]
    connection: Connection,
}

pub(super) async fn run(arguments: Revoke) -> Result<(), Failure> {
    let client = arguments.connection.client()?;
    client.post("/v1/revocations", &arguments.request()?).send_ignoring_reply().await?;
    arguments.connection.print(&json!({"revoked": true}), || print_line("Revoked."));
    Ok(())
}

impl Revoke {
    fn request(&self) -> Result<RevocationRequest, Failure> {
        let Some(expires) = self.expires else {
            let token = token_from_argument(self.token.as_deref().unwrap_or("-"))?;
            return Ok(RevocationRequest::Token { token });
        };
        if expires <= system_time() {
            return Err(Failure::new("--expires is in the past, so nothing would be revoked"));
        }
        let expires = expires.into();
        if let Some(revocation_id) = self.revocation_id.clone() {
            Ok(RevocationRequest::RevocationId { revocation_id, expires })
        } else if let Some(issuer) = self.issuer.clone()
            && let Some(token_id) = self.token_id.clone()
        {
            Ok(RevocationRequest::TokenId { issuer, token_id, expires })
        } else {
            Err(Failure::new("--expires goes with --token-id or --revocation-id"))
        }
    }
}
