//! Runs the threads that own the connections: one writer that commits in groups, and a few readers.
//!
//! The writer begins a transaction, runs the operations that are waiting, and commits them
//! together, so that they share one wait for the disk. A connection pool can't do that, because it
//! gives each caller a transaction of its own.
//!
//! # Invariants
//!
//! - Writes run one at a time, in the order in which they were queued.
//! - A caller gets its result only after the commit. If the commit fails, every operation of the
//!   group gets that error in place of its result.
//! - Each write has its own savepoint, so an operation that returns an error undoes only itself.
//! - After a failed transaction or a panic, the connection is closed and the thread goes on.
//! - Queueing never blocks. If the queue is full, the caller gets [`StoreError::Busy`].

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::engine::{Access, Engine};
use super::tx::Tx;
use super::{Location, StoreError};

const READER_THREADS: usize = 4;
/// The most operations that may wait for the readers, and also for the writer.
const MAX_QUEUED: usize = 4096;
/// The most operations in one commit.
const MAX_GROUP: usize = 256;
const STOP_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct Threads {
    location: Location,
    /// `None` once the store has stopped.
    pools: Mutex<Option<Pools>>,
}

/// Each pool starts on first use, so a gate that only records interceptions has one thread.
#[derive(Default)]
struct Pools {
    readers: Option<Pool>,
    writer: Option<Pool>,
}

struct Pool {
    queue: SyncSender<Box<dyn Job>>,
    threads: Vec<JoinHandle<()>>,
}

/// The state of one thread.
struct Worker {
    location: Location,
    access: Access,
    /// The queue that the threads of one pool share.
    jobs: Arc<Mutex<Receiver<Box<dyn Job>>>>,
    connection: Option<Box<dyn Engine>>,
}

/// An [`Operation`] without its type parameters.
trait Job: Send {
    /// Runs the operation and keeps its result. An error means that the whole transaction is lost.
    fn run(&mut self, tx: &mut Tx<'_>) -> Result<(), StoreError>;
    /// Answers the caller, with the kept result if the transaction was committed.
    fn finish(self: Box<Self>, committed: Result<(), StoreError>);
}

struct Operation<F, T, E> {
    work: Option<F>,
    result: Option<Result<T, E>>,
    reply: oneshot::Sender<Result<T, E>>,
}

impl Threads {
    pub fn new(location: Location) -> Self {
        Self { location, pools: Mutex::new(Some(Pools::default())) }
    }

    pub async fn run<T, E>(
        &self,
        access: Access,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        let (reply, answer) = oneshot::channel();
        self.submit(access, Box::new(Operation { work: Some(work), result: None, reply }))?;
        answer.await.unwrap_or_else(|_| Err(stopped().into()))
    }

    /// Lets the threads finish what is queued, and waits a moment for them.
    pub async fn stop(&self) {
        let Pools { readers, writer } = self.pools.lock().take().unwrap_or_default();
        let joined = tokio::task::spawn_blocking(|| {
            // The writer goes last, because SQLite folds its log into the database when the last
            // connection closes.
            for pool in [readers, writer].into_iter().flatten() {
                pool.join();
            }
        });
        if tokio::time::timeout(STOP_TIMEOUT, joined).await.is_err() {
            tracing::debug!("the store's threads did not stop in time");
        }
    }

    fn submit(&self, access: Access, job: Box<dyn Job>) -> Result<(), StoreError> {
        let mut pools = self.pools.lock();
        let pools = pools.as_mut().ok_or_else(stopped)?;
        let slot = match access {
            Access::Read => &mut pools.readers,
            Access::Write => &mut pools.writer,
        };
        let pool = match slot {
            Some(pool) => pool,
            None => slot.insert(Pool::start(&self.location, access)?),
        };
        pool.queue.try_send(job).map_err(|_| StoreError::Busy)
    }
}

impl Pool {
    fn start(location: &Location, access: Access) -> Result<Self, StoreError> {
        let (queue, jobs) = sync_channel(MAX_QUEUED);
        let jobs = Arc::new(Mutex::new(jobs));
        let (name, count) = match access {
            Access::Read => ("store-read", READER_THREADS),
            Access::Write => ("store-write", 1),
        };
        let mut threads = Vec::new();
        for _ in 0..count {
            let location = location.clone();
            let jobs = jobs.clone();
            // A connection can't move between threads, so the worker is made on its own thread.
            let run = move || Worker { location, access, jobs, connection: None }.run();
            let thread = std::thread::Builder::new().name(name.into()).spawn(run);
            threads.push(thread.map_err(|error| StoreError::Engine(error.to_string()))?);
        }
        Ok(Self { queue, threads })
    }

