//! Tests how `bailiff serve` reports a failure to start.

use crate::support::*;

#[tokio::test]
async fn serve_says_which_address_is_taken() {
    let fixture = Fixture::new().await;
    let address = fixture.upstream.url.replace("http://", "");
    let output = fixture.with(&format!("ops: {{listen: '{address}'}}")).run(&["serve"]).await;
    assert_eq!(output.code, Some(1));
    assert_contains(&output.stderr, &format!("cannot listen on {address}"));
}
