//! Keeps a login's token: renews it while that helps, and then logs in again.

use std::time::Duration;

use http::StatusCode;
use serde_json::{Value, json};

use super::{End, Keeper, Timer, due_after};
use crate::cli::Failure;
use crate::cli::client::Error;
use crate::cli::login::Login;
use crate::cli::output::{complain, items};
use crate::cli::secret_output::SecretDraft;

/// Long enough that tries with a stale password never add up to a lockout.
const PASSWORD_PAUSE: Duration = Duration::from_secs(20 * 60);

/// A first login that is refused is a mistake to report. Later ones are tried again, since a
/// credential can be replaced and a warrant lifted.
pub(super) async fn keep(keeper: &mut Keeper<'_>, login: &Login) -> Result<(), End> {
    let mut first = true;
    loop {
        let prepared = login
            .request()
            .and_then(|request| Ok((request, SecretDraft::open(&keeper.agent.out)?)));
        let (request, draft) = match prepared {
            Ok(prepared) => prepared,
            Err(failure) if first => return Err(failure.into()),
            Err(failure) => {
                keeper.failed(failure).await?;
                continue;
            }
        };
        let timer = Timer::start();
        let answer = keeper.client.post(&request.0, &request.1).send().await;
        match answer.map(|mut answer| answer["auth"].take()) {
            Ok(auth) => match token_in(&auth).and_then(|token| draft.save(token)) {
                Ok(()) => {
                    keeper.succeeded("logged_in", ttl_in(&auth));
                    if keeper.agent.once {
                        return Ok(());
                    }
                    first = false;
                    hold(keeper, &auth, timer).await?;
                }
                Err(failure) => keeper.failed(failure).await?,
            },
            Err(error) if first && !error.is_passing() => return Err(Failure::from(error).into()),
            Err(error) => {
                drop(draft);
                match (login, &error) {
                    (
                        Login::Userpass { .. },
                        Error::Refused { status: StatusCode::BAD_REQUEST, .. },
                    ) => {
                        complain(&format!("warning: {error}; waiting for another password"));
                        let timer = Timer::start();
                        while timer.elapsed() < PASSWORD_PAUSE
                            && login.request().ok().is_none_or(|now| now == request)
                        {
                            keeper.pause(Duration::from_secs(1)).await?;
                        }
                    }
                    _ => keeper.failed(error.into()).await?,
                }
            }
        }
    }
}

/// Returns when it is time to log in again.
async fn hold(keeper: &mut Keeper<'_>, auth: &Value, mut timer: Timer) -> Result<(), End> {
    let (client, full_ttl) = (keeper.client.with_token(token_in(auth)?)?, ttl_in(auth));
    // Each request of ours would spend one of a limited token's uses.
    let unlimited = auth["num_uses"].as_u64().unwrap_or(0) == 0;
    let renewable = unlimited && auth["renewable"] == true;
    let may_look = items(&auth["policies"]).iter().any(|name| name == "default" || name == "gate");
    let check_every = if unlimited && may_look { keeper.agent.check_every } else { Duration::MAX };
    let mut due = if full_ttl == 0 { Duration::MAX } else { due_after(full_ttl) };
    loop {
        keeper.pause(due.saturating_sub(timer.elapsed()).min(check_every)).await?;
        let (asked, is_due) = (Timer::start(), timer.elapsed() >= due);
        let call = match is_due {
            true if !renewable => return Ok(()),
            true => client.post("v1/auth/token/renew-self", &json!({})),
            false => client.get("v1/auth/token/lookup-self"),
        };
        match call.send().await {
            Ok(_) if !is_due => {}
            // It is nearing its maximum age.
            Ok(renewed) if ttl_in(&renewed["auth"]) <= full_ttl / 2 => return Ok(()),
            Ok(renewed) => {
                let ttl = ttl_in(&renewed["auth"]);
                keeper.succeeded("renewed", ttl);
                (timer, due) = (asked, due_after(ttl));
            }
            Err(error) if error.is_passing() => keeper.failed(error.into()).await?,
            Err(error) => {
                complain(&format!("warning: {error}; logging in again"));
                return Ok(());
            }
        }
    }
}

fn token_in(auth: &Value) -> Result<&str, Failure> {
    auth["client_token"].as_str().ok_or_else(|| Failure::new("the answer holds no token"))
}

fn ttl_in(auth: &Value) -> u64 {
    auth["lease_duration"].as_u64().unwrap_or(0)
}
