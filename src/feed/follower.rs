//! Follows an authority in another process, and keeps the gate's own token alive.
//!
//! The gate holds one connection to the feed. When that connection ends, the gate continues from
//! its cursor at the next replica.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde::de::IgnoredAny;
use serde_json::json;

use super::connection::{FeedConnection, Lost, Until};
use super::replicas::{Replicas, read_json};
use super::{AuthorityClient, FeedSaver};
use crate::api_types::feed::{Report, ReportReply, Resolution};
use crate::api_types::vault::Envelope;
use crate::api_types::vault::tokens::TokenInfo;
use crate::config::{FileProblem, Follow};
use crate::policy::warrant::WarrantSet;
use crate::state::FeedState;

const MIN_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(3);

const MIN_RENEWAL_PAUSE: Duration = Duration::from_millis(200);
const MAX_RENEWAL_PAUSE: Duration = Duration::from_secs(3600);
const RENEWAL_RETRY: Duration = Duration::from_secs(1);
/// A token that can't be renewed is still tried now and then, because the operator may replace it
/// in its file with a token that can.
const UNRENEWABLE_RETRY: Duration = Duration::from_secs(60);

pub struct Follower {
    replicas: Replicas,
    max_stale: Option<Duration>,
}

impl Follower {
    pub fn new(config: &Follow) -> Result<Self, FileProblem> {
        Ok(Self { replicas: Replicas::new(config)?, max_stale: config.max_stale })
    }

    /// Applies the feed to `feed`, and reconnects whenever the connection ends.
    ///
    /// A state that `saver` has loaded is used only once no replica has answered in a whole round.
    /// So a gate whose authority is up has every change before it serves.
    pub async fn follow_forever(
        &self,
        feed: &FeedState,
        saver: Option<&FeedSaver>,
        publish: impl Fn(WarrantSet),
    ) -> Infallible {
        let mut backoff = MIN_BACKOFF;
        let mut last_warning = None;
        let mut unanswered = 0;
        loop {
            let heartbeat_before = feed.last_heartbeat();
            let replica = self.replicas.current();
            let until = Until::Disconnected { max_stale: self.max_stale };
            let connection =
                FeedConnection { replicas: &self.replicas, replica, feed, saver, until };
            let Err(Lost { cause, has_answered }) = connection.read(&publish).await else {
                continue;
            };
            let had_caught_up = feed.last_heartbeat() != heartbeat_before;
            if had_caught_up {
                backoff = MIN_BACKOFF;
                last_warning = None;
            }
            if last_warning.as_ref() != Some(&cause) {
                tracing::warn!(cause, "the feed from the authority was lost");
                last_warning = Some(cause);
            }
            unanswered = if has_answered { 0 } else { unanswered + 1 };
            if unanswered >= self.replicas.count()
                && feed.last_heartbeat().is_none()
                && let Some(at) = saver.and_then(FeedSaver::saved_heartbeat)
            {
                let age_s = at.elapsed().as_secs();
                tracing::warn!(age_s, "no replica answers, so the saved feed state is used");
                feed.resume_from(at);
            }
            self.replicas.move_past(replica);
            // Gates that lost their authority at the same moment must not all return at once.
            tokio::time::sleep(backoff.mul_f64(fastrand::f64())).await;
            backoff = (2 * backoff).min(MAX_BACKOFF);
            self.replicas.reread_token();
        }
    }

    /// Reads the feed up to its first heartbeat, for commands that don't stay running.
    pub async fn catch_up(
        &self,
        feed: &FeedState,
        publish: impl Fn(WarrantSet),
    ) -> Result<(), String> {
        let mut result = Ok(());
        for replica in 0..self.replicas.count() {
            let until = Until::CaughtUp;
            let connection =
                FeedConnection { replicas: &self.replicas, replica, feed, saver: None, until };
            result = connection.read(&publish).await;
            if result.is_ok() {
                break;
            }
        }
        result.map_err(|lost| lost.cause)
    }

    /// Asks about an opaque token without spending one of its uses.
    pub async fn inspect(&self, token: &str) -> Result<Resolution, String> {
        self.replicas.post("v1/feed/resolve", &json!({"token": token, "inspect": true})).await
    }

    /// Renews the gate's own token each time that a third of its lease has passed.
    pub async fn renew_forever(&self) -> Infallible {
        loop {
            self.replicas.reread_token();
            let pause = match self.renew().await {
                Ok(lease_seconds) => {
                    let third = Duration::from_secs(lease_seconds) / 3;
                    let pause = third.clamp(MIN_RENEWAL_PAUSE, MAX_RENEWAL_PAUSE);
                    tracing::debug!(next_in_ms = pause.as_millis() as u64, "gate token renewed");
                    pause
                }
                Err(cause) => {
                    let unrenewable = self.token_is_valid_but_unrenewable().await;
                    let pause = if unrenewable { UNRENEWABLE_RETRY } else { RENEWAL_RETRY };
                    let next_in_ms = pause.as_millis() as u64;
                    tracing::debug!(cause, unrenewable, next_in_ms, "gate token renewal failed");
                    pause
                }
            };
            tokio::time::sleep(pause).await;
        }
    }

    /// Returns the length of the new lease in seconds.
    async fn renew(&self) -> Result<u64, String> {
        let answer: Envelope<IgnoredAny> =
            self.replicas.post("v1/auth/token/renew-self", &json!({})).await?;
        let auth = answer.auth.ok_or("the answer has no `auth`")?;
        Ok(auth.lease_duration)
    }

    async fn token_is_valid_but_unrenewable(&self) -> bool {
        match self.look_up_token().await {
            Ok(answer) => answer.data.is_none_or(|token| !token.renewable),
            Err(cause) => {
                tracing::debug!(cause, "gate token lookup failed");
                false
            }
        }
    }

    async fn look_up_token(&self) -> Result<Envelope<TokenInfo>, String> {
        let replica = self.replicas.current();
        let response = self.replicas.get(replica, "v1/auth/token/lookup-self").await;
        read_json(response.map_err(|error| error.cause)?).await
    }
}

impl AuthorityClient for Follower {
    fn resolve(&self, token: String) -> BoxFuture<'_, Result<Resolution, String>> {
        Box::pin(
            async move { self.replicas.post("v1/feed/resolve", &json!({"token": token})).await },
        )
    }

    fn report(&self, report: Report) -> BoxFuture<'_, Result<ReportReply, String>> {
        Box::pin(async move { self.replicas.post("v1/feed/report", &report).await })
    }
}