    /// Closes the queue, and waits until the threads have emptied it.
    fn join(self) {
        drop(self.queue);
        for thread in self.threads {
            // If the thread panicked, the panic has been reported already.
            let _ = thread.join();
        }
    }
}

impl Worker {
    fn run(mut self) {
        loop {
            let Ok(first) = self.jobs.lock().recv() else { return };
            let mut group = vec![first];
            let committed = self.transact(&mut group);
            if let Err(error) = &committed {
                // Closing the connection rolls back, whatever state the connection is in.
                self.connection = None;
                // The queued operations would each wait just as long for the same error. If the
                // queue is locked, another reader is taking operations from it.
                if let Some(jobs) = self.jobs.try_lock() {
                    group.extend(jobs.try_iter().take(MAX_QUEUED));
                }
                tracing::debug!(
                    access = ?self.access,
                    operations = group.len(),
                    cause = %error,
                    "store transaction failed"
                );
            }
            for job in group {
                job.finish(committed.clone());
            }
        }
    }

    /// Runs `group` in one transaction. The writer first adds the waiting operations to the group.
    fn transact(&mut self, group: &mut Vec<Box<dyn Job>>) -> Result<(), StoreError> {
        let connection = self.begin()?;
        let connection = self.connection.insert(connection);
        if self.access == Access::Write {
            group.extend(self.jobs.lock().try_iter().take(MAX_GROUP - 1));
        }
        let mut tx = Tx::new(&mut **connection, self.access);
        let run_all = AssertUnwindSafe(|| group.iter_mut().try_for_each(|job| job.run(&mut tx)));
        match catch_unwind(run_all) {
            Ok(result) => result?,
            Err(_panic) => return Err(StoreError::Engine("an operation panicked".into())),
        }
        tx.engine.commit()
    }

    /// Returns a connection on which a transaction has begun. The old connection may have died
    /// while it was idle, or the primary may have moved. Then the connection is replaced.
    fn begin(&mut self) -> Result<Box<dyn Engine>, StoreError> {
        if let Some(mut old) = self.connection.take() {
            match old.begin(self.access) {
                Ok(()) => return Ok(old),
                Err(error) if !old.is_closed() => return Err(error),
                Err(error) => tracing::debug!(
                    access = ?self.access,
                    cause = %error,
                    "a closed database connection is replaced"
                ),
            }
        }
        let mut new = self.location.connect(self.access)?;
        new.begin(self.access)?;
        Ok(new)
    }
}

fn stopped() -> StoreError {
    StoreError::Engine("the store has stopped".into())
}

impl<F, T, E> Job for Operation<F, T, E>
where
    F: FnOnce(&mut Tx<'_>) -> Result<T, E> + Send,
    T: Send,
    E: From<StoreError> + Send,
{
    fn run(&mut self, tx: &mut Tx<'_>) -> Result<(), StoreError> {
        if let Some(work) = self.work.take() {
            self.result = Some(match tx.access {
                Access::Read => work(tx),
                Access::Write => tx.attempt(work)?,
            });
        }
        Ok(())
    }

    fn finish(self: Box<Self>, committed: Result<(), StoreError>) {
        let Self { result, reply, .. } = *self;
        let result = match committed {
            Ok(()) => result,
            Err(error) => Some(Err(error.into())),
        };
        if let Some(result) = result {
            // Sending fails if the caller has stopped waiting.
            let _ = reply.send(result);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_stalled_writer_refuses_more_work_than_may_wait() {
        let folder = tempfile::tempdir().unwrap();
        let threads = Threads::new(Location::Embedded(folder.path().into()));
        let (started, stalled) = oneshot::channel();
        let (release, released) = oneshot::channel();
        let stall = threads.run(Access::Write, |_| {
            started.send(()).unwrap();
            released.blocking_recv().map_err(|_| stopped())
        });
        assert!(stall.now_or_never().is_none());
        stalled.await.unwrap();
        let submit = || threads.run(Access::Write, |_| Ok::<_, StoreError>(())).now_or_never();
        assert!((0..MAX_QUEUED).all(|_| submit().is_none()));
        assert!(matches!(submit(), Some(Err(StoreError::Busy))));
        release.send(()).unwrap();
        threads.stop().await;
    }
}
