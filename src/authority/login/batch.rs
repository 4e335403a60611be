//! Ends the batch tokens that logins have made.
//!
//! Such a token is stored nowhere and has no parent, so only a warrant can end all of a user's or a
//! mount's. The warrant must last as long as any of the tokens, even if the mount's lifetimes have
//! been shortened since. So each mount records when its last batch token expires.

use serde_json::{Value, json};

use super::mounts;
use crate::authority::entries::{self, Retention};
use crate::authority::lineage::Ending;
use crate::authority::{Result, TxContext, warrant};
use crate::policy::time::Time;
use crate::store::Namespace;

/// Records that `mount` has issued a batch token that is valid until `expires`.
pub(super) fn record_expiry(ctx: &mut TxContext<'_, '_>, mount: &str, expires: Time) -> Result<()> {
    if last_expiry(ctx, mount)? < Some(expires) {
        // The time is rounded up to a minute, so that most logins write nothing.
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

/// Returns a time by which all of a mount's batch tokens expire, or `None` if none is live.
pub(super) fn last_expiry(ctx: &mut TxContext<'_, '_>, mount: &str) -> Result<Option<Time>> {
    Ok(entries::get(ctx, Namespace::Mounted, &entry(mount))?.map(Time::from_micros))
}

/// Ends the mount's batch tokens whose claim `login_mount` or `path` has this value. What was
/// derived from them ends with `ending`. `id` names the warrant.
pub(super) fn revoke(
    ctx: &mut TxContext<'_, '_>,
    ending: &mut Ending<'_>,
    mount: &str,
    id: &str,
    (claim, value): (&str, &str),
    why: &str,
) -> Result<()> {
    issue_warrant(ctx, mount, id, json!({claim: value}), why)?;
    ending.batch_logins(value);
    Ok(())
}

/// Issues the warrant `id` against the mount's existing batch tokens that have these claims.
pub(super) fn issue_warrant(
    ctx: &mut TxContext<'_, '_>,
    mount: &str,
    id: &str,
    claims: Value,
    why: &str,
) -> Result<()> {
    let longest = mounts::lifetimes(ctx, mount)?.max_ttl;
    let expires = last_expiry(ctx, mount)?.max(Some(ctx.seconds_from_now(longest)));
    let definition = json!({
        "reason": why,
        "expires": expires,
        "match": {"claims": claims, "issued_before": ctx.now},
    });
    warrant::issue_automatic(ctx, mount, id, definition)
}

fn entry(mount: &str) -> String {
    format!("{mount}/batch-tokens-end")
}
