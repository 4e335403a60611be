//! Replaces references to environment variables in the config's values.

use super::Problem;
use super::yaml::{Node, Value};

/// Looks up an environment variable by its name.
pub type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

/// Replaces `${NAME}` and `${NAME:-default}` in values. `$${` stands for a literal `${`.
///
/// This runs on the parsed tree, so a variable's value can't add keys to the config.
pub(super) fn expand(node: &mut Node<'_>, environment: Environment<'_>) -> Result<(), Problem> {
    match &mut node.value {
        Value::List(items) => {
            for item in items {
                expand(item, environment)?;
            }
        }
        Value::Map(members) => {
            for member in members {
                expand(&mut member.node, environment)?;
            }
        }
        Value::Text(text, _) if text.contains("${") => {
            let expanded = substitute(text, environment);
            *text = expanded.map_err(|cause| Problem::at(node.line, cause))?.into();
        }
        Value::Text(..) | Value::Null => {}
    }
    Ok(())
}

fn substitute(mut rest: &str, environment: Environment<'_>) -> Result<String, String> {
    let mut expanded = String::new();
    while let Some((before, after)) = rest.split_once("${") {
        expanded += before;
        if before.ends_with('$') {
            expanded.push('{');
            rest = after;
            continue;
        }
        let (reference, after) = after.split_once('}').ok_or("a `${` has no closing `}`")?;
        expanded += &resolve(reference, environment)?;
        rest = after;
    }
    Ok(expanded + rest)
}

/// The value of `NAME` or `NAME:-default`. An empty variable counts as unset.
fn resolve(reference: &str, environment: Environment<'_>) -> Result<String, String> {
    let (name, default) = match reference.split_once(":-") {
        Some((name, default)) => (name, Some(default)),
        None => (reference, None),
    };
    let value = environment(name).filter(|value| !value.is_empty());
    value
        .or(default.map(String::from))
        .ok_or_else(|| format!("the environment variable `{name}` is not set"))
}
