//! ACL policies, which say what a token may do at the authority's API. They follow Vault's rules.
//!
//! `parse.rs` reads a policy's text, `pattern.rs` matches paths, and `policies.rs` stores policies.
//! The `hcl` crate parses the syntax; the meaning of a policy is Vault's own, and is implemented
//! here.
//!
//! Invariants:
//! - A path that no pattern matches allows nothing.
//! - Only the most specific matching pattern counts, so a narrow allow beats a broad `deny`.
//! - Identical patterns add up, within a policy and across policies. A `deny` in any of them
//!   removes all of that pattern's capabilities.
//! - Patterns are stored with their names folded by [`fold_name`]. A path must be folded in the
//!   same way before it is passed to [`Acl::allows`].

mod parse;
mod pattern;
pub mod policies;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use self::pattern::fold_name;
use self::pattern::{first_wildcard, matches, specificity};

/// The capabilities that some route needs, and `Deny`. Each value is an index into `NAMES`.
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

/// Every capability that a policy may name. A stored policy has one bit for each, so this order is
/// part of the store's format.
const NAMES: [&str; 9] =
    ["create", "delete", "deny", "list", "patch", "read", "scan", "sudo", "update"];

/// A set of capabilities, with one bit for each entry of `NAMES`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Capabilities(u16);

/// Path patterns, and the capabilities that each one grants.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Rules(BTreeMap<String, Capabilities>);

/// All of a token's policies together.
#[derive(Clone, Debug)]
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

    /// Whether the rule for `path` is a `deny`, and not only missing or without some capability.
    pub fn denies(&self, path: &str) -> bool {
        match self {
            Self::Root => false,
            Self::Rules(rules) => {
                rules.best_match(path).is_some_and(|best| best.has(Capability::Deny))
            }
        }
    }

    /// Returns the names of the capabilities on `path`, as `sys/capabilities` shows them.
    pub fn names(&self, path: &str) -> Vec<&'static str> {
        let Self::Rules(rules) = self else { return vec!["root"] };
        let names = rules.on(&fold_name(path)).names();
        if names.is_empty() { vec!["deny"] } else { names }
    }
}

impl Capabilities {
    fn has(self, capability: Capability) -> bool {
        self.has_bit(capability as usize)
    }

    fn has_bit(self, bit: usize) -> bool {
        self.0 & (1 << bit) != 0
    }

    fn names(self) -> Vec<&'static str> {
        (0..NAMES.len()).filter(|&bit| self.has_bit(bit)).map(|bit| NAMES[bit]).collect()
    }
}

impl Rules {
    /// Adds the rules of another policy.
    pub fn merge(&mut self, other: Self) {
        for (pattern, capabilities) in other.0 {
            self.grant(pattern, capabilities);
        }
    }

    fn grant(&mut self, pattern: String, capabilities: Capabilities) {
        self.0.entry(pattern).or_default().0 |= capabilities.0;
    }

    /// Returns the capabilities that these rules grant on `path`.
    fn on(&self, path: &str) -> Capabilities {
        match self.best_match(path) {
            Some(capabilities) if !capabilities.has(Capability::Deny) => capabilities,
            _ => Capabilities::default(),
        }
    }

    fn best_match(&self, path: &str) -> Option<Capabilities> {
        // Only the path of a list request ends in a slash, and a pattern may leave that slash out.
        let without_slash = path.strip_suffix('/');
        self.exact_match(path)
            .or_else(|| self.exact_match(without_slash?))
            .or_else(|| self.best_wildcard_match(path, without_slash))
    }

    fn exact_match(&self, path: &str) -> Option<Capabilities> {
        let capabilities = self.0.get(path)?;
        // A path that is spelled like a wildcard pattern must not count as an exact match of it.
        first_wildcard(path).is_none().then_some(*capabilities)
    }

    /// A wildcard pattern matches the path `without_slash` only if it allows or denies listing.
    fn best_wildcard_match(&self, path: &str, without_slash: Option<&str>) -> Option<Capabilities> {
        let applies = |pattern: &str, capabilities: Capabilities| {
            let is_about_lists =
                capabilities.has(Capability::List) || capabilities.has(Capability::Deny);
            matches(pattern, path)
                || without_slash.is_some_and(|path| is_about_lists && matches(pattern, path))
        };
        self.0
            .iter()
            .filter(|(pattern, capabilities)| {
                first_wildcard(pattern).is_some() && applies(pattern, **capabilities)
            })
            .max_by_key(|(pattern, _)| specificity(pattern))
            .map(|(_, capabilities)| *capabilities)
    }
}

#[cfg(test)]
mod tests;
