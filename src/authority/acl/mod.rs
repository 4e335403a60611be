//! ACL policies: reading them, and what they allow on a path.

pub mod policies;

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::policy::claim::Claims;
use crate::policy::excerpt;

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
    fn named<'a>(names: impl IntoIterator<Item = &'a str>) -> Result<Self, String> {
        names.into_iter().try_fold(Self(0), |all, name| {
            let bit = NAMES.iter().position(|known| known.eq_ignore_ascii_case(name));
            Ok(Self(
                all.0
                    | 1 << bit
                        .ok_or_else(|| format!("{:?} is not a capability", excerpt(name, 40)))?,
            ))
        })
    }

    fn has(self, capability: Capability) -> bool {
        self.0 >> capability as u16 & 1 == 1
    }
}

impl Rules {
    /// HCL, or the same as JSON.
    pub fn parse(text: &str) -> Result<Self, String> {
        let document = if text.trim_start().starts_with('{') {
            let document = serde_json::from_str(text)
                .map_err(|error| format!("the policy is not valid JSON: {error}"))?;
            // Of two equal keys one was dropped just now, and it may have held a `deny`.
            Claims::parse(text.as_bytes()).map_err(|cause| format!("the policy {cause}"))?;
            document
        } else {
            check_is_simple(text)?;
            as_json(hcl::parse(text).map_err(not_hcl)?)
        };
        let mut rules = Self::default();
        for (key, paths) in members(&document)?.into_iter().filter(|(key, _)| *key != "name") {
            if key != "path" {
                return Err(format!(
                    "a policy holds `path` blocks, and not {:?}",
                    excerpt(key, 40)
                ));
            }
            for (pattern, body) in members(paths)? {
                let granted = members(body).and_then(|body| capabilities(&body));
                let added = granted.and_then(|granted| rules.add(pattern, granted));
                added.map_err(|cause| format!("path {:?}: {cause}", excerpt(pattern, 200)))?;
            }
        }
        Ok(rules)
    }

    /// Identical patterns add up.
    pub fn merge(&mut self, other: Self) {
        for (pattern, capabilities) in other.0 {
            self.0.entry(pattern).or_default().0 |= capabilities.0;
        }
    }

