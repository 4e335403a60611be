//! Checks that each line of a revocation file is read on its own, in any encoding.
//!
//! The input is the bytes of a revocation file.

#![no_main]

use bailiff::config::revocations::parse;
use bailiff::config::text::decode;
use bailiff::policy::revocation::RevocationSet;
use bailiff::policy::time::Time;
use bailiff_fuzz::{NOW, identity_of};
use serde_json::json;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Ok(text) = decode(input.into()) else { return };
    assert!(!text.contains(['\r', '\0']));
    check_encodings(&text);

    // No line changes the meaning of another, and an error names the first bad one.
    let whole = parse(&text, NOW);
    let mut merged = RevocationSet::default();
    for (line, number) in text.lines().zip(1..).filter(|(line, _)| !line.trim().is_empty()) {
        match parse(line, Time::MIN) {
            Ok(one) => merged.absorb(&one, NOW).unwrap(),
            Err(_) => return assert_eq!(whole.err().unwrap().line, Some(number)),
        }
    }
    let Ok(whole) = whole else { return assert_eq!(text.trim(), "") };
    assert_eq!(whole.len(), merged.len());
    assert!(!whole.has_expired_entries(NOW));

    for line in text.lines().take(8) {
        let word = line.split([' ', ',']).next().unwrap_or_default();
        let identity =
            identity_of(&json!({"iss": "idp", "jti": word, "exp": 2e9}).to_string()).unwrap();
        let listed = whole.lists(&identity, NOW);
        assert_eq!(listed, merged.lists(&identity, NOW));
        let is_bare_id = !line.is_empty() && line.chars().all(|c| c.is_alphanumeric() || c == '-');
        assert!(listed || !is_bare_id, "{line} is not revoked");
    }
});

/// However it is saved, a file reads the same or is refused.
fn check_encodings(text: &str) {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let Ok(expected) = decode(marked.clone().into()) else { panic!("UTF-8 was refused") };
    let saved: [Vec<u8>; 3] = [
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
    ];
    assert!(saved.into_iter().flat_map(decode).all(|read| read == expected));
}
