//! Tests files as people write and save them. Bailiff must read a file as it was meant, or refuse
//! the file with the line and the cause.

use crate::support::*;

/// Returns the same text as different editors and shells would save it.
fn encodings(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let marked = format!("\u{feff}{text}");
    let crlf = text.replace('\n', "\r\n");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    vec![
        ("UTF-16 from PowerShell", utf16(&format!("\u{feff}{crlf}"), u16::to_le_bytes)),
        ("UTF-16, big-endian", utf16(&marked, u16::to_be_bytes)),
        ("UTF-16 with no mark", utf16(text, u16::to_le_bytes)),
        ("UTF-8 with a mark", marked.into()),
        ("CRLF", crlf.into()),
        ("CR", text.replace('\n', "\r").into()),
        ("no final newline", text.trim_end().into()),
        ("blank lines and trailing spaces", format!("\n{}", text.replace('\n', " \n\n")).into()),
    ]
}

#[tokio::test]
async fn every_file_means_the_same_in_any_ordinary_encoding() {
    let key = Key::named("k");
    let fixture = Fixture::new().await.issuer("jwks_file: jwks.json");
    let files = [
        ("bailiff.yaml", fixture.config()),
        ("jwks.json", format!("{}\n", jwks(&[&key]))),
        ("warrants.yaml", "warrants:\n  - id: w\n    match:\n      subject: zoë\n".into()),
        ("revoked.txt", "first\nlast\n".into()),
    ];
    for (index, (how, _)) in encodings("").into_iter().enumerate() {
        for (name, text) in &files {
            fixture.save(name, &encodings(text)[index].1);
        }
        for (changes, outcome) in [
            (json!({"sub": "zoë"}), REVOKED),
            (json!({"jti": "first"}), REVOKED),
            (json!({"jti": "last"}), REVOKED),
            (json!({}), OK),
        ] {
            assert_eq!(
                fixture.explained_outcome(&key.token(changes.clone()), &[]).await,
                outcome,
                "{how}: {changes}"
            );
        }
    }
}

#[tokio::test]
async fn warrants_are_understood_as_meant() {
    let fixture = Fixture::new().await;
    let token =
        token(json!({"email": "a@corp.example", "iat": 1700000000, "v": "1.10", "on": true}));
    for file in [
        "warrants: [{id: w, action: Revoke, match: {method: get}}]",
        "warrants: [{id: 1, match: {ip: 10.1.2.3/8}}]",
        "warrants: [{id: w, match: {ip: '::ffff:10.0.0.1'}}]",
        "warrants:\n- id: w\n  match:\n    email_domain: @Corp.Example\n",
        "warrants: [{id: w, match: {email_domain: '*@corp.example'}}]",
        "warrants: [{id: w, match: {claims: {v: 1.10, on: true}}}]",
        "warrants: [{id: w, match: {issued_before: 2023-11-14t22:13:21z}}]",
        "warrants: [{id: w, match: {issued_before: 2023-11-14 17:13:21 -05:00}}]",
        "warrants: [{id: w, match: {issued_after: 2023-11-14 22:13:19 UTC}}]",
        "warrants: [{id: w, match: {path: /Orders/}}]",
        "{\n\t\"warrants\": [\n\t\t{\"id\": \"w\", \"match\": {\"subject\": \"\\u0061lice\"}}\n\t]\n}",
        "warrants: []\n---\nwarrants: [{id: w, match: {subject: alice}}]\n...\n",
        "warrants:\n- {id: a, action: log, match: &who {subject: alice}}\n- {id: b, match: *who}\n",
        "warrants:\n- id: w\n  reason:\n  match:\n    subject:\talice # a comment\n",
    ] {
        fixture.save("warrants.yaml", file);
        assert_eq!(
            fixture.explained_outcome(&token, &["--ip", "10.0.0.1", "--path", "/orders"]).await,
            REVOKED,
            "{file}"
        );
    }
}

#[tokio::test]
async fn a_match_that_would_quietly_miss_is_an_error() {
    let fixture = Fixture::new().await;
    for (rule, cause) in [
        ("subjcet: alice", "did you mean `subject`?"),
        ("subject:", "nothing is there"),
        ("subject: []", "empty"),
        ("subject: ''", "empty"),
        ("subject: alice, bob", "[a, b]"),
        ("subject: alice\u{200b}", "U+200B"),
        ("subject: “alice”", "typographic quote"),
        ("subject: !alice", "tag"),
        ("email_domain: a@corp.example", "domain"),
        ("ip: 10.0.0.0/33", "10.0.0.0/8"),
        ("ip: 010.0.0.1", "address"),
        ("method: GTE", "not an HTTP method"),
        ("path: admin", "start with `/`"),
        ("path: /admin*", "whole segment"),
        ("path: /a?b=c", "query"),
        ("issued_before: 2026-12-20 09:00:00", "2026-12-20T09:00:00Z"),
        ("issued_before: 2026-12-20", "time zone is missing"),
        ("issued_before: 1700000000000", "milliseconds"),
        ("status: 4x", "4xx"),
        ("threshold: {count: 5, within: 1m}", "`status`"),
        ("outside_hours: {from: '09:00', to: '17:00'}", "`timezone` is missing"),
        ("outside_hours: {days: mon, timezone: Berlin}", "Europe/Berlin"),
        ("everything: false", "only be `true`"),
        ("any: []", "empty"),
        ("{}", "everything: true"),
    ] {
        fixture.save("warrants.yaml", format!("warrants:\n  - id: w\n    match:\n      {rule}\n"));
        let errors = fixture.validation_errors().await;
        assert_contains(&errors, "warrants.yaml:4: ");
        assert_contains(&errors, cause);
    }
}

