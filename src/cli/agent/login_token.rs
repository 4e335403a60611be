//! The agent for a login method. It logs in, renews the token for as long as renewing extends it,
//! and then logs in again.
//!
//! If the first login is refused, the agent fails, because that is probably a mistake in its flags.
//! Later logins are retried, because a credential can be replaced and a warrant can be lifted.

use std::time::Duration;

use http::StatusCode;

use super::context::{Context, Exit};
use super::timing::{Stopwatch, renewal_delay};
use crate::api_types::vault::tokens::RenewTokenRequest;
use crate::api_types::vault::{Auth, Envelope};
use crate::cli::client::{Client, Error};
use crate::cli::failure::Failure;
use crate::cli::login::{Login, LoginRequest};
use crate::cli::output::print_warning;
use crate::cli::secret_output::SecretWriter;

/// How long the agent waits before it sends a refused password again. The wait is long enough that
/// these attempts never add up to a lockout.
const PASSWORD_RETRY_DELAY: Duration = Duration::from_secs(20 * 60);
const PASSWORD_POLL_INTERVAL: Duration = Duration::from_secs(1);

/// The built-in policies that let a token look itself up.
const LOOKUP_POLICIES: [&str; 2] = ["default", "gate"];

/// A token that has been written to `--out`.
struct SavedToken {
    auth: Auth,
    /// This starts before the login is sent, so it never understates the token's age.
    age: Stopwatch,
}

/// The step at which a login failed.
enum LoginError {
    /// The credentials could not be read, or `--out` could not be opened. Nothing was sent.
    Prepare(Failure),
    Send {
        request: LoginRequest,
        error: Error,
    },
    Save(Failure),
}

pub(super) async fn run(context: &mut Context<'_>, login: &Login) -> Result<(), Exit> {
    let mut is_first = true;
    loop {
        match log_in(context, login).await {
            Ok(token) => {
                context.report_success("logged_in", token.auth.lease_duration);
                if context.options.once {
                    return Ok(());
                }
                is_first = false;
                keep_alive(context, token).await?;
            }
            Err(LoginError::Prepare(failure)) if is_first => return Err(failure.into()),
            Err(LoginError::Prepare(failure) | LoginError::Save(failure)) => {
                context.retry_after(failure).await?;
            }
            Err(LoginError::Send { request, error }) => {
                if is_first && !error.is_transient() {
                    return Err(Exit::Failed(error.into()));
                }
                if is_wrong_password(login, &error) {
                    print_warning(format!("{error}; waiting for another password"));
                    wait_for_another_password(context, login, &request).await?;
                } else {
                    context.retry_after(error.into()).await?;
                }
            }
        }
    }
}

async fn log_in(context: &Context<'_>, login: &Login) -> Result<SavedToken, LoginError> {
    let request = login.request().map_err(LoginError::Prepare)?;
    let writer = SecretWriter::open(&context.options.out).map_err(LoginError::Prepare)?;
    let age = Stopwatch::start();
    let sent = context.client.post(request.route.clone(), &request.body).send().await;
    let reply: Envelope = sent.map_err(|error| LoginError::Send { request, error })?;
    let Some(auth) = reply.auth else {
        return Err(LoginError::Save(Failure::new("the answer holds no token")));
    };
    writer.save(&auth.client_token).map_err(LoginError::Save)?;
    Ok(SavedToken { auth, age })
}

fn is_wrong_password(login: &Login, error: &Error) -> bool {
    matches!(login, Login::Userpass { .. })
        && matches!(error, Error::Refused { status: StatusCode::BAD_REQUEST, .. })
}

/// Returns when the password file holds another password, or after [`PASSWORD_RETRY_DELAY`].
async fn wait_for_another_password(
    context: &mut Context<'_>,
    login: &Login,
    refused: &LoginRequest,
) -> Result<(), Exit> {
    let waited = Stopwatch::start();
    while waited.elapsed() < PASSWORD_RETRY_DELAY {
        if login.request().is_ok_and(|current| current != *refused) {
            break;
        }
        context.sleep(PASSWORD_POLL_INTERVAL).await?;
    }
    tracing::debug!("the agent is retrying a login whose password was refused");
    Ok(())
}

/// Renews the token, and checks between renewals that it has not been revoked. Returns when it is
/// time to log in again.
async fn keep_alive(context: &mut Context<'_>, token: SavedToken) -> Result<(), Exit> {
    let SavedToken { auth, mut age } = token;
    let client = context.client.with_token(&auth.client_token)?;
    let full_ttl = auth.lease_duration;
    // If the token's uses are limited, each request from the agent would spend one.
    let has_unlimited_uses = auth.num_uses == 0;
    let may_renew = has_unlimited_uses && auth.renewable;
    let may_look_up = has_unlimited_uses
        && auth.policies.iter().any(|policy| LOOKUP_POLICIES.contains(&policy.as_str()));
    let check_interval = if may_look_up { context.options.check_every } else { Duration::MAX };
    let mut renewal_age = if full_ttl == 0 { Duration::MAX } else { renewal_delay(full_ttl) };

    loop {
        context.sleep(renewal_age.saturating_sub(age.elapsed()).min(check_interval)).await?;
        let error = if age.elapsed() < renewal_age {
            match client.get("/v1/auth/token/lookup-self").send_ignoring_reply().await {
                Ok(()) => continue,
                Err(error) => error,
            }
        } else if may_renew {
            let since_request = Stopwatch::start();
            match renew(&client).await {
                // A renewal grants this little when the token is near its maximum age.
                Ok(ttl) if ttl <= full_ttl / 2 => return Ok(()),
                Ok(ttl) => {
                    context.report_success("renewed", ttl);
                    age = since_request;
                    renewal_age = renewal_delay(ttl);
                    continue;
                }
                Err(error) => error,
            }
        } else {
            return Ok(());
        };
        if !error.is_transient() {
            print_warning(format!("{error}; logging in again"));
            tracing::debug!("the agent's token was refused, so the agent logs in again");
            return Ok(());
        }
        context.retry_after(error.into()).await?;
    }
}

/// Returns how many seconds the token lasts after the renewal.
async fn renew(client: &Client) -> Result<u64, Error> {
    let request = RenewTokenRequest::default();
    let reply: Envelope = client.post("/v1/auth/token/renew-self", &request).send().await?;
    Ok(reply.auth.map_or(0, |auth| auth.lease_duration))
}