    fn add(&mut self, pattern: &str, capabilities: Capabilities) -> Result<(), String> {
        if pattern.contains("+*") || pattern.contains("{{") {
            return Err("`+*` and templates are not supported".into());
        }
        self.0.entry(fold_name(pattern.trim_start_matches('/'))).or_default().0 |= capabilities.0;
        Ok(())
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

/// The names of users, login roles and policies ignore case. This puts such a name in lower case,
/// in a path or a pattern, so that no spelling slips past a `deny`.
pub fn fold_name(path: &str) -> String {
    let mut segments: Vec<_> = path.split('/').collect();
    let at = match segments[..] {
        ["auth", "token" | "tokens", ..] | ["auth", "+", "+", ..] => return path.into(),
        ["auth", _, "role" | "users" | "login" | "+", _, ..] | ["sys", "policies", _, _, ..] => 3,
        ["sys", "policy", _, ..] => 2,
        ["sys", "leases", route, "auth", ..] => {
            return format!("sys/leases/{route}/{}", fold_name(&segments[3..].join("/")));
        }
        _ => return path.into(),
    };
    let name = segments[at].to_lowercase();
    segments[at] = &name;
    segments.join("/")
}

fn first_wildcard(pattern: &str) -> Option<usize> {
    let before =
        pattern.split_inclusive('/').take_while(|segment| segment.trim_end_matches('/') != "+");
    let plus = Some(before.map(str::len).sum()).filter(|&at| at < pattern.len());
    plus.or_else(|| pattern.strip_suffix('*').map(str::len))
}

fn specificity(pattern: &str) -> impl Ord {
    let pluses = pattern.split('/').filter(|segment| *segment == "+").count();
    (first_wildcard(pattern), !pattern.ends_with('*'), Reverse(pluses), pattern.len(), pattern)
}

fn matches(pattern: &str, path: &str) -> bool {
    let open_ended = pattern.ends_with('*');
    let (mut wanted, mut found) =
        (pattern.strip_suffix('*').unwrap_or(pattern).split('/').peekable(), path.split('/'));
    while let Some(segment) = wanted.next() {
        let prefix = open_ended && wanted.peek().is_none();
        match found.next() {
            Some(found) if prefix => return found.starts_with(segment),
            Some(found) if segment == "+" || segment == found => {}
            _ => return false,
        }
    }
    found.next().is_none()
}

/// The crate's own message quotes the whole line, and panics beyond its 65,535th column.
fn not_hcl(error: hcl::Error) -> String {
    let hcl::Error::Parse(error) = error else { return "the policy is not valid HCL".into() };
    let (line, column) = (error.location().line(), error.location().column());
    let cause = excerpt(error.message(), 200);
    format!("the policy is not valid HCL: line {line}, column {column}: {cause}")
}

/// A list with an object for each member. The crate's own conversion makes one object, in which a
/// block replaces any earlier one that has another number of labels.
fn as_json(body: hcl::Body) -> Value {
    let member = |structure| match structure {
        hcl::Structure::Attribute(hcl::Attribute { key, expr }) => {
            json!({key.as_str(): hcl::Value::from(expr)})
        }
        hcl::Structure::Block(hcl::Block { identifier, labels, body }) => {
            let labelled = |inner, label: &hcl::BlockLabel| json!({label.as_str(): inner});
            json!({identifier.as_str(): labels.iter().rfold(as_json(body), labelled)})
        }
    };
    body.into_iter().map(member).collect()
}

/// A block's members. A block that is repeated arrives as a list.
fn members(block: &Value) -> Result<Vec<(&str, &Value)>, String> {
    let blocks = block.as_array().map_or(std::slice::from_ref(block), Vec::as_slice);
    let objects: Option<Vec<_>> = blocks.iter().map(Value::as_object).collect();
    Ok(objects
        .ok_or("expected a block")?
        .into_iter()
        .flatten()
        .map(|(key, value)| (key.as_str(), value))
        .collect())
}

/// A constraint that isn't enforced is an error: ignoring it would allow more than was meant.
fn capabilities(body: &[(&str, &Value)]) -> Result<Capabilities, String> {
    let mut names = Vec::new();
    for &(key, value) in body {
        match (key, value) {
            ("capabilities", Value::Array(listed)) => {
                names.extend(listed.iter().map(|name| name.as_str().unwrap_or_default()))
            }
            ("capabilities", _) => return Err("`capabilities` is a list".into()),
            ("policy", level) => names.extend(match level.as_str() {
                Some("deny") => &["deny"][..],
                Some("read") => &["read", "list"],
                Some("write") => &["read", "list", "create", "update", "delete"],
                Some("sudo") => &["read", "list", "create", "update", "delete", "sudo"],
                _ => return Err("`policy` is `deny`, `read`, `write` or `sudo`".into()),
            }),
            ("comment", _) => {}
            _ => return Err(format!("{:?} is not supported", excerpt(key, 40))),
        }
    }
    Capabilities::named(names)
}

/// HCL has a whole expression language, whose parser recurses. A policy needs only blocks, lists
/// and plain strings, so anything else is refused before the parser can run out of stack on it.
fn check_is_simple(text: &str) -> Result<(), String> {
    let is_plain = |string: &str| !["\\", "\n", "${", "%{"].iter().any(|odd| string.contains(odd));
    let in_word = |c: char| c.is_ascii_alphanumeric() || c == '_';
    let (mut rest, mut depth, mut labels) = (text, 0, 0);
    while let Some(first) = rest.chars().next() {
        let through = |from: usize, end: &str| {
            rest[from..].find(end).map_or(rest.len(), |at| from + at + end.len())
        };
        // Each label of a block is a level of nesting too.
        if matches!(first, '{' | '}' | '[' | ']' | '=' | ',') {
            labels = 0;
        }
        labels += usize::from(first == '"' || in_word(first));
        let length = match first {
            '#' => through(1, "\n"),
            '/' if rest.starts_with("//") => through(2, "\n"),
            '/' if rest.starts_with("/*") => through(2, "*/"),
            '"' if labels <= 8 && is_plain(&rest[..through(1, "\"")]) => through(1, "\""),
            '{' | '[' if depth < 8 => {
                depth += 1;
                1
            }
            '}' | ']' if depth > 0 => {
                depth -= 1;
                1
            }
            '=' if !rest.starts_with("==") => 1,
            _ if labels <= 8 && in_word(first) => rest.find(|c| !in_word(c)).unwrap_or(rest.len()),
            _ if first.is_ascii_whitespace() || first == ',' => 1,
            _ => {
                let line = 1 + text[..text.len() - rest.len()].matches('\n').count();
                return Err(format!(
                    "line {line} of the policy is not a block, a list or a plain string"
                ));
            }
        };
        rest = &rest[length..];
    }
    Ok(())
}

#[cfg(test)]
mod tests;
