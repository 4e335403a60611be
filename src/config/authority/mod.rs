//! Reads the `authority` section of the config.

mod areas;
mod automation;
mod rules;
mod section;
mod sessions;
mod startup;

pub use automation::{Automation, Receivers, Trigger};
pub use rules::{AuthorityRules, Lockout, tenant};
pub use sessions::{Cookies, KeySchedule, Profile};
pub use startup::{AuthorityStartup, SharedStore};
