//! Records the leases that release 0.1.0 stored, so that locks and signals find them too.
//!
//! Looking for them reads every lease, so a start waits for that only once. On a shared store it is
//! repeated in the background for some days after each start, because a replica of that release
//! goes on storing leases during a rolling upgrade. A child token without children needs no row,
//! since it ends with its parent.

use std::sync::Arc;
use std::time::Duration;

use super::record;
use crate::authority::context::TxMode;
use crate::authority::{Authority, Error, Result, TxContext, entries};
use crate::store::{LeaseFilter, Namespace};

/// Each page is one transaction, so other replicas can write in between.
const PAGE_SIZE: i64 = 500;
/// Release 0.1.0 listed the JWTs that a batch token took as `jwt/taken/HOLDER/LEASE`.
const TAKEN_BY_BATCH_TOKEN: &str = "jwt/taken/";
/// The entry that says that the store's leases have all been recorded once.
const RECORDED: &str = "leases-recorded";
/// The pause between two runs doubles from the first of these until it passes the second.
const FIRST_PAUSE: Duration = Duration::from_secs(5);
const LAST_PAUSE: Duration = Duration::from_hours(48);

/// Repeats [`record_all`] ever more rarely, if other replicas may share the store.
pub async fn keep_recording(authority: Arc<Authority>) {
    let mut pause = FIRST_PAUSE;
    while authority.store.is_shared() && pause <= LAST_PAUSE {
        tokio::time::sleep(pause).await;
        if let Err(error) = record_all(&authority).await {
            tracing::debug!(%error, "recording the leases of older replicas failed");
        }
        pause *= 2;
    }
}

pub async fn record_earlier_leases(authority: &Arc<Authority>) -> Result<()> {
    let is_done = |ctx: &mut TxContext<'_, '_>| entries::get(ctx, Namespace::Core, RECORDED);
    if authority.run(TxMode::Reading, None, is_done).await? == Some(true) {
        return Ok(());
    }
    record_all(authority).await?;
    let mark = |ctx: &mut TxContext<'_, '_>| entries::put(ctx, Namespace::Core, RECORDED, &true);
    authority.run(TxMode::Writing, None, mark).await
}

async fn record_all(authority: &Arc<Authority>) -> Result<()> {
    let this = authority.clone();
    authority.run(TxMode::Reading, None, move |ctx| record_taken_jwts(ctx, &this)).await?;

    let mut after = String::new();
    loop {
        let is_first_page = after.is_empty();
        let page = authority.store.read(move |tx| tx.unrecorded_leases(&after, PAGE_SIZE)).await?;
        let Some(last) = page.last() else { return Ok(()) };
        if is_first_page {
            tracing::info!("recording the sources of leases from an earlier release");
        }
        after = last.clone();
        let this = authority.clone();
        let recorded = authority.run(TxMode::Writing, None, move |ctx| {
            for handle in &page {
                if let Some(lease) = ctx.tx.lease(LeaseFilter::Handle(handle))? {
                    match ctx.savepoint(|ctx| record::record_lease(ctx, &this, &lease)) {
                        // One damaged lease must not keep the authority from starting.
                        Err(Error::Broken(cause)) => {
                            tracing::error!(cause, path = lease.path, "a lease can't be recorded");
                        }
                        result => result?,
                    }
                }
            }
            Ok(())
        });
        recorded.await?;
    }
}

fn record_taken_jwts(ctx: &mut TxContext<'_, '_>, authority: &Authority) -> Result<()> {
    let names = entries::names(ctx, Namespace::Mounted, TAKEN_BY_BATCH_TOKEN)?;
    for (holder, handle) in names.iter().filter_map(|name| name.split_once('/')) {
        if !ctx.tx.is_recorded(handle)?
            && let Some(lease) = ctx.tx.lease(LeaseFilter::Handle(handle))?
        {
            let mut record = record::record_of(ctx, authority, &lease)?;
            record.row.source = Some(authority.id_of_opaque(holder));
            record.write(ctx)?;
        }
    }
    Ok(())
}
