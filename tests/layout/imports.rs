//! Works out which file of `src/` uses names from which other file.
//!
//! A name counts for the file that defines it, however many `pub use` lines it passes through. A
//! `pub use` alone is no import, and neither is anything under `#[cfg(test)]`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use syn::visit::{self, Visit};
use syn::{Attribute, Item, ItemUse, UseTree, Visibility};

/// For `src/gate/stack.rs`, this is `["gate", "stack"]`.
pub type ModulePath = Vec<String>;

/// The paths that one file mentions, as they are written.
#[derive(Default)]
struct SourceFile {
    /// The modules that it declares in other files.
    children: Vec<String>,
    /// The name that each `use` brings in, and the path behind that name.
    aliases: BTreeMap<String, Vec<String>>,
    mentioned: Vec<Vec<String>>,
}

type Crate = BTreeMap<ModulePath, SourceFile>;

/// For each file, the other files whose names it uses.
pub fn import_graph() -> BTreeMap<ModulePath, BTreeSet<ModulePath>> {
    let mut files = Crate::new();
    read_module(Vec::new(), &mut files);
    let mut graph = BTreeMap::new();
    for (module, file) in &files {
        let mut imports: BTreeSet<_> =
            file.mentioned.iter().filter_map(|path| defining_file(&files, module, path)).collect();
        imports.remove(module);
        graph.insert(module.clone(), imports);
    }
    graph
}

fn read_module(module: ModulePath, files: &mut Crate) {
    let base = Path::new("src").join(module.join("/"));
    let candidates = [base.join("lib.rs"), base.join("mod.rs"), base.with_extension("rs")];
    let path = candidates.iter().find(|path| path.exists()).expect("the module's file");
    let mut file = SourceFile::default();
    file.visit_file(&syn::parse_file(&fs::read_to_string(path).unwrap()).unwrap());
    for child in &file.children {
        read_module([module.as_slice(), std::slice::from_ref(child)].concat(), files);
    }
    files.insert(module, file);
}

/// Follows `path` from inside `module`. Returns `None` for a name from another crate.
fn defining_file(files: &Crate, module: &[String], path: &[String]) -> Option<ModulePath> {
    let Some((first, rest)) = path.split_first() else { return Some(module.to_vec()) };
    let file = &files[module];
    match first.as_str() {
        "crate" => defining_file(files, &[], rest),
        "self" => defining_file(files, module, rest),
        "super" => defining_file(files, module.split_last()?.1, rest),
        _ if file.children.contains(first) => {
            defining_file(files, &[module, std::slice::from_ref(first)].concat(), rest)
        }
        _ => match file.aliases.get(first) {
            // In `use time::time`, the first word names another crate and not the alias itself.
            Some(target) if target.first() == Some(first) => None,
            Some(target) => defining_file(files, module, &[target, rest].concat()),
            None => Some(module.to_vec()),
        },
    }
}

impl SourceFile {
    fn add_use(&mut self, tree: &UseTree, mut path: Vec<String>, is_import: bool) {
        let (name, alias) = match tree {
            UseTree::Path(segment) => {
                path.push(segment.ident.to_string());
                return self.add_use(&segment.tree, path, is_import);
            }
            UseTree::Group(group) => {
                for item in &group.items {
                    self.add_use(item, path.clone(), is_import);
                }
                return;
            }
            UseTree::Glob(_) => return self.mentioned.push(path),
            UseTree::Name(name) => (&name.ident, None),
            UseTree::Rename(rename) => (&rename.ident, Some(rename.rename.to_string())),
        };
        if name != "self" {
            path.push(name.to_string());
        }
        self.aliases.insert(alias.unwrap_or_else(|| path.last().unwrap().clone()), path.clone());
        if is_import {
            self.mentioned.push(path);
        }
    }
}

impl Visit<'_> for SourceFile {
    fn visit_item(&mut self, item: &Item) {
        match item {
            Item::Mod(module) if is_test_only(&module.attrs) => {}
            Item::Impl(block) if is_test_only(&block.attrs) => {}
            Item::Use(line) if is_test_only(&line.attrs) => {}
            Item::Mod(module) if module.content.is_none() => {
                self.children.push(module.ident.to_string());
            }
            _ => visit::visit_item(self, item),
        }
    }

    fn visit_item_use(&mut self, line: &ItemUse) {
        self.add_use(&line.tree, Vec::new(), matches!(line.vis, Visibility::Inherited));
    }

    /// The path in `pub(super)` imports nothing.
    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        let words: Vec<_> = path.segments.iter().map(|segment| segment.ident.to_string()).collect();
        // A lone lowercase word is a variable, even if a module has the same name.
        if words.len() > 1 || words[0].starts_with(char::is_uppercase) {
            self.mentioned.push(words);
        }
        visit::visit_path(self, path);
    }
}

fn is_test_only(attributes: &[Attribute]) -> bool {
    attributes.iter().any(|attribute| {
        attribute.path().is_ident("cfg")
            && attribute.parse_args::<syn::Ident>().is_ok_and(|condition| condition == "test")
    })
}
