//! Holds the imports in `src/` to the table of modules in `ARCHITECTURE.md`.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod imports;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;

use imports::{ModulePath, import_graph};

/// The folders in the order of the table, from the top down.
fn documented_folders() -> Vec<String> {
    let page = fs::read_to_string("ARCHITECTURE.md").unwrap();
    let (_, table) = page.split_once("| folder in `src/` |").expect("the table of modules");
    let rows = table.lines().skip(2).take_while(|line| line.starts_with('|'));
    rows.map(|row| row.split('`').nth(1).unwrap().trim_end_matches('/').to_owned()).collect()
}

#[test]
fn the_table_lists_every_folder() {
    let graph = import_graph();
    let actual: BTreeSet<_> = graph.keys().filter_map(|module| module.first().cloned()).collect();
    assert_eq!(BTreeSet::from_iter(documented_folders()), actual);
}

#[test]
fn imports_point_down_the_table() {
    let folders = documented_folders();
    let row = |module: &ModulePath| folders.iter().position(|name| Some(name) == module.first());
    let mut upward = Vec::new();
    for (module, imports) in &import_graph() {
        for imported in imports.iter().filter(|imported| row(imported) < row(module)) {
            upward.push(format!("{} imports {}", module.join("::"), imported.join("::")));
        }
    }
    assert!(upward.is_empty(), "imports point up the table:\n{}", upward.join("\n"));
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let mut graph = import_graph();
    // The authority's operations call each other within one transaction: checking a token may
    // intercept it, which ends its lease, which ends other tokens. `api/` sits on top of them.
    graph.retain(|module, _| match module.as_slice() {
        [folder, inner, ..] if folder == "authority" => inner == "api",
        [folder] => folder != "authority",
        _ => true,
    });
    let cycles: Vec<_> = graph.keys().filter_map(|start| shortest_cycle(&graph, start)).collect();
    assert!(cycles.is_empty(), "import cycles:\n{}", cycles.join("\n"));
}

#[test]
fn the_authoritys_operations_do_not_import_its_api() {
    let is_api = |module: &ModulePath| module.starts_with(&["authority".into(), "api".into()]);
    for (module, imports) in &import_graph() {
        if module.first().is_some_and(|folder| folder == "authority") && !is_api(module) {
            assert_eq!(imports.iter().find(|imported| is_api(imported)), None, "in {module:?}");
        }
    }
}

/// Without this, a reader of imports that found nothing would pass every test above.
#[test]
fn imports_are_traced_to_the_file_that_defines_the_name() {
    let path = |text: &str| text.split("::").map(String::from).collect::<ModulePath>();
    let graph = import_graph();
    // The file says `use crate::server::Reply`, and `server/mod.rs` only re-exports that.
    assert!(graph[&path("gate::stack")].contains(&path("server::reply")));
    assert!(graph[&path("gate::stack")].contains(&path("gate::layers::verify")));
}

fn shortest_cycle(
    graph: &BTreeMap<ModulePath, BTreeSet<ModulePath>>,
    start: &ModulePath,
) -> Option<String> {
    let mut seen = BTreeSet::new();
    let mut queue = VecDeque::from([(start, start.join("::"))]);
    while let Some((module, trail)) = queue.pop_front() {
        for next in graph.get(module).into_iter().flatten() {
            let trail = format!("{trail} -> {}", next.join("::"));
            if next == start {
                return Some(trail);
            }
            if seen.insert(next) {
                queue.push_back((next, trail));
            }
        }
    }
    None
}
