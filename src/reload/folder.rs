//! The files behind a list of files and folders.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::watched_file::{Kind, ReloadPass, Watched};
use crate::config::{FileProblem, Problem};

/// Endings of the copies that editors and package managers leave behind, and of notes.
const LEFTOVERS: &[&str] = &[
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
    kind: Kind,
    /// The endings of the files to read in a folder. Empty for any.
    endings: &'static [&'static str],
    roots: Vec<Root>,
    files: BTreeMap<PathBuf, Watched<T>>,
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
    skipped: Vec<PathBuf>,
}

impl<T> FileList<T> {
    pub fn new(kind: Kind, endings: &'static [&'static str]) -> Self {
        Self { kind, endings, roots: Vec::new(), files: BTreeMap::new() }
    }

    /// A list for these paths that keeps what has been read of them already.
    pub fn for_paths(&self, paths: &[PathBuf]) -> Self {
        let root = |path: &PathBuf| {
            let known = self.roots.iter().find(|root| root.path == *path).cloned();
            known.unwrap_or(Root { path: path.clone(), listing: None, problem: None })
        };
        let named =
            |file: &Path| paths.iter().any(|path| file == path || file.parent() == Some(path));
        let files = self.files.iter().filter(|(file, _)| named(file));
        let files = files.map(|(path, file)| (path.clone(), file.clone())).collect();
        Self { roots: paths.iter().map(root).collect(), files, ..*self }
    }

    /// Whether any value was added, changed or removed.
    pub fn refresh(
        &mut self,
        pass: &mut ReloadPass,
        parse: impl Fn(&Path, Vec<u8>, &mut Vec<Problem>) -> Result<T, Problem>,
    ) -> bool {
        let mut wanted = foldhash::HashSet::default();
        for root in &mut self.roots {
            let listed_before = root.listing.is_some();
            root.list(self.endings, pass);
            let files =
                root.listing.as_ref().map_or(std::slice::from_ref(&root.path), |list| &list.files);
            for path in files {
                let watch = if listed_before { Watched::appearing } else { Watched::new };
                self.files.entry(path.clone()).or_insert_with(|| watch(path, self.kind));
                wanted.insert(path.as_path());
            }
        }
        let mut changed = false;
        self.files.retain(|path, file| {
            changed |= file.refresh(pass, |bytes, warnings| parse(path, bytes, warnings));
            // A file that left its folder goes once it has stayed away: an editor may be renaming it.
            let dropped = !wanted.contains(path.as_path()) && (file.is_gone() || path.is_dir());
            changed |= dropped && file.value().is_some();
            !dropped
        });
        changed
    }

    pub fn files(&self) -> impl Iterator<Item = &Watched<T>> {
        self.files.values()
    }

    pub fn files_mut(&mut self) -> impl Iterator<Item = &mut Watched<T>> {
        self.files.values_mut()
    }

    pub fn problems(&self) -> impl Iterator<Item = &Arc<FileProblem>> {
        let folders = self.roots.iter().filter_map(|root| root.problem.as_ref());
        folders.chain(self.files().filter_map(Watched::problem))
    }

    /// Whether every file has been read as it now is.
    pub fn is_current(&self) -> bool {
        self.problems().next().is_none() && self.files().all(Watched::is_current)
    }

    pub fn folders(&self) -> impl Iterator<Item = &Path> {
        let roots = self.roots.iter().filter(|root| root.listing.is_some());
        let around = roots.flat_map(|root| root.path.ancestors().take(2));
        around.chain(self.files().flat_map(Watched::folders))
    }
}

impl Root {
    /// A folder that can't be listed keeps its last listing.
    fn list(&mut self, endings: &[&str], pass: &mut ReloadPass) {
        if self.listing.is_none() && !self.path.is_dir() {
            return;
        }
        match list(&self.path, endings) {
            Ok(listing) => {
                let known = self.listing.take().unwrap_or_default().skipped;
                let cause =
                    format!("this is not read: only files ending in {} are", endings.join(", "));
                let folder = "this is not read: folders within a folder are not searched";
                for path in listing.skipped.iter().filter(|path| !known.contains(path)) {
                    pass.warnings.push(
                        Problem::new(if path.is_dir() { folder } else { &cause }).in_file(path),
                    );
                }
                (self.listing, self.problem) = (Some(listing), None);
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
        if name.starts_with('.') || name == "lost+found" || ends_in(LEFTOVERS) {
            continue;
        }
        let path = entry.path();
        let wanted = (endings.is_empty() || ends_in(endings)) && !path.is_dir();
        if wanted { &mut listing.files } else { &mut listing.skipped }.push(path);
    }
    Ok(listing)
}
