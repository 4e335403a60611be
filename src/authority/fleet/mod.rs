//! The authority's side of its gates. It answers them about opaque tokens, takes their reports, and
//! waits for them to confirm a change.

pub mod broadcaster;
mod download;
pub mod reports;
pub mod snapshots;
pub mod subscription;

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::context::TxMode;
use super::token::{self, Token, TokenLookup, batch, caller};
use super::warrant::interception;
use super::{Authority, Error, Result, TxContext, lease};
use crate::api_types::feed::{Report, ReportReply, Resolution};
use crate::api_types::gates::Propagation;
use crate::feed::AuthorityClient;
use crate::policy::excerpt;
use crate::policy::time::Time;
use crate::store::{Cursor, GateRow, LeaseFilter, Log};

/// A gate reports every few seconds. After this long without a report it counts as disconnected.
pub const CONNECTED_FOR: Duration = Duration::from_secs(15);

const POLL_GATES_EVERY: Duration = Duration::from_millis(20);
/// How long each gate of a replica adds to the time over which the gates spread their reports of a
/// change. So a change makes a replica get under 7,000 reports a second.
const SPREAD_PER_GATE: Duration = Duration::from_micros(150);
/// A gate chooses its own name, so an event holds at most this much of the name.
const MAX_GATE_NAME: usize = 128;

const CHANGE_LOST: Error =
    Error::Unavailable("the store has lost this change in a failover or a restore; make it again");

/// How a gate in the same process calls the authority.
pub struct LocalClient(pub Arc<Authority>);

impl AuthorityClient for LocalClient {
    fn resolve(&self, token: String) -> BoxFuture<'_, Result<Resolution, String>> {
        Box::pin(
            async move { self.resolve_locally(token).await.map_err(|error| error.to_string()) },
        )
    }

    fn report(&self, report: Report) -> BoxFuture<'_, Result<ReportReply, String>> {
        Box::pin(
            async move { self.report_locally(report).await.map_err(|error| error.to_string()) },
        )
    }
}

impl LocalClient {
    async fn resolve_locally(&self, token: String) -> Result<Resolution> {
        let is_batch = token.starts_with(batch::PREFIX);
        if !is_batch && !self.0.keyring.may_have_issued(&token) {
            return Ok(Resolution::Unknown);
        }
        let authority = self.0.clone();
        self.0.run(TxMode::Reading, None, move |ctx| resolve_token(ctx, &authority, &token)).await
    }

    async fn report_locally(&self, report: Report) -> Result<ReportReply> {
        let report = Arc::new(report);
        if !report.interceptions.is_empty() {
            let authority = self.0.clone();
            let report = report.clone();
            let recorded = self.0.run(TxMode::Writing, None, move |ctx| {
                record_interceptions(ctx, &authority, &report)
            });
            recorded.await?;
        }
        self.0.store_report(report).await
    }
}

/// Answers a gate about an opaque token. If the token's uses are limited, this spends one.
pub fn resolve_token(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    secret: &str,
) -> Result<Resolution> {
    let mut token = match find_user_token(ctx, secret)? {
        Ok(token) => token,
        Err(refusal) => return Ok(refusal),
    };
    // A batch token has no lease of its own, and ends with its parent's.
    let mut lease = if !token.is_batch() {
        Some(token.row.clone())
    } else if let Some(parent) = &token.row.parent {
        ctx.tx.lease(LeaseFilter::Handle(parent))?
    } else {
        None
    };
    let is_use_limited = token.data.num_uses > 0;
    if is_use_limited {
        let was_last_use = caller::spend_use(ctx, &mut token)?;
        if was_last_use {
            lease::end_used_up(ctx, &token.row)?;
            lease = None;
        }
    }
    Ok(Resolution::Valid {
        claims: token.claims(&authority.startup.issuer, ctx.now),
        lease: lease.map(|lease| (lease.handle, lease.expires_at.unwrap_or(Time::MAX).micros())),
        position: ctx.tx.head(Log::Changes)?.position,
        once: is_use_limited,
    })
}

