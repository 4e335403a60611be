//! Checks that a sealed token cannot be forged, and that an opaque token is never logged.
//!
//! The input is a token as a client sends it to the authority, or as it might appear in a path.

#![no_main]

use std::sync::LazyLock;

use bailiff::authority::Keyring;
use bailiff::jwt::is_opaque;
use bailiff::store::{Location, Store};
use bailiff::telemetry::audit::loggable;
use bailiff_fuzz::issuer::SECRET;

static KEYRING: LazyLock<Keyring> = LazyLock::new(|| {
    let folder = tempfile::tempdir().unwrap();
    tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap().block_on(async {
        let store = Store::open(Location::Embedded(folder.path().into())).await.unwrap();
        let keyring = store.write(|tx| Keyring::unseal(tx, SECRET)).await.unwrap();
        store.close().await;
        keyring
    })
});

libfuzzer_sys::fuzz_target!(|input: &str| {
    let text = input.trim_ascii_end();
    // One guess in fifteen million has the right check characters, so either answer is possible.
    // This checks only that the call does not panic.
    KEYRING.may_have_issued(text);

    // A batch token is its own record, sealed.
    assert_eq!(KEYRING.open("batch", text.into()), None, "a forgery");
    let mut sealed = KEYRING.seal("batch", text.into()).unwrap();
    assert_eq!(KEYRING.open("batch", sealed.clone()).as_deref(), Some(text.as_bytes()));
    assert_eq!(KEYRING.open("accessor", sealed.clone()), None);
    let at = text.bytes().map(usize::from).sum::<usize>() % sealed.len();
    sealed[at] ^= 1;
    assert_eq!(KEYRING.open("batch", sealed), None, "a forgery");

    let made = KEYRING.new_token('s', 34).unwrap();
    assert!(is_opaque(made.as_bytes()) && KEYRING.may_have_issued(&made));
    assert!(!loggable(&format!("{text}{made}")).contains(&made));
    if is_opaque(text.as_bytes()) {
        assert_eq!(loggable(text), "[redacted]");
    }
});
