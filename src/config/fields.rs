//! Reads a YAML tree key by key, so that every error can name its key and its line.
//!
//! A reader declares the keys of a mapping with [`known_keys!`], and then reads each key through
//! the struct field of the same name:
//!
//! ```text
//! known_keys! { struct TlsFields { cert_file, key_file } }
//!
//! let fields: TlsFields = field.fields()?;
//! let cert_file = fields.cert_file.require()?.path(folder)?;
//! ```
//!
//! Invariants:
//!
//! - A key that is not declared is an error, so a misspelt restriction is never skipped.
//! - A key that is declared but never read does not compile, and neither does the reverse.
//! - A message shows keys and values through [`shown`], which hides what looks like a token.
//!
//! Serde is not used, because its errors can't suggest a spelling or say how to write a value, and
//! because a reader needs to know whether a value was written in quotes.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use super::problem::{Problem, shown};
use super::yaml::{Member, Node, Style, Value};
use crate::policy::excerpt;

/// Declares the keys that a mapping accepts, as a struct with one [`OptionalField`] for each key.
/// An error lists the keys in the order in which they are written here.
macro_rules! known_keys {
    ($(#[$attribute:meta])* $visibility:vis struct $name:ident { $($key:ident),+ $(,)? }) => {
        $(#[$attribute])*
        // A field that is never read would be a key that is accepted and then ignored.
        #[deny(dead_code)]
        $visibility struct $name<'a> {
            $($visibility $key: $crate::config::fields::OptionalField<'a>),+
        }

        impl<'a> $crate::config::fields::KnownKeys<'a> for $name<'a> {
            const NAMES: &'static [&'static str] =
                &[$($crate::config::fields::key_name(stringify!($key))),+];

            fn from_mapping(mapping: $crate::config::fields::Mapping<'a>) -> Self {
                Self { $($key: mapping.field($crate::config::fields::key_name(stringify!($key)))),+ }
            }
        }
    };
}
pub(super) use known_keys;

/// The keys that one mapping accepts. Only [`known_keys!`] implements this trait.
pub(super) trait KnownKeys<'a> {
    const NAMES: &'static [&'static str];

    fn from_mapping(mapping: Mapping<'a>) -> Self;
}

/// A value in the file, together with the key that it is written under.
#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    key: &'a str,
    node: &'a Node<'a>,
}

/// A known key of a mapping. The file may or may not give a value for it.
#[derive(Clone, Copy)]
pub(super) struct OptionalField<'a> {
    key: &'static str,
    field: Option<Field<'a>>,
    /// The mapping, which takes the blame if a required key is missing.
    parent: Field<'a>,
}

/// The members of a mapping that holds only known keys.
#[derive(Clone, Copy)]
pub(super) struct Mapping<'a> {
    parent: Field<'a>,
    members: &'a [Member<'a>],
}

impl<'a> Field<'a> {
    /// Messages use `key` as the name of the node.
    pub fn new(key: &'a str, node: &'a Node<'a>) -> Self {
        Self { key, node }
    }

    fn of_member(member: &'a Member<'a>) -> Self {
        Self { key: &member.key, node: &member.node }
    }

