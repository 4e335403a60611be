//! The threads that own the connections: one writer that commits in groups, and a few readers.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::engine::Engine;
use super::tx::Tx;
use super::{Location, StoreError};

const READERS: usize = 4;
const WAITING: usize = 4096;
/// The most operations in one commit.
const GROUP: usize = 256;

/// Threads start on first use, so a gate that only records interceptions has one.
pub struct Threads {
    location: Location,
    /// For reads, then for writes. `None` once stopped.
    pools: Mutex<Option<[Option<Pool>; 2]>>,
}

struct Pool {
    queue: SyncSender<Box<dyn Job>>,
    threads: Vec<JoinHandle<()>>,
}

trait Job: Send {
    /// An error here means that the whole transaction is lost.
    fn run(&mut self, tx: &mut Tx<'_>) -> Result<(), StoreError>;
    fn finish(self: Box<Self>, committed: Result<(), StoreError>);
}

struct Work<F, T, E> {
    work: Option<F>,
    result: Option<Result<T, E>>,
    reply: oneshot::Sender<Result<T, E>>,
}

impl Threads {
    pub fn new(location: Location) -> Self {
        Self { location, pools: Mutex::new(Some([None, None])) }
    }

    pub async fn run<T, E>(
        &self,
        writing: bool,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        let (reply, answer) = oneshot::channel();
        self.submit(writing, Box::new(Work { work: Some(work), result: None, reply }))?;
        answer.await.unwrap_or_else(|_| Err(stopped().into()))
    }

    /// Lets the threads finish what is queued, and waits a moment for them. The writer goes last,
    /// since SQLite folds its log into the database when the last connection closes.
    pub async fn stop(&self) {
        let pools = self.pools.lock().take().into_iter().flatten().flatten();
        let joined = tokio::task::spawn_blocking(|| {
            for Pool { queue, threads } in pools {
                drop(queue);
                threads.into_iter().for_each(|thread| drop(thread.join()));
            }
        });
        let _ = tokio::time::timeout(std::time::Duration::from_secs(2), joined).await;
    }

    fn submit(&self, writing: bool, job: Box<dyn Job>) -> Result<(), StoreError> {
        let mut pools = self.pools.lock();
        let pool = match &mut pools.as_mut().ok_or_else(stopped)?[usize::from(writing)] {
            Some(pool) => pool,
            none => none.insert(
                self.start(writing).map_err(|error| StoreError::Engine(error.to_string()))?,
            ),
        };
        pool.queue.try_send(job).map_err(|_| StoreError::Busy)
    }

    fn start(&self, writing: bool) -> std::io::Result<Pool> {
        let (queue, jobs) = sync_channel(WAITING);
        let jobs = Arc::new(Mutex::new(jobs));
        let (name, count) = if writing { ("store-write", 1) } else { ("store-read", READERS) };
        let threads = (0..count).map(|_| {
            let (location, jobs) = (self.location.clone(), jobs.clone());
            std::thread::Builder::new()
                .name(name.into())
                .spawn(move || serve(&location, &jobs, writing))
        });
        Ok(Pool { queue, threads: threads.collect::<Result<_, _>>()? })
    }
}

fn stopped() -> StoreError {
    StoreError::Engine("the store has stopped".into())
}

fn serve(location: &Location, jobs: &Mutex<Receiver<Box<dyn Job>>>, writing: bool) {
    let mut engine = None;
    loop {
        let Ok(first) = jobs.lock().recv() else { return };
        let mut group = vec![first];
        let committed = begin(location, &mut engine, writing).and_then(|engine| {
            if writing {
                group.extend(jobs.lock().try_iter().take(GROUP - 1));
            }
            let mut tx = Tx::new(engine, writing);
            let all = AssertUnwindSafe(|| group.iter_mut().try_for_each(|job| job.run(&mut tx)));
            catch_unwind(all)
                .unwrap_or_else(|_| Err(StoreError::Engine("an operation panicked".into())))?;
            tx.engine.script("COMMIT")
        });
        if committed.is_err() {
            // Closing the connection rolls back, whatever state it is in.
            engine = None;
            // Those behind would each wait just as long for the same answer.
            group.extend(jobs.try_lock().iter().flat_map(|jobs| jobs.try_iter().take(WAITING)));
        }
        group.into_iter().for_each(|job| job.finish(committed.clone()));
    }
}

/// A connection may have died while it was idle, so one that fails here is replaced once.
fn begin<'a>(
    location: &Location,
    engine: &'a mut Option<Box<dyn Engine>>,
    writing: bool,
) -> Result<&'a mut dyn Engine, StoreError> {
    let begun = engine.take().map(|mut old| (old.begin(writing), old));
    let current = match begun {
        Some((Ok(()), old)) => old,
        Some((Err(error), old)) if !old.is_closed() => return Err(error),
        _ => {
            let mut new = location.connect()?;
            new.begin(writing)?;
            new
        }
    };
    Ok(&mut **engine.insert(current))
}

impl<F, T, E> Job for Work<F, T, E>
where
    F: FnOnce(&mut Tx<'_>) -> Result<T, E> + Send,
    T: Send,
    E: From<StoreError> + Send,
{
    fn run(&mut self, tx: &mut Tx<'_>) -> Result<(), StoreError> {
        if let Some(work) = self.work.take() {
            self.result = Some(if tx.writable { tx.attempt(work)? } else { work(tx) });
        }
        Ok(())
    }

    fn finish(self: Box<Self>, committed: Result<(), StoreError>) {
        let Self { result, reply, .. } = *self;
        let result = committed.map(|()| result).unwrap_or_else(|error| Some(Err(error.into())));
        // Whoever asked may have gone.
        let _ = result.map(|result| reply.send(result));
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
        let ((started, stalled), (release, released)) = (oneshot::channel(), oneshot::channel());
        let stall = threads.run(true, |_| {
            started.send(()).unwrap();
            released.blocking_recv().map_err(|_| stopped())
        });
        assert!(stall.now_or_never().is_none());
        stalled.await.unwrap();
        let submit = || threads.run(true, |_| Ok::<_, StoreError>(())).now_or_never();
        assert!((0..WAITING).all(|_| submit().is_none()));
        assert!(matches!(submit(), Some(Err(StoreError::Busy))));
        release.send(()).unwrap();
        threads.stop().await;
    }
}