/// Answers `explain` about an opaque token. This spends no use, and names no lease to follow.
pub fn inspect_token(
    ctx: &mut TxContext<'_, '_>,
    issuer: &str,
    secret: &str,
) -> Result<Resolution> {
    let position = ctx.tx.head(Log::Changes)?.position;
    let token = match find_user_token(ctx, secret)? {
        Ok(token) => token,
        Err(refusal) => return Ok(refusal),
    };
    let mut claims = token.claims(issuer, ctx.now);
    if let Some(expires) = token.row.expires_at {
        claims["exp"] = (expires.micros() as f64 / 1e6).into();
    }
    Ok(Resolution::Valid { claims, lease: None, position, once: true })
}

/// Returns the live token, or else the answer that refuses it. A gate's own token and a recovery
/// token are good only at the authority, so they count as unknown.
fn find_user_token(ctx: &mut TxContext<'_, '_>, secret: &str) -> Result<Result<Token, Resolution>> {
    Ok(match token::find(ctx, secret)? {
        TokenLookup::Live(token) if !token.is_system_token() => Ok(*token),
        TokenLookup::Live(_) | TokenLookup::Unknown => Err(Resolution::Unknown),
        TokenLookup::Expired => Err(Resolution::Expired),
        TokenLookup::Revoked => Err(Resolution::Revoked),
    })
}

/// Revokes the tokens that a gate has intercepted, so that every other gate refuses them too.
pub fn record_interceptions(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    report: &Report,
) -> Result<()> {
    let gate = excerpt(&report.name, MAX_GATE_NAME);
    for caught in &report.interceptions {
        interception::intercept(ctx, authority, caught, Some(&gate))?;
    }
    ctx.leave_endings_to_maintenance();
    Ok(())
}

impl Authority {
    /// Stores a gate's position and counts, in a batch with the reports of other gates.
    pub(in crate::authority) async fn store_report(
        &self,
        report: Arc<Report>,
    ) -> Result<ReportReply> {
        self.reports.submit(report).await?;
        let spread = SPREAD_PER_GATE.saturating_mul(self.broadcaster.subscribers() as u32);
        Ok(ReportReply { spread_ms: spread.as_millis() as u64 })
    }

    /// Waits until every connected gate, on any replica, has confirmed `change`. A gate that
    /// stops reporting during the wait is still waited for, because it may be cut off and still
    /// serving.
    pub(crate) async fn wait_for_gates(
        &self,
        change: Cursor,
        timeout: Duration,
    ) -> Result<Propagation> {
        let connected_since = (self.state.clock)().minus(CONNECTED_FOR);
        let deadline = Instant::now() + timeout;
        loop {
            let is_time_up = Instant::now() >= deadline;
            let gates = self.store.read(move |tx| {
                // After a failover or a restore, another change can take the same position, and the
                // gates would confirm that one.
                if tx.has_lost(Log::Changes, change)? {
                    return Err(CHANGE_LOST);
                }
                // A large fleet is listed only once, when the wait is over.
                if !is_time_up && tx.has_gate_behind(change.position, connected_since)? {
                    return Ok(None);
                }
                Ok(Some(tx.gates()?))
            });
            if let Some(gates) = gates.await? {
                return Ok(propagation(&gates, change.position, connected_since));
            }
            tokio::time::sleep(POLL_GATES_EVERY).await;
        }
    }
}

/// Which gates have confirmed `position`. `gates` is sorted by name.
fn propagation(gates: &[GateRow], position: i64, connected_since: Time) -> Propagation {
    let (connected, disconnected): (Vec<_>, Vec<_>) =
        gates.iter().partition(|gate| gate.seen_at > connected_since);
    let behind = connected.iter().filter(|gate| gate.position < position);
    let missing: Vec<_> = behind.map(|gate| gate.name.clone()).collect();
    // A gate of release 0.1.0 that was killed and started again has left an old row with the same
    // name. A later release replaces its old row, so a row with a shared name is another gate.
    let connected_names: HashSet<_> = connected.iter().map(|gate| &gate.name).collect();
    let is_left_over =
        |gate: &GateRow| gate.version.is_none() && connected_names.contains(&gate.name);
    let silent = disconnected.iter().filter(|gate| !is_left_over(gate));
    let mut silent: Vec<_> = silent.map(|gate| gate.name.clone()).collect();
    silent.dedup();
    Propagation { confirmed: connected.len() - missing.len(), missing, silent }
}
