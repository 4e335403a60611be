//! The work on leases that the store has yet to do. `leases.rs` reads it, and a transaction caches it.

use crate::policy::time::Time;

/// Says whether the store holds leases that have ended, but are not deleted yet.
#[derive(Clone, Copy)]
pub struct Backlog {
    /// The earliest expiry of any lease.
    pub next_expiry: Option<Time>,
    /// Whether an ending needs more steps.
    pub has_endings: bool,
}

impl Backlog {
    pub fn has_due_leases(self, now: Time) -> bool {
        self.next_expiry.is_some_and(|next| next <= now)
    }
}
