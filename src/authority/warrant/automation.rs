//! Rules that turn repeated events into a warrant that expires.

use serde_json::json;

use crate::authority::entries::{self, Retention};
use crate::authority::{Result, TxContext, warrant};
use crate::config::authority::Trigger;
use crate::store::Namespace;

/// What the ids of these warrants start with.
pub const PREFIX: &str = "auto-";

/// Counts an event against a subject, for every rule that waits for its kind.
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
    let who = ctx.keyring.hash("strike", &json!([issuer, tenant, subject]).to_string());
    for (number, rule) in (1..).zip(&ctx.rules.automation).filter(|(_, rule)| rule.on == trigger) {
        let id = format!("{PREFIX}{}-{number}-{}", trigger.name(), &who[..16]);
        let mut times: Vec<i64> = entries::get(ctx, Namespace::Strikes, &id)?.unwrap_or_default();
        times.retain(|&time| time > ctx.now.minus(rule.within).micros());
        times.push(ctx.now.micros());
        if times.len() < rule.count as usize {
            entries::put_until(
                ctx,
                Namespace::Strikes,
                &id,
                &times,
                Retention::Until(ctx.now.plus(rule.within)),
            )?;
            continue;
        }
        ctx.tx.delete_entry(Namespace::Strikes, &id)?;
        let mut target = json!({"issuer": issuer, "subject": subject});
        if let Some(tenant) = tenant.filter(|tenant| !tenant.trim().is_empty()) {
            target["tenant"] = tenant.into();
        }
        let reason =
            format!("{} × {} within {} s", rule.count, trigger.name(), rule.within.as_secs());
        let expires = ctx.now.plus(rule.lasts);
        let warrant = json!({"reason": reason, "action": rule.action.name(), "expires": expires, "match": target});
        warrant::issue_automatic(ctx, "automation", &id, warrant)?;
    }
    Ok(())
}
