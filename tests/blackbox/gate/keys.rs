//! Tests signature algorithms, key files and key rotation.

use jsonwebtoken::Algorithm::*;

use crate::support::*;

#[tokio::test]
async fn all_twelve_algorithms_verify_from_key_files_and_from_a_jwks() {
    let all = [HS256, HS384, HS512, RS256, RS384, RS512, PS256, PS384, PS512, ES256, ES384, EdDSA];
    let keys = all.map(|algorithm| Key::new(algorithm).with_id(&format!("{algorithm:?}")));
    let fixture = Fixture::new().await.file("jwks.json", jwks(&keys.each_ref()));
    let mut issuers =
        String::from("issuers:\n- {issuer: set, audiences: orders, jwks_file: jwks.json}");
    for key in &keys {
        let name = key.id.as_deref().unwrap();
        fixture.save(name, &key.public);
        issuers += &format!(
            "\n- {{issuer: {name}, audiences: orders, keys: {{primary: {{file: {name}, alg: {name}}}}}}}"
        );
    }
    let gate = fixture.with(&issuers).start().await;
    for (index, key) in keys.iter().enumerate() {
        let name = key.id.as_deref().unwrap();
        for issuer in [name, "set"] {
            let token = key.token(json!({"iss": issuer}));
            assert_eq!(gate.outcome(&token).await, OK, "{name} for {issuer}");
            let other = key.token(json!({"iss": issuer, "sub": "root"}));
            let forged = [other.rsplit_once('.').unwrap().0, token.rsplit_once('.').unwrap().1];
            assert_eq!(gate.outcome(&forged.join(".")).await, INVALID, "{name} for {issuer}");
        }
        let neighbour = &keys[(index + 1) % keys.len()].id;
        assert_eq!(gate.outcome(&key.token(json!({"iss": neighbour}))).await, INVALID, "{name}");
    }
}

#[tokio::test]
async fn each_issuer_has_its_own_keys_audiences_and_algorithms() {
    let ec = Key::new(ES256);
    let rsa = Key::new(RS256);
    let fixture =
        Fixture::new().await.file("ec.pem", &ec.public).file("rsa.pem", &rsa.public).with(
            "issuers:
        - {issuer: [one, uno], audiences: [orders], keys: {primary: ec.pem}}
        - {issuer: two, audiences: [billing], keys: {primary: rsa.pem}, algorithms: [RS256]}",
        );
    let gate = fixture.start().await;
    for (key, issuer, audience, outcome) in [
        (&ec, "one", "orders", OK),
        (&ec, "uno", "orders", OK),
        (&rsa, "two", "billing", OK),
        (&ec, "two", "billing", INVALID),
        (&ec, "one", "billing", INVALID),
        (&ec, "three", "orders", INVALID),
        (&Key::new(PS256), "two", "billing", INVALID),
    ] {
        let token = key.token(json!({"iss": issuer, "aud": audience}));
        assert_eq!(gate.outcome(&token).await, outcome, "{issuer} {audience}");
    }
}

#[tokio::test]
async fn a_secondary_key_works_until_its_deadline_even_for_cached_tokens() {
    let new = Key::new(ES256);
    let old = Key::new(EdDSA);
    let keys =
        |until| format!("keys: {{primary: new.pem, secondary: {{file: old.pem, until: {until}}}}}");
    let fixture = Fixture::new().await.file("new.pem", &new.public).file("old.pem", &old.public);
    let until = now() + 3;
    let gate = fixture.issuer(&keys(until)).start().await;
    let token = old.token(json!({}));
    let early = gate.outcome(&token).await;
    // On a busy machine, the deadline may have passed already.
    assert!(early == OK || (early == INVALID && now() >= until), "{early}");
    gate.wait_for_outcome(&token, INVALID).await;
    assert!(now() >= until);
    assert_eq!(gate.outcome(&new.token(json!({}))).await, OK);

    let gate = gate.kill().issuer(&keys(now() + 3600)).start().await;
    assert_eq!(gate.outcome(&token).await, OK);
}

#[tokio::test]
async fn unusable_keys_in_a_jwks_are_skipped_and_logged_once() {
    let good = Key::named("good");
    let rsa = Key::new(RS256);
    let n = &rsa.jwk()["n"];
    let set = json!({"keys": [
        {"kty": "RSA", "kid": "enc", "use": "enc", "alg": "RSA-OAEP", "n": n, "e": "AQAB"},
        {"kty": "RSA", "kid": "wrap", "key_ops": ["wrapKey"], "n": n, "e": "AQAB"},
        {"kty": "AKP", "kid": "quantum", "alg": "ML-DSA-44", "pub": "AAAA"},
        {"kty": "RSA", "kid": "bare", "n": n, "e": "AQAB"},
        good.jwk(),
    ]});
    let fixture = Fixture::new().await.file("jwks.json", set.to_string());
    let gate = fixture.issuer("jwks_file: jwks.json").start().await;
    assert_eq!(gate.outcome(&good.token(json!({}))).await, OK);
    for (id, outcome) in [("bare", OK), ("enc", INVALID), ("wrap", INVALID), ("other", INVALID)] {
        let token = rsa.token_with_header(json!({"kid": id}), json!({}));
        assert_eq!(gate.outcome(&token).await, outcome, "{id}");
    }
    gate.set_warrants(&["{id: a, match: {subject: nobody}}"]).await;
    assert_eq!(gate.process.stderr().matches("skipped key").count(), 3);
}

