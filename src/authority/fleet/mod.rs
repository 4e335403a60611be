//! The authority's side of its gates: answering about opaque tokens, and taking their reports.

pub mod broadcaster;
pub mod reports;

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use futures_util::future::BoxFuture;
use serde::Serialize;

use super::context::TxMode;
use super::token::{self, Found, Token, caller};
use super::warrant::interception;
use super::{Authority, Result, TxContext, lease};
use crate::api_types::feed::{Report, Resolution};
use crate::feed::AuthorityClient;
use crate::policy::excerpt;
use crate::policy::time::Time;
use crate::store::{LeaseFilter, Log};

/// A gate reports every few seconds; after this long it no longer counts as connected.
pub const CONNECTED_FOR: Duration = Duration::from_secs(15);

/// The link of a gate in the same process.
pub struct LocalClient(pub Arc<Authority>);

/// Which gates enforce a change.
#[derive(Serialize)]
pub struct Propagation {
    pub confirmed: usize,
    pub missing: Vec<String>,
    /// Not waited for, having been silent too long; but one that is cut off may still be serving.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub silent: Vec<String>,
}

impl AuthorityClient for LocalClient {
    fn resolve(&self, token: String) -> BoxFuture<'_, Result<Resolution, String>> {
        Box::pin(async move {
            if !token.starts_with("b.") && !self.0.keyring.may_have_issued(&token) {
                return Ok(Resolution::Unknown);
            }
            let authority = self.0.clone();
            let resolved = self
                .0
                .run(TxMode::Reading, None, move |ctx| resolve_token(ctx, &authority, &token));
            resolved.await.map_err(|error| error.to_string())
        })
    }

    fn report(&self, report: Report) -> BoxFuture<'_, Result<(), String>> {
        Box::pin(async move {
            let (authority, report) = (self.0.clone(), Arc::new(report));
            let taken = async {
                if !report.interceptions.is_empty() {
                    let report = report.clone();
                    let take = move |ctx: &mut TxContext<'_, '_>| {
                        take_interceptions(ctx, &authority, &report)
                    };
                    self.0.run(TxMode::Writing, None, take).await?;
                }
                self.0.reports.enter(report).await
            };
            taken.await.map_err(|error| error.to_string())
        })
    }
}

pub fn resolve_token(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    secret: &str,
) -> Result<Resolution> {
    let mut token = match find_user_token(ctx, secret)? {
        Ok(token) => token,
        Err(otherwise) => return Ok(otherwise),
    };
    let mut lease = match &token.row.parent {
        Some(parent) if token.is_batch() => ctx.tx.lease(LeaseFilter::One(parent))?,
        _ => Some(token.row.clone()).filter(|_| !token.is_batch()),
    };
    let once = token.data.num_uses > 0;
    if once && caller::spend_use(ctx, &mut token)? {
        lease::revoke(ctx, &token.row, "its uses ran out")?;
        lease = None;
    }
    Ok(Resolution::Valid {
        claims: token.claims(&authority.startup.issuer, ctx.now),
        lease: lease.map(|lease| (lease.handle, lease.expires_at.unwrap_or(Time::MAX).micros())),
        position: ctx.tx.head(Log::Changes)?.position,
        once,
    })
}

/// The same answer for `explain`, which spends no use and follows no lease.
pub fn inspect_token(
    ctx: &mut TxContext<'_, '_>,
    issuer: &str,
    secret: &str,
) -> Result<Resolution> {
    let position = ctx.tx.head(Log::Changes)?.position;
    Ok(find_user_token(ctx, secret)?.map_or_else(
        |otherwise| otherwise,
        |token| {
            let mut claims = token.claims(issuer, ctx.now);
            if let Some(expires) = token.row.expires_at {
                claims["exp"] = (expires.micros() as f64 / 1e6).into();
            }
            Resolution::Valid { claims, lease: None, position, once: true }
        },
    ))
}

fn find_user_token(ctx: &mut TxContext<'_, '_>, secret: &str) -> Result<Result<Token, Resolution>> {
    Ok(match token::find(ctx, secret)? {
        Found::Live(token) if !token.is_system_token() => Ok(*token),
        Found::Live(_) | Found::Unknown => Err(Resolution::Unknown),
        Found::Expired => Err(Resolution::Expired),
        Found::Revoked => Err(Resolution::Revoked),
    })
}

pub fn take_interceptions(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    report: &Report,
) -> Result<()> {
    let gate = excerpt(&report.name, 128);
    let take = |caught| interception::intercept(ctx, authority, caught, Some(&gate));
    report.interceptions.iter().try_for_each(take)
}

impl Authority {
    /// Waits until every connected gate, on any replica, has confirmed `position`. One that falls
    /// silent during the wait is still waited for, since it may be cut off and still serving.
    pub(crate) async fn wait_for_gates(
        &self,
        position: i64,
        timeout: Duration,
    ) -> Result<Propagation> {
        let (since, deadline) =
            ((self.state.clock)().minus(CONNECTED_FOR), tokio::time::Instant::now() + timeout);
        loop {
            let gates = self.store.read(|tx| tx.gates()).await?;
            let (connected, silent): (Vec<_>, Vec<_>) =
                gates.iter().partition(|gate| gate.seen_at > since);
            let missing = connected.iter().filter(|gate| gate.position < position);
            let missing: Vec<_> = missing.map(|gate| gate.name.clone()).collect();
            if missing.is_empty() || tokio::time::Instant::now() >= deadline {
                // A gate that was killed and started again has left a row under its name.
                let back: HashSet<_> = connected.iter().map(|gate| &gate.name).collect();
                let mut silent: Vec<_> = silent.iter().map(|gate| gate.name.clone()).collect();
                silent.retain(|name| !back.contains(name));
                silent.dedup();
                return Ok(Propagation {
                    confirmed: connected.len() - missing.len(),
                    missing,
                    silent,
                });
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }
}
