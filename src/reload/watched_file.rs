//! Reads one file again when it changes, and keeps its last good content.
//!
//! A list of warrants or revocations that is cut off between two entries is still valid, so reading
//! it too early would silently lift the rest. A debouncer only waits for events to stop, and can't
//! tell a finished file from a writer that has paused. That is why this module does the waiting.
//!
//! # Invariants
//!
//! - A changed file is read after it has stayed the same for [`SETTLE`] and its writer has closed
//!   it. The first reading does not wait for the file to settle, and neither does a file that is
//!   replaced whole again and again.
//! - An appendable file is accepted earlier if it has only gained whole lines, because that lifts
//!   nothing. It is also accepted on SIGHUP, once its writer is slow, if it ends with a whole line.
//! - A file that can't be read or parsed leaves the value as it was, and sets the problem.
//! - A small line-based file is refused if it is its previous content cut off within a line.
//! - The reloader reports each `Arc<FileProblem>` once. So an automatic retry that fails in the
//!   same way keeps the same `Arc`.

use std::hash::BuildHasher;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashSet;
use foldhash::quality::FixedState;

use crate::config::{FileProblem, Problem};
use crate::files::read;

/// How long a file must stay as it is before it is read.
pub const SETTLE: Duration = Duration::from_millis(30);
/// How long to wait for a file that never settles, where reading it is safe all the same.
const MAX_SETTLE: Duration = SETTLE.saturating_mul(3);
/// How long a writer may keep a file open before that is reported.
const SLOW_WRITER: Duration = Duration::from_secs(2);
/// Content up to this size is kept, to recognise a copy of it that was cut short.
const MAX_KEPT_BYTES: usize = 1 << 20;

/// The inputs and the findings of one look at every file.
#[derive(Default)]
pub struct ReloadPass {
    /// Whether to read even the files that don't seem to have changed, as SIGHUP asks.
    pub forced: bool,
    /// The real paths of the files that were written to and have not been closed since.
    pub open_for_writing: HashSet<PathBuf>,
    /// Set if something is still changing, so that the next pass comes soon.
    pub unsettled: bool,
    /// The files that this pass has read, whether they were good or not.
    pub files_read: Vec<PathBuf>,
    pub warnings: Vec<FileProblem>,
}

/// How a kind of file is read.
#[derive(Clone, Copy)]
pub struct FileKind {
    pub max_bytes: u64,
    /// The file's lines are entries, so the file can be cut short and still be valid.
    pub line_based: bool,
    /// Whole lines that are added to the file may be accepted while the writer still has it open.
    pub appendable: bool,
}

/// A file, and the value that was parsed from its last good content.
pub struct WatchedFile<T> {
    path: PathBuf,
    kind: FileKind,
    value: Option<Arc<T>>,
    problem: Option<Arc<FileProblem>>,
    history: History,
}

/// What earlier passes have found out about a file.
#[derive(Clone, Default)]
struct History {
    /// The file's stamp when it was last read. `None` until the first reading.
    last_read: Option<Stamp>,
    /// A change that has been noticed but not yet read.
    pending: Option<PendingChange>,
    /// Whether the next pass reads the file even if its stamp is the same.
    must_reread: bool,
    /// The path with its symbolic links resolved.
    real_path: Option<PathBuf>,
    good_digest: Digest,
    /// The last good content, if the file is line-based and small.
    good_content: Option<Arc<[u8]>>,
}

#[derive(Clone, Copy)]
struct PendingChange {
    stamp: Stamp,
    first_seen: Instant,
    last_changed: Instant,
}

/// The metadata that changes when a file does. Each time is in seconds and nanoseconds.
#[derive(Clone, Copy, PartialEq)]
enum Stamp {
    Absent,
    Present { id: FileId, size: u64, mtime: (i64, i64), ctime: (i64, i64) },
}

#[derive(Clone, Copy, PartialEq)]
struct FileId {
    device: u64,
    inode: u64,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Digest {
    length: usize,
    hash: u64,
}

impl<T> WatchedFile<T> {
    pub fn new(path: &Path, kind: FileKind) -> Self {
        Self { path: path.into(), kind, value: None, problem: None, history: History::default() }
    }

