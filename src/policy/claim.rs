//! Parses a token's claims, and finds a claim by its name or by a JSON Pointer.
//!
//! `serde_json::Value` does not fit. It keeps the last of two members with the same name, and it
//! rounds a long number to a float. serde_json still checks the syntax, one level at a time.
//!
//! Invariants:
//!
//! - An object's members are sorted by name, and no name occurs twice, however it is escaped.
//!   Parsers disagree on which duplicate wins, so the upstream might read a value that was never
//!   checked.
//! - A number keeps its spelling, because rules compare text.
//! - Nothing that was parsed is nested deeper than `MAX_DEPTH`, so a token cannot overflow the
//!   stack in the functions that recurse over it.
//! - A member whose value is `null` counts as absent in every lookup.

use std::cmp::Ordering;
use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

/// The deepest nesting of lists and objects that a token may hold.
const MAX_DEPTH: usize = 32;

// Rough costs in bytes that `weight` adds to the length of a name or of a text.
const MEMBER_OVERHEAD_BYTES: usize = 32;
const TEXT_OVERHEAD_BYTES: usize = 8;

/// A string from a token. Most are short enough to be held inline, which saves an allocation when
/// the token is parsed and a cache miss whenever the string is used.
pub type Text = compact_str::CompactString;

/// A JSON value.
#[derive(Clone, Debug, PartialEq)]
pub enum Claim {
    Null,
    Bool(bool),
    Number(Text),
    Text(Text),
    List(Box<[Claim]>),
    Object(Claims),
}

/// A JSON object, sorted by name.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Claims(Box<[(Text, Claim)]>);

/// Names a claim. The name is literal, unless it starts with `/`, which makes it a JSON Pointer
/// (RFC 6901).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ClaimPath {
    /// The top-level claim.
    name: Box<str>,
    /// The member names or list positions that lead from there to the value.
    steps: Box<[Box<str>]>,
}

/// Why JSON was refused as claims. Each message continues a sentence that names the JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ClaimsError {
    #[error("is not a JSON object")]
    NotAnObject,
    #[error("names a member twice")]
    Duplicate,
    #[error("is nested deeper than the limit of {MAX_DEPTH}")]
    TooDeep,
}

impl Claims {
    pub fn parse(json: &[u8]) -> Result<Self, ClaimsError> {
        let json = str::from_utf8(json).map_err(|_| ClaimsError::NotAnObject)?;
        Self::parse_at(json, 1)
    }

    /// The member with this name, unless its value is `null`.
    pub fn get(&self, name: &str) -> Option<&Claim> {
        let position = self.0.binary_search_by(|(known, _)| compare_names(known, name)).ok()?;
        let (_, claim) = &self.0[position];
        if matches!(claim, Claim::Null) { None } else { Some(claim) }
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.get(name)?.text()
    }

    pub fn find(&self, path: &ClaimPath) -> Option<&Claim> {
        let mut claim = self.get(&path.name)?;
        for step in &path.steps {
            claim = match claim {
                Claim::Object(members) => members.get(step)?,
                Claim::List(items) => items.get(step.parse::<usize>().ok()?)?,
                Claim::Null | Claim::Bool(_) | Claim::Number(_) | Claim::Text(_) => return None,
            };
        }
        Some(claim)
    }

    /// The claim's one value, or each value of its list.
    pub fn values(&self, path: &ClaimPath) -> impl Iterator<Item = &str> + use<'_> {
        self.find(path).into_iter().flat_map(Claim::values)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(name, _)| &**name)
    }

    pub fn to_json(&self) -> serde_json::Map<String, serde_json::Value> {
        self.0.iter().map(|(name, claim)| (name.to_string(), claim.to_json())).collect()
    }

    /// Roughly the heap memory held, in bytes.
    pub fn weight(&self) -> usize {
        self.0.iter().map(|(name, claim)| MEMBER_OVERHEAD_BYTES + name.len() + claim.weight()).sum()
    }

    /// `depth` is the number of containers around the members, including this object.
    fn parse_at(json: &str, depth: usize) -> Result<Self, ClaimsError> {
        let Members(raw) = serde_json::from_str(json).map_err(|_| ClaimsError::NotAnObject)?;
        let mut members = Vec::with_capacity(raw.len());
        for (name, value) in raw {
            members.push((name, Claim::parse(value.get(), depth)?));
        }
        members.sort_unstable_by(|(a, _), (b, _)| compare_names(a, b));
        if members.windows(2).any(|pair| pair[0].0 == pair[1].0) {
            return Err(ClaimsError::Duplicate);
        }
        Ok(Self(members.into()))
    }
}

