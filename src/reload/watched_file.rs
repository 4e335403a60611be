//! One file, read again when it changes, with its last good content.
//!
//! A file that is cut off between two entries is still valid, and would quietly lift the rest. So
//! a change is read only once the file has stopped changing and its writer has closed it.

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
/// How long a writer may keep a file open before that is reported.
const SLOW_WRITER: Duration = Duration::from_secs(2);
/// Content up to this size is kept, to recognise a copy of it that was cut short.
const KEPT_BYTES: usize = 1 << 20;

/// One look at every file.
#[derive(Default)]
pub struct ReloadPass {
    /// Read even the files that don't seem to have changed.
    pub forced: bool,
    /// Files that were written to and not closed since, by real path.
    pub open_for_writing: HashSet<PathBuf>,
    /// Some file is changing; look again soon.
    pub unsettled: bool,
    pub warnings: Vec<FileProblem>,
}

/// How a kind of file is read.
#[derive(Clone, Copy)]
pub struct Kind {
    pub max_bytes: u64,
    /// Its lines are entries, so it may end wrongly without being invalid.
    pub line_based: bool,
    /// Whole lines added to its end may be taken while the writer still has it open.
    pub appendable: bool,
}

pub struct Watched<T> {
    path: PathBuf,
    kind: Kind,
    value: Option<Arc<T>>,
    problem: Option<Arc<FileProblem>>,
    reading: Reading,
}

#[derive(Clone, Default)]
struct Reading {
    /// `None` until the first look.
    seen: Option<Stamp>,
    changing: Option<Change>,
    /// Read it even if it seems not to have changed.
    again: bool,
    real_path: Option<PathBuf>,
    /// The length and hash of the last good content, and the content itself if it is small.
    good: (usize, u64),
    kept: Option<Arc<[u8]>>,
}

#[derive(Clone, Copy)]
struct Change {
    stamp: Stamp,
    first_seen: Instant,
    last_moved: Instant,
}

#[derive(Clone, Copy, PartialEq)]
enum Stamp {
    Absent,
    Present { inode: (u64, u64), size: u64, modified: (i64, i64), changed: (i64, i64) },
}

impl<T> Watched<T> {
    pub fn new(path: &Path, kind: Kind) -> Self {
        Self { path: path.into(), kind, value: None, problem: None, reading: Reading::default() }
    }

