//! Reads the rules that issue warrants without an operator.

use std::time::Duration;

use crate::config::fields::{Field, known_keys, suggest};
use crate::config::keywords::keywords;
use crate::config::scalars::{number, positive_duration};
use crate::config::{Problem, warrants};
use crate::policy::warrant::Action;

const DEFAULT_WINDOW: Duration = Duration::from_hours(1);
const DEFAULT_MAX_WARRANTS: u32 = 100_000;

known_keys! { struct RuleFields { on, count, within, action, r#for, max_warrants } }

/// A rule that issues a warrant for a subject who causes `count` events `within` some time.
#[derive(Clone, Debug, PartialEq)]
pub struct Automation {
    pub on: Trigger,
    pub count: u32,
    pub within: Duration,
    pub action: Action,
    /// How long the warrant stays in force.
    pub lasts: Duration,
    /// The most warrants that the rule may have in force for the subjects of one issuer.
    pub max_warrants: u32,
}

keywords! {
    /// The kind of event that a rule counts.
    pub enum Trigger {
        RefreshReuse = "refresh_reuse",
        TransitionRefused = "transition_refused",
        Interception = "interception",
    }
}

pub(super) fn read_rule(field: Field<'_>) -> Result<Automation, Problem> {
    let fields: RuleFields = field.fields()?;
    Ok(Automation {
        on: fields.on.require()?.parse(trigger)?,
        count: fields.count.parse(number(1..=1000))?.unwrap_or(1),
        within: fields.within.parse(positive_duration)?.unwrap_or(DEFAULT_WINDOW),
        action: fields.action.parse(warrants::action)?.unwrap_or(Action::Deny),
        lasts: fields.r#for.require()?.parse(positive_duration)?,
        max_warrants: fields
            .max_warrants
            .parse(number(1..=1_000_000))?
            .unwrap_or(DEFAULT_MAX_WARRANTS),
    })
}

fn trigger(text: &str) -> Result<Trigger, String> {
    Trigger::from_name(text).ok_or_else(|| suggest(text, Trigger::NAMES))
}
