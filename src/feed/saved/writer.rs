//! The thread that writes the saved file.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Release;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;
use url::Url;

use super::file::{Chain, Header, Record, encode};
use super::stamp;
use crate::api_types::feed::{Change, Message, VERSION};
use crate::state::{FeedContents, State};

/// The file is written again when it has grown to twice its first size, plus this much.
const SPARE_BYTES: u64 = 1 << 20;
/// The revocations are copied out of the list in this many parts, which limits the memory for that.
const REVOCATION_PARTS: u8 = 8;
const REVOCATIONS_PER_LINE: usize = 1000;
const MIN_RETRY: Duration = Duration::from_secs(1);
const MAX_RETRY: Duration = Duration::from_secs(60);

/// A task, and its room in the queue. The room is given back when the task is done.
pub(super) struct Job(pub Task, pub Option<OwnedSemaphorePermit>);

pub(super) enum Task {
    /// Adds records, which are given as JSON. This does nothing while there is no file.
    Append(Vec<Vec<u8>>),
    Rewrite(FeedContents),
    Remove,
}

pub(super) struct Writer {
    pub path: PathBuf,
    pub urls: Vec<Url>,
    pub state: Arc<State>,
    pub file: Option<OpenFile>,
    pub status: Arc<Status>,
    /// How many writes have failed since the file was last written whole.
    pub failures: u32,
}

/// What the writer tells the gate's other tasks.
#[derive(Default)]
pub(super) struct Status {
    /// From when on the file should be written again. `None` while the file is good.
    pub rewrite_due: Mutex<Option<Instant>>,
    /// Whether there is a file that is no longer kept up to date, and could not be removed.
    pub old_file_remains: AtomicBool,
}

pub(super) struct OpenFile {
    pub file: File,
    pub chain: Chain,
    pub bytes: u64,
    /// The size of the file up to its first change.
    pub snapshot_bytes: u64,
}

impl Writer {
    pub fn run(mut self, jobs: Receiver<Job>) {
        for Job(task, _room) in jobs {
            let result = match task {
                Task::Append(records) => self.append(&records),
                Task::Rewrite(contents) => self.rewrite(contents),
                Task::Remove => self.remove(),
            };
            if let Err(error) = result {
                self.give_up_file(&error);
            }
        }
    }

    fn append(&mut self, records: &[Vec<u8>]) -> io::Result<()> {
        let Some(file) = &mut self.file else { return Ok(()) };
        file.append(records)?;
        stamp::write(&file.file, &self.path)?;
        if file.bytes > 2 * file.snapshot_bytes + SPARE_BYTES {
            self.status.rewrite_due.lock().get_or_insert_with(Instant::now);
        }
        Ok(())
    }

    /// The old file is removed first. It would miss the changes that arrive during the rewrite.
    fn rewrite(&mut self, contents: FeedContents) -> io::Result<()> {
        self.remove()?;
        let file = File::options().append(true).create_new(true).mode(0o600).open(&self.path)?;
        let mut file = OpenFile { file, chain: Chain::default(), bytes: 0, snapshot_bytes: 0 };
        file.append(&[encode(&Record::Header(Header::new(&self.urls)))])?;
        self.write_snapshot(&mut file, contents)?;
        stamp::write(&file.file, &self.path)?;
        file.snapshot_bytes = file.bytes;
        tracing::debug!(bytes = file.bytes, "feed state saved");
        self.file = Some(file);
        if std::mem::take(&mut self.failures) > 0 {
            tracing::info!("the feed state is being saved again");
        }
        Ok(())
    }

    /// The revocations can be newer than `contents`. That does no harm, because the feed only adds
    /// revocations.
    fn write_snapshot(&self, file: &mut OpenFile, contents: FeedContents) -> io::Result<()> {
        let mut write = |message| file.append(&[encode(&Record::Feed(&message))]);
        write(Message::Snapshot { version: VERSION })?;
        if let Some(trust) = contents.trust {
            write(Message::Part(Change::Trust(trust)))?;
        }
        for issued in contents.warrants {
            write(Message::Part(Change::Warrant(Arc::unwrap_or_clone(issued))))?;
        }
        for part in 0..REVOCATION_PARTS {
            let revoked = self.state.feed.revoked.select(|id| id.0[0] % REVOCATION_PARTS == part);
            for entries in revoked.chunks(REVOCATIONS_PER_LINE) {
                let entries = entries.iter().map(|(id, expires)| (*id, expires.micros()));
                write(Message::Part(Change::Revoked(entries.collect())))?;
            }
        }
        // This is read after the revocations, so that it covers what was pruned meanwhile.
        let pruned_through = self.state.feed.revoked.pruned_through().micros();
        let end = Message::End(contents.cursor);
        file.append(&[encode(&Record::PrunedThrough(pruned_through)), encode(&Record::Feed(&end))])
    }

    fn remove(&mut self) -> io::Result<()> {
        self.file = None;
        stamp::remove(&self.path);
        let removed = match fs::remove_file(&self.path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            Ok(()) | Err(_) => Ok(()),
        };
        self.status.old_file_remains.store(removed.is_err(), Release);
        removed
    }

    fn give_up_file(&mut self, error: &io::Error) {
        if let Err(cause) = self.remove() {
            tracing::debug!(%cause, "the saved feed state could not be removed");
        }
        self.state.telemetry.metrics.store_write_failures.inc();
        if self.failures == 0 {
            tracing::warn!(%error, "the feed state cannot be saved, so a restart needs the authority");
        }
        let pause = MIN_RETRY.saturating_mul(2_u32.saturating_pow(self.failures)).min(MAX_RETRY);
        *self.status.rewrite_due.lock() = Some(Instant::now() + pause);
        self.failures = self.failures.saturating_add(1);
    }
}

impl OpenFile {
    /// Uses one call of the system, so that a kill is unlikely to leave half a line.
    fn append(&mut self, records: &[Vec<u8>]) -> io::Result<()> {
        let mut lines = Vec::new();
        for record in records {
            lines.append(&mut self.chain.line(record));
        }
        self.file.write_all(&lines)?;
        self.bytes += lines.len() as u64;
        Ok(())
    }
}
