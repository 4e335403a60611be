//! `bailiff revoke` revokes one token, which is given whole, by its accessor or by an id.

use clap::{ArgGroup, Args};

use super::connection::Connection;
use super::failure::Failure;
use super::secret_input::token_from_argument;
use super::{parsers, revoked};
use crate::api_types::revocations::{RevocationRequest, RevokeRequest};
use crate::policy::time::Time;
use crate::state::system_time;

#[derive(Args)]
#[command(group = ArgGroup::new("by_id").requires("expires").conflicts_with("token"))]
pub struct Revoke {
    /// The token [default: read from standard input]
    token: Option<String>,
    /// Without the token: a service token's accessor
    #[arg(long, conflicts_with_all = ["token", "by_id", "issuer", "expires"])]
    accessor: Option<String>,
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
    /// Also end what it issued for others: sessions, AppRole secret ids and gate tokens
    #[arg(long)]
    with_logins: bool,
    #[command(flatten)]
    connection: Connection,
}

pub(super) async fn run(arguments: Revoke) -> Result<(), Failure> {
    let client = arguments.connection.client()?;
    let request = RevokeRequest { token: arguments.target()?, with_logins: arguments.with_logins };
    let warnings = client.post("/v1/revocations", &request).send_for_warnings().await?;
    revoked::report(&arguments.connection, "Revoked.", &warnings);
    Ok(())
}

impl Revoke {
    fn target(&self) -> Result<RevocationRequest, Failure> {
        if let Some(accessor) = self.accessor.clone() {
            return Ok(RevocationRequest::Accessor { accessor });
        }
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
