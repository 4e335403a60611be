//! Applies the automation rules, which turn a subject's repeated events into a warrant that
//! expires.

use serde_json::{Value, json};

use super::quota::{self, LimitedWarrant, Outcome, Quota};
use crate::authority::entries::{self, Retention};
use crate::authority::{Result, TxContext, session};
use crate::config::authority::{Automation, Trigger};
use crate::policy::warrant::Action;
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
    let mut target = json!({"issuer": issuer, "subject": subject});
    if let Some(tenant) = tenant
        && !tenant.trim().is_empty()
    {
        target["tenant"] = tenant.into();
    }
    for (number, rule) in (1..).zip(&ctx.rules.automation).filter(|(_, rule)| rule.on == trigger) {
        let id = format!("{PREFIX}{}-{number}-{}", trigger.name(), &subject_hash[..ID_DIGITS]);
        let mut times: Vec<i64> = entries::get(ctx, Namespace::Strikes, &id)?.unwrap_or_default();
        times.retain(|&time| time > ctx.now.minus(rule.within).micros());
        times.push(ctx.now.micros());
        let count = rule.count as usize;
        if times.len() >= count {
            if issue(ctx, number, rule, &id, &target)? {
                ctx.tx.delete_entry(Namespace::Strikes, &id)?;
                continue;
            }
            end_sessions_instead(ctx, rule, tenant, subject)?;
        }
        // If there was no room for the warrant, the subject's next event tries again.
        let latest = &times[times.len().saturating_sub(count)..];
        let retention = Retention::Until(ctx.now.plus(rule.within));
        entries::put_until(ctx, Namespace::Strikes, &id, &latest, retention)?;
    }
    Ok(())
}

/// Issues the warrant of the rule with this `number`. Returns whether there was room for it.
///
/// A lack of room is no error, because the operation that caused the event must still commit.
fn issue(
    ctx: &mut TxContext<'_, '_>,
    number: u32,
    rule: &Automation,
    id: &str,
    target: &Value,
) -> Result<bool> {
    let quota = Quota {
        key: json!(["automation", rule.on.name(), number, target["issuer"]]),
        max_warrants: rule.max_warrants,
        ttl: rule.lasts,
    };
    let reason = format!("{} × {} within {} s", rule.count, rule.on.name(), rule.within.as_secs());
    let definition = json!({"reason": reason, "action": rule.action.name(), "match": target});
    let warrant = LimitedWarrant { id, by: "automation", caused_at: ctx.now, definition };
    match quota::issue(ctx, &quota, warrant)? {
        Outcome::Issued | Outcome::AlreadyInForce | Outcome::Expired => Ok(true),
        Outcome::NoRoom => {
            let details =
                json!({"rule": number, "why": "`max_warrants` is reached", "match": target});
            ctx.event("automation_incomplete", details)?;
            Ok(false)
        }
    }
}

/// Fails closed when there is no room for a warrant that would have stopped the subject.
fn end_sessions_instead(
    ctx: &mut TxContext<'_, '_>,
    rule: &Automation,
    tenant: Option<&str>,
    subject: &str,
) -> Result<()> {
    let is_about_a_session = match rule.on {
        Trigger::RefreshReuse | Trigger::TransitionRefused => true,
        // The subject may be another issuer's. The caught token and its derived tokens have ended.
        Trigger::Interception => false,
    };
    if let Some(tenant) = tenant
        && is_about_a_session
        && rule.action > Action::Log
    {
        session::log_out_everywhere(ctx, tenant, subject)?;
    }
    Ok(())
}
