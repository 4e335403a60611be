//! Builds the large part of a snapshot once, and shares its pages among the gates.
//!
//! A [`SharedSnapshot`] has the warrants and the revocations as of one cursor. It may be older than
//! a gate's request, so it is never sent alone: `download.rs` brings it up to date for each gate.
//!
//! # Invariants
//!
//! - Each snapshot is built by a thread of its own, which only reads the store. Gates get each page
//!   as soon as it is built, so no feed is silent for the length of a build.
//! - Every page was read from a store that held the snapshot's cursor. So the pages have every
//!   revocation up to that cursor, even if the store is restored during the build.
//! - A gate holds only the page that it is being sent. A discarded snapshot is freed at once, and
//!   the downloads that still need it end.
//! - At most two snapshots exist in each form: the current one, and one that gates are finishing.
//! - A snapshot is discarded when no gate has taken a page of it for `keep_unused`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::watch;

use crate::api_types::feed::{Change, IssuedWarrant, Message};
use crate::feed::{blocks, stored};
use crate::policy::revocation::RevocationId;
use crate::store::{Cursor, Log, Store, StoreError, Tx};

const KEEP_UNUSED: Duration = Duration::from_secs(60);
/// Until a snapshot is this old, no newer snapshot takes it from the gates that are reading it.
const TIME_TO_DOWNLOAD: Duration = Duration::from_secs(600);
/// A page of warrants ends when it has this much JSON.
const WARRANT_PAGE_BYTES: usize = 256 << 10;
const BUSY_RETRY_DELAY: Duration = Duration::from_millis(10);
const CHECK_USE_EVERY: Duration = Duration::from_millis(250);

/// How a snapshot's warrants and revocations are written.
#[derive(Clone, Copy, Debug)]
pub enum Form {
    Lines,
    Blocks,
}

pub struct Snapshots {
    /// This is indexed by [`Form`].
    slots: Mutex<[Slots; 2]>,
    keep_unused: Duration,
}

#[derive(Default)]
struct Slots {
    current: Option<Arc<SharedSnapshot>>,
    replaced: Option<Arc<SharedSnapshot>>,
}

struct SharedSnapshot {
    progress: watch::Sender<Progress>,
    began: Instant,
    last_used: Mutex<Instant>,
}

enum Progress {
    Starting,
    Started { cursor: Cursor, pages: Vec<Bytes>, is_complete: bool },
    Discarded,
}

/// One gate's place in a shared snapshot.
pub struct Pages {
    snapshot: Arc<SharedSnapshot>,
    progress: watch::Receiver<Progress>,
    taken: usize,
}

/// The snapshot could not be built, or it has been freed.
#[derive(Debug)]
pub struct Discarded;

struct Builder {
    snapshot: Arc<SharedSnapshot>,
    form: Form,
    store: Store,
    runtime: Handle,
}

impl Default for Snapshots {
    fn default() -> Self {
        Self { slots: Mutex::default(), keep_unused: KEEP_UNUSED }
    }
}

impl Snapshots {
    /// Starts to read the current snapshot. If there is none, this starts its build.
    pub fn open(&self, store: &Store, form: Form) -> Pages {
        let current = &mut self.slots.lock()[form as usize].current;
        current.take_if(|snapshot| snapshot.is_discarded());
        let snapshot = current.get_or_insert_with(|| self.build(store, form)).clone();
        *snapshot.last_used.lock() = Instant::now();
        Pages { progress: snapshot.progress.subscribe(), snapshot, taken: 0 }
    }

    /// Gives up `pages`, which are far behind the log, and makes the next [`Self::open`] build a
    /// newer snapshot. This changes nothing while there is no room for one more snapshot.
    pub fn replace(&self, form: Form, pages: Pages) {
        let Pages { snapshot: outdated, progress, .. } = pages;
        let is_complete = matches!(*progress.borrow(), Progress::Started { is_complete: true, .. });
        drop(progress);
        let Slots { current, replaced } = &mut self.slots.lock()[form as usize];
        let is_current = current.as_ref().is_some_and(|current| Arc::ptr_eq(current, &outdated));
        let is_needed =
            |old: &Arc<SharedSnapshot>| old.has_readers() && old.began.elapsed() < TIME_TO_DOWNLOAD;
        if !is_complete || !is_current || replaced.as_ref().is_some_and(is_needed) {
            return;
        }
        if let Some(oldest) = std::mem::replace(replaced, current.take()) {
            oldest.discard();
        }
        if !outdated.has_readers() {
            outdated.discard();
        }
    }

