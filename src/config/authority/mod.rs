//! Reads the `authority` section of the config.

mod areas;
mod automation;
mod receivers;
mod rules;
mod section;
mod sessions;
mod startup;

pub use automation::{Automation, Trigger};
pub(super) use receivers::Surroundings;
pub use receivers::{Receivers, TransmitterConfig, is_same_issuer};
pub use rules::{AuthorityRules, Lockout, tenant};
pub use sessions::{Cookies, KeySchedule, Profile, SessionLimits};
pub use startup::{AuthorityStartup, ClientCertificate, SharedStore};
