//! Matches paths against the patterns of ACL policies. In a pattern, `+` stands for one whole
//! segment, and a final `*` for any rest of the path.

use std::cmp::Reverse;

/// Puts the name of a user, a login role or a policy in lower case, where a path or a pattern has
/// one. These names ignore case, so without this another spelling could get past a `deny`.
pub fn fold_name(path: &str) -> String {
    let mut segments: Vec<_> = path.split('/').collect();
    let index = match segments[..] {
        ["auth", "token" | "tokens", ..] | ["auth", "+", "+", ..] => return path.into(),
        ["auth", _, "role" | "users" | "login" | "+", _, ..] | ["sys", "policies", _, _, ..] => 3,
        ["sys", "policy", _, ..] => 2,
        ["sys", "leases", route, "auth", ..] => {
            return format!("sys/leases/{route}/{}", fold_name(&segments[3..].join("/")));
        }
        _ => return path.into(),
    };
    let name = segments[index].to_lowercase();
    segments[index] = &name;
    segments.join("/")
}

/// Returns the byte offset of the pattern's first wildcard, if it has one.
pub(super) fn first_wildcard(pattern: &str) -> Option<usize> {
    let mut offset = 0;
    for segment in pattern.split('/') {
        if segment == "+" {
            return Some(offset);
        }
        offset += segment.len() + 1;
    }
    pattern.strip_suffix('*').map(str::len)
}

/// Returns a key that is greater for a more specific wildcard pattern. In order, it prefers a later
/// first wildcard, no final `*`, fewer `+` segments, a longer pattern, and the later one in sort
/// order.
pub(super) fn specificity(pattern: &str) -> impl Ord {
    let pluses = pattern.split('/').filter(|segment| *segment == "+").count();
    (first_wildcard(pattern), !pattern.ends_with('*'), Reverse(pluses), pattern.len(), pattern)
}

pub(super) fn matches(pattern: &str, path: &str) -> bool {
    let is_open_ended = pattern.ends_with('*');
    let mut pattern_segments = pattern.strip_suffix('*').unwrap_or(pattern).split('/').peekable();
    let mut path_segments = path.split('/');
    while let Some(wanted) = pattern_segments.next() {
        let Some(found) = path_segments.next() else { return false };
        if is_open_ended && pattern_segments.peek().is_none() {
            return found.starts_with(wanted);
        }
        if wanted != "+" && wanted != found {
            return false;
        }
    }
    path_segments.next().is_none()
}