impl Claim {
    /// A string, number or boolean as text.
    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Bool(value) => Some(if *value { "true" } else { "false" }),
            Self::Number(text) | Self::Text(text) => Some(text),
            Self::Null | Self::List(_) | Self::Object(_) => None,
        }
    }

    pub fn object(&self) -> Option<&Claims> {
        match self {
            Self::Object(members) => Some(members),
            Self::Null | Self::Bool(_) | Self::Number(_) | Self::Text(_) | Self::List(_) => None,
        }
    }

    pub fn to_json(&self) -> serde_json::Value {
        serde_json::from_str(&self.to_string()).unwrap_or_default()
    }

    /// This value, or each value of this list.
    pub fn values(&self) -> impl Iterator<Item = &str> {
        self.items().iter().filter_map(Self::text)
    }

    /// The items of a list. Any other value counts as a list of one item.
    pub fn items(&self) -> &[Self] {
        match self {
            Self::List(items) => items,
            Self::Null | Self::Bool(_) | Self::Number(_) | Self::Text(_) | Self::Object(_) => {
                std::slice::from_ref(self)
            }
        }
    }

    fn weight(&self) -> usize {
        let on_heap = match self {
            Self::Null | Self::Bool(_) => 0,
            Self::Number(text) | Self::Text(text) => text.len() + TEXT_OVERHEAD_BYTES,
            Self::List(items) => items.iter().map(Self::weight).sum(),
            Self::Object(members) => members.weight(),
        };
        size_of::<Self>() + on_heap
    }

    /// `json` is one valid JSON value inside `depth` containers, so its first byte gives its type.
    fn parse(json: &str, depth: usize) -> Result<Self, ClaimsError> {
        let invalid = |_| ClaimsError::NotAnObject;
        Ok(match json.as_bytes().first() {
            Some(b'{' | b'[') if depth == MAX_DEPTH => return Err(ClaimsError::TooDeep),
            Some(b'{') => Self::Object(Claims::parse_at(json, depth + 1)?),
            Some(b'[') => {
                let raw: Vec<&RawValue> = serde_json::from_str(json).map_err(invalid)?;
                let items = raw.iter().map(|item| Self::parse(item.get(), depth + 1));
                Self::List(items.collect::<Result<_, _>>()?)
            }
            // A string without escapes is just the text between its quotes.
            Some(b'"') if !json.contains('\\') => Self::Text(json[1..json.len() - 1].into()),
            Some(b'"') => Self::Text(serde_json::from_str(json).map_err(invalid)?),
            Some(b't') => Self::Bool(true),
            Some(b'f') => Self::Bool(false),
            Some(b'n') => Self::Null,
            _ => Self::Number(json.into()),
        })
    }
}

/// Writes the value as compact JSON.
impl fmt::Display for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let quoted = |text: &str| serde_json::Value::from(text).to_string();
        match self {
            Self::Null => f.write_str("null"),
            Self::Bool(value) => value.fmt(f),
            Self::Number(text) => f.write_str(text),
            Self::Text(text) => f.write_str(&quoted(text)),
            Self::List(items) => {
                write!(f, "[{}]", items.iter().map(Self::to_string).collect::<Vec<_>>().join(","))
            }
            Self::Object(Claims(members)) => {
                let members =
                    members.iter().map(|(name, value)| format!("{}:{value}", quoted(name)));
                write!(f, "{{{}}}", members.collect::<Vec<_>>().join(","))
            }
        }
    }
}

impl ClaimPath {
    pub fn new(written: &str) -> Self {
        let Some(pointer) = written.strip_prefix('/') else {
            return Self { name: written.into(), steps: Box::default() };
        };
        let mut steps =
            pointer.split('/').map(|step| step.replace("~1", "/").replace("~0", "~").into());
        Self { name: steps.next().unwrap_or_default(), steps: steps.collect() }
    }

    /// The top-level claim that the path starts at.
    pub fn name(&self) -> &str {
        &self.name
    }
}

