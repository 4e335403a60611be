//! Finds the time windows that contain a point, without visiting every window.
//!
//! This is an interval tree in a sorted array. The middle element of a slice is the root of that
//! slice, and the halves to its left and right are its subtrees. The tree is built once and never
//! changes, so it needs no pointers and no rebalancing, and a search allocates nothing.
//!
//! Invariants:
//!
//! - The nodes are sorted by `start`. If a node starts after the point, so does its right subtree.
//! - A node's `latest_end` is the latest `end` in its subtree, its own included. If that is before
//!   the point, no window in the subtree contains the point.
//! - `annotate` and `search` split a slice at the same place.

use crate::policy::time::Time;

/// A span of time that includes both of its ends, and the value that a search reports for it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Window {
    // The derived order sorts by this field first.
    pub start: Time,
    pub end: Time,
    pub value: u32,
}

#[derive(Default)]
pub(super) struct Intervals(Vec<Node>);

struct Node {
    window: Window,
    latest_end: Time,
}

impl Intervals {
    pub fn new(mut windows: Vec<Window>) -> Self {
        windows.sort_unstable();
        let node = |window: Window| Node { latest_end: window.end, window };
        let mut nodes: Vec<_> = windows.into_iter().map(node).collect();
        annotate(&mut nodes);
        Self(nodes)
    }

    /// Visits the value of each window that contains `point`. With no point, it visits them all.
    pub fn visit_containing(&self, point: Option<Time>, visit: &mut impl FnMut(u32)) {
        match point {
            Some(point) => search(&self.0, point, visit),
            None => {
                for node in &self.0 {
                    visit(node.window.value);
                }
            }
        }
    }
}

/// Sets `latest_end` throughout a subtree, and returns that of its root.
fn annotate(nodes: &mut [Node]) -> Time {
    let (left, rest) = nodes.split_at_mut(nodes.len() / 2);
    let Some((root, right)) = rest.split_first_mut() else { return Time::MIN };
    root.latest_end = root.window.end.max(annotate(left)).max(annotate(right));
    root.latest_end
}

fn search(nodes: &[Node], point: Time, visit: &mut impl FnMut(u32)) {
    let (left, rest) = nodes.split_at(nodes.len() / 2);
    let Some((root, right)) = rest.split_first() else { return };
    if root.latest_end < point {
        return;
    }
    search(left, point, visit);
    if root.window.start <= point {
        if point <= root.window.end {
            visit(root.window.value);
        }
        search(right, point, visit);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_contains_both_of_its_ends() {
        let at = Time::from_seconds;
        let window = |start, end, value| Window { start: at(start), end: at(end), value };
        let windows = Intervals::new(vec![window(1, 2, 0), window(2, 4, 1), window(3, 3, 2)]);
        for (point, expected) in (0..).zip([&[][..], &[0], &[0, 1], &[1, 2], &[1], &[]]) {
            let mut found = Vec::new();
            windows.visit_containing(Some(at(point)), &mut |value| found.push(value));
            assert_eq!(found, expected, "{point}");
        }
    }
}
