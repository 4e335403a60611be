//! Finds the token in a request's headers.

use http::HeaderMap;
use http::header::{AUTHORIZATION, COOKIE};

use crate::policy::denial::Denial;

/// Returns the bearer token or, if there is none, the value of the named cookie.
///
/// Two different tokens in one place are refused, because the upstream might read the token that
/// the gate did not check.
pub fn find<'a>(headers: &'a HeaderMap, cookie: Option<&str>) -> Result<&'a [u8], Denial> {
    let lines = headers.get_all(AUTHORIZATION).into_iter().map(|value| value.as_bytes());
    let authorization = single(lines, "the request has more than one Authorization header")?;
    match (authorization.and_then(bearer), cookie) {
        (Some([]), _) | (None, None) => Err(Denial::TokenMissing),
        (Some(token), _) => Ok(token),
        (None, Some(name)) => from_cookie(headers, name.as_bytes()),
    }
}

fn from_cookie<'a>(headers: &'a HeaderMap, name: &[u8]) -> Result<&'a [u8], Denial> {
    let pairs = || {
        let lines = headers.get_all(COOKIE).into_iter();
        lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';'))
    };
    let value = |pair| cookie_value(pair, name);
    let token = pairs().find_map(value).ok_or(Denial::TokenMissing)?;

    // The next two readings never supply the token. They only find a second token to refuse.
    // Envoy joins Cookie lines with commas for a check, but forwards them as separate lines.
    let after_commas = pairs().flat_map(|pair| pair.split(|&byte| byte == b',').skip(1));
    // Some cookie parsers trim white space outside ASCII from a name.
    let padded = pairs().filter_map(|pair| value_of_padded_cookie(pair, name));
    let values = pairs().chain(after_commas).filter_map(value).chain(padded);
    single(values, "the request has more than one token cookie")?;
    Ok(token)
}

/// The value of `name=value`, if the pair has this name and the value is not empty.
fn cookie_value<'a>(pair: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    let value = pair.trim_ascii().strip_prefix(name)?.trim_ascii_start().strip_prefix(b"=")?;
    let value = unquoted(value.trim_ascii());
    (!value.is_empty()).then_some(value)
}

/// Like [`cookie_value`], for a pair whose name has Unicode white space around it.
fn value_of_padded_cookie<'a>(pair: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    if pair.is_ascii() {
        return None;
    }
    let (padded_name, rest) = pair.split_at(pair.iter().position(|&byte| byte == b'=')?);
    if str::from_utf8(padded_name).ok()?.trim().as_bytes() != name {
        return None;
    }
    cookie_value(rest, b"")
}

/// The first value, provided that all the others are the same.
fn single<'a>(
    mut values: impl Iterator<Item = &'a [u8]>,
    fault: &'static str,
) -> Result<Option<&'a [u8]>, Denial> {
    let first = values.next();
    if values.all(|other| Some(other) == first) { Ok(first) } else { Err(Denial::malformed(fault)) }
}

fn bearer(value: &[u8]) -> Option<&[u8]> {
    let (scheme, token) = value.split_at_checked("bearer".len())?;
    let separated = token.first().is_none_or(u8::is_ascii_whitespace);
    (separated && scheme.eq_ignore_ascii_case(b"bearer")).then(|| token.trim_ascii())
}

fn unquoted(value: &[u8]) -> &[u8] {
    value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tokens_are_found_however_they_are_spelt() {
        let cases: [(&[&str], &str); 14] = [
            (&["authorization: bEaReR   T"], "T"),
            (&["authorization: Bearer T", "cookie: tok=U"], "T"),
            (&["authorization: Basic eDp5", "cookie: tok=U"], "U"),
            (&["cookie: xtok=1; tok2=2", "cookie: a=b;tok=\"U\""], "U"),
            (&["cookie: tok=; tok=U; tok=U"], "U"),
            (&["cookie: tok=U; tok=V"], "token_malformed"),
            (&["cookie: tok=U; a=b,tok=V"], "token_malformed"),
            (&["cookie: tok=U; \u{a0}tok=V"], "token_malformed"),
            (&["cookie: tok=U; é=V; a=é"], "U"),
            (&["cookie: a=b,tok=V"], "token_missing"),
            (&["authorization: Bearer T", "authorization: Bearer U"], "token_malformed"),
            (&["authorization: BearerT"], "token_missing"),
            (&["authorization: Bearer"], "token_missing"),
            (&["cookie: TOK=U"], "token_missing"),
        ];
        for (lines, expected) in cases {
            let pairs = lines.iter().filter_map(|line| line.split_once(": "));
            let headers: HeaderMap = pairs
                .map(|(n, v)| (n.parse().unwrap(), v.as_bytes().try_into().unwrap()))
                .collect();
            let found = find(&headers, Some("tok")).map(|token| str::from_utf8(token).unwrap());
            assert_eq!(found.unwrap_or_else(|denial| denial.code().name()), expected, "{lines:?}");
        }
    }
}
