//! What a token with a good signature must say, and when it is valid.

use std::time::Duration;

use super::*;

const EARLY: &str = "the token is not valid yet";
const EXPIRED: &str = "the token has expired";

fn verify(rules: IssuerRules, claims: Value, now: Time) -> Result<Arc<Verified>, VerifyError> {
    let pair = Pair::secret(1);
    issuer(rules, &[&pair.public]).verify(&pair.token(claims), Purpose::Access, now)
}

#[test]
fn a_token_needs_a_trusted_issuer_the_audience_and_an_expiry() {
    let bad_binding = "the token's `bound_cidrs` holds something that is not a network";
    for (claims, expected) in [
        (json!({}), OK),
        (json!({"iss": null}), "the token has no `iss`"),
        (json!({"iss": "other"}), "the token's issuer is not trusted"),
        (json!({"aud": ["other", "orders"]}), OK),
        (json!({"aud": "other"}), "the token is meant for another audience"),
        (json!({"aud": null}), "the token has no audience (`aud`)"),
        (json!({"exp": null}), "the token has no `exp`"),
        (json!({"exp": "2000"}), "the token's `exp` is not a number"),
        (json!({"cnf": {}}), "the token is bound to a key (`cnf`), so it is no bearer token"),
        (json!({"bound_cidrs": ["192.0.2.0/24", "here"]}), bad_binding),
        (json!({"bound_cidrs": {}}), bad_binding),
    ] {
        assert_eq!(outcome(verify(rules(), claims.clone(), NOW)), expected, "{claims}");
    }
    let lax = IssuerRules { ignore_cnf: true, ..IssuerRules::new(Vec::new(), None) };
    assert_eq!(outcome(verify(lax, json!({"iss": "other", "aud": null, "cnf": {}}), NOW)), OK);
}

#[test]
fn a_token_is_valid_from_its_start_until_just_before_its_end() {
    let own = || IssuerRules::own(ISSUER, None);
    let brief = IssuerRules { max_lifetime: Some(Duration::from_secs(100)), ..rules() };
    // Each row has the first valid second, the first second after that which is not valid, and
    // the reason why not. The leeway is 30 seconds.
    for (rules, claims, start, end, why) in [
        (rules(), json!({}), 970, 2030, EXPIRED),
        (rules(), json!({"nbf": 1100}), 1070, 2030, EXPIRED),
        (rules(), json!({"nbf": 900, "iat_us": "1200000000"}), 970, 2030, EXPIRED),
        (own(), json!({}), 970, 2000, EXPIRED),
        (own(), json!({"iat_us": "1200000000"}), 1170, 2000, EXPIRED),
        (brief, json!({}), 970, 1100, "the token is older than this service accepts"),
    ] {
        let verdicts = [just_before(start), at(start), just_before(end), at(end)]
            .map(|now| outcome(verify(rules.clone(), claims.clone(), now)));
        assert_eq!(verdicts, [EARLY, OK, OK, why], "{claims} {rules:?}");
    }
}

#[test]
fn an_error_carries_the_token_only_if_its_times_are_all_that_is_wrong() {
    let carried = |claims| verify(rules(), claims, at(9000)).err().unwrap().outside_validity;
    assert!(carried(json!({})).is_some() && carried(json!({"aud": "other"})).is_none());
}

#[test]
fn a_bound_token_works_from_its_networks_alone() {
    for (bound, expected) in [
        (json!(null), [true, true, true]),
        (json!("192.0.2.0/24, 2001:db8::/32"), [true, true, false]),
        (json!(["192.0.2.1"]), [true, false, false]),
        (json!([]), [false, false, false]),
    ] {
        let token = verify(rules(), json!({"bound_cidrs": bound}), NOW).ok().unwrap();
        let allowed = ["192.0.2.1", "2001:db8::1", "198.51.100.1"]
            .map(|client| token.identity().check_binding(client.parse().unwrap()).is_ok());
        assert_eq!(allowed, expected, "{bound}");
    }
}

#[test]
fn access_and_refresh_tokens_do_not_pass_for_each_other() {
    let pair = Pair::secret(1);
    let issuer = issuer(rules(), &[&pair.public]);
    for (typ, expected) in
        [("at+jwt", [true, false]), ("JWT", [true, false]), ("refresh+jwt", [false, true])]
    {
        let token = pair.token_with_header(json!({"typ": typ}), json!({}));
        let passes = |purpose| issuer.verify(&token, purpose, NOW).is_ok();
        assert_eq!([Purpose::Access, Purpose::Refresh].map(passes), expected, "{typ}");
    }
}

#[test]
fn an_events_claims_are_read_only_under_a_good_signature() {
    let issuer = issuer(rules(), &[&Pair::secret(1).public]);
    let subject = |signer| {
        let claims = issuer.event_claims(&Pair::secret(signer).token(json!({"sub": "a"})), NOW);
        claims.ok().map(|claims| claims.text("sub") == Some("a"))
    };
    assert_eq!([1, 2].map(subject), [Some(true), None]);
}

#[test]
fn what_is_not_a_plain_signed_jwt_is_refused_with_its_cause() {
    let pair = Pair::secret(1);
    let with = |header| pair.token_with_header(header, json!({}));
    let issuer = issuer(rules(), &[&pair.public]);
    for (token, cause) in [
        (vec![b'a'; 32 * 1024], "three parts"),
        (vec![b'a'; 32 * 1024 + 1], "32 KiB"),
        (b"a.b.c.d.e".into(), "encrypted"),
        (with(json!({"alg": null})), "no `alg`"),
        (with(json!({"alg": "none"})), "not accepted"),
        (with(json!({"alg": "hs256"})), "not accepted"),
        (with(json!({"crit": []})), "`crit`"),
    ] {
        let message = outcome(issuer.verify(&token, Purpose::Access, NOW));
        assert!(message.contains(cause), "{cause}: {message}");
    }
}