    fn build(&self, store: &Store, form: Form) -> Arc<SharedSnapshot> {
        let snapshot = Arc::new(SharedSnapshot {
            progress: watch::Sender::new(Progress::Starting),
            began: Instant::now(),
            last_used: Mutex::new(Instant::now()),
        });
        let builder = Builder {
            snapshot: snapshot.clone(),
            form,
            store: store.clone(),
            runtime: Handle::current(),
        };
        let keep_unused = self.keep_unused;
        let thread = std::thread::Builder::new().name("snapshot".into());
        if let Err(cause) = thread.spawn(move || builder.run(keep_unused)) {
            tracing::error!(%cause, "no thread can be started to build a snapshot");
        }
        snapshot
    }
}

impl SharedSnapshot {
    fn discard(&self) {
        self.progress.send_replace(Progress::Discarded);
    }

    fn is_discarded(&self) -> bool {
        matches!(*self.progress.borrow(), Progress::Discarded)
    }

    fn has_readers(&self) -> bool {
        self.progress.receiver_count() > 0 && !self.is_discarded()
    }
}

impl Pages {
    /// The pages have every change up to this cursor.
    pub async fn cursor(&mut self) -> Result<Cursor, Discarded> {
        loop {
            match *self.progress.borrow_and_update() {
                Progress::Starting => {}
                Progress::Started { cursor, .. } => return Ok(cursor),
                Progress::Discarded => return Err(Discarded),
            }
            self.progress.changed().await.map_err(|_| Discarded)?;
        }
    }

    /// Returns `None` after the last page.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Discarded> {
        loop {
            match &*self.progress.borrow_and_update() {
                Progress::Started { pages, .. } if self.taken < pages.len() => {
                    self.taken += 1;
                    *self.snapshot.last_used.lock() = Instant::now();
                    return Ok(Some(pages[self.taken - 1].clone()));
                }
                Progress::Started { is_complete: true, .. } => return Ok(None),
                Progress::Starting | Progress::Started { is_complete: false, .. } => {}
                Progress::Discarded => return Err(Discarded),
            }
            self.progress.changed().await.map_err(|_| Discarded)?;
        }
    }

    /// Frees the snapshot for all of its readers, because it can't be brought up to date.
    pub fn discard(&self) {
        self.snapshot.discard();
    }
}

impl Builder {
    /// Builds the snapshot, and returns when the snapshot should be freed.
    fn run(self, keep_unused: Duration) {
        if let Err(cause) = self.build() {
            return tracing::debug!(%cause, "a snapshot could not be built");
        }
        while !self.snapshot.is_discarded()
            && self.snapshot.last_used.lock().elapsed() < keep_unused
        {
            std::thread::sleep(CHECK_USE_EVERY);
        }
    }

    fn build(&self) -> Result<(), String> {
        let (cursor, warrants) =
            self.read(|tx| Ok((tx.head(Log::Changes)?, stored::warrants(tx)?)))?;
        self.snapshot.progress.send_replace(Progress::Started {
            cursor,
            pages: Vec::new(),
            is_complete: false,
        });
        self.add_warrants(warrants)?;
        self.add_revocations(cursor)?;
        self.snapshot.progress.send_modify(|progress| {
            if let Progress::Started { pages, is_complete, .. } = progress {
                *is_complete = true;
                let bytes: usize = pages.iter().map(Bytes::len).sum();
                let position = cursor.position;
                tracing::debug!(form = ?self.form, position, bytes, "snapshot built");
            }
        });
        Ok(())
    }

    fn add_warrants(&self, stored: Vec<String>) -> Result<(), String> {
        let mut stored = stored.into_iter().peekable();
        while stored.peek().is_some() {
            let mut page = Vec::new();
            let mut bytes = 0;
            while let Some(json) = stored.next_if(|_| bytes < WARRANT_PAGE_BYTES) {
                bytes += json.len();
                page.push(stored::parse(&json).map_err(|error| error.to_string())?);
            }
            self.add_page(self.form.warrants(page))?;
        }
        Ok(())
    }

