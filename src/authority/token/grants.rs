//! Which policies a new token gets.

use super::Role;
use crate::authority::acl::policies::{DEFAULT, ROOT, tidy};

pub struct PolicyRequest<'a> {
    pub parent: &'a [String],
    pub sudo: bool,
    pub role: Option<&'a Role>,
    pub policies: &'a [String],
    pub no_default: bool,
}

/// A child never gains a policy, except by sudo or from a role's allow list.
pub fn policies(asked: &PolicyRequest<'_>) -> Result<Vec<String>, String> {
    let (requested, none) = (tidy(asked.policies), Role::default());
    let role = asked.role.unwrap_or(&none);
    let listed = |names: &[String], globs: &[String], policy: &str| {
        names.iter().any(|name| name == policy) || globs.iter().any(|pattern| glob(pattern, policy))
    };
    let allowed =
        |policy: &str| listed(&role.allowed_policies, &role.allowed_policies_glob, policy);
    let disallowed =
        |policy: &str| listed(&role.disallowed_policies, &role.disallowed_policies_glob, policy);
    let has = |policy: &str| asked.parent.iter().any(|held| held == policy);
    let allows_some = !(role.allowed_policies.is_empty() && role.allowed_policies_glob.is_empty());
    let has_lists = allows_some
        || !(role.disallowed_policies.is_empty() && role.disallowed_policies_glob.is_empty());
    let role_default = !(has_lists && (role.token_no_default_policy || disallowed(DEFAULT)));

    let (mut granted, add_default) = if allows_some {
        let outside = requested
            .iter()
            .find(|policy| !(allowed(policy) || (*policy == DEFAULT && role_default)));
        if let Some(policy) = outside {
            return Err(format!(
                "token policies must be a subset of the role's allowed policies, and `{policy}` is not"
            ));
        }
        (if requested.is_empty() { role.allowed_policies.clone() } else { requested }, true)
    } else if requested.is_empty() {
        (asked.parent.iter().filter(|policy| *policy != DEFAULT).cloned().collect(), has(DEFAULT))
    } else if asked.sudo || requested.iter().all(|policy| has(policy)) {
        (requested, asked.sudo || has(DEFAULT))
    } else {
        return Err("child policies must be subset of parent".into());
    };
    if let Some(policy) = granted.iter().find(|policy| disallowed(policy)) {
        return Err(format!("token policy `{policy}` is disallowed by this role"));
    }
    granted.extend((add_default && role_default).then(|| DEFAULT.into()));
    granted.retain(|policy| !(asked.no_default && policy == DEFAULT));
    let granted = tidy(granted);
    if granted == [ROOT] && !has(ROOT) {
        return Err("root tokens may not be created without parent token being root".into());
    }
    Ok(granted)
}

/// `*` stands for any run of characters.
pub fn glob(pattern: &str, text: &str) -> bool {
    let mut pieces = pattern.split('*');
    let Some(rest) = text.strip_prefix(pieces.next().unwrap_or_default()) else { return false };
    let Some(last) = pieces.next_back() else { return rest.is_empty() };
    pieces
        .try_fold(rest, |rest, piece| Some(rest.split_once(piece)?.1))
        .is_some_and(|rest| rest.ends_with(last))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(text: &str) -> Vec<String> {
        text.split_whitespace().map(String::from).collect()
    }

    #[test]
    fn who_gets_what() {
        let allowing = Role {
            allowed_policies: names("x y"),
            allowed_policies_glob: names("t-*-r"),
            ..Role::default()
        };
        let quiet = Role { token_no_default_policy: true, ..allowing.clone() };
        let barring = Role { disallowed_policies: names("b"), ..Role::default() };
        let listless = Role { token_no_default_policy: true, ..Role::default() };
        let rooted = Role { allowed_policies: names("root"), ..Role::default() };
        // The parent's, sudo, the role, those asked for, and the result.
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
            ("a", false, Some(&quiet), "x", Some("x")),
            ("a b", false, Some(&barring), "a", Some("a")),
            ("a b", false, Some(&barring), "", None),
            ("a b", false, Some(&barring), "c", None),
            ("a default", false, Some(&listless), "a", Some("a default")),
            ("a", true, Some(&rooted), "", None),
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
    fn globs() {
        assert!(glob("a*", "a") && glob("*b*c", "abxbc") && glob("*", "") && glob("a", "a"));
        assert!(!glob("a*a", "a") && !glob("a", "ab") && !glob("*b*c", "cb"));
    }
}
