//! Decides whose settings the store follows while replicas differ, as they do in a rolling change.
//!
//! These settings are the algorithm of the next key, and the issuer and audiences that gates are
//! told. A replica writes its own settings when it starts, and its algorithm when a reload changes
//! it. After that, a replica that differs from the store only leaves an *objection* there. A
//! replica that agrees with the store removes the objection. If the objection stays, no such
//! replica is left, and the objector writes its settings.
//!
//! So replicas that differ never take turns, and the settings of those that remain always win.

use std::time::Duration;

use jsonwebtoken::Algorithm;

use super::signing_keys;
use crate::authority::{Result, TxContext, entries};
use crate::config::authority::AuthorityStartup;
use crate::policy::time::Time;
use crate::store::Namespace;

/// The entry holds the time of the objection, in Unix microseconds.
const OBJECTION: &str = "key-settings-objection";
/// Removing an objection at once would only cause more writes.
const REMOVE_AFTER: Duration = Duration::from_secs(1);
const UPHOLD_AFTER: Duration = Duration::from_secs(5);

/// Writes this replica's settings.
pub fn impose(ctx: &mut TxContext<'_, '_>, startup: &AuthorityStartup) -> Result<()> {
    ctx.tx.delete_entry(Namespace::Core, OBJECTION)?;
    signing_keys::publish(ctx, startup)
}

/// Takes the next step towards agreement. `last_algorithm` is the algorithm that this replica's
/// config had at the previous step.
pub fn reconcile(
    ctx: &mut TxContext<'_, '_>,
    startup: &AuthorityStartup,
    last_algorithm: Algorithm,
) -> Result<()> {
    if ctx.rules.keys.algorithm != last_algorithm {
        ctx.tx.delete_entry(Namespace::Core, OBJECTION)?;
        return signing_keys::adopt_algorithm(ctx, startup);
    }
    let objection = entries::get(ctx, Namespace::Core, OBJECTION)?.map(Time::from_micros);
    let agrees = signing_keys::follow_own_settings(ctx, startup)?;
    match objection {
        None if !agrees => entries::put(ctx, Namespace::Core, OBJECTION, &ctx.now.micros())?,
        Some(at) if agrees && at.plus(REMOVE_AFTER) <= ctx.now => {
            ctx.tx.delete_entry(Namespace::Core, OBJECTION)?;
        }
        Some(at) if !agrees && at.plus(UPHOLD_AFTER) <= ctx.now => impose(ctx, startup)?,
        Some(_) | None => {}
    }
    Ok(())
}
