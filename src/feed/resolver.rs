//! Asks the authority about an opaque token that this gate has not seen before.
//!
//! The gate asks once. From then on the feed renews or ends the token's lease, so later requests
//! are decided from memory. No change may fall between the answer and the start of following the
//! lease; [`TokenResolver::look_up`] asks a second time if one could have.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;
use tokio::sync::Semaphore;

use super::AuthorityClient;
use crate::api_types::feed::Resolution;
use crate::jwt::{LeaseStatus, OpaqueToken, OpaqueTokenSource};
use crate::policy::claim::Claims;
use crate::policy::denial::Denial;
use crate::policy::revocation::RevocationSource;
use crate::policy::time::Time;
use crate::state::FeedState;

/// These two limits keep a flood of made-up tokens from reaching the authority. Such a flood can
/// delay other tokens that are new to this gate, but never a token that the gate knows.
const MAX_CONCURRENT_QUERIES: usize = 16;
const MAX_WAITING_REQUESTS: usize = 1024;
const TIMEOUT: Duration = Duration::from_secs(5);

const UNAVAILABLE: Denial =
    Denial::StateUnavailable("the authority could not be asked about the token");

pub struct TokenResolver {
    authority: Arc<dyn AuthorityClient>,
    feed: Arc<FeedState>,
    queries: Semaphore,
    waiting: Semaphore,
}

/// The fields of [`Resolution::Valid`], with the claims parsed.
pub struct ValidToken {
    pub claims: Claims,
    lease: Option<(String, i64)>,
    position: i64,
    once: bool,
}

impl TokenResolver {
    pub fn new(authority: Arc<dyn AuthorityClient>, feed: Arc<FeedState>) -> Self {
        Self {
            authority,
            feed,
            queries: Semaphore::new(MAX_CONCURRENT_QUERIES),
            waiting: Semaphore::new(MAX_WAITING_REQUESTS),
        }
    }

    async fn ask(&self, token: &[u8]) -> Result<ValidToken, Denial> {
        let query = async {
            let _permit = self.queries.acquire().await.map_err(|error| error.to_string())?;
            self.authority.resolve(String::from_utf8_lossy(token).into()).await
        };
        let answer = tokio::time::timeout(TIMEOUT, query).await;
        match answer.unwrap_or_else(|_| Err("the answer did not arrive in time".into())) {
            Ok(resolution) => {
                if matches!(resolution, Resolution::Unknown) {
                    self.feed.leases.mark_unknown(token);
                }
                ValidToken::of(&resolution)
            }
            Err(cause) => {
                tracing::debug!(cause, "the authority could not be asked about an opaque token");
                Err(UNAVAILABLE)
            }
        }
    }
}

impl OpaqueTokenSource for TokenResolver {
    async fn look_up(&self, token: &[u8]) -> Result<OpaqueToken, Denial> {
        if self.feed.leases.is_unknown(token) {
            return Err(unknown_token());
        }
        let _permit = self.waiting.try_acquire().map_err(|_| UNAVAILABLE)?;
        let mut already_followed: Option<Arc<LeaseStatus>> = None;
        for _attempt in 0..2 {
            let ValidToken { claims, lease, position, once } = self.ask(token).await?;
            let Some((handle, expires)) = lease else {
                return Ok(OpaqueToken { claims, lease: None, cacheable: !once });
            };
            let (status, changed_since) =
                self.feed.leases.follow(&handle, Time::from_micros(expires), position);
            // If some lease has changed since the answer, this one may have ended before it was
            // followed. It is followed from here on, so a second answer leaves no gap.
            let followed_throughout =
                already_followed.as_ref().is_some_and(|first| Arc::ptr_eq(first, &status));
            if !changed_since || followed_throughout || once {
                return Ok(OpaqueToken { claims, lease: Some(status), cacheable: !once });
            }
            already_followed = Some(status);
        }
        Err(UNAVAILABLE)
    }
}

impl ValidToken {
    /// Turns every answer but `Valid` into the denial that the token's holder gets.
    pub fn of(resolution: &Resolution) -> Result<Self, Denial> {
        match resolution {
            Resolution::Valid { claims, lease, position, once } => Ok(Self {
                claims: parse_claims(claims)?,
                lease: lease.clone(),
                position: *position,
                once: *once,
            }),
            Resolution::Expired => Err(Denial::TokenExpired("the token has expired")),
            Resolution::Revoked => Err(Denial::Revoked(RevocationSource::AtAuthority)),
            Resolution::Unknown => Err(unknown_token()),
        }
    }
}

fn parse_claims(claims: &Value) -> Result<Claims, Denial> {
    Claims::parse(claims.to_string().as_bytes()).map_err(|_| UNAVAILABLE)
}

fn unknown_token() -> Denial {
    Denial::invalid("the token is unknown, or has expired or been revoked")
}
