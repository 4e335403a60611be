//! Runs the thread that notices changes to files, and starts a reload pass for them.
//!
//! The thread watches folders and not files, because editors and Kubernetes replace a file and
//! leave the old one untouched.
//!
//! # Invariants
//!
//! - An event only wakes the thread. The pass finds out what has changed by looking at every file.
//! - A pass also runs without an event, after `POLL` at the latest. So a lost event, or a file
//!   system that sends none, delays a change but never hides it.
//! - A signal that arrives during a pass causes another pass.
//! - A file counts as open for writing only on Linux, because no other system reports its closing.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use notify::event::{AccessKind, AccessMode, ModifyKind};
use notify::{Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::{Condvar, Mutex};

use super::Reloader;
use super::watched_file::{ReloadPass, SETTLE};

const POLL: Duration = Duration::from_millis(500);
/// The time between passes if some folder can't be watched.
const POLL_WITHOUT_EVENTS: Duration = Duration::from_millis(100);
/// The least time between passes, however busy a watched folder is.
const MIN_PAUSE: Duration = Duration::from_millis(15);

/// Wakes the reload thread.
#[derive(Clone, Default)]
pub struct ReloadTrigger(Arc<Shared>);

#[derive(Default)]
struct Shared {
    signals: Mutex<Signals>,
    signalled: Condvar,
}

#[derive(Default)]
struct Signals {
    woken: bool,
    forced: bool,
    open_for_writing: HashSet<PathBuf>,
}

struct FolderWatches {
    /// `None` if the system refused to make a watcher.
    watcher: Option<RecommendedWatcher>,
    watched: HashSet<Folder>,
    /// Whether every attempt to watch a folder has succeeded.
    all_succeeded: bool,
}

#[derive(PartialEq, Eq, Hash)]
struct Folder {
    real_path: PathBuf,
    /// A folder that is replaced has the same path, but needs a new watch.
    inode: u64,
}

impl Reloader {
    /// Starts the reload thread, which runs for the life of the process.
    pub fn spawn(self) -> std::io::Result<ReloadTrigger> {
        let trigger = ReloadTrigger::default();
        let mut watches = FolderWatches::new(trigger.clone());
        watches.update(self.folders());
        let thread_trigger = trigger.clone();
        std::thread::Builder::new()
            .name("reload".into())
            .spawn(move || self.run(&thread_trigger, watches))?;
        Ok(trigger)
    }

    fn run(mut self, trigger: &ReloadTrigger, mut watches: FolderWatches) {
        let mut timeout = Duration::ZERO;
        loop {
            let mut pass = trigger.wait_for_pass(timeout);
            self.refresh(&mut pass);
            watches.update(self.folders());
            return_free_memory();
            std::thread::sleep(MIN_PAUSE);
            timeout = if pass.unsettled {
                SETTLE - MIN_PAUSE
            } else if watches.all_succeeded {
                POLL
            } else {
                POLL_WITHOUT_EVENTS
            };
        }
    }
}

/// mimalloc gives memory back a second after it was freed, but looks at the time only when a whole
/// page is freed. Without this, an idle gate would hold on to the lists that a reload replaced.
fn return_free_memory() {
    const PAGE_OF_ITS_OWN: usize = 1 << 20;
    drop(std::hint::black_box(Vec::<u8>::with_capacity(PAGE_OF_ITS_OWN)));
}

impl ReloadTrigger {
    /// Has every file read again, even a file that a writer holds open.
    pub fn reload_everything(&self) {
        self.signal(|signals| {
            signals.forced = true;
            signals.open_for_writing.clear();
        });
    }

    fn signal(&self, update: impl FnOnce(&mut Signals)) {
        let mut signals = self.0.signals.lock();
        update(&mut signals);
        signals.woken = true;
        self.0.signalled.notify_one();
    }

    /// Waits for a signal or for `timeout`, and prepares the next pass.
    fn wait_for_pass(&self, timeout: Duration) -> ReloadPass {
        let mut signals = self.0.signals.lock();
        self.0.signalled.wait_while_for(&mut signals, |signals| !signals.woken, timeout);
        signals.woken = false;
        ReloadPass {
            forced: std::mem::take(&mut signals.forced),
            open_for_writing: signals.open_for_writing.clone(),
            ..ReloadPass::default()
        }
    }
}

impl Signals {
    /// Keeps track of the files that are open for writing.
    fn track_writers(&mut self, event: Event) {
        let open = &mut self.open_for_writing;
        if event.need_rescan() {
            // One of the lost events may have been the closing of a file.
            tracing::debug!("the file watcher lost events");
            open.clear();
            return;
        }
        match event.kind {
            EventKind::Modify(ModifyKind::Data(_)) if cfg!(target_os = "linux") => {
                open.extend(event.paths)
            }
            EventKind::Access(AccessKind::Close(AccessMode::Write))
            | EventKind::Modify(ModifyKind::Name(_))
            | EventKind::Create(_)
            | EventKind::Remove(_) => open.retain(|path| !event.paths.contains(path)),
            _ => {}
        }
    }
}

impl FolderWatches {
    fn new(trigger: ReloadTrigger) -> Self {
        let config = notify::Config::default()
            .with_event_kinds(EventKindMask::CORE | EventKindMask::ACCESS_CLOSE);
        let on_event = move |event: notify::Result<Event>| match event {
            Ok(event) => trigger.signal(|signals| signals.track_writers(event)),
            Err(error) => tracing::debug!(cause = %error, "the file watcher reported an error"),
        };
        let watcher = match RecommendedWatcher::new(on_event, config) {
            Ok(watcher) => Some(watcher),
            Err(error) => {
                tracing::warn!(%error, "folders cannot be watched, so files are polled");
                None
            }
        };
        Self { all_succeeded: watcher.is_some(), watcher, watched: HashSet::default() }
    }

    /// Watches these folders and no others. A folder that does not exist is left out.
    fn update<'a>(&mut self, folders: impl Iterator<Item = &'a Path>) {
        let Some(watcher) = &mut self.watcher else { return };
        let distinct: HashSet<&Path> = folders.collect();
        let wanted: HashSet<Folder> = distinct.into_iter().filter_map(Folder::at).collect();
        for folder in self.watched.difference(&wanted) {
            // This fails for a deleted folder, whose watch is gone already.
            let _ = watcher.unwatch(&folder.real_path);
        }
        for Folder { real_path, .. } in wanted.difference(&self.watched) {
            if let Err(error) = watcher.watch(real_path, RecursiveMode::NonRecursive) {
                tracing::warn!(%error, "{} cannot be watched, so it is polled", real_path.display());
                self.all_succeeded = false;
            }
        }
        self.watched = wanted;
    }
}

impl Folder {
    fn at(path: &Path) -> Option<Self> {
        // The parent of a bare file name is the empty path, which can't be resolved by itself.
        let real_path = Path::new(".").join(path).canonicalize().ok()?;
        let inode = real_path.metadata().ok()?.ino();
        Some(Self { real_path, inode })
    }
}
