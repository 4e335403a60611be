//! Which keys are usable, and which of them may verify a token.

use jsonwebtoken::Algorithm::{PS256, PS384, PS512, RS256, RS384, RS512};

use super::*;

const UNKNOWN_KEY: &str = "the token was signed by an unknown key";
const WRONG_ALGORITHM: &str = "the token's algorithm does not fit the issuer's key";
const BAD_SIGNATURE: &str = "the token's signature is wrong";

fn verify(keys: &[&Key], token: &[u8], now: Time) -> Result<Arc<Verified>, VerifyError> {
    Arc::new(issuer(rules(), keys)).verify(token, Purpose::Access, now)
}

fn changed(key: &Key, change: impl FnOnce(&mut Key)) -> Key {
    let mut key = key.clone();
    change(&mut key);
    key
}

fn read(jwk: &Value, origin: KeyOrigin) -> Result<Key, KeyError> {
    let mut set = KeySet::from_json(jwk, origin)?;
    set.require_a_key()?;
    Ok(set.keys.remove(0))
}

fn elliptic_jwk(pair: &KeyPair) -> Value {
    let (x, y) = pair.public_key_raw()[1..].split_at(32);
    json!({"kty": "EC", "crv": "P-256", "x": base64url(x), "y": base64url(y)})
}

#[test]
fn a_key_verifies_the_algorithms_of_its_family_and_only_what_it_signed() {
    let families: [&[Algorithm]; 5] = [
        &[HS256, HS384, HS512],
        &[RS256, RS384, RS512, PS256, PS384, PS512],
        &[ES256],
        &[ES384],
        &[EdDSA],
    ];
    let pairs = families.concat().into_iter().map(Pair::new).collect::<Vec<_>>();
    for signer in &pairs {
        let token = signer.token(json!({}));
        let algorithm = signer.algorithm;
        let family = families.iter().find(|family| family.contains(&algorithm)).unwrap();
        for other in &pairs {
            let expected = if family.contains(&other.algorithm) { OK } else { WRONG_ALGORITHM };
            assert_eq!(outcome(verify(&[&other.public], &token, NOW)), expected, "{algorithm:?}");
        }
        let mut altered = token;
        let claims = signer.token(json!({"exp": 9000}));
        let signed = claims.iter().rposition(|&byte| byte == b'.').unwrap();
        altered[..signed].copy_from_slice(&claims[..signed]);
        assert_eq!(
            outcome(verify(&[&signer.public], &altered, NOW)),
            BAD_SIGNATURE,
            "{algorithm:?}"
        );
    }
}

#[test]
fn one_public_key_is_never_taken_for_another() {
    let pairs = [ES256, ES256].map(Pair::new);
    let verdicts = [(0, 0), (0, 1), (1, 1), (1, 0)]
        .map(|(signer, key)| verify(&[&pairs[key].public], &pairs[signer].token(json!({})), NOW));
    assert_eq!(verdicts.map(outcome), [OK, BAD_SIGNATURE, OK, BAD_SIGNATURE]);
}

#[test]
fn a_key_or_its_issuer_can_narrow_the_algorithms() {
    let only = |names: &[&str]| names.iter().filter_map(|name| Algorithms::named(name)).collect();
    let key = Pair::new(HS256).public;
    let some = only(&["hs256", "HS512", "HS256", "ES256"]);
    let narrowed = key.clone().only_for(some).unwrap();
    let strict = issuer(IssuerRules { algorithms: some, ..rules() }, &[&key]);
    for (algorithm, expected) in [(HS256, OK), (HS384, WRONG_ALGORITHM), (HS512, OK)] {
        let token = Pair::new(algorithm).token(json!({}));
        assert_eq!(outcome(verify(&[&narrowed], &token, NOW)), expected);
        assert_eq!(outcome(strict.verify(&token, Purpose::Access, NOW)), expected);
    }
    let error = narrowed.only_for(only(&["RS256"])).unwrap_err();
    assert_eq!(error.to_string(), "the key is for HS256, HS512, not RS256");
}

#[test]
fn only_an_algorithm_with_a_public_key_signs() {
    let signing = ["es256", "Ed25519", "RS256", "HS256", "HS512", "none"].map(Algorithms::signing);
    assert_eq!(signing, [Some(ES256), Some(EdDSA), Some(RS256), None, None, None]);
}

