//! Follows an authority in another process, and keeps the gate's own token alive.
//!
//! The gate holds one connection to the feed. When that connection ends, the gate continues from
//! its cursor at the next replica.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde::de::IgnoredAny;
use serde_json::json;

use super::replicas::{Replicas, describe_failure, read_json};
use super::{AuthorityClient, Lines};
use crate::api_types::feed::{Report, Resolution, VERSION};
use crate::api_types::vault::Envelope;
use crate::api_types::vault::tokens::TokenInfo;
use crate::config::{FileProblem, Follow};
use crate::policy::warrant::WarrantIndex;
use crate::state::FeedState;
use crate::telemetry::audit::loggable;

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
}

/// How long to read from one connection.
#[derive(Clone, Copy, PartialEq)]
enum Until {
    CaughtUp,
    Disconnected,
}

impl Follower {
    pub fn new(config: &Follow) -> Result<Self, FileProblem> {
        Ok(Self { replicas: Replicas::new(config)? })
    }

    /// Applies the feed to `feed`, and reconnects whenever the connection ends.
    pub async fn follow_forever(
        &self,
        feed: &FeedState,
        publish: impl Fn(WarrantIndex),
    ) -> Infallible {
        let mut backoff = MIN_BACKOFF;
        let mut last_warning = None;
        loop {
            let heartbeat_before = feed.last_heartbeat();
            let replica = self.replicas.current();
            let Err(cause) = self.follow(replica, feed, &publish, Until::Disconnected).await else {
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
        publish: impl Fn(WarrantIndex),
    ) -> Result<(), String> {
        let mut result = Ok(());
        for replica in 0..self.replicas.count() {
            result = self.follow(replica, feed, &publish, Until::CaughtUp).await;
            if result.is_ok() {
                break;
            }
        }
        result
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
        read_json(self.replicas.get(replica, "v1/auth/token/lookup-self").await?).await
    }

    /// Reads the feed over one connection, and logs how the connection started and ended.
    async fn follow(
        &self,
        replica: usize,
        feed: &FeedState,
        publish: impl Fn(WarrantIndex),
        until: Until,
    ) -> Result<(), String> {
        let name = self.replicas.name(replica);
        tracing::debug!(replica = name, position = position(feed), "feed connection started");
        let result = self.read_feed(replica, feed, publish, until).await;
        let cause = match &result {
            Ok(()) => "the command has every change",
            Err(cause) => cause,
        };
        tracing::debug!(replica = name, position = position(feed), cause, "feed connection ended");
        result
    }

    async fn read_feed(
        &self,
        replica: usize,
        feed: &FeedState,
        publish: impl Fn(WarrantIndex),
        until: Until,
    ) -> Result<(), String> {
        let path = match feed.cursor() {
            Some(at) => {
                format!(
                    "v1/feed?version={VERSION}&clock=true&position={}&tag={}",
                    at.position, at.tag
                )
            }
            None => format!("v1/feed?version={VERSION}&clock=true"),
        };
        let heartbeat_before = feed.last_heartbeat();
        feed.start_connection();
        let mut response = self.replicas.get(replica, &path).await?;
        let mut lines = Lines::default();
        let mut caught_up = false;
        while let Some(chunk) = response.chunk().await.map_err(describe_failure)? {
            // An error from serde can quote the line.
            lines.take(&chunk, feed, &publish).map_err(|cause| loggable(&cause).into_owned())?;
            if !caught_up && feed.last_heartbeat() != heartbeat_before {
                caught_up = true;
                let replica = self.replicas.name(replica);
                tracing::info!(replica, position = position(feed), "feed connection caught up");
            }
            if until == Until::CaughtUp && feed.last_heartbeat().is_some() {
                return Ok(());
            }
        }
        Err("the authority closed the connection".into())
    }
}

impl AuthorityClient for Follower {
    fn resolve(&self, token: String) -> BoxFuture<'_, Result<Resolution, String>> {
        Box::pin(
            async move { self.replicas.post("v1/feed/resolve", &json!({"token": token})).await },
        )
    }

    fn report(&self, report: Report) -> BoxFuture<'_, Result<(), String>> {
        Box::pin(async move {
            let _answer: IgnoredAny = self.replicas.post("v1/feed/report", &report).await?;
            Ok(())
        })
    }
}

fn position(feed: &FeedState) -> Option<i64> {
    feed.cursor().map(|cursor| cursor.position)
}
