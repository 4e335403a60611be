//! The leases behind the opaque tokens that this gate has seen. The feed renews and ends them.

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
    /// Digests of tokens that the authority doesn't know.
    unknown: Cache<Box<[u8]>, ()>,
}

#[derive(Default)]
struct Leases {
    /// By handle, with the position that each expiry dates from.
    followed: HashMap<Box<str>, (Weak<LeaseStatus>, i64)>,
    /// The position of the last change to any lease.
    last_change: i64,
}

impl FollowedLeases {
    /// Whether the authority has already said that it doesn't know this token.
    pub fn is_unknown(&self, token: &[u8]) -> bool {
        self.unknown.contains_key(digest(&SHA256, token).as_ref())
    }

    pub fn mark_unknown(&self, token: &[u8]) {
        self.unknown.insert(digest(&SHA256, token).as_ref().into(), ());
    }

    pub fn end(&self, handles: &[String], position: i64) {
        let mut leases = self.leases.lock();
        leases.last_change = position;
        let followed =
            handles.iter().filter_map(|handle| leases.followed.get(handle.as_str())?.0.upgrade());
        followed.for_each(|standing| standing.end());
    }

    pub fn renew(&self, handle: &str, expires: Time, position: i64) {
        let mut leases = self.leases.lock();
        leases.last_change = position;
        leases.update(handle, expires, position);
    }

    /// After a snapshot, which says nothing of the leases that ended before it.
    pub fn doubt_all(&self, position: i64) {
        let before = std::mem::replace(
            &mut *self.leases.lock(),
            Leases { last_change: position, ..Leases::default() },
        );
        before
            .followed
            .values()
            .filter_map(|(standing, _)| standing.upgrade())
            .for_each(|standing| standing.doubt());
        self.unknown.clear();
    }

    pub fn prune(&self) {
        self.leases.lock().followed.retain(|_, (standing, _)| standing.strong_count() > 0);
    }

    /// The lease's standing, and whether some lease has changed since `position`.
    pub fn follow(&self, handle: &str, expires: Time, position: i64) -> (Arc<LeaseStatus>, bool) {
        let mut leases = self.leases.lock();
        let standing = leases.update(handle, expires, position).unwrap_or_else(|| {
            let standing = Arc::new(LeaseStatus::until(expires));
            leases.followed.insert(handle.into(), (Arc::downgrade(&standing), position));
            standing
        });
        (standing, leases.last_change > position)
    }
}

impl Leases {
    /// Answers and the feed can arrive in either order; the later position wins.
    fn update(&mut self, handle: &str, expires: Time, position: i64) -> Option<Arc<LeaseStatus>> {
        let (standing, as_of) = self.followed.get_mut(handle)?;
        let standing = standing.upgrade()?;
        if position > *as_of {
            *as_of = position;
            standing.renew(expires);
        }
        Some(standing)
    }
}

impl Default for FollowedLeases {
    fn default() -> Self {
        Self { leases: Mutex::default(), unknown: Cache::new(MAX_UNKNOWN_TOKENS) }
    }
}
