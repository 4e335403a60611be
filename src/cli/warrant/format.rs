//! Formats the parts of a warrant for people.

use serde_json::Value;

use crate::api_types::Moment;
use crate::cli::output::{json_cell, whole_seconds};

/// Formats a `match` on one line, as in `subject=alice ip=["10.0.0.1","10.0.0.2"]`.
pub(super) fn format_conditions(conditions: &Value) -> String {
    let Some(conditions) = conditions.as_object() else { return json_cell(conditions) };
    let formatted = conditions.iter().map(|(key, value)| match value {
        _ if key == "everything" => key.clone(),
        Value::String(text) if !text.contains(' ') => format!("{key}={text}"),
        _ => format!("{key}={value}"),
    });
    formatted.collect::<Vec<_>>().join(" ")
}

/// Returns `fallback` unless the warrant has an expiry that was written as text.
pub(super) fn format_expiry(expires: Option<&Moment>, fallback: &str) -> String {
    match expires {
        Some(Moment::Text(time)) => whole_seconds(time),
        Some(Moment::UnixSeconds(_)) | None => fallback.into(),
    }
}
