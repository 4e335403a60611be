//! Holds the assertions that tests in several files share.

use bytes::Bytes;
use http::Version;

use super::{Gate, MockUpstream, OK, full, token_for};

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}

#[track_caller]
pub fn assert_not_contains(text: &str, part: &str) {
    assert!(!text.contains(part), "did not expect {part:?} in:\n{text}");
}

/// Both versions of client get a large body there and back, over `version` to the upstream.
pub async fn assert_relays(gate: &Gate, upstream: &MockUpstream, version: Version) {
    let body: Bytes = (0..300_000_u32).flat_map(u32::to_le_bytes).collect();
    for http2 in [false, true] {
        let request = gate.request("PUT", "/echo?a=b").token(&token_for("alice")).http2(http2);
        let reply = request.body(full(body.clone())).await;
        assert_eq!(reply.outcome(), OK);
        assert!(reply.body == body);
        let seen = upstream.last();
        assert_eq!((seen.method.as_str(), seen.version), ("PUT", version));
        assert_eq!(seen.uri.path_and_query().unwrap(), "/echo?a=b");
        assert_eq!(seen.uri.host().unwrap_or_else(|| seen.header("host")[0]), "app.example");
    }
}
