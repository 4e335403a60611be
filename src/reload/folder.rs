//! Watches the files behind a list of paths, each of which is a file or a folder.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::watched_file::{FileKind, ReloadPass, WatchedFile};
use crate::config::{FileProblem, Problem};

/// Files with these endings are ignored without a warning. They are notes, or copies that editors
/// and package managers leave behind.
const IGNORED_ENDINGS: &[&str] = &[
    "~",
    "#",
    ".bak",
    ".orig",
    ".old",
    ".rej",
    ".save",
    ".swp",
    ".swo",
    ".swx",
    ".tmp",
    ".new",
    ".part",
    ".disabled",
    ".dpkg-old",
    ".dpkg-dist",
    ".rpmnew",
    ".rpmsave",
    "___",
    ".md",
];

pub struct FileList<T> {
    kind: FileKind,
    /// The endings of the files to read in a folder. If this is empty, every file is read.
    endings: &'static [&'static str],
    roots: Vec<Root>,
    files: BTreeMap<PathBuf, WatchedFile<T>>,
}

/// A path named in the config.
#[derive(Clone)]
struct Root {
    path: PathBuf,
    /// `None` until it has been listed as a folder.
    listing: Option<Listing>,
    problem: Option<Arc<FileProblem>>,
}

#[derive(Clone, Default)]
struct Listing {
    files: Vec<PathBuf>,
    /// Subfolders, and files with the wrong ending. Each gets one warning.
    skipped: Vec<PathBuf>,
}

impl<T> FileList<T> {
    pub fn new(kind: FileKind, endings: &'static [&'static str]) -> Self {
        Self { kind, endings, roots: Vec::new(), files: BTreeMap::new() }
    }

    /// Makes a list for `paths` that keeps what this list has already read from them.
    pub fn for_paths(&self, paths: &[PathBuf]) -> Self {
        let mut list = Self::new(self.kind, self.endings);
        for path in paths {
            let root = match self.roots.iter().find(|root| root.path == *path) {
                Some(known) => known.clone(),
                None => Root { path: path.clone(), listing: None, problem: None },
            };
            list.roots.push(root);
        }
        for (file_path, file) in &self.files {
            if paths.iter().any(|path| file_path == path || file_path.parent() == Some(path)) {
                list.files.insert(file_path.clone(), file.clone());
            }
        }
        list
    }

    /// Lists the folders and reads the changed files. Returns whether any value was added, changed
    /// or removed.
    pub fn refresh(
        &mut self,
        pass: &mut ReloadPass,
        parse: impl Fn(&Path, Vec<u8>, &mut Vec<Problem>) -> Result<T, Problem>,
    ) -> bool {
        let mut listed = foldhash::HashSet::default();
        for root in &mut self.roots {
            let was_listed_before = root.listing.is_some();
            let watch = if was_listed_before { WatchedFile::appearing } else { WatchedFile::new };
            root.update_listing(self.endings, pass);
            for path in root.files() {
                self.files.entry(path.clone()).or_insert_with(|| watch(path, self.kind));
                listed.insert(path.as_path());
            }
        }
        let mut changed = false;
        self.files.retain(|path, file| {
            changed |= file.refresh(pass, |bytes, warnings| parse(path, bytes, warnings));
            // A file that has left its folder is removed only after it has stayed away, because an
            // editor may be renaming it.
            let removed = !listed.contains(path.as_path()) && (file.is_gone() || path.is_dir());
            changed |= removed && file.value().is_some();
            !removed
        });
        changed
    }

    pub fn files(&self) -> impl Iterator<Item = &WatchedFile<T>> {
        self.files.values()
    }

    pub fn files_mut(&mut self) -> impl Iterator<Item = &mut WatchedFile<T>> {
        self.files.values_mut()
    }

    pub fn problems(&self) -> impl Iterator<Item = &Arc<FileProblem>> {
        let folders = self.roots.iter().filter_map(|root| root.problem.as_ref());
        folders.chain(self.files().filter_map(WatchedFile::problem))
    }

    /// Whether every folder has been listed, and every file's value is what the file says.
    pub fn is_current(&self) -> bool {
        self.problems().next().is_none() && self.files().all(WatchedFile::is_current)
    }

    /// The folders to watch for changes. A listed folder's parent shows when it is replaced.
    pub fn folders(&self) -> impl Iterator<Item = &Path> {
        let listed = self.roots.iter().filter(|root| root.listing.is_some());
        let with_parents = listed.flat_map(|root| root.path.ancestors().take(2));
        with_parents.chain(self.files().flat_map(WatchedFile::folders))
    }
}

impl Root {
    /// The files in the folder, or the path itself if it is not a folder.
    fn files(&self) -> &[PathBuf] {
        match &self.listing {
            Some(listing) => &listing.files,
            None => std::slice::from_ref(&self.path),
        }
    }

    /// A folder that can't be listed keeps its last listing.
    fn update_listing(&mut self, endings: &[&str], pass: &mut ReloadPass) {
        if self.listing.is_none() && !self.path.is_dir() {
            return;
        }
        match list(&self.path, endings) {
            Ok(listing) => {
                let skipped_before = self.listing.take().unwrap_or_default().skipped;
                for path in &listing.skipped {
                    if !skipped_before.contains(path) {
                        pass.warnings.push(why_skipped(path, endings));
                    }
                }
                self.listing = Some(listing);
                self.problem = None;
            }
            Err(error) => {
                let problem = Problem::new(format!("the folder cannot be read: {error}"));
                self.problem.get_or_insert_with(|| Arc::new(problem.in_file(&self.path)));
            }
        }
    }
}

fn list(folder: &Path, endings: &[&str]) -> std::io::Result<Listing> {
    let mut listing = Listing::default();
    for entry in folder.read_dir()? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().to_lowercase();
        let ends_in = |endings: &[&str]| endings.iter().any(|ending| name.ends_with(ending));
        // A ConfigMap's `..data` and its dated folders start with a dot too.
        if name.starts_with('.') || name == "lost+found" || ends_in(IGNORED_ENDINGS) {
            continue;
        }
        let path = entry.path();
        if (endings.is_empty() || ends_in(endings)) && !path.is_dir() {
            listing.files.push(path);
        } else {
            listing.skipped.push(path);
        }
    }
    Ok(listing)
}

fn why_skipped(path: &Path, endings: &[&str]) -> FileProblem {
    let cause = if path.is_dir() {
        "this is not read: folders within a folder are not searched".into()
    } else {
        format!("this is not read: only files ending in {} are", endings.join(", "))
    };
    Problem::new(cause).in_file(path)
}
