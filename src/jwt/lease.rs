//! What a gate knows about the lease of an opaque token.

use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicI64};

use crate::policy::denial::Denial;
use crate::policy::revocation::RevocationSource;
use crate::policy::time::Time;

/// The state of one lease. The feed updates it, and every cached token of the lease shares it, so a
/// renewal or a revocation takes effect without a search of the cache.
///
/// A lease that has ended stays ended, and a status that is stale stays stale.
pub struct LeaseStatus {
    expires_micros: AtomicI64,
    ended: AtomicBool,
    /// The feed may have missed changes, so the authority has to be asked again.
    stale: AtomicBool,
}

impl LeaseStatus {
    pub fn until(expires: Time) -> Self {
        Self { expires_micros: expires.micros().into(), ended: false.into(), stale: false.into() }
    }

    pub fn renew(&self, expires: Time) {
        self.expires_micros.store(expires.micros(), Release);
    }

    pub fn end(&self) {
        self.ended.store(true, Release);
    }

    /// Refuses the token once its lease has ended.
    pub fn check_not_ended(&self) -> Result<(), Denial> {
        if self.ended.load(Acquire) {
            return Err(Denial::Revoked(RevocationSource::AtAuthority));
        }
        Ok(())
    }

    /// Marks the status as stale, so that the cache does not answer for its tokens.
    pub fn mark_stale(&self) {
        self.stale.store(true, Release);
    }

    pub(super) fn is_stale(&self) -> bool {
        self.stale.load(Acquire)
    }

    pub(super) fn has_expired(&self, now: Time) -> bool {
        now.micros() >= self.expires_micros.load(Acquire)
    }
}
