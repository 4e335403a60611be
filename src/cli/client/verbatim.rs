//! Keeps the JSON that a typed reply was read from.

use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

/// A reply, or a part of a reply, both as a struct and as the authority sent it.
///
/// A command decides by `typed`, and prints `json` for `--json`. Serializing the struct instead
/// would lose the fields that a newer authority sends and this release does not know.
pub struct Verbatim<T> {
    pub typed: T,
    pub json: Value,
}

impl<'de, T: DeserializeOwned> Deserialize<'de> for Verbatim<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let json = Value::deserialize(deserializer)?;
        let typed = T::deserialize(&json).map_err(D::Error::custom)?;
        Ok(Self { typed, json })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::api_types::gates::Propagation;

    #[test]
    fn unknown_fields_are_kept_and_no_default_is_added() {
        let sent = json!({"confirmed": 2, "from_a_later_release": [1]});
        let read = Verbatim::<Propagation>::deserialize(&sent).unwrap();
        assert_eq!(read.typed.confirmed, 2);
        assert_eq!(read.json, sent);
    }
}
