//! Reads a request's parameters from its query and from its JSON or form body.
//!
//! Parameters are read as loosely as Vault's clients write them: a number may be in quotes, a list
//! may be text with commas, and a null counts as absent. Serde's derived code is not used, because
//! it accepts only one form of each value, and does not say which parameters were left unread.

use std::collections::{BTreeMap, BTreeSet};

use http::header::CONTENT_TYPE;
use http::request::Parts;
use parking_lot::Mutex;
use serde_json::{Map, Value};
use url::form_urlencoded;

use crate::api_types::Seconds;
use crate::authority::{Error, Result};
use crate::config::scalars;
use crate::policy::excerpt;

/// Messages name at most this many parameters, and quote at most this much of each name.
const MAX_NAMES_SHOWN: usize = 20;
const MAX_NAME_SHOWN: usize = 40;

/// A request's parameters. It remembers which names were asked for, so that the others can be
/// reported to the client.
pub struct Input {
    values: Map<String, Value>,
    asked_for: Mutex<BTreeSet<&'static str>>,
}

/// A type that a parameter can be read as.
pub trait Parameter: Sized {
    /// The error says what was expected, to follow the words "must be".
    fn read(value: &Value) -> Result<Self, &'static str>;
}

/// A list of addresses or networks, each of which is valid.
#[derive(Default)]
pub struct Cidrs(pub Vec<String>);

impl Input {
    pub fn parse(head: &Parts, body: &[u8]) -> Result<Self> {
        let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body).trim_ascii();
        // `curl -d` labels JSON as a form, so the first byte decides.
        let is_form = !body.starts_with(b"{")
            && head.headers.get(CONTENT_TYPE).is_some_and(|kind| {
                kind.as_bytes().starts_with(b"application/x-www-form-urlencoded")
            });
        let mut values = match body {
            b"" | b"null" => Map::new(),
            _ if is_form => parse_form(body)?,
            _ => serde_json::from_slice(body).map_err(|error| {
                Error::invalid(format!(
                    "the body is not a JSON object (line {}, column {})",
                    error.line(),
                    error.column()
                ))
            })?,
        };
        // A write takes only `wait` from its query, because a secret there would end up in logs.
        let writes = head.method == http::Method::POST || head.method == http::Method::PUT;
        let query = parse_form(head.uri.query().unwrap_or_default().as_bytes())?;
        values.extend(query.into_iter().filter(|(name, _)| !writes || name == "wait"));
        values.retain(|name, value| !value.is_null() && name != "list");
        Ok(Self { values, asked_for: Mutex::default() })
    }

    pub fn get<T: Parameter>(&self, name: &'static str) -> Result<Option<T>> {
        self.asked_for.lock().insert(name);
        self.values.get(name).map(|value| read_as(name, value)).transpose()
    }

    /// Replaces `field` if the parameter is present.
    pub fn set<T: Parameter>(&self, name: &'static str, field: &mut T) -> Result<()> {
        if let Some(value) = self.get(name)? {
            *field = value;
        }
        Ok(())
    }

    pub fn set_ttl(&self, name: &'static str, field: &mut u64) -> Result<()> {
        if let Some(Seconds(seconds)) = self.get(name)? {
            *field = seconds;
        }
        Ok(())
    }

    pub fn set_cidrs(&self, name: &'static str, field: &mut Vec<String>) -> Result<()> {
        if let Some(Cidrs(cidrs)) = self.get(name)? {
            *field = cidrs;
        }
        Ok(())
    }

    /// Empty text counts as absent.
    pub fn text(&self, name: &'static str) -> Result<Option<String>> {
        Ok(self.get::<String>(name)?.filter(|text| !text.is_empty()))
    }

    pub fn required(&self, name: &'static str) -> Result<String> {
        self.text(name)?.ok_or_else(|| Error::invalid(format!("`{name}` is missing")))
    }

    /// Reads a duration in seconds. An absent parameter gives 0.
    pub fn ttl(&self, name: &'static str) -> Result<u64> {
        Ok(self.get(name)?.map_or(0, |Seconds(seconds)| seconds))
    }

    pub fn or_default<T: Parameter + Default>(&self, name: &'static str) -> Result<T> {
        Ok(self.get(name)?.unwrap_or_default())
    }

    /// Reads a list, or text with spaces between the items, as OAuth writes scopes.
    pub fn words(&self, name: &'static str) -> Result<Option<Vec<String>>> {
        let items: Vec<String> = match self.get::<Value>(name)? {
            None => return Ok(None),
            Some(Value::String(text)) => vec![text],
            Some(other) => read_as(name, &other)?,
        };
        Ok(Some(items.iter().flat_map(|item| item.split_whitespace()).map(String::from).collect()))
    }

    /// Accepts parameters that clients send and that mean nothing here.
    pub fn ignore(&self, names: &[&'static str]) {
        self.asked_for.lock().extend(names);
    }

    /// A warning about the parameters that the handler did not ask for.
    pub fn unread_warning(&self) -> Option<String> {
        let names = self.unread_names()?;
        Some(format!("Endpoint ignored these unrecognized parameters: [{names}]"))
    }

    /// For a reply with no place for a warning, where a misspelt parameter would go unnoticed.
    pub fn refuse_unread(&self) -> Result<()> {
        match self.unread_names() {
            Some(names) => Err(Error::invalid(format!("unknown parameters: {names}"))),
            None => Ok(()),
        }
    }

    fn unread_names(&self) -> Option<String> {
        let asked_for = self.asked_for.lock();
        let unread = self.values.keys().filter(|name| !asked_for.contains(name.as_str()));
        let names: Vec<_> =
            unread.take(MAX_NAMES_SHOWN).map(|name| excerpt(name, MAX_NAME_SHOWN)).collect();
        (!names.is_empty()).then(|| names.join(" "))
    }
}

