//! Checks that a gate reads the same from the feed however the bytes arrive, and that it accepts no
//! tokens after a line that it could not read.
//!
//! The input is the bytes of a connection to the authority's feed.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;
use std::time::Instant;

use bailiff::api_types::feed::Message;
use bailiff::config::Config;
use bailiff::feed::Lines;
use bailiff::policy::warrant::WarrantSet;
use bailiff::state::FeedState;
use bailiff::store::Cursor;
use bailiff_fuzz::input::stretched;

/// Only a `FeedState` is made from this config, so nothing listens or connects.
static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    let text = "proxy: {listen: '127.0.0.1:0', upstream: 'http://127.0.0.1:1'}\n\
        follow: {urls: 'http://127.0.0.1:2', token_file: token}";
    Config::parse(text, Path::new("/etc"), &|_| None).unwrap()
});

/// What a gate has learned from the feed, and decides by.
#[derive(Debug, PartialEq)]
struct Learned {
    failed: bool,
    accepts_tokens: bool,
    cursor: Option<Cursor>,
    warrants: Vec<String>,
    revoked: usize,
    issuer: Option<String>,
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let text = str::from_utf8(input).ok().map(stretched);
    let feed = text.as_ref().map_or(input, String::as_bytes);
    let lines = || feed.split_inclusive(|&byte| byte == b'\n');

    let learned = follow([feed].into_iter());
    assert_eq!(learned, follow(lines()));
    assert_eq!(learned, follow(feed.chunks(1 + feed.len() % 61)));
    assert!(!(learned.failed && learned.accepts_tokens), "a change may have been missed");

    // A replica writes what it read, and a gate must read the same.
    for message in lines().take(16).flat_map(serde_json::from_slice::<Message>) {
        let line = serde_json::to_string(&message).unwrap();
        assert!(!line.contains('\n') && serde_json::from_str::<Message>(&line).is_ok());
    }
});

fn follow<'a>(mut chunks: impl Iterator<Item = &'a [u8]>) -> Learned {
    let feed = FeedState::new(&CONFIG.startup);
    feed.start_connection();
    let mut lines = Lines::default();
    let mut index = WarrantSet::default();
    let ended =
        chunks.try_for_each(|chunk| feed.apply(lines.take(chunk).flatten(), |new| index = new));
    let issuer = feed.issuer.as_ref().unwrap().load_full();
    Learned {
        failed: ended.is_err(),
        accepts_tokens: feed.check(Instant::now).is_ok(),
        cursor: feed.cursor(),
        warrants: index.iter().map(|w| format!("{w} {}", w.predicate.to_match())).collect(),
        revoked: feed.revoked.len(),
        issuer: issuer.map(|issuer| format!("{:?} {}", issuer.rules, issuer.keys.count())),
    }
}