    pub fn key(self) -> &'a str {
        self.key
    }

    pub fn line(self) -> u32 {
        self.node.line
    }

    /// An error that names the key and the line, but does not quote the value.
    pub fn error(self, cause: impl Display) -> Problem {
        Problem::at(self.node.line, format!("{}: {cause}", shown(self.key)))
    }

    pub fn is_null(self) -> bool {
        matches!(self.node.value, Value::Null)
    }

    pub fn is_text(self) -> bool {
        matches!(self.node.value, Value::Text(..))
    }

    pub fn is_empty_list(self) -> bool {
        matches!(&self.node.value, Value::List(items) if items.is_empty())
    }

    pub fn styled_text(self) -> Result<(&'a str, Style), Problem> {
        match &self.node.value {
            Value::Text(text, _) if text.trim().is_empty() => Err(self.error("the value is empty")),
            Value::Text(text, style) => Ok((text, *style)),
            Value::Null | Value::List(_) | Value::Map(_) => Err(self.expected("one value")),
        }
    }

    /// The value as it is written, with any spaces at its ends.
    pub fn text(self) -> Result<&'a str, Problem> {
        let (text, _) = self.styled_text()?;
        Ok(text)
    }

    /// The value as a path. A relative path starts at `folder`.
    pub fn path(self, folder: &Path) -> Result<PathBuf, Problem> {
        Ok(folder.join(self.text()?))
    }

    /// Parses the trimmed text. The error quotes the value, so don't use this for a secret.
    pub fn parse<T, E: Display>(
        self,
        parse: impl FnOnce(&'a str) -> Result<T, E>,
    ) -> Result<T, Problem> {
        let text = self.text()?.trim();
        parse(text).map_err(|cause| self.error(format!("{}: {cause}", shown(text))))
    }

    /// The items of a list, which may be empty. A single value counts as a list of one item.
    pub fn items(self) -> Result<impl Iterator<Item = Field<'a>>, Problem> {
        let items = match &self.node.value {
            Value::Null => return Err(self.expected("a value or a list")),
            Value::List(items) => items.as_slice(),
            Value::Text(..) | Value::Map(_) => std::slice::from_ref(self.node),
        };
        Ok(items.iter().map(move |node| Field { key: self.key, node }))
    }

    /// Reads each item of a list that may be empty.
    pub fn list<T, C: FromIterator<T>>(
        self,
        read: impl FnMut(Field<'a>) -> Result<T, Problem>,
    ) -> Result<C, Problem> {
        self.items()?.map(read).collect()
    }

    /// Reads each item of a list that must not be empty.
    pub fn non_empty_list<T, C: FromIterator<T>>(
        self,
        read: impl FnMut(Field<'a>) -> Result<T, Problem>,
    ) -> Result<C, Problem> {
        if self.is_empty_list() {
            return Err(self.error("the list is empty"));
        }
        self.list(read)
    }

    /// The members of a mapping whose keys the user chooses.
    pub fn entries(self) -> Result<impl Iterator<Item = Field<'a>>, Problem> {
        Ok(self.members()?.iter().map(Field::of_member))
    }

    /// Reads a mapping that may hold only the keys of `K`.
    pub fn fields<K: KnownKeys<'a>>(self) -> Result<K, Problem> {
        let members = self.members()?;
        if let Some(unknown) = members.iter().find(|member| !K::NAMES.contains(&&*member.key)) {
            return Err(self.unknown_key(unknown, K::NAMES));
        }
        Ok(K::from_mapping(Mapping { parent: self, members }))
    }

    /// Reads a mapping whose keys are an enum, in the order of the file. `names` is for the error
    /// about a key that `from_name` does not know.
    pub fn entries_by_key<K>(
        self,
        from_name: fn(&str) -> Option<K>,
        names: &[&str],
    ) -> Result<Vec<(K, Field<'a>)>, Problem> {
        let entry = |member: &'a Member<'a>| match from_name(&member.key) {
            Some(key) => Ok((key, Field::of_member(member))),
            None => Err(self.unknown_key(member, names)),
        };
        self.members()?.iter().map(entry).collect()
    }

    fn members(self) -> Result<&'a [Member<'a>], Problem> {
        match &self.node.value {
            Value::Map(members) => Ok(members),
            Value::Null | Value::Text(..) | Value::List(_) => {
                Err(self.expected("a mapping of keys to values"))
            }
        }
    }

    fn unknown_key(self, member: &Member<'_>, known: &[&str]) -> Problem {
        let advice = suggest(&member.key, known);
        let cause = format!("unknown key {} in {}; {advice}", shown(&member.key), shown(self.key));
        Problem::at(member.line, cause)
    }

    fn expected(self, wanted: &str) -> Problem {
        self.error(match self.node.value {
            Value::Null => format!("expected {wanted}, but nothing is there"),
            Value::Text(..) => format!("expected {wanted}, not a single value"),
            Value::List(_) => format!("expected {wanted}, not a list"),
            Value::Map(_) => format!("expected {wanted}, not a mapping"),
        })
    }
}

