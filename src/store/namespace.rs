//! Lists the key spaces of the `entries` table.

/// A kind of entry. Its name is stored in the column `shelf`, so it must never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Namespace {
    /// The master key, the key shares' hashes, the signing keys and a quorum in progress.
    Core,
    /// What gates are told about the authority.
    Published,
    Warrants,
    Policies,
    Mounts,
    /// The roles, users and settings of each mount, under the mount's path.
    Mounted,
    Cubbyholes,
    /// Recent failures and events, for lockout and automation.
    Strikes,
    /// The endings that need more steps, their remaining tasks, and the results of finished ones.
    Endings,
    EndingTasks,
    EndingResults,
    /// What a gate remembers about itself, in its own store.
    Gate,
}

impl Namespace {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Core => "core",
            Self::Published => "published",
            Self::Warrants => "warrants",
            Self::Policies => "policies",
            Self::Mounts => "mounts",
            Self::Mounted => "mounted",
            Self::Cubbyholes => "cubbyholes",
            Self::Strikes => "strikes",
            Self::Endings => "endings",
            Self::EndingTasks => "ending-tasks",
            Self::EndingResults => "ending-results",
            Self::Gate => "gate",
        }
    }
}
