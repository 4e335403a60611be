//! Stores ACL policies by name, and provides the built-in ones.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Acl, Rules};
use crate::authority::error::require;
use crate::authority::{Error, Result, TxContext, entries};
use crate::store::Namespace;

pub const ROOT: &str = "root";
pub const DEFAULT: &str = "default";
pub const GATE: &str = "gate";
pub const RECOVERY: &str = "recovery";

/// The name and the text of each built-in policy. Only `default` can be replaced.
const BUILT_IN: [(&str, &str); 4] = [
    (DEFAULT, include_str!("built_in/default.hcl")),
    (GATE, include_str!("built_in/gate.hcl")),
    (RECOVERY, include_str!("built_in/recovery.hcl")),
    (ROOT, ""),
];

/// A policy's text, stored together with its parsed rules.
#[derive(Clone, Serialize, Deserialize)]
pub struct Policy {
    pub text: String,
    rules: Rules,
}

/// The policies of `BUILT_IN`, in the same order. A test checks that each one parses.
static PARSED: LazyLock<[Policy; 4]> = LazyLock::new(|| {
    BUILT_IN.map(|(_, text)| Policy {
        text: text.into(),
        rules: Rules::parse(text).unwrap_or_default(),
    })
});

/// Normalizes a list of policy names: trimmed, in lower case, sorted and without repeats. A list
/// that has `root` becomes `root` alone.
pub fn normalize(names: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<String> {
    let names: BTreeSet<_> = names
        .into_iter()
        .map(|name| name.as_ref().trim().to_lowercase())
        .filter(|name| !name.is_empty())
        .collect();
    if names.contains(ROOT) { vec![ROOT.into()] } else { names.into_iter().collect() }
}

pub fn find(ctx: &mut TxContext<'_, '_>, name: &str) -> Result<Option<Policy>> {
    let built_in =
        BUILT_IN.iter().position(|(known, _)| *known == name).map(|at| PARSED[at].clone());
    if built_in.is_some() && name != DEFAULT {
        return Ok(built_in);
    }
    Ok(entries::get(ctx, Namespace::Policies, name)?.or(built_in))
}

/// Returns the names of all policies, including the built-in ones.
pub fn names(ctx: &mut TxContext<'_, '_>) -> Result<Vec<String>> {
    let mut names = entries::names(ctx, Namespace::Policies, "")?;
    names.extend(BUILT_IN.map(|(name, _)| name.to_owned()));
    names.sort();
    names.dedup();
    Ok(names)
}

/// Merges the policies with these names. They are read for each request, so a change to a policy
/// applies at once. A missing policy allows nothing.
pub fn acl_of(ctx: &mut TxContext<'_, '_>, names: &[String]) -> Result<Acl> {
    let mut rules = Rules::default();
    for name in names {
        if name == ROOT {
            return Ok(Acl::Root);
        }
        if let Some(policy) = find(ctx, name)? {
            rules.merge(policy.rules);
        }
    }
    Ok(Acl::Rules(rules))
}

pub fn write(ctx: &mut TxContext<'_, '_>, name: &str, text: &str) -> Result<()> {
    require(
        name == DEFAULT || !is_built_in(name),
        format!("the policy `{name}` is built in, and can't be changed"),
    )?;
    let rules = Rules::parse(text).map_err(Error::Invalid)?;
    entries::put(ctx, Namespace::Policies, name, &Policy { text: text.into(), rules })?;
    ctx.event("policy_written", json!({"policy": name}))
}

pub fn delete(ctx: &mut TxContext<'_, '_>, name: &str) -> Result<()> {
    require(!is_built_in(name), format!("the policy `{name}` is built in, and can't be deleted"))?;
    if ctx.tx.delete_entry(Namespace::Policies, name)? {
        ctx.event("policy_deleted", json!({"policy": name}))?;
    }
    Ok(())
}

fn is_built_in(name: &str) -> bool {
    BUILT_IN.iter().any(|(known, _)| *known == name)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_built_in_policies_are_valid() {
        for (name, text) in super::BUILT_IN {
            assert_eq!(super::Rules::parse(text).err(), None, "{name}");
        }
    }
}
