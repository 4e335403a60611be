//! Decides what goes into the saved file, and queues that for the thread that writes.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;
use std::sync::mpsc::{Sender, channel};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use url::Url;

use super::FILE_NAME;
use super::file::{Record, encode};
use super::load::{LoadedFile, load};
use super::moment::Moment;
use super::writer::{Job, Status, Task, Writer};
use crate::api_types::feed::Message;
use crate::state::{FeedState, State};
use crate::telemetry::audit::loggable;

/// If more than this waits for the disk, the file is given up until the disk has caught up.
const MAX_QUEUED_BYTES: u32 = 16 << 20;
const WRITE_AHEAD_TIMEOUT: Duration = Duration::from_millis(20);
/// A heartbeat follows every batch of changes. Saving each of them would double the writes.
const MIN_HEARTBEAT_GAP: Duration = Duration::from_millis(400);
/// How long the file may delay a shutdown.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct FeedSaver {
    jobs: Sender<Job>,
    /// A permit for each byte that may still be queued. A job holds at least one.
    room: Arc<Semaphore>,
    status: Arc<Status>,
    /// Whether the writer was told to remove the file, and has not been told to write it again.
    is_discarded: Mutex<bool>,
    /// The last heartbeat that was loaded or queued. Discarding the file clears it.
    saved_heartbeat: Mutex<Option<Instant>>,
}

impl FeedSaver {
    /// Loads the saved state into `state`, if it can be trusted, and starts the writing thread.
    /// `confirmed` is the last position that the gate has reported to its authority.
    pub fn start(
        state_dir: &Path,
        urls: &[Url],
        confirmed: i64,
        state: &Arc<State>,
    ) -> io::Result<Self> {
        let path = state_dir.join(FILE_NAME);
        let loaded = load_or_start_over(&path, urls, confirmed, state);
        let (jobs, queue) = channel();
        let saver = Self {
            jobs,
            room: Arc::new(Semaphore::new(MAX_QUEUED_BYTES as usize)),
            status: Arc::default(),
            is_discarded: Mutex::new(false),
            saved_heartbeat: Mutex::new(loaded.as_ref().and_then(|loaded| loaded.last_heartbeat)),
        };
        if loaded.is_none() {
            saver.discard();
        }
        let writer = Writer {
            path,
            urls: urls.into(),
            state: state.clone(),
            file: loaded.map(|loaded| loaded.file),
            status: saver.status.clone(),
            failures: 0,
        };
        std::thread::Builder::new().name("feed-save".into()).spawn(|| writer.run(queue))?;
        Ok(saver)
    }

    /// When the saved state was last complete. `None` if that state must not be served from.
    pub(in crate::feed) fn saved_heartbeat(&self) -> Option<Instant> {
        *self.saved_heartbeat.lock()
    }

    /// Whether a restart could find a file that lacks a change which the gate has applied.
    pub(in crate::feed) fn may_lag(&self) -> bool {
        !self.is_idle() || self.status.old_file_remains.load(Acquire)
    }

    /// Call this before `messages` are applied.
    pub(in crate::feed) async fn write_ahead(&self, messages: &[Result<Message, String>]) {
        let was_idle = self.is_idle();
        let mut records = Vec::new();
        for message in messages {
            match message {
                Ok(change @ Message::Change { .. }) => records.push(encode(&Record::Feed(change))),
                Ok(Message::Heartbeat {} | Message::Clock(_)) => {}
                // A snapshot is saved from memory when it is whole. A line that can't be read may
                // be a change, which the file would then miss.
                Ok(Message::Snapshot { .. } | Message::Part(_) | Message::End(_)) | Err(_) => {
                    self.discard();
                }
            }
        }
        if !records.is_empty() {
            self.append(records);
        }
        // A disk that is behind already is not waited for again.
        if was_idle {
            self.wait_until_idle(WRITE_AHEAD_TIMEOUT).await;
        }
    }

    /// Call this when `feed` has applied a heartbeat that was true `at` this moment.
    pub(in crate::feed) fn note_heartbeat(&self, feed: &FeedState, at: Instant) {
        let is_due = self.status.rewrite_due.lock().is_some_and(|due| due <= Instant::now());
        // While a rewrite is queued, the queue is not idle. So at most one copy of `contents` waits.
        if is_due
            && self.is_idle()
            && let Some(contents) = feed.contents()
        {
            *self.status.rewrite_due.lock() = None;
            *self.is_discarded.lock() = false;
            *self.saved_heartbeat.lock() = None;
            self.queue(Task::Rewrite(contents), 1);
        }
        if self.saved_heartbeat().is_none_or(|last| at - last >= MIN_HEARTBEAT_GAP) {
            *self.saved_heartbeat.lock() = Some(at);
            self.append(vec![encode(&Record::Complete(Moment::of(at)))]);
        }
    }

    /// Removes the file, because it must not be served from. A later heartbeat writes it again.
    pub(in crate::feed) fn discard(&self) {
        *self.saved_heartbeat.lock() = None;
        if !std::mem::replace(&mut *self.is_discarded.lock(), true) {
            self.status.rewrite_due.lock().get_or_insert_with(Instant::now);
            self.send(Job(Task::Remove, self.room.clone().try_acquire_owned().ok()));
        }
    }

    /// Waits a moment for what is queued.
    pub async fn close(&self) {
        self.wait_until_idle(CLOSE_TIMEOUT).await;
    }

    fn append(&self, records: Vec<Vec<u8>>) {
        if !*self.is_discarded.lock() {
            let bytes = records.iter().map(Vec::len).sum();
            self.queue(Task::Append(records), bytes);
        }
    }

    fn queue(&self, task: Task, bytes: usize) {
        let permits = u32::try_from(bytes).unwrap_or(u32::MAX);
        match self.room.clone().try_acquire_many_owned(permits) {
            Ok(room) => self.send(Job(task, Some(room))),
            Err(_full) => self.discard(),
        }
    }

    fn send(&self, job: Job) {
        // The thread ends only when this sender is dropped.
        let _ = self.jobs.send(job);
    }

    fn is_idle(&self) -> bool {
        self.room.available_permits() == MAX_QUEUED_BYTES as usize
    }

    async fn wait_until_idle(&self, timeout: Duration) {
        if tokio::time::timeout(timeout, self.room.acquire_many(MAX_QUEUED_BYTES)).await.is_err() {
            tracing::debug!("the feed state was not saved in time");
        }
    }
}

fn load_or_start_over(
    path: &Path,
    urls: &[Url],
    confirmed: i64,
    state: &State,
) -> Option<LoadedFile> {
    match load(path, urls, confirmed, state) {
        Ok(loaded) => {
            let position = state.feed.cursor().map(|cursor| cursor.position);
            tracing::info!(position, "the saved feed state was loaded");
            Some(loaded)
        }
        Err(error) => {
            state.feed.require_snapshot();
            if error.kind() != io::ErrorKind::NotFound {
                let cause = error.to_string();
                tracing::warn!(cause = &*loggable(&cause), "the saved feed state is not used");
            }
            None
        }
    }
}