    /// Watches a file that has just appeared. It may still be growing, so it has to settle first.
    pub fn appearing(path: &Path, kind: FileKind) -> Self {
        let history = History { last_read: Some(Stamp::Absent), ..History::default() };
        Self { history, ..Self::new(path, kind) }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// `None` if the file has never been good.
    pub fn value(&self) -> Option<&Arc<T>> {
        self.value.as_ref()
    }

    pub fn set_value(&mut self, value: T) {
        self.value = Some(Arc::new(value));
    }

    pub fn problem(&self) -> Option<&Arc<FileProblem>> {
        self.problem.as_ref()
    }

    /// Whether the value is what the file said at the last pass.
    pub fn is_current(&self) -> bool {
        self.problem.is_none() && self.history.pending.is_none()
    }

    /// Whether the file's first reading is still waiting for a writer.
    pub fn is_unread(&self) -> bool {
        self.history.last_read.is_none()
    }

    /// Whether the file is absent, and has stayed absent long enough to settle.
    pub fn is_gone(&self) -> bool {
        self.history.last_read == Some(Stamp::Absent) && self.history.pending.is_none()
    }

    /// The folders in which a change shows: the file's own, and that of the file it links to.
    pub fn folders(&self) -> impl Iterator<Item = &Path> {
        [&self.path].into_iter().chain(&self.history.real_path).filter_map(|path| path.parent())
    }

    /// Makes the next pass parse the file again, even if it has not changed.
    pub fn force_reread(&mut self) {
        self.history.must_reread = true;
    }

    /// Reads and parses the file if it has changed. Returns whether there is a new value.
    ///
    /// `parse` gets the content, and a list to which it can add warnings.
    pub fn refresh(
        &mut self,
        pass: &mut ReloadPass,
        parse: impl FnOnce(Vec<u8>, &mut Vec<Problem>) -> Result<T, Problem>,
    ) -> bool {
        let stamp = Stamp::of(&self.path);
        let forced = pass.forced || self.history.must_reread;
        if self.history.last_read == Some(stamp) && !forced {
            self.history.pending = None;
            return false;
        }
        self.history.real_path = self.path.canonicalize().ok();
        let has_changed = self.history.has_changed(stamp);
        let Some(content) = self.read_if_complete(pass, stamp) else { return false };
        pass.files_read.push(self.path.clone());
        self.history.last_read = Some(stamp);
        self.history.pending = None;
        // A shortage of descriptors or a fault of the disk can end without the file changing.
        self.history.must_reread = content.is_err() && stamp != Stamp::Absent;

        let mut warnings = Vec::new();
        let accepted = match content {
            Ok(bytes) if !forced && self.already_holds(&bytes) => Ok(false),
            Ok(bytes) => self.accept(bytes, |bytes| parse(bytes, &mut warnings)).map(|()| true),
            Err(problem) => Err(problem),
        };
        pass.warnings.extend(warnings.into_iter().map(|warning| warning.in_file(&self.path)));
        match accepted {
            Ok(is_new) => {
                self.problem = None;
                is_new
            }
            Err(problem) => {
                let problem = problem.in_file(&self.path);
                let is_retry = self.history.must_reread && !has_changed && !pass.forced;
                if !is_retry || self.problem.as_deref() != Some(&problem) {
                    self.problem = Some(Arc::new(problem));
                }
                false
            }
        }
    }

    /// Returns the outcome of reading the file, or `None` if a writer may not have finished.
    fn read_if_complete(
        &mut self,
        pass: &mut ReloadPass,
        stamp: Stamp,
    ) -> Option<Result<Vec<u8>, Problem>> {
        let has_changed = self.history.has_changed(stamp);
        let settled = self.history.observe(stamp);
        // Lines may be added so often that the file never settles.
        let overdue = self.kind.appendable && self.history.pending_for() >= MAX_SETTLE;
        if has_changed && !settled && !overdue {
            pass.unsettled = true;
            return None;
        }
        let real_path = self.history.real_path.as_ref();
        let is_open = real_path.is_some_and(|path| pass.open_for_writing.contains(path));
        if is_open && !self.kind.appendable {
            self.report_slow_writer();
            return None;
        }

        let content = read(&self.path, self.kind.max_bytes);
        let still_changing = has_changed && (!settled || Stamp::of(&self.path) != stamp);
        pass.unsettled |= still_changing;
        if is_open || still_changing {
            // The report of a slow writer promises that SIGHUP ends the wait.
            let operator_insists = pass.forced && self.history.pending_for() > SLOW_WRITER;
            let is_safe = content.as_ref().is_ok_and(|bytes| {
                self.only_gains_lines(bytes) || (operator_insists && bytes.ends_with(b"\n"))
            });
            if !is_safe {
                self.report_slow_writer();
                return None;
            }
        }
        Some(content)
    }

    /// Whether the value was parsed from these very bytes, and nothing has gone wrong since.
    fn already_holds(&self, bytes: &[u8]) -> bool {
        self.value.is_some()
            && self.problem.is_none()
            && Digest::of(bytes) == self.history.good_digest
    }

    /// Makes `bytes` the last good content, unless they are cut short or can't be parsed.
    fn accept(
        &mut self,
        bytes: Vec<u8>,
        parse: impl FnOnce(Vec<u8>) -> Result<T, Problem>,
    ) -> Result<(), Problem> {
        if self.history.good_content.as_ref().is_some_and(|before| is_cut_short(&bytes, before)) {
            return Err(Problem::at(
                1 + bytes.iter().filter(|&&byte| byte == b'\n').count(),
                "the file is the previous one cut off in the middle of this line; if that is meant, end the line",
            ));
        }
        let digest = Digest::of(&bytes);
        let keeps_content = self.kind.line_based && bytes.len() <= MAX_KEPT_BYTES;
        let content = keeps_content.then(|| bytes.as_slice().into());
        self.value = Some(Arc::new(parse(bytes)?));
        self.history.good_digest = digest;
        self.history.good_content = content;
        Ok(())
    }

    /// Whether accepting these bytes lifts nothing, whatever the writer does next.
    fn only_gains_lines(&self, bytes: &[u8]) -> bool {
        if !self.kind.appendable || !bytes.ends_with(b"\n") {
            return false;
        }
        let has_just_appeared = self.value.is_none() && !self.is_unread();
        let good = self.history.good_digest;
        has_just_appeared || bytes.get(..good.length).is_some_and(|start| Digest::of(start) == good)
    }

    /// Sets the problem if the file has been waiting for its writer for too long.
    fn report_slow_writer(&mut self) {
        if self.history.pending_for() > SLOW_WRITER && self.problem.is_none() {
            let cause =
                "a writer still has the file open; it is read when that is closed, or on SIGHUP";
            self.problem = Some(Arc::new(Problem::new(cause).in_file(&self.path)));
        }
    }
}

// A derived `Clone` would require `T: Clone`, although the value is behind an `Arc`.
impl<T> Clone for WatchedFile<T> {
    fn clone(&self) -> Self {
        Self {
            path: self.path.clone(),
            kind: self.kind,
            value: self.value.clone(),
            problem: self.problem.clone(),
            history: self.history.clone(),
        }
    }
}

impl History {
    /// Whether the file has been read before, and had another stamp then.
    fn has_changed(&self, stamp: Stamp) -> bool {
        self.last_read.is_some_and(|last_read| last_read != stamp)
    }