    fn add_revocations(&self, cursor: Cursor) -> Result<(), String> {
        let mut after = None;
        loop {
            let page = self.read(move |tx| {
                tx.holds(Log::Changes, cursor)?.then(|| stored::revocations(tx, after)).transpose()
            })?;
            let page = page.ok_or("the change log has lost the snapshot's cursor")?;
            let Some(&(last_id, _)) = page.last() else { return Ok(()) };
            after = Some(last_id);
            self.add_page(self.form.revoked(page))?;
        }
    }

    fn add_page(&self, page: Vec<u8>) -> Result<(), String> {
        let page = Bytes::from(page.into_boxed_slice());
        let added = self.snapshot.progress.send_if_modified(|progress| match progress {
            Progress::Started { pages, .. } => {
                pages.push(page);
                true
            }
            Progress::Starting | Progress::Discarded => false,
        });
        if added { Ok(()) } else { Err("the snapshot was discarded".into()) }
    }

    /// The gates that wait for this build may be what keeps the store busy, so the build goes on.
    fn read<T: Send + 'static>(
        &self,
        work: impl Fn(&mut Tx<'_>) -> Result<T, StoreError> + Copy + Send + 'static,
    ) -> Result<T, String> {
        loop {
            match self.runtime.block_on(self.store.read(work)) {
                Err(StoreError::Busy) => std::thread::sleep(BUSY_RETRY_DELAY),
                result => return result.map_err(|error| error.to_string()),
            }
        }
    }
}

/// However the thread ends, no gate keeps waiting for it, and the pages are freed.
impl Drop for Builder {
    fn drop(&mut self) {
        self.snapshot.discard();
    }
}

impl Form {
    fn warrants(self, warrants: Vec<IssuedWarrant>) -> Vec<u8> {
        match self {
            Self::Lines => {
                blocks::json_lines(warrants.into_iter().map(Change::Warrant).map(Message::Part))
            }
            Self::Blocks => blocks::encode_warrants(&warrants),
        }
    }

    fn revoked(self, entries: Vec<(RevocationId, i64)>) -> Vec<u8> {
        match self {
            Self::Lines => blocks::json_lines([Message::Part(Change::Revoked(entries))]),
            Self::Blocks => blocks::encode_revoked(entries),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::time::Time;
    use crate::store::Location;

    /// Adds a revocation, and returns the new end of the log.
    async fn change(store: &Store) -> Cursor {
        let written = store.write(|tx| {
            tx.add_revocations(&[(RevocationId([1; 32]), Time::MAX)])?;
            tx.append(Log::Changes, Time::MIN, "{}")
        });
        written.await.unwrap()
    }

    /// Returns a reader that has taken no page of a complete snapshot.
    async fn open_complete(snapshots: &Snapshots, store: &Store) -> Pages {
        let mut pages = snapshots.open(store, Form::Blocks);
        while pages.next().await.unwrap().is_some() {}
        pages.taken = 0;
        pages
    }

    #[tokio::test]
    async fn slow_gates_keep_one_old_snapshot_and_no_more() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(Location::Embedded(folder.path().into())).await.unwrap();
        let snapshots = Snapshots::default();
        let change_and_replace = async || {
            let outdated = open_complete(&snapshots, &store).await;
            let head = change(&store).await;
            snapshots.replace(Form::Blocks, outdated);
            let mut pages = open_complete(&snapshots, &store).await;
            (pages.cursor().await.unwrap() == head, pages)
        };
        change(&store).await;
        let mut slow = open_complete(&snapshots, &store).await;
        let (is_new, mut also_slow) = change_and_replace().await;
        assert!(is_new);
        assert!(!change_and_replace().await.0);
        assert!(slow.next().await.unwrap().is_some());
        drop(slow);
        assert!(change_and_replace().await.0);
        assert!(also_slow.next().await.unwrap().is_some());
    }

    #[tokio::test]
    async fn a_snapshot_that_no_gate_reads_is_freed_although_a_gate_is_stuck_in_it() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(Location::Embedded(folder.path().into())).await.unwrap();
        let snapshots = Snapshots { keep_unused: Duration::ZERO, ..Snapshots::default() };
        change(&store).await;
        let mut stuck = snapshots.open(&store, Form::Lines);
        stuck.progress.wait_for(|progress| matches!(progress, Progress::Discarded)).await.unwrap();
        assert!(stuck.next().await.is_err());
        assert!(!Arc::ptr_eq(&snapshots.open(&store, Form::Lines).snapshot, &stuck.snapshot));
    }
}
