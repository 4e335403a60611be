//! Keeps a login session's access token. A refresh token works once, and a second use ends the
//! session, so its successor is on disk before anything else happens.

use std::fs::{File, TryLockError};
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use super::{End, Keeper, Timer, due_after};
use crate::cli::client::Error;
use crate::cli::secret_output::SecretDraft;
use crate::cli::{Failure, input};

pub(super) async fn keep(keeper: &mut Keeper<'_>, path: &Path) -> Result<(), End> {
    // Replacing a link would leave a spent token behind it.
    let path = (path.canonicalize())
        .map_err(|error| Failure::new(format!("cannot read {}: {error}", path.display())))?;
    let out = &keeper.agent.out;
    if input::is_same_file(out, &path) {
        return Err(Failure::new("--out is the refresh token's own file").into());
    }
    drop((SecretDraft::open(out)?, SecretDraft::open(&path)?, input::token(&path)?));
    let _lock = lock(&path)?;
    loop {
        let timer = Timer::start();
        let Some(access) = refresh(keeper, &path).await? else { continue };
        let ttl =
            lifetime(&access).ok_or_else(|| Failure::new("the access token has no lifetime"))?;
        while let Err(failure) = SecretDraft::open(out).and_then(|draft| draft.save(&access)) {
            keeper.failed(failure).await?;
        }
        keeper.succeeded("refreshed", ttl);
        if keeper.agent.once {
            return Ok(());
        }
        // Its times are rounded down, so up to a second of it is gone already.
        keeper.pause(due_after(ttl.saturating_sub(1)).saturating_sub(timer.elapsed())).await?;
    }
}

/// The new access token, or `None` after a failure and its pause.
async fn refresh(keeper: &mut Keeper<'_>, path: &Path) -> Result<Option<String>, End> {
    let (token, draft) =
        match input::token(path).and_then(|token| Ok((token, SecretDraft::open(path)?))) {
            Ok(prepared) => prepared,
            Err(failure) => return keeper.failed(failure).await.map(|()| None),
        };
    let body = json!({"tokenTransport": "body", "refreshToken": token});
    let pair = match keeper.client.post("authn/refresh", &body).send().await {
        Ok(pair) => pair,
        Err(error) if error.is_passing() || may_be_lifted(&error) => {
            drop(draft);
            return keeper.failed(error.into()).await.map(|()| None);
        }
        Err(error) => {
            let advice = format!("log in again, and save the refresh token to {}", path.display());
            return Err(Failure::new(format!("the refresh was refused: {error}; {advice}")).into());
        }
    };
    let (access, successor) = (pair["accessToken"].as_str().zip(pair["refreshToken"].as_str()))
        .ok_or_else(|| Failure::new("the answer holds no token"))?;
    let mut saved = draft.save(successor);
    // This is the only copy, so giving up would lose the session.
    while let Err(failure) = saved {
        if keeper.back_off(&failure).await.is_err() {
            return Err(failure.into());
        }
        saved = SecretDraft::open(path).and_then(|draft| draft.save(successor));
    }
    Ok(Some(access.into()))
}

/// These refuse the request and leave the token unspent.
fn may_be_lifted(error: &Error) -> bool {
    matches!(error, Error::Refused { code, .. } if code == "request_denied" || code == "address_not_allowed")
}

/// On a file beside the token's, which is itself replaced by each refresh.
fn lock(path: &Path) -> Result<File, Failure> {
    let beside = path.with_added_extension("lock");
    let file = File::options().create(true).append(true).open(&beside);
    let file =
        file.map_err(|error| Failure::new(format!("cannot write {}: {error}", beside.display())))?;
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => {
            Err(Failure::new(format!("another agent is using {}", path.display())))
        }
        // A file system without locks is no reason not to start.
        _ => Ok(file),
    }
}

/// From the token's own two times, so that this machine's clock need not be right.
fn lifetime(jwt: &str) -> Option<u64> {
    let claims: Value =
        serde_json::from_slice(&URL_SAFE_NO_PAD.decode(jwt.split('.').nth(1)?).ok()?).ok()?;
    Some(claims["exp"].as_u64()?.saturating_sub(claims["iat"].as_u64()?).max(1))
}
