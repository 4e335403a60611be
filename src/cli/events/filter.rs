//! The flags that choose which events are printed. The authority sends every event, and the
//! command filters them.

use clap::Args;

use crate::api_types::events::Event;
use crate::cli::parsers;
use crate::policy::time::Time;

#[derive(Args)]
pub(super) struct Filter {
    /// Only those since a time, or since a duration ago
    #[arg(long, value_name = "WHEN", value_parser = parsers::past_time)]
    pub since: Option<Time>,
    /// Only those whose name starts like this, as `warrant` or `refresh_reused`; may be repeated
    #[arg(long, value_name = "NAME")]
    event: Vec<String>,
    /// Only those about this subject, or done by it
    #[arg(long)]
    subject: Option<String>,
    /// Only those in this tenant
    #[arg(long)]
    tenant: Option<String>,
    /// Only those about this warrant
    #[arg(long, value_name = "ID")]
    warrant: Option<String>,
}

impl Filter {
    pub fn matches_everything(&self) -> bool {
        let Self { since, event, subject, tenant, warrant } = self;
        since.is_none()
            && event.is_empty()
            && subject.is_none()
            && tenant.is_none()
            && warrant.is_none()
    }

    pub fn matches(&self, event: &Event) -> bool {
        let actor = event.actor.as_ref().and_then(|actor| actor.subject.as_deref());
        let (warrant_tenant, warrant_id) = event.warrant().and_then(split_tenant_warrant).unzip();
        self.matches_name(&event.event)
            && self.since.is_none_or(|since| event.time.to_time().is_some_and(|time| time >= since))
            && is_among(self.subject.as_deref(), [event.subject(), actor])
            && is_among(self.tenant.as_deref(), [event.tenant(), warrant_tenant])
            && is_among(self.warrant.as_deref(), [event.warrant(), warrant_id])
    }

    fn matches_name(&self, name: &str) -> bool {
        self.event.is_empty() || self.event.iter().any(|prefix| name.starts_with(prefix))
    }
}

/// A flag that was not given matches every event.
fn is_among(wanted: Option<&str>, values: [Option<&str>; 2]) -> bool {
    wanted.is_none() || values.contains(&wanted)
}

/// Splits `tenants/NAME/ID`, which is how the log names a tenant's warrant.
fn split_tenant_warrant(name: &str) -> Option<(&str, &str)> {
    name.strip_prefix("tenants/")?.split_once('/')
}