#[test]
fn a_kid_picks_its_key_and_only_a_key_that_may_be_new_is_worth_a_refetch() {
    let pairs = [1, 2, 3].map(Pair::secret);
    let named = |at: usize, id: &str| changed(&pairs[at].public, |key| key.id = Some(id.into()));
    // The signer, the token's `kid`, the verdict, and whether newer keys might help.
    for (signer, kid, expected, refetch) in [
        (1, json!("b"), OK, false),
        (1, json!(null), OK, false),
        (1, json!(""), OK, false),
        (1, json!("a"), BAD_SIGNATURE, false),
        (1, json!("c"), UNKNOWN_KEY, true),
        (2, json!(null), BAD_SIGNATURE, true),
    ] {
        let token = pairs[signer].token_with_header(json!({"kid": kid}), json!({}));
        let verdict = verify(&[&named(0, "a"), &named(1, "b")], &token, NOW);
        let asks =
            matches!(verdict, Err(VerifyError { retry_with: Some(RetryWith::FreshKeys(_)), .. }));
        assert_eq!((&*outcome(verdict), asks), (expected, refetch), "{signer} {kid}");
    }
}

#[test]
fn a_token_is_tried_against_eight_keys_at_most() {
    let pairs = Vec::from_iter((0..9).map(Pair::secret));
    let keys = Vec::from_iter(pairs.iter().map(|pair| &pair.public));
    assert_eq!(
        [7, 8].map(|at| outcome(verify(&keys, &pairs[at].token(json!({})), NOW))),
        [OK, BAD_SIGNATURE]
    );
}

#[test]
fn a_secondary_key_stops_the_moment_that_its_grace_ends() {
    let pair = Pair::secret(1);
    let key = changed(&pair.public, |key| key.until = Some(at(1500)));
    let retired = "the key that signed the token has been retired";
    let verdict = |now| outcome(verify(&[&key], &pair.token(json!({})), now));
    assert_eq!([just_before(1500), at(1500), at(1501)].map(verdict), [OK, retired, retired]);
}

#[test]
fn any_difference_in_a_key_is_a_change_of_the_ring() {
    let key = Pair::secret(1).public;
    for other in [
        Pair::secret(2).public,
        changed(&key, |key| key.id = Some("a".into())),
        changed(&key, |key| key.until = Some(NOW)),
        key.clone().only_for(HS256.into()).unwrap(),
    ] {
        let cell = KeyCell::default();
        assert_eq!(cell.count(), 0);
        let changes = [&key, &key, &other].map(|last| cell.replace(ring(&[&key, last])));
        assert_eq!((changes, cell.count()), ([true, false, true], 2), "{other:?}");
    }
}

#[test]
fn a_secret_has_32_bytes_or_more_and_an_rsa_key_2048_to_8192_bits() {
    let secret = |bytes| Key::from_secret(&vec![7; bytes]).is_ok();
    assert_eq!([1, 31, 32, 33].map(secret), [false, false, true, true]);
    let rsa = |bits: usize| {
        let mut modulus = vec![0xff_u8; bits.div_ceil(8)];
        modulus[0] >>= 8 * modulus.len() - bits;
        read(&json!({"kty": "RSA", "n": base64url(modulus), "e": "AQAB"}), KeyOrigin::Url).is_ok()
    };
    assert_eq!(
        [1024, 2047, 2048, 8191, 8192, 8193].map(rsa),
        [false, false, true, true, true, false]
    );
}

#[test]
fn an_encrypted_key_is_called_that_in_either_form() {
    for start in ["ENCRYPTED PRIVATE KEY-----", "RSA PRIVATE KEY-----\nProc-Type: 4,ENCRYPTED"] {
        let error = Key::from_pem(&format!("-----BEGIN {start}\nAAAA\n-----END KEY-----"));
        assert!(error.unwrap_err().to_string().contains("encrypted"), "{start}");
    }
}

#[test]
fn a_jwk_must_be_for_verifying_and_a_url_yields_no_secret() {
    let jwk = elliptic_jwk(&generate(&rcgen::PKCS_ECDSA_P256_SHA256));
    // Whether it is usable from a file, and from a URL.
    for (changes, expected) in [
        (json!({}), [true, true]),
        (json!({"use": "", "alg": "", "key_ops": []}), [true, true]),
        (json!({"use": "SIG"}), [true, true]),
        (json!({"use": "jwt-svid"}), [true, true]),
        (json!({"use": "enc"}), [false, false]),
        (json!({"key_ops": ["sign", "verify"]}), [true, true]),
        (json!({"key_ops": ["sign"]}), [false, false]),
        (json!({"key_ops": ["sign"], "d": "AQ"}), [true, false]),
        (json!({"key_ops": ["decrypt"], "d": "AQ"}), [false, false]),
        (json!({"kty": "oct", "k": base64url([7; 32])}), [true, false]),
        (json!({"alg": "ES256"}), [true, true]),
        (json!({"alg": "HS256"}), [false, false]),
    ] {
        let jwk = patch(jwk.clone(), changes.clone());
        let usable = [KeyOrigin::File, KeyOrigin::Url].map(|origin| read(&jwk, origin).is_ok());
        assert_eq!(usable, expected, "{changes}");
    }
}