#[tokio::test]
async fn a_token_with_no_kid_tries_a_bounded_number_of_keys() {
    let keys: Vec<_> = (0..20).map(|number| Key::named(&number.to_string())).collect();
    let fixture = Fixture::new().await.file("jwks.json", jwks(&Vec::from_iter(&keys)));
    let gate = fixture.issuer("jwks_file: jwks.json").start().await;
    for (index, outcome) in [(0, OK), (1, OK), (19, INVALID)] {
        let token = keys[index].token_with_header(json!({"kid": null}), json!({}));
        assert_eq!(gate.outcome(&token).await, outcome, "key {index}");
    }
    assert_eq!(gate.outcome(&keys[19].token(json!({}))).await, OK);
}

#[tokio::test]
async fn a_text_secret_is_trimmed_and_a_binary_one_is_not() {
    let binary = [&[0x9c; 31][..], b"\n"].concat();
    let fixture = Fixture::new().await;
    for (file, secret) in [
        (format!("{SECRET}\n").into_bytes(), SECRET.as_bytes()),
        (format!("\u{feff}{SECRET}\r\n").into_bytes(), SECRET.as_bytes()),
        (binary.clone(), &binary),
    ] {
        fixture.save("secret.key", &file);
        assert_eq!(
            fixture.explained_outcome(&Key::secret(secret).token(json!({})), &[]).await,
            OK,
            "{file:?}"
        );
    }
    fixture.save("secret.key", "short");
    assert_contains(&fixture.validation_errors().await, "at least 32 bytes");
}

#[tokio::test]
async fn a_key_file_may_be_a_certificate_a_private_key_or_a_jwk() {
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let certificate = rcgen::CertificateParams::default().self_signed(&pair).unwrap();
    let key = Key::from_pair(ES256, &pair);
    let fixture = Fixture::new().await.issuer("keys: {primary: {file: key}}");
    for file in [
        certificate.pem().into_bytes(),
        certificate.der().to_vec(),
        pair.serialize_pem().into_bytes(),
        key.public.replace('\n', "\r\n").into_bytes(),
        key.public.replace('\n', "\\n").into_bytes(),
        key.jwk().to_string().into_bytes(),
    ] {
        fixture.save("key", &file);
        let shown = String::from_utf8_lossy(&file);
        assert_eq!(fixture.explained_outcome(&key.token(json!({})), &[]).await, OK, "{shown}");
    }
}

#[tokio::test]
async fn a_key_that_is_published_for_one_tenant_signs_for_no_other() {
    let ours = "1111111a-1111-1111-1111-111111111111";
    let theirs = "22222222-2222-2222-2222-222222222222";
    let key = Key::named("k");
    let set_for = |tenant: &str| {
        let mut jwk = key.jwk();
        jwk["issuer"] = format!("https://login.example/{tenant}/v2.0").into();
        json!({"keys": [jwk]}).to_string()
    };
    let issuer = format!("https://sts.example/{ours}/");
    let issuers =
        format!("issuers: [{{issuer: '{issuer}', audiences: orders, jwks_file: jwks.json}}]");
    let gate =
        Fixture::new().await.file("jwks.json", set_for("{tenantid}")).with(&issuers).start().await;
    let token = key.token(json!({"iss": issuer}));
    assert_eq!(gate.outcome(&token).await, OK);
    gate.save("jwks.json", set_for(theirs));
    gate.wait_for_outcome(&token, INVALID).await;
    gate.save("jwks.json", set_for(&ours.to_uppercase()));
    gate.wait_for_outcome(&token, OK).await;
}

#[tokio::test]
async fn an_ed25519_key_that_anyone_could_sign_for_is_refused() {
    let of_order_8 = "26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc85";
    for point in [vec![0; 32], [&[1][..], &[0; 31]].concat(), hex::decode(of_order_8).unwrap()] {
        let jwk = json!({"kty": "OKP", "crv": "Ed25519", "x": base64url(point)});
        let fixture = Fixture::new().await.file("jwks.json", jwk.to_string());
        assert_contains(
            &fixture.issuer("jwks_file: jwks.json").validation_errors().await,
            "anyone could sign",
        );
    }
}

#[tokio::test]
async fn a_key_file_withdraws_its_keys_only_with_a_well_formed_set() {
    let key = Key::named("k");
    let token = key.token(json!({}));
    let unusable = r#"{"keys": [{"kty": "AKP"}]}"#;
    let gate = Fixture::new().await.jwks_issuer(&[&key]).start().await;
    for (content, cause) in [("", "empty"), (r#"{"keys": ["#, "not valid JSON")] {
        gate.save("jwks.json", content);
        gate.wait_for_log(cause).await;
        assert_eq!(gate.outcome(&token).await, OK);
    }

    gate.reload("keys", "jwks.json", unusable).await;
    assert_eq!(gate.outcome(&token).await, INVALID);
    assert_contains(&gate.validation_errors().await, "no usable key");
    gate.reload("keys", "jwks.json", jwks(&[&key])).await;
    assert_eq!(gate.outcome(&token).await, OK);

    gate.reload("keys", "jwks.json", jwks(&[])).await;
    assert_eq!(gate.outcome(&token).await, INVALID);
    assert_contains(&gate.expect_valid().await.stderr, "this file verifies no token");
    let restarted = gate.kill().start().await;
    assert_eq!(restarted.ops("/readyz").await.status, 200);
    assert_eq!(restarted.outcome(&token).await, INVALID);
}
