//! Turns warrant files into one set of warrants.
//!
//! One bad file doesn't stop a warrant in another file from being issued. But no warrant is lifted
//! while any file is bad, because the warrant may have been on its way to that file.

use std::path::PathBuf;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::folder::FileList;
use super::watched_file::{FileKind, ReloadPass, WatchedFile};
use crate::config::{FileProblem, Problem, text, warrants};
use crate::policy::warrant::{Warrant, WarrantSet};

/// The warrants of one file.
type Parsed = Vec<Arc<Warrant>>;

pub struct WarrantFiles {
    pub list: FileList<Parsed>,
    /// The warrants in `accepted` and in `leftovers`.
    pub in_force: WarrantSet,
    accepted: Vec<Arc<Parsed>>,
    /// The warrants that no accepted file has any more. They stay while any file is bad.
    leftovers: Vec<Arc<Warrant>>,
    /// One problem for each file that was left out because it repeats the id of another file.
    duplicates: Vec<Arc<FileProblem>>,
    /// Whether the files must be looked at again once they are all good.
    stale: bool,
}

/// The new contents, sorted into those that come into force and those that don't.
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
            in_force: WarrantSet::default(),
            leftovers: Vec::new(),
            accepted: Vec::new(),
            duplicates: Vec::new(),
            stale: false,
        }
    }

    /// Makes a copy for another list of paths. Its warrants are the same until it is refreshed.
    pub fn for_paths(&self, paths: &[PathBuf]) -> Self {
        Self {
            list: self.list.for_paths(paths),
            in_force: self.in_force.clone(),
            leftovers: self.leftovers.clone(),
            accepted: self.accepted.clone(),
            duplicates: self.duplicates.clone(),
            stale: true,
        }
    }

    /// Returns whether a file or a warrant changed.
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
        let warrants_changed = self.apply_files();
        files_changed || warrants_changed
    }

    pub fn problems(&self) -> impl Iterator<Item = &Arc<FileProblem>> {
        self.list.problems().chain(&self.duplicates)
    }

    /// Brings `in_force` up to date with the files. Returns whether it changed. The warrants of a
    /// file that has not changed are not looked at.
    fn apply_files(&mut self) -> bool {
        let contents: HashSet<_> =
            self.list.files().filter_map(WatchedFile::value).map(Arc::as_ptr).collect();
        let is_outdated = |content: &mut _| !contents.contains(&Arc::as_ptr(content));
        for outdated in self.accepted.extract_if(.., is_outdated) {
            self.leftovers.extend(outdated.iter().cloned());
        }

        let Selection { accepted, duplicates } = self.select_new_files();
        let added: Vec<_> = accepted.iter().flat_map(|content| content.iter()).cloned().collect();
        self.accepted.extend(accepted);
        self.duplicates = duplicates;
        self.stale = !self.list.is_current();

        let mut changed = !added.is_empty();
        if self.stale || !self.duplicates.is_empty() {
            let replaced: HashSet<&str> = added.iter().map(|warrant| &*warrant.id).collect();
            self.leftovers.retain(|leftover| !replaced.contains(&*leftover.id));
        } else {
            for leftover in std::mem::take(&mut self.leftovers) {
                self.in_force.lift(&leftover.id);
                changed = true;
            }
        }
        self.in_force.add(added);
        self.in_force.merge_now();
        changed
    }

    /// Accepts each content that is not in force yet, unless it repeats an id of an accepted file.
    /// So a duplicate is blamed on the file that changed.
    fn select_new_files(&self) -> Selection {
        let known: HashSet<_> = self.accepted.iter().map(Arc::as_ptr).collect();
        let free_ids: HashMap<&str, &Arc<str>> =
            self.leftovers.iter().map(|warrant| (&*warrant.id, &warrant.source)).collect();
        let takes_id_from_other_file = |new: &Arc<Warrant>| {
            free_ids.get(&*new.id).is_some_and(|&source| *source != new.source)
        };
        let files = self.list.files().filter_map(|file| Some((file, file.value()?)));
        let mut new_files: Vec<_> =
            files.filter(|(_, content)| !known.contains(&Arc::as_ptr(content))).collect();
        // An edited file keeps its ids, so a duplicate elsewhere can't hold up its new warrants.
        new_files.sort_by_cached_key(|(_, content)| content.iter().any(takes_id_from_other_file));

        let mut selected: HashMap<&str, &Arc<Warrant>> = HashMap::default();
        let mut selection = Selection::default();
        for (file, content) in new_files {
            let holder_of = |id: &str| match selected.get(id) {
                Some(&warrant) => Some(warrant),
                None if free_ids.contains_key(id) => None,
                None => self.in_force.get(id),
            };
            let duplicate = content.iter().find_map(|new| Some((new, holder_of(&new.id)?)));
            if let Some((new, old)) = duplicate {
                let cause =
                    format!("duplicate id `{}`: it is also at {}:{}", new.id, old.source, old.line);
                let problem = Problem::at(new.line, cause).in_file(file.path());
                selection.duplicates.push(self.reuse_if_known(problem));
            } else {
                selected.extend(content.iter().map(|warrant| (&*warrant.id, warrant)));
                selection.accepted.push(content.clone());
            }
        }
        selection
    }

    /// The reloader reports each `Arc` once, so a problem that is not new keeps its `Arc`.
    fn reuse_if_known(&self, problem: FileProblem) -> Arc<FileProblem> {
        match self.duplicates.iter().find(|known| ***known == problem) {
            Some(known) => known.clone(),
            None => Arc::new(problem),
        }
    }
}