    /// Records the file's current stamp in the pending change. Returns whether the file has
    /// settled.
    fn observe(&mut self, stamp: Stamp) -> bool {
        let now = Instant::now();
        let change =
            self.pending.get_or_insert(PendingChange { stamp, first_seen: now, last_changed: now });
        // A file that is replaced whole, again and again, is complete whenever it is looked at.
        let was_replaced = stamp.is_another_file_than(change.stamp);
        if change.stamp != stamp {
            change.stamp = stamp;
            change.last_changed = now;
        }
        now - change.last_changed >= SETTLE
            || (was_replaced && now - change.first_seen >= MAX_SETTLE)
    }

    fn pending_for(&self) -> Duration {
        self.pending.map_or(Duration::ZERO, |change| change.first_seen.elapsed())
    }
}

impl Stamp {
    /// A file whose metadata can't be read counts as absent. Reading the file reports the cause.
    fn of(path: &Path) -> Self {
        let Ok(metadata) = path.metadata() else { return Self::Absent };
        Self::Present {
            id: FileId { device: metadata.dev(), inode: metadata.ino() },
            size: metadata.len(),
            mtime: (metadata.mtime(), metadata.mtime_nsec()),
            ctime: (metadata.ctime(), metadata.ctime_nsec()),
        }
    }

    fn is_another_file_than(self, other: Self) -> bool {
        match (self, other) {
            (Self::Present { id, .. }, Self::Present { id: other_id, .. }) => id != other_id,
            (Self::Absent, _) | (_, Self::Absent) => false,
        }
    }
}

impl Digest {
    fn of(bytes: &[u8]) -> Self {
        Self { length: bytes.len(), hash: FixedState::default().hash_one(bytes) }
    }
}

/// Whether `bytes` is the start of `before`, ending in the middle of a line. A full disk or a
/// dropped connection leaves such a file behind.
fn is_cut_short(bytes: &[u8], before: &[u8]) -> bool {
    // In UTF-16, a line break has a zero byte next to it.
    let is_within_line = |byte: &u8| !matches!(byte, b'\n' | b'\r' | 0);
    let Some(lost) = before.strip_prefix(bytes) else { return false };
    bytes.last().is_some_and(is_within_line)
        && lost.first().is_some_and(is_within_line)
        && lost.contains(&b'\n')
}
