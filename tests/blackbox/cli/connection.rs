//! Tests what the commands that call the authority share: the address, the token, errors and
//! escaping.

use crate::support::*;

#[tokio::test]
async fn the_token_comes_from_a_flag_then_the_environment_then_a_named_file() {
    let authority = Authority::start("").await;
    for name in ["flag", "file"] {
        let token = authority.create_token(json!({"meta": {"from": name}})).await;
        authority.save(name, format!("{token}\r\n"));
    }
    let from = async |line: &str, token: &str| {
        let mut command = authority.cli(line);
        command.env("BAILIFF_TOKEN", token).env("BAILIFF_TOKEN_FILE", "file");
        run(&mut command, "").await.json()["meta"]["from"].take()
    };
    assert_eq!(from("token lookup --json --token-file flag", &authority.root).await, "flag");
    assert_eq!(from("token lookup --json", &authority.root).await, Value::Null);
    assert_eq!(from("token --json lookup", "").await, "file");
    authority.cli_as("", "gates").await.assert_failed("set BAILIFF_TOKEN");
    authority.assert_cli_fails("gates --token-file gone", "cannot read gone").await;
}

#[tokio::test]
async fn errors_say_what_went_wrong_and_never_show_the_token() {
    let authority = Authority::start("").await;
    let weak = authority.create_token(json!({"policies": ["default"]})).await;
    let refused = authority.cli_as(&weak, "key rotate").await;
    refused.assert_failed("permission denied (403 Forbidden)");
    assert_not_contains(&refused.stderr, &weak);

    let relay = Relay::to(authority.api).await;
    relay.set_open(false);
    authority.assert_cli_fails(&format!("key rotate --addr {}", relay.url), "may or may not").await;
    let not_it = format!("warrant list --addr http://{}", authority.ops);
    authority.assert_cli_fails(&not_it, "not as an authority does").await;
    authority.assert_cli_fails(&format!("gates --addr {}", authority.api), "must be a URL").await;
    authority.assert_cli_fails("lease revoke --prefix auth/token/..", "can't be `.` or `..`").await;
}

#[tokio::test]
async fn https_needs_a_trusted_certificate() {
    let certificate = Certificate::for_loopback();
    let fixture = Fixture::new()
        .await
        .file("cert.pem", &certificate.pem)
        .file("key.pem", &certificate.key_pem);
    let authority =
        Authority::init(fixture.authority("tls: {cert_file: cert.pem, key_file: key.pem}")).await;
    let list = async |cacert: &str| {
        let mut command = authority.cli("policy list");
        command.env("BAILIFF_ADDR", format!("https://{}", authority.api));
        run(command.env("BAILIFF_CACERT", cacert), "").await
    };
    assert_contains(&list("cert.pem").await.success(), "default\n");
    list("").await.assert_failed("set BAILIFF_CACERT");
}

#[tokio::test]
async fn control_characters_are_escaped_in_tables_and_in_json() {
    let authority = Authority::start("").await;
    let odd = "a\u{1b}[2J\nb\u{7f}\u{9b}\u{202e}c";
    authority.write("/v1/warrants/w", json!({"reason": odd, "match": {"subject": "x"}})).await;
    let token = authority.create_token(json!({"meta": {"note": odd}})).await;
    let lookup = format!("token lookup {token}");
    for line in ["warrant list", "events", &lookup] {
        for format in ["", "--json"] {
            let printed = authority.cli_stdout(&format!("{line} {format}")).await;
            assert!(printed.chars().all(|c| matches!(c, ' '..='~' | '\n')), "{printed:?}");
            assert_not_contains(&printed, "\nb");
            assert_contains(&printed, "[2J");
        }
    }
    let listed = authority.cli_stdout("warrant list").await;
    assert_eq!(row(&listed, "w").pop(), Some(r"a\u{1b}[2J\nb\u{7f}\u{9b}\u{202e}c"));
    assert_eq!(authority.cli_json("warrant list").await["warrants"][0]["reason"], odd);
}

#[tokio::test]
async fn bailiff_log_shows_each_request_and_no_token() {
    let authority = Authority::start("").await;
    let mut command = authority.cli("token lookup");
    let output = run(command.env("BAILIFF_LOG", "trace"), "").await;
    let lines = json_lines(&output.stderr);
    let requests: Vec<_> = lines.iter().map(|line| (&line["message"], &line["status"])).collect();
    assert_eq!(requests, [(&json!("the authority answered"), &json!(200))]);
    assert!(!output.stderr.contains(&authority.root));

    let refused = run(command.env("BAILIFF_LOG", "loud"), "").await;
    refused.assert_failed("BAILIFF_LOG is not a level; write error, warn, info, debug or trace");
}