    /// For a file that has just appeared, and may still be growing.
    pub fn appearing(path: &Path, kind: Kind) -> Self {
        let reading = Reading { seen: Some(Stamp::Absent), ..Reading::default() };
        Self { reading, ..Self::new(path, kind) }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn value(&self) -> Option<&Arc<T>> {
        self.value.as_ref()
    }

    pub fn set_value(&mut self, value: T) {
        self.value = Some(Arc::new(value));
    }

    pub fn problem(&self) -> Option<&Arc<FileProblem>> {
        self.problem.as_ref()
    }

    /// Whether the value is what the file now says.
    pub fn is_current(&self) -> bool {
        self.problem.is_none() && self.reading.changing.is_none()
    }

    /// Whether its first reading is still waiting for a writer.
    pub fn is_unread(&self) -> bool {
        self.reading.seen.is_none()
    }

    pub fn is_gone(&self) -> bool {
        self.reading.seen == Some(Stamp::Absent) && self.reading.changing.is_none()
    }

    /// Where a change to the file shows: beside its name, and beside what that name links to.
    pub fn folders(&self) -> impl Iterator<Item = &Path> {
        [&self.path].into_iter().chain(&self.reading.real_path).filter_map(|path| path.parent())
    }

    /// Makes the next look parse the file again, even if it has not changed.
    pub fn forget(&mut self) {
        self.reading.again = true;
    }

    /// Whether there is a new value.
    pub fn refresh(
        &mut self,
        pass: &mut ReloadPass,
        parse: impl FnOnce(Vec<u8>, &mut Vec<Problem>) -> Result<T, Problem>,
    ) -> bool {
        let stamp = Stamp::of(&self.path);
        let forced = pass.forced || self.reading.again;
        if self.reading.seen == Some(stamp) && !forced {
            self.reading.changing = None;
            return false;
        }
        self.reading.real_path = self.path.canonicalize().ok();
        let at_once = self.reading.seen.is_none_or(|seen| seen == stamp);
        let settled = self.reading.has_settled(stamp);
        // Lines may be added faster than the file could ever settle.
        let overdue = self.kind.appendable && self.reading.changing_for() >= 3 * SETTLE;
        if !(at_once || settled || overdue) {
            pass.unsettled = true;
            return false;
        }
        let open = self
            .reading
            .real_path
            .as_ref()
            .is_some_and(|path| pass.open_for_writing.contains(path));
        if open && !self.kind.appendable {
            return self.wait_for_writer();
        }
        let bytes = read(&self.path, self.kind.max_bytes);
        let moving = !at_once && (!settled || Stamp::of(&self.path) != stamp);
        pass.unsettled |= moving;
        // The report of a slow writer promises that SIGHUP ends the wait.
        let insisted = pass.forced && self.reading.changing_for() > SLOW_WRITER;
        let fit =
            |bytes: &Vec<u8>| self.only_gains_lines(bytes) || (insisted && bytes.ends_with(b"\n"));
        if (open || moving) && !bytes.as_ref().is_ok_and(fit) {
            return self.wait_for_writer();
        }
        (self.reading.seen, self.reading.changing) = (Some(stamp), None);
        // A shortage of descriptors or a fault of the disk passes without the file changing.
        self.reading.again = bytes.is_err() && stamp != Stamp::Absent;
        let mut warnings = Vec::new();
        let taken =
            bytes.and_then(|bytes| self.take(bytes, forced, |bytes| parse(bytes, &mut warnings)));
        pass.warnings.extend(warnings.into_iter().map(|warning| warning.in_file(&self.path)));
        let problem = taken.clone().err().map(|problem| Arc::new(problem.in_file(&self.path)));
        let retried = self.reading.again && at_once && !pass.forced;
        if !(retried && problem == self.problem) {
            self.problem = problem;
        }
        taken.unwrap_or(false)
    }

    fn take(
        &mut self,
        bytes: Vec<u8>,
        forced: bool,
        parse: impl FnOnce(Vec<u8>) -> Result<T, Problem>,
    ) -> Result<bool, Problem> {
        let digest = digest(&bytes);
        if self.value.is_some() && digest == self.reading.good && self.problem.is_none() && !forced
        {
            return Ok(false);
        }
        if self.reading.kept.as_ref().is_some_and(|before| is_cut_short(&bytes, before)) {
            return Err(Problem::at(
                1 + bytes.iter().filter(|&&byte| byte == b'\n').count(),
                "the file is the previous one cut off in the middle of this line; if that is meant, end the line",
            ));
        }
        let kept =
            (self.kind.line_based && bytes.len() <= KEPT_BYTES).then(|| bytes.as_slice().into());
        self.value = Some(Arc::new(parse(bytes)?));
        (self.reading.good, self.reading.kept) = (digest, kept);
        Ok(true)
    }

    /// Whether taking these bytes can lift nothing, however the writer goes on.
    fn only_gains_lines(&self, bytes: &[u8]) -> bool {
        let good = self.reading.good;
        let appeared = self.value.is_none() && !self.is_unread();
        self.kind.appendable
            && bytes.ends_with(b"\n")
            && (appeared || bytes.get(..good.0).is_some_and(|start| digest(start) == good))
    }

    fn wait_for_writer(&mut self) -> bool {
        let slow = self.reading.changing_for() > SLOW_WRITER;
        if slow && self.problem.is_none() {
            let cause =
                "a writer still has the file open; it is read when that is closed, or on SIGHUP";
            self.problem = Some(Arc::new(Problem::new(cause).in_file(&self.path)));
        }
        false
    }
}

impl<T> Clone for Watched<T> {
    fn clone(&self) -> Self {
        let Self { path, kind, value, problem, reading } = self;
        Self {
            path: path.clone(),
            kind: *kind,
            value: value.clone(),
            problem: problem.clone(),
            reading: reading.clone(),
        }
    }
}

impl Reading {
    fn has_settled(&mut self, stamp: Stamp) -> bool {
        let now = Instant::now();
        let change =
            self.changing.get_or_insert(Change { stamp, first_seen: now, last_moved: now });
        // A file that is replaced whole, over and over, is complete whenever it is looked at.
        let replaced = matches!((change.stamp, stamp),
            (Stamp::Present { inode: old, .. }, Stamp::Present { inode: new, .. }) if old != new);
        if change.stamp != stamp {
            (change.stamp, change.last_moved) = (stamp, now);
        }
        now - change.last_moved >= SETTLE || (replaced && now - change.first_seen >= 3 * SETTLE)
    }

    fn changing_for(&self) -> Duration {
        self.changing.map_or(Duration::ZERO, |change| change.first_seen.elapsed())
    }
}

impl Stamp {
    fn of(path: &Path) -> Self {
        path.metadata().map_or(Self::Absent, |file| Self::Present {
            inode: (file.dev(), file.ino()),
            size: file.len(),
            modified: (file.mtime(), file.mtime_nsec()),
            changed: (file.ctime(), file.ctime_nsec()),
        })
    }
}

fn digest(bytes: &[u8]) -> (usize, u64) {
    (bytes.len(), FixedState::default().hash_one(bytes))
}

/// What a full disk or a dropped connection leaves behind.
fn is_cut_short(bytes: &[u8], before: &[u8]) -> bool {
    let lost = before.strip_prefix(bytes).unwrap_or_default();
    bytes.last().is_some_and(|last| !matches!(last, b'\n' | b'\r' | 0))
        && lost.first().is_some_and(|first| !matches!(first, b'\n' | b'\r' | 0))
        && lost.contains(&b'\n')
}