/// Reads `value` as the parameter `name`.
pub fn read_as<T: Parameter>(name: &str, value: &Value) -> Result<T> {
    T::read(value).map_err(|expected| Error::invalid(format!("`{name}` must be {expected}")))
}

fn parse_form(encoded: &[u8]) -> Result<Map<String, Value>> {
    let mut values = Map::new();
    for (name, value) in form_urlencoded::parse(encoded) {
        match values.get_mut(&*name) {
            None => {
                values.insert(name.into(), value.into());
            }
            // RFC 8693 lets a form repeat these two.
            Some(earlier) if name == "audience" || name == "resource" => match earlier {
                Value::Array(list) => list.push(value.into()),
                first => *first = Value::Array(vec![first.take(), value.into()]),
            },
            Some(_) => {
                let name = excerpt(&name, MAX_NAME_SHOWN);
                return Err(Error::invalid(format!("the parameter {name:?} is given twice")));
            }
        }
    }
    Ok(values)
}

impl Parameter for Value {
    fn read(value: &Value) -> Result<Self, &'static str> {
        Ok(value.clone())
    }
}

impl Parameter for String {
    fn read(value: &Value) -> Result<Self, &'static str> {
        match value {
            Value::String(text) if !text.contains('\0') => Ok(text.clone()),
            Value::Number(_) | Value::Bool(_) => Ok(value.to_string()),
            _ => Err("text"),
        }
    }
}

impl Parameter for bool {
    fn read(value: &Value) -> Result<Self, &'static str> {
        String::read(value).and_then(|text| scalars::boolean(&text)).map_err(|_| "true or false")
    }
}

impl Parameter for u64 {
    fn read(value: &Value) -> Result<Self, &'static str> {
        const EXPECTED: &str = "a whole number, and not negative";
        let text = String::read(value).map_err(|_| EXPECTED)?;
        // The store holds signed numbers, so a larger number is refused here.
        let number: i64 = text.parse().map_err(|_| EXPECTED)?;
        number.try_into().map_err(|_| EXPECTED)
    }
}

/// A number of seconds, or text like `30m`. A fraction of a second is rounded up.
impl Parameter for Seconds {
    fn read(value: &Value) -> Result<Self, &'static str> {
        const EXPECTED: &str = "a number of seconds or a duration like `30m`, and not negative";
        let text = match value.as_f64() {
            Some(seconds) => format!("{:.0}", seconds.ceil()),
            None => String::read(value)?,
        };
        if text.is_empty() {
            return Ok(Self(0));
        }
        let duration = scalars::duration(&text).map_err(|_| EXPECTED)?;
        Ok(Self(scalars::rounded_up(duration)))
    }
}

/// A list, or text with commas between the items.
impl Parameter for Vec<String> {
    fn read(value: &Value) -> Result<Self, &'static str> {
        let read_text = |value| String::read(value).map_err(|_| "a list of text");
        let items: Vec<String> = match value {
            Value::Array(items) => items.iter().map(read_text).collect::<Result<_, _>>()?,
            single => read_text(single)?.split(',').map(String::from).collect(),
        };
        let trimmed = items.iter().map(|item| item.trim());
        Ok(trimmed.filter(|item| !item.is_empty()).map(String::from).collect())
    }
}

impl Parameter for Cidrs {
    fn read(value: &Value) -> Result<Self, &'static str> {
        let cidrs = Vec::<String>::read(value)?;
        if cidrs.iter().all(|cidr| scalars::network(cidr).is_ok()) {
            Ok(Self(cidrs))
        } else {
            Err("a list of addresses or networks")
        }
    }
}

/// An object, or text that holds an object in JSON.
impl Parameter for Map<String, Value> {
    fn read(value: &Value) -> Result<Self, &'static str> {
        let parsed = value.as_str().and_then(|json| serde_json::from_str(json).ok());
        parsed.or_else(|| value.as_object().cloned()).ok_or("an object")
    }
}

impl<T: Parameter> Parameter for BTreeMap<String, T> {
    fn read(value: &Value) -> Result<Self, &'static str> {
        let members = Map::read(value)?.into_iter().filter(|(_, value)| !value.is_null());
        members
            .map(|(name, value)| Ok((name, T::read(&value).map_err(|_| "an object of text")?)))
            .collect()
    }
}