impl<'a> OptionalField<'a> {
    pub fn get(self) -> Option<Field<'a>> {
        self.field
    }

    pub fn require(self) -> Result<Field<'a>, Problem> {
        self.field.ok_or_else(|| self.parent.error(format!("`{}` is missing", self.key)))
    }

    /// Reads the value, if there is one.
    pub fn read<T>(
        self,
        read: impl FnOnce(Field<'a>) -> Result<T, Problem>,
    ) -> Result<Option<T>, Problem> {
        self.field.map(read).transpose()
    }

    /// Parses the value's text, if there is a value.
    pub fn parse<T, E: Display>(
        self,
        parse: impl FnOnce(&'a str) -> Result<T, E>,
    ) -> Result<Option<T>, Problem> {
        self.read(|field| field.parse(parse))
    }

    pub fn path(self, folder: &Path) -> Result<Option<PathBuf>, Problem> {
        self.read(|field| field.path(folder))
    }

    /// Reads a nested mapping. An absent mapping counts as an empty one.
    pub fn section<K: KnownKeys<'a>>(self) -> Result<K, Problem> {
        match self.field {
            Some(field) => field.fields(),
            None => Ok(K::from_mapping(Mapping { parent: self.parent, members: &[] })),
        }
    }

    /// The members of a mapping whose keys the user chooses. An absent mapping has no members.
    pub fn entries(self) -> Result<Vec<Field<'a>>, Problem> {
        match self.field {
            Some(field) => Ok(field.entries()?.collect()),
            None => Ok(Vec::new()),
        }
    }

    /// Reads each item of a list. An absent list counts as an empty one.
    pub fn list<T, C: FromIterator<T> + Default>(
        self,
        read: impl FnMut(Field<'a>) -> Result<T, Problem>,
    ) -> Result<C, Problem> {
        Ok(self.read(|field| field.list(read))?.unwrap_or_default())
    }

    /// Reads each item of a list that may be absent, but not empty.
    pub fn non_empty_list<T, C: FromIterator<T>>(
        self,
        read: impl FnMut(Field<'a>) -> Result<T, Problem>,
    ) -> Result<Option<C>, Problem> {
        self.read(|field| field.non_empty_list(read))
    }
}

impl<'a> Mapping<'a> {
    pub fn field(self, key: &'static str) -> OptionalField<'a> {
        let member = self.members.iter().find(|member| member.key == key);
        OptionalField { key, field: member.map(Field::of_member), parent: self.parent }
    }
}

/// The key that a struct field stands for. A key that is a Rust keyword is declared as `r#for`.
pub(super) const fn key_name(identifier: &'static str) -> &'static str {
    match identifier.as_bytes() {
        [b'r', b'#', ..] => identifier.split_at(2).1,
        _ => identifier,
    }
}

/// Advice for a misspelt word: the nearest known word, or all known words if none is near.
pub(super) fn suggest(unknown: &str, known: &[&str]) -> String {
    /// The Jaro-Winkler similarity, in thousandths, from which a word counts as near.
    const NEAR: u32 = 800;
    let unknown = excerpt(unknown, 64).to_lowercase().replace('-', "_");
    let similarity = |word: &str| (strsim::jaro_winkler(&unknown, word) * 1000.0) as u32;
    match known.iter().max_by_key(|word| similarity(word)) {
        Some(nearest) if similarity(nearest) >= NEAR => format!("did you mean `{nearest}`?"),
        _ => format!("expected one of `{}`", known.join("`, `")),
    }
}
