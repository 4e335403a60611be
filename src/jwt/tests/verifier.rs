//! The trusted issuers together, the authority's opaque tokens, and the cache.

use super::*;
use crate::policy::claim::{Claim, ClaimPath, Claims};
use crate::policy::forward::Forwarding;

const LARGE_CACHE: CacheSize = CacheSize { tokens: 1000, bytes: 4 << 20 };
const OPAQUE: &[u8] = b"s.abcdefghijklmnopqrstuvwx";

fn trusting(pair: &Pair, cache: CacheSize) -> Verifier {
    Verifier::new(vec![issuer(rules(), &[&pair.public])], None, Forwarding::default(), cache)
}

fn verified_by(verifier: &Verifier, token: &[u8], now: Time) -> Option<VerifiedBy> {
    verifier.verify(token, now).ok().map(|(_, verified_by)| verified_by)
}

/// An opaque token whose `exp` is 2000 and whose lease ends at 1600.
fn leased_token() -> (Arc<Verified>, Arc<LeaseStatus>) {
    let claims = Claims::parse(br#"{"exp":2000}"#);
    let lease = Arc::new(LeaseStatus::until(at(1600)));
    let token = Verified::from_authority(
        claims.unwrap(),
        Some(lease.clone()),
        false,
        &Forwarding::default(),
    );
    (token.unwrap().into(), lease)
}

#[test]
fn only_the_very_same_token_comes_from_the_cache_and_only_while_it_is_valid() {
    let pair = Pair::secret(1);
    let verifier = trusting(&pair, LARGE_CACHE);
    let token = pair.token(json!({"sub": "alice"}));
    let verdicts = [NOW, NOW, at(2030)].map(|now| verified_by(&verifier, &token, now));
    assert_eq!(verdicts, [Some(VerifiedBy::Source), Some(VerifiedBy::Cache), None]);
    assert_eq!(verifier.verify(&token, NOW).ok().unwrap().0.headers()[0].1, "alice");
    // There are enough forgeries that some share the token's place in the table.
    for last in 0..2000 {
        let forged = [&token[..], format!(".{last}").as_bytes()].concat();
        assert_eq!(verified_by(&verifier, &forged, NOW), None);
    }
    assert_eq!(verified_by(&verifier, &Pair::secret(2).token(json!({"sub": "alice"})), NOW), None);

    let off = trusting(&pair, CacheSize { tokens: 0, ..LARGE_CACHE });
    assert_eq!([NOW, NOW].map(|now| verified_by(&off, &token, now)), [Some(VerifiedBy::Source); 2]);
}

#[test]
fn a_genuine_token_that_is_refused_has_its_signature_checked_once_and_stays_refused() {
    let pair = Pair::secret(1);
    for claims in [json!({"exp": 100}), json!({"nbf": 1900}), json!({"aud": "other"})] {
        let verifier = trusting(&pair, LARGE_CACHE);
        let token = pair.token(claims.clone());
        let refusal = || verifier.verify(&token, NOW).err().unwrap().denial.detail();
        let first = refusal();
        assert_eq!(verifier.cache_usage().tokens, 1, "{claims}");
        assert_eq!(refusal(), first, "{claims}");

        verifier.issuers().next().unwrap().1.keys.replace(ring(&[&Pair::secret(2).public]));
        assert!(refusal().contains("signature is wrong"), "{claims}");
        verifier.prune(NOW);
        refusal();
        assert_eq!(verifier.cache_usage().tokens, 0, "a forgery is not remembered");
    }
}

#[test]
fn a_token_that_came_too_early_passes_from_the_cache_when_its_time_has_come() {
    let pair = Pair::secret(1);
    let verifier = trusting(&pair, LARGE_CACHE);
    let token = pair.token(json!({"nbf": 1900}));
    let verdicts = [NOW, at(1900)].map(|now| verified_by(&verifier, &token, now));
    assert_eq!(verdicts, [None, Some(VerifiedBy::Cache)]);
}

#[test]
fn a_key_that_is_removed_narrowed_or_retired_takes_its_tokens_with_it() {
    let pair = Pair::secret(1);
    let token = pair.token(json!({}));
    let mut retired = pair.public.clone();
    retired.until = Some(NOW);
    for (key, trusted) in [
        (pair.public.clone(), true),
        (Pair::secret(2).public, false),
        (pair.public.clone().only_for(HS512.into()).unwrap(), false),
        (pair.public.clone().only_for_tenant("other"), false),
        (retired, false),
    ] {
        let verifier = trusting(&pair, LARGE_CACHE);
        let (verified, _) = verifier.verify(&token, NOW).ok().unwrap();
        verifier.issuers().next().unwrap().1.keys.replace(ring(&[&key]));
        assert_eq!(
            verified_by(&verifier, &token, NOW),
            trusted.then_some(VerifiedBy::Cache),
            "{key:?}"
        );
        assert_eq!(verifier.check_proof(&verified, NOW).is_ok(), trusted, "{key:?}");
        verifier.prune(NOW);
        assert_eq!(verifier.cache_usage().tokens, usize::from(trusted), "{key:?}");
    }
}

#[test]
fn pruning_drops_a_jwt_at_its_expiry_and_an_opaque_token_ten_minutes_later() {
    let pair = Pair::secret(1);
    let verifier = trusting(&pair, LARGE_CACHE);
    assert!(verified_by(&verifier, &pair.token(json!({"exp": 1000})), at(1000)).is_some());
    let (token, lease) = leased_token();
    lease.renew(at(1030));
    // The second insertion must replace the first.
    verifier.remember(OPAQUE, &token);
    verifier.remember(OPAQUE, &token);
    let left = [just_before(1030), at(1030), just_before(1630), at(1630)].map(|now| {
        verifier.prune(now);
        verifier.cache_usage().tokens
    });
    assert_eq!(left, [2, 1, 1, 0]);
}

#[test]
fn the_cache_is_bounded_in_tokens_and_in_bytes() {
    let pair = Pair::secret(1);
    let held = |size, padding| {
        let verifier = trusting(&pair, size);
        for id in 0..100 {
            let token = pair.token(json!({"jti": id, "padding": "x".repeat(padding)}));
            assert!(verified_by(&verifier, &token, NOW).is_some());
        }
        verifier.cache_usage().tokens
    };
    assert_eq!(held(LARGE_CACHE, 0), 100);
    assert!((5..=10).contains(&held(CacheSize { tokens: 10, ..LARGE_CACHE }, 0)));
    // Each is held as 8 kB of base64 and 6 kB of claims.
    assert!((5..=10).contains(&held(CacheSize { bytes: 140_000, tokens: 30 }, 6000)));
}

#[test]
fn a_token_weighs_about_what_it_holds() {
    let pair = Pair::secret(1);
    let text = "x".repeat(10_000);
    let verifier = trusting(&pair, LARGE_CACHE);
    let weight = |claims| verifier.verify(&pair.token(claims), NOW).ok().unwrap().0.weight();
    let bare = weight(json!({}));
    let slot = size_of::<Claim>();
    assert!((size_of::<Verified>()..4096).contains(&bare));
    for (shape, claims, held) in [
        ("a value", json!({"a": text}), 10_000),
        ("a name", json!({&text: true}), 10_000),
        ("nested", json!({"a": [{"b": text}]}), 10_000),
        ("many items", json!({"a": vec![true; 1000]}), 1000 * slot),
        ("a claim, a field and a header", json!({"sub": text}), 30_000),
    ] {
        assert!((held..held + 1000).contains(&(weight(claims) - bare)), "{shape}");
    }
}

#[test]
fn the_authority_outranks_an_issuer_of_the_same_name_and_no_other() {
    let outside = Pair::secret(1);
    let own = Pair::secret(2);
    for (name, expected) in [(ISSUER, [false, true]), ("https://auth.example", [true, false])] {
        let authority = OwnIssuer::default();
        authority.store(Some(issuer(IssuerRules::own(name, None), &[&own.public]).into()));
        let issuers = vec![issuer(rules(), &[&outside.public])];
        let verifier = Verifier::new(issuers, Some(authority), Forwarding::default(), LARGE_CACHE);
        let passes = |pair: &Pair| verified_by(&verifier, &pair.token(json!({})), NOW).is_some();
        assert_eq!([&outside, &own].map(passes), expected, "{name}");
    }
}

#[test]
fn an_issuer_whose_name_is_nearly_trusted_gets_a_hint() {
    let pair = Pair::secret(1);
    let hinted = |name: &str| {
        let result = trusting(&pair, LARGE_CACHE).verify(&pair.token(json!({"iss": name})), NOW);
        result.err().unwrap().denial.detail().contains("not exactly")
    };
    assert_eq!(["http://IDP.example/", "https://other.example"].map(hinted), [true, false]);
}

#[test]
fn the_authority_is_asked_only_about_what_has_the_shape_of_its_tokens() {
    let asks = |authority, token: &[u8]| {
        let verifier = Verifier::new(Vec::new(), authority, Forwarding::default(), LARGE_CACHE);
        matches!(verifier.verify(token, NOW).err().unwrap().retry_with, Some(RetryWith::Authority))
    };
    assert!(asks(Some(OwnIssuer::default()), OPAQUE) && !asks(None, OPAQUE));
    for token in [&OPAQUE[..25], b"x.abcdefghijklmnopqrstuvwx", b"s.abcdefghijklmnopqrstuvw.x"] {
        assert!(!asks(Some(OwnIssuer::default()), token), "{}", token.escape_ascii());
    }
}

#[test]
fn an_opaque_token_is_renewed_and_ended_with_its_lease() {
    let (token, lease) = leased_token();
    let valid_around = |end| [just_before(end), at(end)].map(|now| token.check_expiry(now).is_ok());
    assert_eq!(valid_around(1600), [true, false]);
    lease.renew(at(1700));
    assert_eq!(valid_around(1700), [true, false]);
    lease.renew(at(9000));
    assert_eq!(valid_around(2000), [true, false], "no renewal outlasts `exp`");
    assert_eq!([just_before(2000), at(2000)].map(|now| token.proof_holds(now)), [true, false]);

    assert_eq!(outcome(token.lease().unwrap().check_not_ended()), OK);
    lease.end();
    assert_eq!(outcome(token.lease().unwrap().check_not_ended()), "the token has been revoked");
}

#[test]
fn a_stale_lease_is_not_answered_from_the_cache_and_ends_its_open_streams() {
    let (token, lease) = leased_token();
    let verifier = trusting(&Pair::secret(1), LARGE_CACHE);
    verifier.remember(OPAQUE, &token);
    let state =
        |now| (verified_by(&verifier, OPAQUE, now), verifier.check_proof(&token, now).is_ok());
    assert_eq!(state(NOW), (Some(VerifiedBy::Cache), true));
    lease.mark_stale();
    assert_eq!(state(NOW), (None, false));
    assert_eq!(state(at(1600)), (None, true), "whether expiry ends a stream is up to its route");
}

#[test]
fn a_forwarded_claim_is_set_for_the_token_and_reserved_from_clients() {
    let pair = Pair::secret(1);
    let name = http::HeaderName::from_static("x-role");
    let forwarding = Forwarding::new(vec![(name.clone(), ClaimPath::new("role"))]);
    let verifier =
        Verifier::new(vec![issuer(rules(), &[&pair.public])], None, forwarding, LARGE_CACHE);
    let (token, _) = verifier.verify(&pair.token(json!({"role": "ops"})), NOW).ok().unwrap();
    assert!(verifier.forwarding().reserves(&name));
    assert_eq!(token.headers(), [(name, "ops".parse().unwrap())]);
}
