//! From warrant files to one index.

use std::path::PathBuf;
use std::sync::Arc;

use foldhash::HashMap;

use super::folder::FileList;
use super::watched_file::{Kind, ReloadPass};
use crate::config::{FileProblem, Problem, text, warrants};
use crate::policy::warrant::{Warrant, WarrantIndex};

type Parsed = Vec<Arc<Warrant>>;

pub struct WarrantFiles {
    pub list: FileList<Parsed>,
    pub index: Arc<WarrantIndex>,
    /// The contents that the index was built from.
    accepted: Vec<Arc<Parsed>>,
    pub duplicates: Vec<Arc<FileProblem>>,
    /// The index may hold warrants that no file has any more.
    stale: bool,
}

impl WarrantFiles {
    pub fn new(max_bytes: u64) -> Self {
        let kind = Kind { max_bytes, line_based: true, appendable: false };
        let list = FileList::new(kind, &[".yaml", ".yml", ".json"]);
        Self {
            list,
            index: Arc::default(),
            accepted: Vec::new(),
            duplicates: Vec::new(),
            stale: false,
        }
    }

    pub fn for_paths(&self, paths: &[PathBuf]) -> Self {
        let (index, accepted) = (self.index.clone(), self.accepted.clone());
        let duplicates = self.duplicates.clone();
        Self { list: self.list.for_paths(paths), index, accepted, duplicates, stale: true }
    }

    /// Whether the index changed.
    ///
    /// One bad file doesn't stop a warrant in another from being issued. But nothing is lifted
    /// while any file is bad, since the warrant may have been on its way there.
    pub fn refresh(&mut self, pass: &mut ReloadPass) -> bool {
        let changed = self.list.refresh(pass, |path, bytes, warnings| {
            let file = warrants::parse(&text::decode(bytes)?, &path.to_string_lossy())?;
            *warnings = file.warnings;
            Ok(file.warrants)
        });
        if !(changed || (self.stale && self.list.is_current())) {
            return false;
        }
        let (mut all, mut duplicates, mut accepted) = (Vec::new(), Vec::new(), Vec::new());
        let mut owners: HashMap<&str, &Warrant> = HashMap::default();
        let mut files: Vec<_> =
            self.list.files().filter_map(|file| Some((file.path(), file.value()?))).collect();
        // What is in force keeps its ids, so the blame for a duplicate falls on the newcomer.
        files.sort_by_cached_key(|(_, file)| {
            !self.accepted.iter().any(|old| Arc::ptr_eq(old, file))
        });
        for (path, file) in files {
            if let Some((new, old)) = file.iter().find_map(|new| Some((new, owners.get(&*new.id)?)))
            {
                let cause =
                    format!("duplicate id `{}`: it is also at {}:{}", new.id, old.source, old.line);
                duplicates.push(self.known(Problem::at(new.line, cause).in_file(path)));
                continue;
            }
            owners.extend(file.iter().map(|warrant| (&*warrant.id, &**warrant)));
            all.extend(file.iter().cloned());
            accepted.push(file.clone());
        }
        self.stale = !self.list.is_current();
        if self.stale || !duplicates.is_empty() {
            all.extend(
                self.index.in_files().iter().filter(|old| !owners.contains_key(&*old.id)).cloned(),
            );
        }
        drop(owners);
        (self.accepted, self.duplicates) = (accepted, duplicates);
        let before = self.index.in_files();
        let same =
            all.len() == before.len() && all.iter().zip(before).all(|(a, b)| Arc::ptr_eq(a, b));
        if !same {
            self.index = Arc::new(WarrantIndex::new(all));
        }
        changed || !same
    }

    /// A problem that has been reported is not reported as new again.
    fn known(&self, problem: FileProblem) -> Arc<FileProblem> {
        self.duplicates
            .iter()
            .find(|known| ***known == problem)
            .cloned()
            .unwrap_or(Arc::new(problem))
    }
}
