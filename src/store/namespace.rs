//! The key spaces of the `entries` table.

/// A kind of entry. The names are part of the store's format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Namespace {
    /// The master key, the key shares' hashes, the signing keys and a quorum in progress.
    Core,
    /// What gates are told about the authority.
    Published,
    Warrants,
    Policies,
    Mounts,
    /// Whatever belongs to a mount, under its path.
    Mounted,
    Cubbyholes,
    /// Recent failures and events, for lockout and automation.
    Strikes,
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
        }
    }
}
