//! The thread that notices changes: by watching folders, and by polling in case that misses one.
//!
//! Folders are watched and not files, because editors and Kubernetes replace a file and leave the
//! old one untouched.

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
/// The poll when it is all there is.
const POLL_ALONE: Duration = Duration::from_millis(100);
/// The least time between looks, however busy a watched folder is.
const PAUSE: Duration = Duration::from_millis(15);

/// Wakes the reloading thread.
#[derive(Clone, Default)]
pub struct Trigger(Arc<(Mutex<Signals>, Condvar)>);

#[derive(Default)]
struct Signals {
    woken: bool,
    forced: bool,
    open_for_writing: HashSet<PathBuf>,
}

struct Folders {
    watcher: Option<RecommendedWatcher>,
    /// With their inodes, since a folder that is replaced needs a new watch.
    watched: HashSet<(PathBuf, u64)>,
    complete: bool,
}

impl Reloader {
    /// Starts the thread, which runs for the life of the process.
    pub fn spawn(mut self) -> std::io::Result<Trigger> {
        let trigger = Trigger::default();
        let mut folders = Folders::new(trigger.clone());
        folders.follow(self.folders());
        let signals = trigger.clone();
        std::thread::Builder::new().name("reload".into()).spawn(move || {
            let mut timeout = Duration::ZERO;
            loop {
                let mut pass = signals.wait(timeout);
                self.refresh(&mut pass);
                folders.follow(self.folders());
                return_free_memory();
                std::thread::sleep(PAUSE);
                timeout = match (pass.unsettled, folders.complete) {
                    (true, _) => SETTLE - PAUSE,
                    (false, true) => POLL,
                    (false, false) => POLL_ALONE,
                };
            }
        })?;
        Ok(trigger)
    }
}

/// mimalloc gives memory back a second after it was freed, but looks at the time only when a whole
/// page is freed. Without this, an idle gate would hold on to the lists that a reload replaced.
fn return_free_memory() {
    const PAGE_OF_ITS_OWN: usize = 1 << 20;
    drop(std::hint::black_box(Vec::<u8>::with_capacity(PAGE_OF_ITS_OWN)));
}

impl Trigger {
    /// Reads every file again, even one that a writer holds open.
    pub fn reload_everything(&self) {
        self.signal(|signals| {
            signals.forced = true;
            signals.open_for_writing.clear();
        });
    }

    fn observe(&self, event: Event) {
        self.signal(|Signals { open_for_writing: open, .. }| match event.kind {
            // Events were lost, and perhaps the close of a file with them.
            _ if event.need_rescan() => open.clear(),
            // Only Linux reports the close that ends the wait.
            EventKind::Modify(ModifyKind::Data(_)) if cfg!(target_os = "linux") => {
                open.extend(event.paths)
            }
            EventKind::Access(AccessKind::Close(AccessMode::Write))
            | EventKind::Modify(ModifyKind::Name(_))
            | EventKind::Create(_)
            | EventKind::Remove(_) => open.retain(|path| !event.paths.contains(path)),
            _ => {}
        });
    }

    fn signal(&self, update: impl FnOnce(&mut Signals)) {
        let mut signals = self.0.0.lock();
        update(&mut signals);
        signals.woken = true;
        self.0.1.notify_one();
    }

    fn wait(&self, timeout: Duration) -> ReloadPass {
        let mut signals = self.0.0.lock();
        self.0.1.wait_while_for(&mut signals, |signals| !signals.woken, timeout);
        signals.woken = false;
        let open_for_writing = signals.open_for_writing.clone();
        ReloadPass {
            forced: std::mem::take(&mut signals.forced),
            open_for_writing,
            ..ReloadPass::default()
        }
    }
}

impl Folders {
    fn new(trigger: Trigger) -> Self {
        let config = notify::Config::default()
            .with_event_kinds(EventKindMask::CORE | EventKindMask::ACCESS_CLOSE);
        let observe = move |event: notify::Result<Event>| {
            event.into_iter().for_each(|event| trigger.observe(event))
        };
        let watcher = RecommendedWatcher::new(observe, config).inspect_err(
            |error| tracing::warn!(%error, "folders cannot be watched, so files are polled"),
        );
        Self { complete: watcher.is_ok(), watcher: watcher.ok(), watched: HashSet::default() }
    }

    fn follow<'a>(&mut self, folders: impl Iterator<Item = &'a Path>) {
        let Some(watcher) = &mut self.watcher else { return };
        let identify = |folder: &Path| {
            let real = Path::new(".").join(folder).canonicalize().ok()?;
            let inode = real.metadata().ok()?.ino();
            Some((real, inode))
        };
        let wanted: HashSet<_> =
            folders.collect::<HashSet<_>>().into_iter().filter_map(identify).collect();
        for (folder, _) in self.watched.difference(&wanted) {
            // The watch on a deleted folder has gone with it.
            let _ = watcher.unwatch(folder);
        }
        for (folder, _) in wanted.difference(&self.watched) {
            if let Err(error) = watcher.watch(folder, RecursiveMode::NonRecursive) {
                tracing::warn!(%error, "{} cannot be watched, so it is polled", folder.display());
                self.complete = false;
            }
        }
        self.watched = wanted;
    }
}
