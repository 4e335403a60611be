//! Decides which policies a child token gets, by Vault's rules.

use super::Role;
use crate::authority::acl::policies::{DEFAULT, ROOT, normalize};

pub struct PolicyRequest<'a> {
    /// The parent's policies.
    pub parent: &'a [String],
    /// Whether the parent has sudo on the route that it called.
    pub sudo: bool,
    pub role: Option<&'a Role>,
    /// The policies that the request names.
    pub policies: &'a [String],
    /// Whether the request asks to leave out the `default` policy.
    pub no_default: bool,
}

/// Returns the child's policies. A child gains a policy that its parent lacks only through sudo or
/// a role's allow list, and it never gains `root`.
pub fn policies(request: &PolicyRequest<'_>) -> Result<Vec<String>, String> {
    let requested = normalize(request.policies);
    let no_role = Role::default();
    let role = request.role.unwrap_or(&no_role);
    let parent_has = |policy: &str| request.parent.iter().any(|held| held == policy);

    let mut granted;
    let may_add_default;
    if role.has_allow_list() {
        let is_allowed =
            |policy: &str| role.allows(policy) || (policy == DEFAULT && role.permits_default());
        if let Some(policy) = requested.iter().find(|policy| !is_allowed(policy)) {
            return Err(format!(
                "token policies must be a subset of the role's allowed policies, and `{policy}` is not"
            ));
        }
        granted = if requested.is_empty() { role.allowed_policies.clone() } else { requested };
        may_add_default = true;
    } else if requested.is_empty() {
        granted = request.parent.iter().filter(|policy| *policy != DEFAULT).cloned().collect();
        may_add_default = parent_has(DEFAULT);
    } else if request.sudo || requested.iter().all(|policy| parent_has(policy)) {
        granted = requested;
        may_add_default = request.sudo || parent_has(DEFAULT);
    } else {
        return Err("child policies must be subset of parent".into());
    }

    if let Some(policy) = granted.iter().find(|policy| role.disallows(policy)) {
        return Err(format!("token policy `{policy}` is disallowed by this role"));
    }
    if request.no_default {
        granted.retain(|policy| policy != DEFAULT);
    } else if may_add_default && role.permits_default() {
        granted.push(DEFAULT.into());
    }
    let granted = normalize(granted);
    if granted == [ROOT] && !parent_has(ROOT) {
        return Err("root tokens may not be created without parent token being root".into());
    }
    Ok(granted)
}

impl Role {
    pub(super) fn has_allow_list(&self) -> bool {
        !self.allowed_policies.is_empty() || !self.allowed_policies_glob.is_empty()
    }

    fn has_disallow_list(&self) -> bool {
        !self.disallowed_policies.is_empty() || !self.disallowed_policies_glob.is_empty()
    }

    fn allows(&self, policy: &str) -> bool {
        is_listed(&self.allowed_policies, &self.allowed_policies_glob, policy)
    }

    fn disallows(&self, policy: &str) -> bool {
        is_listed(&self.disallowed_policies, &self.disallowed_policies_glob, policy)
    }

    /// Whether the role lets a token get the `default` policy. `token_no_default_policy` counts
    /// only in a role that has a list of policies.
    fn permits_default(&self) -> bool {
        if !self.has_allow_list() && !self.has_disallow_list() {
            return true;
        }
        !self.token_no_default_policy && !self.disallows(DEFAULT)
    }
}

fn is_listed(names: &[String], globs: &[String], policy: &str) -> bool {
    names.iter().any(|name| name == policy) || globs.iter().any(|pattern| glob(pattern, policy))
}

/// Whether `text` matches `pattern`, in which `*` stands for any run of characters.
pub fn glob(pattern: &str, text: &str) -> bool {
    let mut pieces = pattern.split('*');
    let Some(mut rest) = text.strip_prefix(pieces.next().unwrap_or_default()) else { return false };
    let Some(last) = pieces.next_back() else { return rest.is_empty() };
    for piece in pieces {
        let Some((_, after)) = rest.split_once(piece) else { return false };
        rest = after;
    }
    rest.ends_with(last)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(text: &str) -> Vec<String> {
        text.split_whitespace().map(String::from).collect()
    }

    #[test]
    fn a_child_gains_policies_only_by_sudo_or_an_allow_list() {
        let allowing = Role {
            allowed_policies: names("x y"),
            allowed_policies_glob: names("t-*-r"),
            ..Role::default()
        };
        let without_default = Role { token_no_default_policy: true, ..allowing.clone() };
        let disallowing = Role { disallowed_policies: names("b"), ..Role::default() };
        let without_lists = Role { token_no_default_policy: true, ..Role::default() };
        let allowing_root = Role { allowed_policies: names("root"), ..Role::default() };
        // The parent's policies, sudo, the role, the requested policies, and the result.
        let cases = [
            ("a b default", false, None, "", Some("a b default")),
            ("a b default", false, None, "B", Some("b default")),
            ("a b", false, None, "b", Some("b")),
            ("a default", false, None, "a c", None),
            ("a", true, None, "c", Some("c default")),
            ("a", true, None, "root", None),
            ("root", true, None, "", Some("root")),
            ("root", true, None, "a root", Some("root")),
            ("a", false, Some(&allowing), "", Some("default x y")),
            ("a", false, Some(&allowing), "t-1-r", Some("default t-1-r")),
            ("a", true, Some(&allowing), "a", None),
            ("a", false, Some(&without_default), "x", Some("x")),
            ("a b", false, Some(&disallowing), "a", Some("a")),
            ("a b", false, Some(&disallowing), "", None),
            ("a b", false, Some(&disallowing), "c", None),
            ("a default", false, Some(&without_lists), "a", Some("a default")),
            ("a", true, Some(&allowing_root), "", None),
        ];
        for (parent, sudo, role, asked, expected) in cases {
            let asked = PolicyRequest {
                parent: &names(parent),
                sudo,
                role,
                policies: &names(asked),
                no_default: false,
            };
            assert_eq!(policies(&asked).ok(), expected.map(names), "{parent} {:?}", asked.policies);
            let without = expected.map(|all| names(&all.replace("default", "")));
            assert_eq!(policies(&PolicyRequest { no_default: true, ..asked }).ok(), without);
        }
    }

    #[test]
    fn a_star_matches_any_run_of_characters() {
        assert!(glob("a*", "a") && glob("*b*c", "abxbc") && glob("*", "") && glob("a", "a"));
        assert!(!glob("a*a", "a") && !glob("a", "ab") && !glob("*b*c", "cb"));
    }
}
