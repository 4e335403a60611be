//! Turns warrant files into one index.
//!
//! One bad file doesn't stop a warrant in another file from being issued. But no warrant is lifted
//! while any file is bad, because the warrant may have been on its way to that file.

use std::path::PathBuf;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::folder::FileList;
use super::watched_file::{FileKind, ReloadPass};
use crate::config::{FileProblem, Problem, text, warrants};
use crate::policy::warrant::{Warrant, WarrantIndex};

/// The warrants of one file.
type Parsed = Vec<Arc<Warrant>>;

pub struct WarrantFiles {
    pub list: FileList<Parsed>,
    pub index: Arc<WarrantIndex>,
    /// The contents that the index was built from.
    accepted: Vec<Arc<Parsed>>,
    /// One problem for each file that was left out because it repeats the id of another file.
    duplicates: Vec<Arc<FileProblem>>,
    /// Whether the index may hold warrants that no file has any more.
    stale: bool,
}

/// The files' contents, sorted into those that go into the index and those that don't.
#[derive(Default)]
struct Selection {
    accepted: Vec<Arc<Parsed>>,
    duplicates: Vec<Arc<FileProblem>>,
}

impl WarrantFiles {
    pub fn new(max_bytes: u64) -> Self {
        let kind = FileKind { max_bytes, line_based: true, appendable: false };
        let list = FileList::new(kind, &[".yaml", ".yml", ".json"]);
        Self {
            list,
            index: Arc::default(),
            accepted: Vec::new(),
            duplicates: Vec::new(),
            stale: false,
        }
    }

    /// Makes a copy for another list of paths. Its index is the same until it is refreshed.
    pub fn for_paths(&self, paths: &[PathBuf]) -> Self {
        Self {
            list: self.list.for_paths(paths),
            index: self.index.clone(),
            accepted: self.accepted.clone(),
            duplicates: self.duplicates.clone(),
            stale: true,
        }
    }

    /// Returns whether a file or the index changed.
    pub fn refresh(&mut self, pass: &mut ReloadPass) -> bool {
        let files_changed = self.list.refresh(pass, |path, bytes, warnings| {
            let file = warrants::parse(&text::decode(bytes)?, &path.to_string_lossy())?;
            *warnings = file.warnings;
            Ok(file.warrants)
        });
        let can_lift_leftovers = self.stale && self.list.is_current();
        if !files_changed && !can_lift_leftovers {
            return false;
        }
        let Selection { accepted, duplicates } = self.select_files();
        self.accepted = accepted;
        self.duplicates = duplicates;
        self.stale = !self.list.is_current();
        let index_changed = self.rebuild_index();
        files_changed || index_changed
    }

    pub fn problems(&self) -> impl Iterator<Item = &Arc<FileProblem>> {
        self.list.problems().chain(&self.duplicates)
    }

    /// Accepts each file's last good content, unless it repeats an id of an accepted file.
    fn select_files(&self) -> Selection {
        let mut files: Vec<_> =
            self.list.files().filter_map(|file| Some((file.path(), file.value()?))).collect();
        // The contents in force come first and keep their ids, so a duplicate is blamed on the file
        // that changed.
        let is_new = |content| !self.accepted.iter().any(|old| Arc::ptr_eq(old, content));
        files.sort_by_cached_key(|&(_path, content)| is_new(content));

        let mut selection = Selection::default();
        let mut by_id: HashMap<&str, &Warrant> = HashMap::default();
        for (path, content) in files {
            let duplicate = content.iter().find_map(|new| Some((new, by_id.get(&*new.id)?)));
            if let Some((new, old)) = duplicate {
                let cause =
                    format!("duplicate id `{}`: it is also at {}:{}", new.id, old.source, old.line);
                let problem = Problem::at(new.line, cause).in_file(path);
                selection.duplicates.push(self.reuse_if_known(problem));
            } else {
                by_id.extend(content.iter().map(|warrant| (&*warrant.id, &**warrant)));
                selection.accepted.push(content.clone());
            }
        }
        selection
    }

    /// Builds the index from the accepted contents. Returns false if it would be the same index.
    fn rebuild_index(&mut self) -> bool {
        let accepted = || self.accepted.iter().flat_map(|content| content.iter());
        let before = self.index.in_files();
        let mut warrants: Vec<_> = accepted().cloned().collect();
        if self.stale || !self.duplicates.is_empty() {
            let accepted_ids: HashSet<&str> = accepted().map(|warrant| &*warrant.id).collect();
            warrants.extend(before.iter().filter(|old| !accepted_ids.contains(&*old.id)).cloned());
        }
        if warrants.iter().map(Arc::as_ptr).eq(before.iter().map(Arc::as_ptr)) {
            return false;
        }
        self.index = Arc::new(WarrantIndex::new(warrants));
        true
    }

    /// The reloader reports each `Arc` once, so a problem that is not new keeps its `Arc`.
    fn reuse_if_known(&self, problem: FileProblem) -> Arc<FileProblem> {
        match self.duplicates.iter().find(|known| ***known == problem) {
            Some(known) => known.clone(),
            None => Arc::new(problem),
        }
    }
}
