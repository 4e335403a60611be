//! Path patterns.

use std::cmp::Reverse;

/// The names of users, login roles and policies ignore case. This puts such a name in lower case,
/// in a path or a pattern, so that no spelling slips past a `deny`.
pub fn fold_name(path: &str) -> String {
    let mut segments: Vec<_> = path.split('/').collect();
    let at = match segments[..] {
        ["auth", "token" | "tokens", ..] | ["auth", "+", "+", ..] => return path.into(),
        ["auth", _, "role" | "users" | "login" | "+", _, ..] | ["sys", "policies", _, _, ..] => 3,
        ["sys", "policy", _, ..] => 2,
        ["sys", "leases", route, "auth", ..] => {
            return format!("sys/leases/{route}/{}", fold_name(&segments[3..].join("/")));
        }
        _ => return path.into(),
    };
    let name = segments[at].to_lowercase();
    segments[at] = &name;
    segments.join("/")
}

pub(super) fn first_wildcard(pattern: &str) -> Option<usize> {
    let before =
        pattern.split_inclusive('/').take_while(|segment| segment.trim_end_matches('/') != "+");
    let plus = Some(before.map(str::len).sum()).filter(|&at| at < pattern.len());
    plus.or_else(|| pattern.strip_suffix('*').map(str::len))
}

pub(super) fn specificity(pattern: &str) -> impl Ord {
    let pluses = pattern.split('/').filter(|segment| *segment == "+").count();
    (first_wildcard(pattern), !pattern.ends_with('*'), Reverse(pluses), pattern.len(), pattern)
}

pub(super) fn matches(pattern: &str, path: &str) -> bool {
    let open_ended = pattern.ends_with('*');
    let (mut wanted, mut found) =
        (pattern.strip_suffix('*').unwrap_or(pattern).split('/').peekable(), path.split('/'));
    while let Some(segment) = wanted.next() {
        let prefix = open_ended && wanted.peek().is_none();
        match found.next() {
            Some(found) if prefix => return found.starts_with(segment),
            Some(found) if segment == "+" || segment == found => {}
            _ => return false,
        }
    }
    found.next().is_none()
}
