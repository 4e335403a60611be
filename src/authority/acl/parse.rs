//! Parses ACL policies.

use serde_json::{Value, json};

use super::pattern::fold_name;
use super::{Capabilities, NAMES, Rules};
use crate::policy::claim::Claims;
use crate::policy::excerpt;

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

    fn add(&mut self, pattern: &str, capabilities: Capabilities) -> Result<(), String> {
        if pattern.contains("+*") || pattern.contains("{{") {
            return Err("`+*` and templates are not supported".into());
        }
        self.0.entry(fold_name(pattern.trim_start_matches('/'))).or_default().0 |= capabilities.0;
        Ok(())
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
pub(super) fn check_is_simple(text: &str) -> Result<(), String> {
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
