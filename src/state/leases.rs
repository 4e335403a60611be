//! Opaque tokens at a gate: asked about once, then followed by the feed.

use std::sync::{Arc, Weak};
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use foldhash::HashMap;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::sync::Semaphore;

use super::FeedState;
use crate::api_types::feed::Resolution;
use crate::jwt::{LeaseStatus, Verified, Verifier, VerifyError};
use crate::policy::claim::Claims;
use crate::policy::denial::Denial;
use crate::policy::revocation::RevocationSource;
use crate::policy::time::Time;

/// Questions under way at once, and requests that may wait to ask. A flood of made-up tokens can
/// delay others that are new to this gate, but not those it knows, and not the authority.
const ASKING: usize = 16;
const WAITING: usize = 1024;
const TIMEOUT: Duration = Duration::from_secs(5);

const UNAVAILABLE: Denial =
    Denial::StateUnavailable("the authority could not be asked about the token");

pub(crate) struct Opaque {
    leases: Mutex<Leases>,
    /// Digests of tokens that the authority doesn't know.
    unknown: Cache<Box<[u8]>, ()>,
    asking: Semaphore,
    waiting: Semaphore,
}

#[derive(Default)]
struct Leases {
    /// By handle, with the position that each expiry dates from.
    followed: HashMap<Box<str>, (Weak<LeaseStatus>, i64)>,
    /// The position of the last change to any lease.
    last_change: i64,
}

impl FeedState {
    /// Asks the authority about a token, and has the verifier remember the answer.
    pub async fn resolve(
        &self,
        token: &[u8],
        verifier: &Verifier,
    ) -> Result<Arc<Verified>, Denial> {
        let key = Box::from(digest(&SHA256, token).as_ref());
        let unknown = || Resolution::Unknown.denial();
        if self.opaque.unknown.contains_key(&key) {
            return Err(unknown());
        }
        let _place = self.opaque.waiting.try_acquire().map_err(|_| UNAVAILABLE)?;
        let mut followed = None;
        loop {
            let (claims, lease, position, once) = match self.ask(token).await.ok_or(UNAVAILABLE)? {
                Resolution::Valid { claims, lease, position, once } => {
                    (claims, lease, position, once)
                }
                ended @ (Resolution::Expired | Resolution::Revoked) => return Err(ended.denial()),
                Resolution::Unknown => {
                    self.opaque.unknown.insert(key, ());
                    return Err(unknown());
                }
            };
            let (standing, overtaken) = lease
                .map(|(handle, expires)| {
                    self.opaque.follow(&handle, Time::from_micros(expires), position)
                })
                .unzip();
            // The feed may have ended the lease between the answer and now. It is followed from here
            // on, so a second answer leaves no gap.
            let second = followed
                .as_ref()
                .zip(standing.as_ref())
                .is_some_and(|(first, again)| Arc::ptr_eq(first, again));
            if overtaken == Some(true) && !once && !second {
                if std::mem::replace(&mut followed, standing).is_some() {
                    return Err(UNAVAILABLE);
                }
                continue;
            }
            let claims = Claims::parse(claims.to_string().as_bytes()).map_err(|_| UNAVAILABLE)?;
            let verified = Arc::new(Verified::vouched(claims, standing, verifier.forwarding())?);
            if !once {
                verifier.remember(token, &verified);
            }
            return Ok(verified);
        }
    }

    async fn ask(&self, token: &[u8]) -> Option<Resolution> {
        let asked = async {
            let _turn = self.opaque.asking.acquire().await.ok()?;
            self.link.get()?.resolve(String::from_utf8_lossy(token).into()).await.ok()
        };
        tokio::time::timeout(TIMEOUT, asked).await.ok()?
    }
}

impl Resolution {
    /// The answer as a verified token, for `explain`. Nothing remembers or follows it.
    pub fn examine(self, verifier: &Verifier, now: Time) -> Result<Arc<Verified>, VerifyError> {
        let Self::Valid { claims, .. } = self else { return Err(self.denial().into()) };
        let claims = Claims::parse(claims.to_string().as_bytes()).map_err(|_| UNAVAILABLE)?;
        Arc::new(Verified::vouched(claims, None, verifier.forwarding())?).check_times(now)
    }

    /// For any answer but `Valid`.
    fn denial(&self) -> Denial {
        match self {
            Self::Expired => Denial::TokenExpired("the token has expired"),
            Self::Revoked => Denial::Revoked(RevocationSource::AtAuthority),
            _ => Denial::invalid("the token is unknown, or has expired or been revoked"),
        }
    }
}

impl Opaque {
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
    fn follow(&self, handle: &str, expires: Time, position: i64) -> (Arc<LeaseStatus>, bool) {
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

impl Default for Opaque {
    fn default() -> Self {
        let (asking, waiting) = (Semaphore::new(ASKING), Semaphore::new(WAITING));
        Self { leases: Mutex::default(), unknown: Cache::new(4096), asking, waiting }
    }
}