#[test]
fn every_way_to_write_a_jwk_gives_the_same_key() {
    let [pair, other] = [&rcgen::PKCS_ECDSA_P256_SHA256; 2].map(generate);
    let chain =
        |pair| [base64url(rcgen::CertificateParams::default().self_signed(pair).unwrap().der())];
    let jwk = elliptic_jwk(&pair);
    let key = Key::from_pem(&pair.public_key_pem()).unwrap();
    let with_sign_byte = [&[0], &pair.public_key_raw()[1..33]].concat();
    for json in [
        json!({"keys": [jwk]}),
        json!([jwk]),
        patch(jwk.clone(), json!({"x": base64url(with_sign_byte)})),
        patch(jwk.clone(), json!({"x5c": chain(&other)})),
        json!({"kty": "EC", "x5c": chain(&pair)}),
    ] {
        assert_eq!(read(&json, KeyOrigin::Url).as_ref(), Ok(&key), "{json}");
    }
    for (kid, id) in [(json!("a"), Some("a")), (json!(7), Some("7")), (json!(""), None)] {
        let key = read(&patch(jwk.clone(), json!({"kid": kid})), KeyOrigin::Url).unwrap();
        assert_eq!(key.id.as_deref(), id);
    }
}

#[test]
fn a_set_with_no_usable_key_says_why() {
    let error = |json| read(&json, KeyOrigin::Url).unwrap_err().to_string();
    assert_eq!(error(json!({"issuer": ISSUER})), "this is not a JWKS: it has no `keys` list");
    assert_eq!(
        error(json!([{"kid": "a"}, {}])),
        r#"there is no usable key; key "a": `kty` is missing; key 2: `kty` is missing"#
    );
}

#[test]
fn only_a_well_formed_set_may_have_no_usable_key() {
    let count = |json: &Value| KeySet::from_json(json, KeyOrigin::Url).map(|set| set.keys.len());
    for json in [json!({"keys": []}), json!({"keys": [{"kty": "AKP"}, {"use": "enc"}]})] {
        assert_eq!(count(&json), Ok(0), "{json}");
    }
    for json in [
        json!({}),
        json!([]),
        json!([{"error": "busy"}]),
        json!({"keys": null}),
        json!({"keys": {}}),
        json!({"keys": ["busy"]}),
        json!({"kty": "AKP"}),
    ] {
        assert!(count(&json).is_err(), "{json}");
    }
}

#[test]
fn a_key_that_is_published_for_one_tenant_signs_for_no_other() {
    const TENANT: &str = "9188040d-6c67-4c5b-b112-36a304b66dad";
    let refused = "the key that signed the token is for another tenant's issuer";
    let pair = Pair::secret(1);
    let named = |tenant: &str| format!("https://idp.example/{tenant}/v2");
    for (published_for, tenant, expected) in [
        (TENANT, &*TENANT.to_uppercase(), OK),
        (TENANT, "other", refused),
        ("{tenantid}", "other", OK),
        ("abc", "other", OK),
        (&TENANT.replace('d', "x"), "other", OK),
    ] {
        let jwk = json!({"kty": "oct", "k": base64url([1; 64]), "issuer": named(published_for)});
        let key = read(&jwk, KeyOrigin::File).unwrap();
        let issuer = issuer(IssuerRules::new(Vec::new(), None), &[&key]);
        let token = pair.token(json!({"iss": named(tenant)}));
        assert_eq!(
            outcome(issuer.verify(&token, Purpose::Access, NOW)),
            expected,
            "{published_for}"
        );
    }
}

#[test]
fn an_ed25519_key_that_anyone_could_sign_for_is_refused_with_either_sign() {
    for last in [0, 0x80] {
        let x = base64url([&[0; 31][..], &[last]].concat());
        let key = read(&json!({"kty": "OKP", "crv": "Ed25519", "x": x}), KeyOrigin::File);
        assert!(key.unwrap_err().to_string().contains("anyone could sign"), "{last}");
    }
}
