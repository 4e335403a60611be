//! A request's parameters, from its query and its JSON or form body, read as loosely as Vault's
//! clients write them. A null counts as absent.

use std::collections::{BTreeMap, BTreeSet};

use http::header::CONTENT_TYPE;
use http::request::Parts;
use parking_lot::Mutex;
use serde_json::{Map, Value};
use url::form_urlencoded;

use crate::authority::lease::lifetime::Seconds;
use crate::authority::{Error, Result};
use crate::config::scalars;
use crate::policy::excerpt;

pub struct Input {
    values: Map<String, Value>,
    read: Mutex<BTreeSet<&'static str>>,
}

/// A type that a parameter can be read as.
pub trait Parameter: Sized {
    fn read(value: &Value) -> Result<Self, &'static str>;
}

/// A duration in seconds, or as text like `30m`.
pub struct Ttl(pub Seconds);

/// Networks, each of which is checked.
pub struct Cidrs(pub Vec<String>);

impl Input {
    pub fn parse(head: &Parts, body: &[u8]) -> Result<Self> {
        let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body).trim_ascii();
        // `curl -d` labels JSON as a form.
        let is_form = !body.starts_with(b"{")
            && head.headers.get(CONTENT_TYPE).is_some_and(|kind| {
                kind.as_bytes().starts_with(b"application/x-www-form-urlencoded")
            });
        let mut values = match body {
            b"" | b"null" => Map::new(),
            _ if is_form => pairs(body)?,
            _ => serde_json::from_slice(body).map_err(|error| {
                Error::invalid(format!(
                    "the body is not a JSON object (line {}, column {})",
                    error.line(),
                    error.column()
                ))
            })?,
        };
        // A write takes no secret from its query, where it would end up in logs.
        let writes = head.method == http::Method::POST || head.method == http::Method::PUT;
        let query = pairs(head.uri.query().unwrap_or_default().as_bytes())?;
        values.extend(query.into_iter().filter(|(name, _)| !writes || name == "wait"));
        values.retain(|name, value| !value.is_null() && name != "list");
        Ok(Self { values, read: Mutex::default() })
    }

    pub fn get<T: Parameter>(&self, name: &'static str) -> Result<Option<T>> {
        self.read.lock().insert(name);
        let read = self.values.get(name).map(T::read).transpose();
        read.map_err(|expected| Error::invalid(format!("`{name}` must be {expected}")))
    }

    /// Replaces `field` if the parameter is there.
    pub fn set<T: Parameter>(&self, name: &'static str, field: &mut T) -> Result<()> {
        self.get(name)?.into_iter().for_each(|value| *field = value);
        Ok(())
    }

    pub fn set_ttl(&self, name: &'static str, field: &mut Seconds) -> Result<()> {
        self.get(name)?.into_iter().for_each(|Ttl(seconds)| *field = seconds);
        Ok(())
    }

    pub fn set_cidrs(&self, name: &'static str, field: &mut Vec<String>) -> Result<()> {
        self.get(name)?.into_iter().for_each(|Cidrs(cidrs)| *field = cidrs);
        Ok(())
    }

    /// Empty text counts as absent.
    pub fn text(&self, name: &'static str) -> Result<Option<String>> {
        Ok(self.get::<String>(name)?.filter(|text| !text.is_empty()))
    }

    pub fn required(&self, name: &'static str) -> Result<String> {
        self.text(name)?.ok_or_else(|| Error::invalid(format!("`{name}` is missing")))
    }

    /// 0 if absent.
    pub fn ttl(&self, name: &'static str) -> Result<Seconds> {
        Ok(self.get(name)?.map_or(0, |Ttl(seconds)| seconds))
    }

    pub fn or_default<T: Parameter + Default>(&self, name: &'static str) -> Result<T> {
        Ok(self.get(name)?.unwrap_or_default())
    }

    /// A list, or text with spaces between the items, as OAuth writes scopes.
    pub fn words(&self, name: &'static str) -> Result<Option<Vec<String>>> {
        let split = |items: Vec<String>| {
            items.iter().flat_map(|item| item.split_whitespace()).map(String::from).collect()
        };
        Ok(match self.get::<Value>(name)? {
            Some(Value::String(text)) => Some(split(vec![text])),
            _ => self.get(name)?.map(split),
        })
    }

    /// Parameters that clients send and that mean nothing here.
    pub fn ignore(&self, names: &[&'static str]) {
        self.read.lock().extend(names);
    }

    /// A warning about whatever no handler asked for.
    pub fn warning(&self) -> Option<String> {
        self.unread()
            .map(|names| format!("Endpoint ignored these unrecognized parameters: [{names}]"))
    }

    /// For routes with no place for a warning, where a misspelt parameter would go unnoticed.
    pub fn refuse_unread(&self) -> Result<()> {
        self.unread()
            .map_or(Ok(()), |names| Err(Error::invalid(format!("unknown parameters: {names}"))))
    }

    fn unread(&self) -> Option<String> {
        let read = self.read.lock();
        let unread = self.values.keys().filter(|name| !read.contains(name.as_str()));
        let names: Vec<_> = unread.take(20).map(|name| excerpt(name, 40)).collect();
        (!names.is_empty()).then(|| names.join(" "))
    }
}

fn pairs(encoded: &[u8]) -> Result<Map<String, Value>> {
    let mut values = Map::new();
    for (name, value) in form_urlencoded::parse(encoded) {
        match values.get_mut(&*name) {
            None => drop(values.insert(name.into(), value.into())),
            // The two that RFC 8693 lets a form repeat.
            Some(earlier) if name == "audience" || name == "resource" => match earlier {
                Value::Array(list) => list.push(value.into()),
                first => *first = Value::Array(vec![first.take(), value.into()]),
            },
            Some(_) => {
                let name = excerpt(&name, 40);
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
        let number = String::read(value).ok().and_then(|text| text.parse::<i64>().ok());
        number.and_then(|number| number.try_into().ok()).ok_or("a whole number, and not negative")
    }
}

impl Parameter for Ttl {
    fn read(value: &Value) -> Result<Self, &'static str> {
        const EXPECTED: &str = "a number of seconds or a duration like `30m`, and not negative";
        let text = value
            .as_f64()
            .map_or_else(|| String::read(value), |seconds| Ok(format!("{:.0}", seconds.ceil())))?;
        let span = if text.is_empty() {
            Default::default()
        } else {
            scalars::duration(&text).map_err(|_| EXPECTED)?
        };
        Ok(Self(scalars::rounded_up(span)))
    }
}

/// A list, or text with commas between the items.
impl Parameter for Vec<String> {
    fn read(value: &Value) -> Result<Self, &'static str> {
        let items = match value {
            Value::Array(items) => items.iter().map(String::read).collect(),
            one => {
                String::read(one).map(|text| text.split(',').map(String::from).collect::<Vec<_>>())
            }
        };
        let items = items.map_err(|_| "a list of text")?;
        Ok(items
            .iter()
            .map(|item| item.trim())
            .filter(|item| !item.is_empty())
            .map(String::from)
            .collect())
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

/// An object, or one as JSON text.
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
