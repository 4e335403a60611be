//! ACL policies: reading them, and what they allow on a path.

mod parse;
mod pattern;
pub mod policies;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use self::pattern::fold_name;
use self::pattern::{first_wildcard, matches, specificity};

/// Those that some route asks for, each by its place in `NAMES`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Capability {
    Create = 0,
    Delete = 1,
    Deny = 2,
    List = 3,
    Read = 5,
    Sudo = 7,
    Update = 8,
}

/// A stored policy has a bit for each, so their order is part of the store's format.
const NAMES: [&str; 9] =
    ["create", "delete", "deny", "list", "patch", "read", "scan", "sudo", "update"];

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Capabilities(u16);

/// Patterns, and what each allows.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Rules(BTreeMap<String, Capabilities>);

/// All of a token's policies together.
#[derive(Debug)]
pub enum Acl {
    Root,
    Rules(Rules),
}

impl Acl {
    pub fn allows(&self, path: &str, capability: Capability) -> bool {
        match self {
            Self::Root => true,
            Self::Rules(rules) => rules.on(path).has(capability),
        }
    }

    /// As `sys/capabilities` shows them.
    pub fn names(&self, path: &str) -> Vec<&'static str> {
        let Self::Rules(rules) = self else { return vec!["root"] };
        let held = rules.on(&fold_name(path));
        let names: Vec<_> = (0..)
            .zip(NAMES)
            .filter(|(bit, _)| held.0 >> bit & 1 == 1)
            .map(|(_, name)| name)
            .collect();
        if names.is_empty() { vec!["deny"] } else { names }
    }
}

impl Capabilities {
    fn has(self, capability: Capability) -> bool {
        self.0 >> capability as u16 & 1 == 1
    }
}

impl Rules {
    /// Identical patterns add up.
    pub fn merge(&mut self, other: Self) {
        for (pattern, capabilities) in other.0 {
            self.0.entry(pattern).or_default().0 |= capabilities.0;
        }
    }

    /// Only the most specific pattern counts, so a narrow allow beats a broad deny.
    fn on(&self, path: &str) -> Capabilities {
        let exact = |path: &str| self.0.get(path).filter(|_| first_wildcard(path).is_none());
        // Only a list's path ends in a slash.
        let unslashed = path.strip_suffix('/');
        let fits = |pattern: &str, given: Capabilities| {
            let on_lists = given.has(Capability::List) || given.has(Capability::Deny);
            matches(pattern, path)
                || unslashed.is_some_and(|path| on_lists && matches(pattern, path))
        };
        let wildcard = || {
            let matching = self.0.iter().filter(|(pattern, given)| {
                first_wildcard(pattern).is_some() && fits(pattern, **given)
            });
            matching
                .max_by_key(|(pattern, _)| specificity(pattern))
                .map(|(_, capabilities)| capabilities)
        };
        let won = exact(path)
            .or_else(|| exact(unslashed?))
            .or_else(wildcard)
            .copied()
            .unwrap_or_default();
        if won.has(Capability::Deny) { Capabilities::default() } else { won }
    }
}

#[cfg(test)]
mod tests;