impl fmt::Display for ClaimPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A blank name, or a name that starts with `/`, reads back correctly only as a pointer.
        if self.steps.is_empty() && !self.name.trim().is_empty() && !self.name.starts_with('/') {
            return f.write_str(&self.name);
        }
        for step in std::iter::once(&self.name).chain(&self.steps) {
            write!(f, "/{}", step.replace('~', "~0").replace('/', "~1"))?;
        }
        Ok(())
    }
}

/// Gives the same order as `str::cmp`. Most names differ in their first bytes, so this saves a call
/// to `memcmp`.
fn compare_names(a: &str, b: &str) -> Ordering {
    a.bytes().cmp(b.bytes())
}

/// An object's members in their written order, including duplicates. The values are not parsed yet.
/// This type is its own serde visitor.
struct Members<'a>(Vec<(Text, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::with_capacity(16)))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn values(json: &str, path: &str) -> Vec<String> {
        let claims = Claims::parse(json.as_bytes()).unwrap();
        claims.values(&ClaimPath::new(path)).map(String::from).collect()
    }

    #[test]
    fn names_are_literal_unless_they_are_pointers() {
        let json = r#"{"a.b":"flat","a":{"b":"deep","x/y":[7,true]},"https://x/r":["p","q"]}"#;
        assert_eq!(values(json, "a.b"), ["flat"]);
        assert_eq!(values(json, "/a/b"), ["deep"]);
        assert_eq!(values(json, "/a/x~1y"), ["7", "true"]);
        assert_eq!(values(json, "/a/x~1y/1"), ["true"]);
        assert_eq!(values(json, "https://x/r"), ["p", "q"]);
        assert!(values(json, "/a/missing").is_empty());
    }

    #[test]
    fn a_path_is_shown_as_one_that_names_the_same_claim() {
        for written in ["a", "a/b", "/a/b~0", "/~1a", "/"] {
            assert_eq!(ClaimPath::new(written).to_string(), written);
        }
    }

    #[test]
    fn strings_are_read_as_json() {
        assert_eq!(values(r#"{"a":[ "" , "é", "\"\u0041"]}"#, "a"), ["", "é", "\"A"]);
        for json in ["{\"a\":\"\n\"}", r#"{"a":"\ud800"}"#] {
            assert_eq!(Claims::parse(json.as_bytes()), Err(ClaimsError::NotAnObject));
        }
    }

    #[test]
    fn numbers_keep_every_digit() {
        assert_eq!(values(r#"{"id": 123456789012345678901 }"#, "id"), ["123456789012345678901"]);
    }

    #[test]
    fn duplicates_are_refused_in_any_spelling_and_at_any_depth() {
        for json in [r#"{"sub":1,"s\u0075b":2}"#, r#"{"a":[{"b":1,"b":1}]}"#] {
            assert_eq!(Claims::parse(json.as_bytes()), Err(ClaimsError::Duplicate));
        }
    }

    #[test]
    fn nesting_stops_at_the_limit() {
        let nested = |n| format!(r#"{{"a":{}{}}}"#, "[".repeat(n), "]".repeat(n));
        assert!(Claims::parse(nested(MAX_DEPTH - 1).as_bytes()).is_ok());
        for depth in [MAX_DEPTH, 10_000] {
            assert_eq!(Claims::parse(nested(depth).as_bytes()), Err(ClaimsError::TooDeep));
        }
    }

    #[test]
    fn objects_count_towards_the_nesting_too() {
        let parse = |n| Claims::parse((r#"{"a":"#.repeat(n) + "1" + &"}".repeat(n)).as_bytes());
        assert_eq!(
            [MAX_DEPTH, MAX_DEPTH + 1].map(|n| parse(n).err()),
            [None, Some(ClaimsError::TooDeep)]
        );
    }

    #[test]
    fn every_kind_of_value_keeps_its_kind_and_null_is_absent() {
        let json = serde_json::json!({"t": true, "f": false, "n": null, "o": {"a": [1, "\""]}});
        let claims = Claims::parse(json.to_string().as_bytes()).unwrap();
        let found = ["t", "f", "n"].map(|name| claims.get(name));
        assert_eq!(found, [Some(&Claim::Bool(true)), Some(&Claim::Bool(false)), None]);
        assert!(claims.get("o").and_then(Claim::object).unwrap().get("a").is_some());
        assert_eq!(Some(&claims.to_json()), json.as_object());
    }
}