#[tokio::test]
async fn a_broken_warrant_file_is_an_error_at_its_line() {
    let fixture = Fixture::new().await;
    let files: [(&[u8], _, _); _] = [
        (b"# later\n", "", "warrants: []"),
        (b"warrants:\n", ":1", "warrants: []"),
        (b"warants: []\n", ":1", "did you mean `warrants`?"),
        (b"warrants:\n- id: w\n", ":2", "`match` is missing"),
        (b"warrants:\n- id: w\n  action: block\n  match: {subject: a}\n", ":3", "`deny`"),
        (b"warrants:\n- id: w\n  match:\n    subject: a\n    subject: b\n", ":5", "twice"),
        (b"warrants:\n- id: w\n  match:\n    tenant: t\n  subject: a\n", ":5", "unknown key"),
        (b"warrants: []\nwarrants: []\n", ":2", "twice"),
        (b"warrants:\n\t- id: w\n", ":2", "tab is used for indentation"),
        (b"warrants:\n- id: w\n\n\tmatch: {subject: a}\n", ":4", "tab is used for indentation"),
        (b"warrants:\n- id: w\n  match:\n\tsubject: a\n", ":4", "tab is used for indentation"),
        (b"warrants:\n- id: w\n  match: {subject: zo\xeb}\n", ":3", "not UTF-8"),
    ];
    for (file, line, cause) in files {
        fixture.save("warrants.yaml", file);
        let errors = fixture.validation_errors().await;
        assert_contains(&errors, &format!("warrants.yaml{line}: "));
        assert_contains(&errors, cause);
    }
}

#[tokio::test]
async fn an_id_may_be_used_once_across_all_files() {
    let file = warrants(&["{id: same, match: {subject: a}}"]);
    let fixture = Fixture::new().await.with("warrants: [a.yaml, b.yaml]");
    let errors = fixture.file("a.yaml", &file).file("b.yaml", &file).validation_errors().await;
    assert_contains(&errors, "b.yaml:2: duplicate id `same`: it is also at a.yaml:2");
}

#[tokio::test]
async fn revocation_lines_are_understood_or_refused() {
    let fixture = Fixture::new().await;
    let token = token(json!({"jti": "t1"}));
    let id = fixture.revocation_id(&token).await;
    for line in [
        "  t1\t",
        "\"t1\"",
        "t1 4102444800",
        "t1,2100-01-01T00:00:00Z",
        "t1\t2100-01-01 00:00:00+01:00 # why",
        "t1 4102444800\nt1 1500000000",
        &id.to_uppercase(),
    ] {
        fixture.save("revoked.txt", format!("# list\n{line}\n"));
        assert_eq!(fixture.explained_outcome(&token, &[]).await, REVOKED, "{line}");
    }
    for (line, cause) in [
        ("t1 t2", "not a time"),
        ("t1 2100-01-01T00:00:00", "time zone is missing"),
        ("t\u{200b}1", "U+200B"),
        ("[\"t1\"]", "JSON"),
        (&id[..40], "64 hexadecimal digits"),
        (&token, "whole token"),
    ] {
        fixture.save("revoked.txt", format!("# list\n{line}\n"));
        let errors = fixture.validation_errors().await;
        assert_contains(&errors, "revoked.txt:2: ");
        assert_contains(&errors, cause);
    }
}

#[tokio::test]
async fn a_mistake_in_the_config_is_an_error_at_its_line() {
    for (section, cause) in [
        ("warants: [w.yaml]", "did you mean `warrants`?"),
        ("tokens: {cokie: tok}", "did you mean `cookie`?"),
        ("revoked_status: 404", "401 or 403"),
        ("trusted_proxies: [office]", "10.0.0.0/8"),
        ("timeouts: {head: soon}", "duration"),
        ("workers: 0", "from 1"),
        ("ops: {listen: nowhere}", "address and a port"),
        ("proxy: {listen: ':0', upstream: 'localhost:3000'}", "http://host:port"),
        ("proxy: {listen: ':0', upstream: 'http://localhost/api'}", "own path"),
        ("routes: [{path: /a/**/b}]", "last segment"),
        ("routes: [{path: '/a/{id}'}]", "write `*`"),
        ("routes: [{path: /, scope: a}]", "did you mean `scopes`?"),
        ("routes: [{path: /, public: true, scopes: [a]}]", "public route"),
        ("routes: [{path: /, cidrs: []}]", "empty"),
        ("forward_claims: {Host: sub}", "another use"),
        ("issuers: []", "empty"),
        ("issuers: [{issuer: a, jwks_file: k}]", "`audiences` is missing"),
        ("issuers: [{issuer: a, audiences: b}]", "can't be discovered"),
        ("issuers: [{issuer: a, audiences: b, jwks_file: k, algorithms: [none]}]", "HS256"),
        ("issuers: [{issuer: a, audiences: b, jwks_file: k, keys: {primary: k}}]", "only one"),
        ("issuers: [{issuer: [a, a], audiences: b, jwks_file: k}]", "listed twice"),
    ] {
        let fixture = Fixture::new().await.with(section);
        let errors = fixture.validation_errors().await;
        assert_contains(&errors, &format!("bailiff.yaml:{}: ", fixture.config().lines().count()));
        assert_contains(&errors, cause);
    }
}
