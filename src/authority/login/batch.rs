//! Batch tokens from logins. They are stored nowhere, so only a warrant can end them, and it must
//! last as long as any of them does, whatever the mount's lifetimes have become since.

use serde_json::{Value, json};

use super::mounts;
use crate::authority::entries::{self, Retention};
use crate::authority::{Result, TxContext, warrant};
use crate::policy::time::Time;
use crate::store::Namespace;

pub(super) fn record_expiry(ctx: &mut TxContext<'_, '_>, mount: &str, expires: Time) -> Result<()> {
    if last_expiry(ctx, mount)? < Some(expires) {
        // Rounded up, so that it is written once a minute.
        let end = Time::from_seconds((expires.seconds() / 60 + 1) * 60);
        entries::put_until(
            ctx,
            Namespace::Mounted,
            &entry(mount),
            &end.micros(),
            Retention::Until(end),
        )?;
    }
    Ok(())
}

/// When the last of a mount's batch tokens expires, if any is alive.
pub fn last_expiry(ctx: &mut TxContext<'_, '_>, mount: &str) -> Result<Option<Time>> {
    Ok(entries::get(ctx, Namespace::Mounted, &entry(mount))?.map(Time::from_micros))
}

/// Ends those of a mount's batch tokens that have these claims.
pub fn revoke(
    ctx: &mut TxContext<'_, '_>,
    mount: &str,
    id: &str,
    claims: Value,
    why: &str,
) -> Result<()> {
    let longest = mounts::lifetimes(ctx, mount)?.max_ttl;
    let expires = last_expiry(ctx, mount)?.max(Some(ctx.seconds_from_now(longest)));
    let earlier = json!({"claims": claims, "issued_before": ctx.now});
    warrant::issue_automatic(
        ctx,
        mount,
        id,
        json!({"reason": why, "expires": expires, "match": earlier}),
    )
}

fn entry(mount: &str) -> String {
    format!("{mount}/batch-tokens-end")
}
