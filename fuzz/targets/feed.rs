//! Checks that a gate reads the same from the feed however the bytes arrive, and that it accepts no
//! tokens after a line that it could not read.
//!
//! The input is the bytes of a connection to the authority's feed. The input is also tried as
//! the content of each kind of block, because a fuzzer seldom gets a block's length right.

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
    check(feed);
    check(&snapshot_with("revoked", input));
    check(&snapshot_with("warrants", input));
    check(&snapshot_with("warrants", &miniz_oxide::deflate::compress_to_vec(feed, 1)));

    // A replica writes what it read, and a gate must read the same.
    for message in lines(feed).take(16).flat_map(serde_json::from_slice::<Message>) {
        let line = serde_json::to_string(&message).unwrap();
        assert!(!line.contains('\n') && serde_json::from_str::<Message>(&line).is_ok());
    }
});

fn check(feed: &[u8]) {
    let learned = follow([feed].into_iter());
    assert_eq!(learned, follow(lines(feed)));
    assert_eq!(learned, follow(feed.chunks(1 + feed.len() % 61)));
    assert!(!(learned.failed && learned.accepts_tokens), "a change may have been missed");
}

fn lines(feed: &[u8]) -> impl Iterator<Item = &[u8]> {
    feed.split_inclusive(|&byte| byte == b'\n')
}

fn snapshot_with(kind: &str, block: &[u8]) -> Vec<u8> {
    let header = serde_json::json!({"block": {"kind": kind, "bytes": block.len()}});
    let start = format!("{{\"snapshot\":{{\"version\":1}}}}\n{header}\n");
    let end = b"{\"end\":{\"position\":1,\"tag\":1}}\n{\"heartbeat\":{}}\n";
    [start.as_bytes(), block, end].concat()
}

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
