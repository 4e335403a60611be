//! Tracks the leases behind the opaque tokens that this gate has seen.
//!
//! The gate learns about a lease in two ways: from the authority's answer about a token, and from
//! the feed, which renews and ends leases. The two can arrive in either order, so each carries a
//! position in the change log.
//!
//! # Invariants
//!
//! - A lease's expiry is replaced only by an expiry from a later position.
//! - The end of a lease that is not followed is not remembered. Instead, [`FollowedLeases::follow`]
//!   says whether any lease has changed since the answer, and the caller then asks again.
//! - A snapshot does not list the leases that ended before it. So a snapshot puts every followed
//!   lease in doubt, and the gate asks about each token again.
//! - This module holds only weak references. A lease is followed as long as a cached token or an
//!   open request holds its [`LeaseStatus`].

use std::sync::{Arc, Weak};

use aws_lc_rs::digest::{SHA256, digest};
use foldhash::HashMap;
use parking_lot::Mutex;
use quick_cache::sync::Cache;

use crate::jwt::LeaseStatus;
use crate::policy::time::Time;

const MAX_UNKNOWN_TOKENS: usize = 4096;

pub struct FollowedLeases {
    leases: Mutex<Leases>,
    /// The digests of tokens that the authority doesn't know.
    unknown: Cache<Box<[u8]>, ()>,
}

#[derive(Default)]
struct Leases {
    by_handle: HashMap<Box<str>, FollowedLease>,
    /// The position of the last change to any lease, whether it is followed or not.
    last_change: i64,
}

struct FollowedLease {
    status: Weak<LeaseStatus>,
    /// The position that the lease's expiry dates from.
    as_of: i64,
}

impl FollowedLeases {
    /// Whether the authority has already said that it doesn't know this token.
    pub fn is_unknown(&self, token: &[u8]) -> bool {
        self.unknown.contains_key(digest(&SHA256, token).as_ref())
    }

    pub fn mark_unknown(&self, token: &[u8]) {
        self.unknown.insert(digest(&SHA256, token).as_ref().into(), ());
    }

    /// Starts to follow a lease that had this expiry at `position`. Returns the lease's status, and
    /// whether any lease has changed since `position`.
    pub fn follow(&self, handle: &str, expires: Time, position: i64) -> (Arc<LeaseStatus>, bool) {
        let mut leases = self.leases.lock();
        let status = match leases.update(handle, expires, position) {
            Some(status) => status,
            None => leases.insert(handle, expires, position),
        };
        (status, leases.last_change > position)
    }

    pub(super) fn end(&self, handles: &[String], position: i64) {
        let mut leases = self.leases.lock();
        leases.last_change = position;
        for handle in handles {
            if let Some(lease) = leases.by_handle.get(handle.as_str())
                && let Some(status) = lease.status.upgrade()
            {
                status.end();
            }
        }
    }

    pub(super) fn renew(&self, handle: &str, expires: Time, position: i64) {
        let mut leases = self.leases.lock();
        leases.last_change = position;
        leases.update(handle, expires, position);
    }

    /// Forgets every answer of the authority, after a snapshot that ended at `position`.
    pub(super) fn mark_all_stale(&self, position: i64) {
        let empty = Leases { by_handle: HashMap::default(), last_change: position };
        let before = std::mem::replace(&mut *self.leases.lock(), empty);
        for lease in before.by_handle.values() {
            if let Some(status) = lease.status.upgrade() {
                status.mark_stale();
            }
        }
        self.unknown.clear();
    }

    /// Stops following the leases whose status nobody holds.
    pub(super) fn prune(&self) {
        self.leases.lock().by_handle.retain(|_, lease| lease.status.strong_count() > 0);
    }
}

impl Leases {
    /// Takes the expiry if it is the latest one. Returns `None` if the lease is not followed.
    fn update(&mut self, handle: &str, expires: Time, position: i64) -> Option<Arc<LeaseStatus>> {
        let lease = self.by_handle.get_mut(handle)?;
        let status = lease.status.upgrade()?;
        if position > lease.as_of {
            lease.as_of = position;
            status.renew(expires);
        }
        Some(status)
    }

    fn insert(&mut self, handle: &str, expires: Time, position: i64) -> Arc<LeaseStatus> {
        let status = Arc::new(LeaseStatus::until(expires));
        let lease = FollowedLease { status: Arc::downgrade(&status), as_of: position };
        self.by_handle.insert(handle.into(), lease);
        status
    }
}

impl Default for FollowedLeases {
    fn default() -> Self {
        Self { leases: Mutex::default(), unknown: Cache::new(MAX_UNKNOWN_TOKENS) }
    }
}
