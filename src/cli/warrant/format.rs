//! Formats the parts of a warrant for people.

use serde_json::Value;

use crate::api_types::Moment;
use crate::cli::output::{json_cell, whole_seconds};

/// Formats a `match` on one line, as in `subject=alice ip=["10.0.0.1","10.0.0.2"]`.
pub(super) fn format_conditions(conditions: &Value) -> String {
    let Some(conditions) = conditions.as_object() else { return json_cell(conditions) };
    let formatted = conditions.iter().map(|(key, value)| match value {
        _ if key == "everything" => key.clone(),
        Value::Array(alternatives) if key == "any" && is_user_or_actor(alternatives) => {
            format!("{} (also as an actor)", format_conditions(&alternatives[0]))
        }
        Value::String(text) if !text.contains(' ') => format!("{key}={text}"),
        _ => format!("{key}={value}"),
    });
    formatted.collect::<Vec<_>>().join(" ")
}

/// Whether these are the alternatives of a lock or a logout: a subject, and then the same subject
/// at each depth of the claim `act`. In full they would fill several lines of a table.
fn is_user_or_actor(alternatives: &[Value]) -> bool {
    let [user, actors @ ..] = alternatives else { return false };
    let Some(subject) = user.get("subject") else { return false };
    let names_the_subject = |(depth, actor): (usize, &Value)| {
        actor["claims"].get(format!("{}/sub", "/act".repeat(depth))) == Some(subject)
    };
    !actors.is_empty() && (1..).zip(actors).all(names_the_subject)
}

/// Returns `fallback` unless the warrant has an expiry that was written as text.
pub(super) fn format_expiry(expires: Option<&Moment>, fallback: &str) -> String {
    match expires {
        Some(Moment::Text(time)) => whole_seconds(time),
        Some(Moment::UnixSeconds(_)) | None => fallback.into(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn alternatives_are_shortened_only_if_they_all_name_one_subject() {
        let with_actor =
            |actor| json!({"any": [{"subject": "alice"}, {"claims": {"/act/sub": actor}}]});
        assert_eq!(format_conditions(&with_actor("alice")), "subject=alice (also as an actor)");
        assert!(format_conditions(&with_actor("bob")).contains("bob"));
        assert_eq!(format_conditions(&json!({"any": []})), "any=[]");
    }
}
