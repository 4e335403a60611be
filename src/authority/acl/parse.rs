//! Parses an ACL policy from HCL or JSON.
//!
//! A policy's text comes from a caller, and a rule that is silently dropped could be a `deny`. So:
//! - A key or a capability that is not known is an error.
//! - No rule replaces an earlier one. Repeated blocks add up, and a repeated JSON key is an error.
//! - The HCL parser sees only text that [`check_is_simple`] has passed.

use serde_json::{Value, json};

use super::pattern::fold_name;
use super::{Capabilities, NAMES, Rules};
use crate::policy::claim::Claims;
use crate::policy::excerpt;

/// The limit on nested brackets, and on the words and strings in a row that name a block.
const MAX_NESTING: usize = 8;
/// How much of a caller's text an error message quotes.
const QUOTED_NAME: usize = 40;
const QUOTED_TEXT: usize = 200;

impl Rules {
    /// Parses a policy in HCL, or the same structure in JSON.
    pub fn parse(text: &str) -> Result<Self, String> {
        let document =
            if text.trim_start().starts_with('{') { parse_json(text)? } else { parse_hcl(text)? };
        let mut rules = Self::default();
        for (key, paths) in members(&document)? {
            match key {
                "name" => {}
                "path" => {
                    for (pattern, body) in members(paths)? {
                        rules.add_path(pattern, body).map_err(|cause| {
                            format!("path {:?}: {cause}", excerpt(pattern, QUOTED_TEXT))
                        })?;
                    }
                }
                _ => {
                    let key = excerpt(key, QUOTED_NAME);
                    return Err(format!("a policy holds `path` blocks, and not {key:?}"));
                }
            }
        }
        Ok(rules)
    }

    fn add_path(&mut self, pattern: &str, body: &Value) -> Result<(), String> {
        let capabilities = capabilities(&members(body)?)?;
        if pattern.contains("+*") || pattern.contains("{{") {
            return Err("`+*` and templates are not supported".into());
        }
        self.grant(fold_name(pattern.trim_start_matches('/')), capabilities);
        Ok(())
    }
}

impl Capabilities {
    fn from_names(names: &[&str]) -> Result<Self, String> {
        let mut bits = 0;
        for name in names {
            let Some(bit) = NAMES.iter().position(|known| known.eq_ignore_ascii_case(name)) else {
                return Err(format!("{:?} is not a capability", excerpt(name, QUOTED_NAME)));
            };
            bits |= 1 << bit;
        }
        Ok(Self(bits))
    }
}

fn parse_json(text: &str) -> Result<Value, String> {
    let document = serde_json::from_str(text)
        .map_err(|error| format!("the policy is not valid JSON: {error}"))?;
    // serde_json keeps only the last of two equal keys, and the first may have held a `deny`. The
    // parser for claims refuses such a document.
    Claims::parse(text.as_bytes()).map_err(|cause| format!("the policy {cause}"))?;
    Ok(document)
}

fn parse_hcl(text: &str) -> Result<Value, String> {
    check_is_simple(text)?;
    hcl::parse(text).map(hcl_to_json).map_err(describe_hcl_error)
}

/// The `hcl` crate's own message quotes the whole line, and it panics on an error past column
/// 65,535.
fn describe_hcl_error(error: hcl::Error) -> String {
    let hcl::Error::Parse(error) = error else { return "the policy is not valid HCL".into() };
    let line = error.location().line();
    let column = error.location().column();
    let cause = excerpt(error.message(), QUOTED_TEXT);
    format!("the policy is not valid HCL: line {line}, column {column}: {cause}")
}

/// Converts a body to a list that has one object for each member. The `hcl` crate's own conversion
/// makes a single object, in which a block replaces an earlier block with another number of labels.
fn hcl_to_json(body: hcl::Body) -> Value {
    let member = |structure| match structure {
        hcl::Structure::Attribute(hcl::Attribute { key, expr }) => {
            json!({key.as_str(): hcl::Value::from(expr)})
        }
        hcl::Structure::Block(hcl::Block { identifier, labels, body }) => {
            let labelled = |inner, label: &hcl::BlockLabel| json!({label.as_str(): inner});
            json!({identifier.as_str(): labels.iter().rfold(hcl_to_json(body), labelled)})
        }
    };
    body.into_iter().map(member).collect()
}

/// Returns a block's members. A block that is repeated arrives as a list of objects.
fn members(block: &Value) -> Result<Vec<(&str, &Value)>, String> {
    let blocks = block.as_array().map_or(std::slice::from_ref(block), Vec::as_slice);
    let mut members = Vec::new();
    for block in blocks {
        let object = block.as_object().ok_or("expected a block")?;
        members.extend(object.iter().map(|(key, value)| (key.as_str(), value)));
    }
    Ok(members)
}

/// Reads the body of a `path` block. A constraint that Bailiff does not enforce is an error,
/// because ignoring it would allow more than the author meant.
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
            _ => return Err(format!("{:?} is not supported", excerpt(key, QUOTED_NAME))),
        }
    }
    Capabilities::from_names(&names)
}

/// Refuses HCL that has anything but comments, blocks, lists and plain strings. HCL has a whole
/// expression language with a recursive parser, which could run out of stack. A policy needs none
/// of that.
pub(super) fn check_is_simple(text: &str) -> Result<(), String> {
    let is_plain =
        |string: &str| !["\\", "\n", "${", "%{"].iter().any(|special| string.contains(special));
    let in_word = |c: char| c.is_ascii_alphanumeric() || c == '_';
    let mut rest = text;
    let mut depth = 0;
    let mut labels = 0;
    while let Some(first) = rest.chars().next() {
        // The length of `rest` up to and including the first `end` after the offset `from`.
        let through = |from: usize, end: &str| {
            rest[from..].find(end).map_or(rest.len(), |at| from + at + end.len())
        };
        // Each label of a block is a level of nesting too.
        if matches!(first, '{' | '}' | '[' | ']' | '=' | ',') {
            labels = 0;
        }
        if first == '"' || in_word(first) {
            labels += 1;
        }
        let length = match first {
            '#' => through(1, "\n"),
            '/' if rest.starts_with("//") => through(2, "\n"),
            '/' if rest.starts_with("/*") => through(2, "*/"),
            '"' if labels <= MAX_NESTING && is_plain(&rest[..through(1, "\"")]) => through(1, "\""),
            '{' | '[' if depth < MAX_NESTING => {
                depth += 1;
                1
            }
            '}' | ']' if depth > 0 => {
                depth -= 1;
                1
            }
            '=' if !rest.starts_with("==") => 1,
            _ if labels <= MAX_NESTING && in_word(first) => {
                rest.find(|c| !in_word(c)).unwrap_or(rest.len())
            }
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
