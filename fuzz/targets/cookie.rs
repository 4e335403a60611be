//! Checks that the gate finds the same token however the headers are split or ordered, and the same
//! token as an upstream's cookie parser.
//!
//! Each line of the input is the value of a `Cookie` header, or of `Authorization` after a `!`.

#![no_main]

use bailiff::gate::credentials;
use cookie::Cookie;
use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, HeaderValue};

const NAME: &str = "tok";

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let lines = input.split(|&byte| byte == b'\n');
    let lines = lines.filter(|line| HeaderValue::from_bytes(line).is_ok());
    let (bearers, cookies): (Vec<_>, Vec<_>) = lines.partition(|line| line.starts_with(b"!"));
    let found = find(&bearers, &cookies);

    // HTTP/2 splits the header and proxies join it again, in any order.
    assert_eq!(found, find(&bearers, &[&cookies.join(&b"; "[..])]));
    assert_eq!(found, find(&reversed(&bearers), &reversed(&cookies)));

    let Ok(token) = found else { return };
    assert!(!token.is_empty());
    if bearers.is_empty() {
        // An upstream with a parser of its own must not find a token that was not checked.
        let lines = cookies.iter().map(|line| String::from_utf8_lossy(line));
        for cookie in lines.flat_map(Cookie::split_parse).flatten() {
            let value = cookie.value_trimmed();
            if cookie.name() == NAME && token.is_ascii() && !value.is_empty() {
                assert_eq!(value.as_bytes(), token);
            }
        }
    }
});

fn find(bearers: &[&[u8]], cookies: &[&[u8]]) -> Result<Vec<u8>, &'static str> {
    let bearers = bearers.iter().map(|line| (AUTHORIZATION, &line[1..]));
    let lines = bearers.chain(cookies.iter().map(|line| (COOKIE, *line)));
    let headers: HeaderMap = lines.map(|(name, line)| (name, line.try_into().unwrap())).collect();
    credentials::find(&headers, Some(NAME)).map(Vec::from).map_err(|denial| denial.code().name())
}

fn reversed<'a>(lines: &[&'a [u8]]) -> Vec<&'a [u8]> {
    lines.iter().rev().copied().collect()
}
