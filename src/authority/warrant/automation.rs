//! Applies the automation rules, which turn a subject's repeated events into a warrant that
//! expires.

use serde_json::json;

use crate::authority::entries::{self, Retention};
use crate::authority::{Result, TxContext, warrant};
use crate::config::authority::Trigger;
use crate::store::Namespace;

/// The prefix of the id of every warrant that a rule issues.
pub(super) const PREFIX: &str = "auto-";
/// The number of hex digits from the subject's hash that go into such an id.
const ID_DIGITS: usize = 16;

/// Counts an event against a subject, for every rule with this trigger. A rule that reaches its
/// count issues a warrant, and starts to count from 0 again.
pub fn record_trigger(
    ctx: &mut TxContext<'_, '_>,
    trigger: Trigger,
    issuer: &str,
    tenant: Option<&str>,
    subject: &str,
) -> Result<()> {
    if subject.trim().is_empty() {
        return Ok(());
    }
    let subject_hash = ctx.keyring.hash("strike", &json!([issuer, tenant, subject]).to_string());
    for (number, rule) in (1..).zip(&ctx.rules.automation).filter(|(_, rule)| rule.on == trigger) {
        let id = format!("{PREFIX}{}-{number}-{}", trigger.name(), &subject_hash[..ID_DIGITS]);
        let mut times: Vec<i64> = entries::get(ctx, Namespace::Strikes, &id)?.unwrap_or_default();
        times.retain(|&time| time > ctx.now.minus(rule.within).micros());
        times.push(ctx.now.micros());
        if times.len() < rule.count as usize {
            let retention = Retention::Until(ctx.now.plus(rule.within));
            entries::put_until(ctx, Namespace::Strikes, &id, &times, retention)?;
            continue;
        }
        ctx.tx.delete_entry(Namespace::Strikes, &id)?;
        let mut target = json!({"issuer": issuer, "subject": subject});
        if let Some(tenant) = tenant
            && !tenant.trim().is_empty()
        {
            target["tenant"] = tenant.into();
        }
        let reason =
            format!("{} × {} within {} s", rule.count, trigger.name(), rule.within.as_secs());
        let definition = json!({
            "reason": reason,
            "action": rule.action.name(),
            "expires": ctx.now.plus(rule.lasts),
            "match": target,
        });
        warrant::issue_automatic(ctx, "automation", &id, definition)?;
    }
    Ok(())
}
