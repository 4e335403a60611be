//! Reads the rules and the receivers that issue warrants without an operator.

use std::time::Duration;

use crate::config::fields::{Field, OptionalField, known_keys, suggest};
use crate::config::keywords::keywords;
use crate::config::scalars::{number, positive_duration};
use crate::config::{Problem, warrants};
use crate::policy::values::Values;
use crate::policy::warrant::Action;

const DEFAULT_WINDOW: Duration = Duration::from_hours(1);
const DEFAULT_WARRANT_TTL: Duration = Duration::from_hours(24);

known_keys! { struct RuleFields { on, count, within, action, r#for } }
known_keys! { struct ReceiverFields { audiences, warrant_ttl } }

/// A rule that issues a warrant for a subject who causes `count` events `within` some time.
#[derive(Clone, Debug, PartialEq)]
pub struct Automation {
    pub on: Trigger,
    pub count: u32,
    pub within: Duration,
    pub action: Action,
    /// How long the warrant stays in force.
    pub lasts: Duration,
}

keywords! {
    /// The kind of event that a rule counts.
    pub enum Trigger {
        RefreshReuse = "refresh_reuse",
        TransitionRefused = "transition_refused",
        Interception = "interception",
    }
}

/// The settings of the routes that receive logout tokens and security events.
#[derive(Clone, Debug, PartialEq)]
pub struct Receivers {
    /// These are accepted in addition to each issuer's own audiences, because a logout token is
    /// addressed to a client and not to an API.
    pub audiences: Values,
    /// How long a receiver's warrant stays in force. It has to outlast the issuers' tokens.
    pub warrant_ttl: Duration,
}

impl Receivers {
    pub(super) fn read(section: OptionalField<'_>) -> Result<Self, Problem> {
        let fields: ReceiverFields = section.section()?;
        Ok(Self {
            audiences: fields.audiences.list(Field::text)?,
            warrant_ttl: fields
                .warrant_ttl
                .parse(positive_duration)?
                .unwrap_or(DEFAULT_WARRANT_TTL),
        })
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
    })
}

fn trigger(text: &str) -> Result<Trigger, String> {
    Trigger::from_name(text).ok_or_else(|| suggest(text, Trigger::NAMES))
}
