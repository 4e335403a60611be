//! Hashes and verifies passwords with Argon2id.
//!
//! A hash takes much time and memory. So it runs on a blocking thread, only a few run at once, and
//! the number of waiting logins is limited.

use std::sync::Arc;

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::authority::{Error, Result};

const MAX_RUNNING: usize = 2;
/// This counts the logins that are hashing, and those that wait to.
const MAX_ADMITTED: usize = 256;

/// The queue for password hashing.
pub struct Passwords {
    running: Arc<Semaphore>,
    admitted: Arc<Semaphore>,
}

/// The right to run one hash at a time.
pub struct HashPermit(Arc<[OwnedSemaphorePermit; 2]>);

impl Passwords {
    /// Waits for a permit. Fails at once if too many logins are waiting already.
    pub async fn acquire(&self) -> Result<HashPermit> {
        const BUSY: Error = Error::Unavailable("too many logins are waiting");
        let admitted = self.admitted.clone().try_acquire_owned().map_err(|_| BUSY)?;
        let running = self.running.clone().acquire_owned().await.map_err(|_| BUSY)?;
        Ok(HashPermit(Arc::new([admitted, running])))
    }
}

impl HashPermit {
    pub async fn hash(&self, password: String) -> Result<String> {
        let hashing = move || {
            Argon2::default().hash_password(password.as_bytes()).map(|hash| hash.to_string())
        };
        self.run(hashing).await?.map_err(Error::broken)
    }

    /// Whether `password` matches `hash`. With no hash, this takes as long and returns false, so
    /// the time does not reveal whether a user exists.
    pub async fn verify(&self, password: String, hash: Option<String>) -> Result<bool> {
        let Some(hash) = hash else {
            self.hash(password).await?;
            return Ok(false);
        };
        let verifying = move || {
            PasswordHash::new(&hash).is_ok_and(|hash| {
                Argon2::default().verify_password(password.as_bytes(), &hash).is_ok()
            })
        };
        self.run(verifying).await
    }

    /// The blocking task holds the permit too, because it goes on if the client disconnects.
    async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        let permit = self.0.clone();
        let done = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            work()
        });
        done.await.map_err(Error::broken)
    }
}

impl Default for Passwords {
    fn default() -> Self {
        Self {
            running: Semaphore::new(MAX_RUNNING).into(),
            admitted: Semaphore::new(MAX_ADMITTED).into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_few_hash_at_once_and_only_so_many_may_wait() {
        let passwords = Passwords::default();
        let mut logins = Vec::from_iter((0..MAX_ADMITTED).map(|_| Box::pin(passwords.acquire())));
        let turns = Vec::from_iter(logins.iter_mut().filter_map(|login| login.now_or_never()));
        assert_eq!(turns.len(), MAX_RUNNING);
        assert!(matches!(passwords.acquire().now_or_never(), Some(Err(Error::Unavailable(_)))));
    }
}
