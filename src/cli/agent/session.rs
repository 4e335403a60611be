//! The agent for a login session. It spends the refresh token for each new access token.
//!
//! A refresh token works once, and a second use ends the session. So these invariants hold:
//!
//! - The next refresh token is on disk before the access token is written or anything else is sent.
//! - A refresh token is spent only after a file for the next one has been opened.
//! - Only one agent uses a refresh token's file, if the file system has locks.

use std::fs::{File, TryLockError};
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Deserialize;

use super::context::{Context, Exit};
use super::timing::{Stopwatch, renewal_delay};
use crate::api_types::sessions::{RefreshRequest, TokenPair, TokenTransport};
use crate::cli::client::{Client, Error};
use crate::cli::failure::Failure;
use crate::cli::input::is_same_file;
use crate::cli::secret_input::read_token;
use crate::cli::secret_output::{SecretWriter, save_secret};

/// What a refresh gave, and the writer that was opened for its refresh token.
struct Refreshed {
    access_token: String,
    refresh_token: String,
    writer: SecretWriter,
}

enum RefreshError {
    Retryable(Failure),
    Fatal(Failure),
}

/// The claims that give an access token's lifetime, in Unix seconds.
#[derive(Deserialize)]
struct TimeClaims {
    iat: u64,
    exp: u64,
}

pub(super) async fn run(context: &mut Context<'_>, refresh_file: &Path) -> Result<(), Exit> {
    // Replacing a symbolic link would leave a spent token in the link's target.
    let refresh_file = refresh_file.canonicalize().map_err(|error| {
        Failure::new(format!("cannot read {}: {error}", refresh_file.display()))
    })?;
    let out = &context.options.out;
    check_files(out, &refresh_file)?;
    let _lock = lock(&refresh_file)?;
    loop {
        let age = Stopwatch::start();
        let Refreshed { access_token, refresh_token, writer } =
            match refresh(&context.client, &refresh_file).await {
                Ok(refreshed) => refreshed,
                Err(RefreshError::Retryable(failure)) => {
                    context.retry_after(failure).await?;
                    continue;
                }
                Err(RefreshError::Fatal(failure)) => return Err(failure.into()),
            };
        save_refresh_token(context, writer, &refresh_file, &refresh_token).await?;

        let ttl = lifetime(&access_token)
            .ok_or_else(|| Failure::new("the access token has no lifetime"))?;
        while let Err(failure) = save_secret(out, &access_token) {
            context.retry_after(failure).await?;
        }
        context.report_success("refreshed", ttl);
        if context.options.once {
            return Ok(());
        }
        // A token's times are rounded down, so up to a second of its life is already gone.
        let refresh_age = renewal_delay(ttl.saturating_sub(1));
        context.sleep(refresh_age.saturating_sub(age.elapsed())).await?;
    }
}

/// Fails at startup on a wrong path, which the loop would otherwise retry for ever.
fn check_files(out: &Path, refresh_file: &Path) -> Result<(), Failure> {
    if is_same_file(out, refresh_file) {
        return Err(Failure::new("--out is the refresh token's own file"));
    }
    SecretWriter::open(out)?;
    SecretWriter::open(refresh_file)?;
    read_token(refresh_file)?;
    Ok(())
}

/// Locks a separate file, because each refresh replaces the token's own file.
fn lock(refresh_file: &Path) -> Result<File, Failure> {
    let path = refresh_file.with_added_extension("lock");
    let file = File::options()
        .create(true)
        .append(true)
        .open(&path)
        .map_err(|error| Failure::new(format!("cannot write {}: {error}", path.display())))?;
    match file.try_lock() {
        // The agent also starts on a file system that has no locks.
        Ok(()) | Err(TryLockError::Error(_)) => Ok(file),
        Err(TryLockError::WouldBlock) => {
            Err(Failure::new(format!("another agent is using {}", refresh_file.display())))
        }
    }
}

async fn refresh(client: &Client, refresh_file: &Path) -> Result<Refreshed, RefreshError> {
    let token = read_token(refresh_file).map_err(RefreshError::Retryable)?;
    let writer = SecretWriter::open(refresh_file).map_err(RefreshError::Retryable)?;
    let request =
        RefreshRequest { refresh_token: Some(token), token_transport: Some(TokenTransport::Body) };
    let pair: TokenPair = match client.post("/authn/refresh", &request).send().await {
        Ok(pair) => pair,
        Err(error) if error.is_transient() || is_temporary_denial(&error) => {
            return Err(RefreshError::Retryable(error.into()));
        }
        Err(error) => {
            return Err(RefreshError::Fatal(Failure::new(format!(
                "the refresh was refused: {error}; log in again, and save the refresh token to {}",
                refresh_file.display()
            ))));
        }
    };
    let Some((access_token, refresh_token)) = pair.access_token.zip(pair.refresh_token) else {
        return Err(RefreshError::Fatal(Failure::new("the answer holds no token")));
    };
    Ok(Refreshed { access_token, refresh_token, writer })
}

/// These denials leave the refresh token unspent. They end when a warrant is lifted, or when the
/// agent's address changes.
fn is_temporary_denial(error: &Error) -> bool {
    let Error::Refused { code, .. } = error else { return false };
    code == "request_denied" || code == "address_not_allowed"
}

/// The agent holds the only copy of the new refresh token, so it keeps trying even with `--once`.
/// If a signal stops the agent first, the session is lost, and the agent reports a failure.
async fn save_refresh_token(
    context: &mut Context<'_>,
    writer: SecretWriter,
    refresh_file: &Path,
    token: &str,
) -> Result<(), Failure> {
    let mut saved = writer.save(token);
    while let Err(failure) = saved {
        if context.back_off(&failure).await.is_err() {
            return Err(failure);
        }
        saved = save_secret(refresh_file, token);
    }
    Ok(())
}

/// Returns the token's lifetime in seconds. It is the difference between two of the token's own
/// claims, so this machine's clock need not be right.
fn lifetime(jwt: &str) -> Option<u64> {
    let payload = URL_SAFE_NO_PAD.decode(jwt.split('.').nth(1)?).ok()?;
    let TimeClaims { iat, exp } = serde_json::from_slice(&payload).ok()?;
    Some(exp.saturating_sub(iat).max(1))
}
