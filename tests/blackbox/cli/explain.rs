//! Holds `bailiff explain` and `POST /v1/explain` against a live gate.
//!
//! Each case states its expected outcome, so a case also fails if `explain` and the gate are wrong
//! in the same way. The cases cover the checks of `src/gate/checks/mod.rs`, and pairs of failing
//! checks prove the order. Three failures have no case, because no argument of `explain` can cause
//! them: a bad `X-Forwarded-For`, a stale feed, and a token that outlives its pruned revocation.

use crate::support::*;

const MISSING: &str = "401 token_missing";
const TOKEN_MALFORMED: &str = "401 token_malformed";
const REQUEST_MALFORMED: &str = "400 request_malformed";
const AMBIGUOUS: &str = "400 path_ambiguous";
const TOO_LARGE: &str = "431 head_too_large";
const NO_ROUTE: &str = "403 no_route";
const WRONG_ADDRESS: &str = "403 address_not_allowed";
const SCOPE_MISSING: &str = "403 scope_missing";
const CLAIM_MISMATCH: &str = "403 claim_mismatch";
const AREA_REQUIRED: &str = "403 area_required";

/// A token's binding and a route's networks share an error code, so only the message tells which
/// of the two checks refused a request.
const OUTSIDE_BINDING: &str = "the token may not be used from this address";
const OUTSIDE_ROUTE: &str = "this route may not be used from this address";

/// An address inside `10.0.0.0/8`. A case comes from outside that network unless it says otherwise.
const INSIDE: &str = "10.0.0.1";

const ROUTES: &str = "routes:
    - {path: /open, public: true}
    - {path: /open-inside, public: true, cidrs: [10.0.0.0/8]}
    - {path: /inside, cidrs: [10.0.0.0/8]}
    - {path: /admin, scopes: [admin]}
    - {path: /either, any_scopes: [admin, audit]}
    - {path: /clerks, claims: {role: clerk}}
    - {path: /billing, area: billing}
    - {path: /strict, cidrs: [10.0.0.0/8], scopes: [admin], claims: {role: clerk}, area: billing}
    - {path: /shop, hosts: ['*.shop.example']}
    - {path: /read-only, methods: [GET]}
    - {path: /orders/**}";

/// One request, and the outcome that both `explain` and the gate must give.
struct Case {
    name: &'static str,
    /// An empty token stands for a request that has no token.
    token: String,
    method: &'static str,
    target: &'static str,
    host: String,
    client: &'static str,
    outcome: &'static str,
    message: Option<&'static str>,
}

/// `request` is a method and a target, as in `GET /orders`.
fn case(name: &'static str, token: &str, request: &'static str, outcome: &'static str) -> Case {
    let (method, target) = request.split_once(' ').unwrap();
    let host = "app.example".into();
    Case {
        name,
        token: token.into(),
        method,
        target,
        host,
        client: "192.0.2.1",
        outcome,
        message: None,
    }
}

impl Case {
    fn client(self, client: &'static str) -> Self {
        Self { client, ..self }
    }

    fn host(self, host: &str) -> Self {
        Self { host: host.into(), ..self }
    }

    fn message(self, message: &'static str) -> Self {
        Self { message: Some(message), ..self }
    }

    async fn ask_command(&self, gate: &Gate) -> Decision {
        let options = [
            ["--method", self.method],
            ["--path", self.target],
            ["--host", &self.host],
            ["--ip", self.client],
        ];
        Decision::from_report(&gate.explain(&self.token, options.as_flattened()).await)
    }

    async fn ask_api(&self, authority: &Authority) -> Decision {
        let body = json!({
            "token": self.token, "method": self.method, "path": self.target, "host": self.host,
            "ip": self.client,
        });
        let answer = authority.write("/v1/explain", body).await;
        let refusal = &answer["refusal"];
        assert_eq!(answer["allowed"], refusal.is_null(), "{}", self.name);
        if refusal.is_null() {
            return Decision::allowed();
        }
        let outcome = format!("{} {}", refusal["status"], text(&refusal["error"]));
        Decision { outcome, detail: text(&refusal["detail"]) }
    }

    async fn ask_gate(&self, gate: &Gate) -> Decision {
        let mut request = gate
            .request(self.method, self.target)
            .header("host", &self.host)
            .header("x-forwarded-for", self.client);
        if !self.token.is_empty() {
            request = request.token(&self.token);
        }
        let reply = request.await;
        let detail = reply.json()["message"].as_str().unwrap_or_default().into();
        Decision { outcome: reply.outcome(), detail }
    }
}

/// Runs the cases in order, and reports every case that fails. `authority` is the authority that
/// runs in the gate's process, if there is one.
async fn assert_cases(gate: &Gate, authority: Option<&Authority>, cases: &[Case]) {
    let mut failures = Vec::new();
    for case in cases {
        // The gate is asked last, because a request to the gate can get the token intercepted.
        let mut explained = vec![case.ask_command(gate).await];
        if let Some(authority) = authority {
            explained.push(case.ask_api(authority).await);
        }
        let live = case.ask_gate(gate).await;

        let gate_is_right = live.outcome == case.outcome
            && case.message.is_none_or(|message| live.detail == message);
        // The operator is told what the client is told, and sometimes more.
        let explain_is_right = explained.iter().all(|decision| {
            decision.outcome == case.outcome && decision.detail.starts_with(&live.detail)
        });
        if !(gate_is_right && explain_is_right) {
            let Case { name, outcome, .. } = case;
            failures.push(format!(
                "{name}: expected {outcome}\n gate: {live:?}\n explain: {explained:?}"
            ));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

async fn fixture() -> Fixture {
    Fixture::new()
        .await
        .with("trusted_proxies: [127.0.0.1]")
        .secret_issuer("claims: {area: area}")
        .with(ROUTES)
        .file("revoked.txt", "listed\n")
        .warrants(&[
            "{id: watch, action: log, match: {tenant: watched}}",
            "{id: block, action: deny, match: {subject: blocked}}",
            "{id: stolen, action: revoke, match: {session: stolen}}",
            "{id: no-deletes, action: deny, match: {method: DELETE}}",
            "{id: bad-network, action: deny, match: {ip: 198.51.100.0/24}}",
            "{id: bait, action: revoke, match: {path: /.env}}",
            "{id: errors, action: revoke, match: {status: 500}}",
        ])
}

/// Each of these cases passes every check, or fails exactly one.
#[rustfmt::skip]
fn single_checks() -> Vec<Case> {
    let good = token_for("alice");
    let forged = Key::secret([7; 32]).token(json!({}));
    let listed = token(json!({"jti": "listed"}));
    let bound = token(json!({"bound_cidrs": "10.0.0.0/8"}));
    let scanner = token_for("scanner");
    let entitled = token(json!({"scope": "admin", "role": "clerk", "area": "billing"}));
    vec![
        case("good token", &good, "GET /orders/new?page=2", OK),

        // The client's address and the request's head.
        case("client is a trusted proxy", &good, "GET /orders", OK).client("127.0.0.1"),
        case("IPv4-mapped client", &good, "GET /inside", OK).client("::ffff:10.0.0.1"),
        case("large head", &good, "GET /orders", TOO_LARGE).host(&"a".repeat(66_000)),
        case("CONNECT to a host", &good, "CONNECT app.example:443", AMBIGUOUS),
        case("CONNECT to a path", &good, "CONNECT /orders", AMBIGUOUS),
        case("dot segment", &good, "GET /orders/../admin", AMBIGUOUS),
        case("encoded dot segment", &good, "GET /orders/%2e%2e/admin", AMBIGUOUS),

        // The route.
        case("host with a user", &good, "GET /orders", REQUEST_MALFORMED).host("a@app.example"),
        case("list of hosts", &good, "GET /orders", REQUEST_MALFORMED).host("a.example,b.example"),
        case("path with two readings", &good, "GET /ADMIN", AMBIGUOUS),
        case("route's host", &good, "GET /shop", OK).host("EU.shop.example:8443"),
        case("other host", &good, "GET /shop", NO_ROUTE),
        case("route's method", &good, "GET /read-only", OK),
        case("other method", &good, "POST /read-only", NO_ROUTE),
        case("no route", &good, "GET /nowhere", NO_ROUTE),
        case("public, no token", "", "GET /open", OK),
        case("public, malformed token", "nonsense", "GET /open", OK),
        case("public, forged token", &forged, "GET /open", OK),
        case("public, listed token", &listed, "GET /open", OK),
        case("public, denied token", &token_for("blocked"), "GET /open", OK),
        case("public, bound token", &bound, "GET /open", OK),

        // The token's verification.
        case("no token", "", "GET /orders", MISSING),
        case("malformed", "nonsense", "GET /orders", TOKEN_MALFORMED),
        case("forged", &forged, "GET /orders", INVALID),
        case("other issuer", &token(json!({"iss": "other"})), "GET /orders", INVALID),
        case("other audience", &token(json!({"aud": "other"})), "GET /orders", INVALID),
        case("expired", &token(json!({"exp": now() - 600})), "GET /orders", EXPIRED),
        case("not valid yet", &token(json!({"nbf": now() + 3000})), "GET /orders", INVALID),

        // Revocations and warrants.
        case("listed", &listed, "GET /orders", REVOKED),
        case("log warrant", &token(json!({"tenant": "watched"})), "GET /orders", OK),
        case("deny warrant", &token_for("blocked"), "GET /orders", DENIED),
        case("revoke warrant", &token(json!({"sid": "stolen"})), "GET /orders", REVOKED),
        case("warrant on a method", &good, "DELETE /orders", DENIED),
        case("warrant on a network", &good, "GET /orders", DENIED).client("198.51.100.1"),
        case("before the interception", &scanner, "GET /orders", OK),
        case("warrant on a path", &scanner, "GET /.env", REVOKED),
        case("intercepted", &scanner, "GET /orders", REVOKED),

        // The token's binding and the route's networks.
        case("inside the binding", &bound, "GET /orders", OK).client(INSIDE),
        case("outside the binding", &bound, "GET /orders", WRONG_ADDRESS).message(OUTSIDE_BINDING),
        case("inside the route", &good, "GET /inside", OK).client(INSIDE),
        case("outside the route", &good, "GET /inside", WRONG_ADDRESS).message(OUTSIDE_ROUTE),
        case("inside a public route", "", "GET /open-inside", OK).client(INSIDE),
        case("outside a public route", "", "GET /open-inside", WRONG_ADDRESS),

        // What the route requires of the token.
        case("has the scope", &entitled, "GET /admin", OK),
        case("lacks the scope", &good, "GET /admin", SCOPE_MISSING),
        case("has one of the scopes", &entitled, "GET /either", OK),
        case("has none of the scopes", &good, "GET /either", SCOPE_MISSING),
        case("has the claim", &entitled, "GET /clerks", OK),
        case("lacks the claim", &good, "GET /clerks", CLAIM_MISMATCH),
        case("in the area", &entitled, "GET /billing", OK),
        case("not in the area", &good, "GET /billing", AREA_REQUIRED),
        case("meets every requirement", &entitled, "GET /strict", OK).client(INSIDE),
    ]
}

/// Each of these cases fails two checks. Its name starts with the check that must decide.
#[rustfmt::skip]
fn pairs_of_checks() -> Vec<Case> {
    let good = token_for("alice");
    let listed = token(json!({"jti": "listed"}));
    let blocked = token_for("blocked");
    let bound = token(json!({"bound_cidrs": "10.0.0.0/8"}));
    let expired = token(json!({"exp": now() - 600}));
    let forged_listed = Key::secret([7; 32]).token(json!({"jti": "listed"}));
    let expired_listed = token(json!({"exp": now() - 600, "jti": "listed"}));
    let expired_blocked = token(json!({"exp": now() - 600, "sub": "blocked"}));
    let listed_blocked = token(json!({"jti": "listed", "sub": "blocked"}));
    let stolen_blocked = token(json!({"sid": "stolen", "sub": "blocked"}));
    let blocked_watched = token(json!({"sub": "blocked", "tenant": "watched"}));
    let blocked_bound = token(json!({"sub": "blocked", "bound_cidrs": "10.0.0.0/8"}));
    let admin = token(json!({"scope": "admin"}));
    let admin_clerk = token(json!({"scope": "admin", "role": "clerk"}));
    vec![
        case("head size, CONNECT", &good, "CONNECT /orders", TOO_LARGE).host(&"a".repeat(66_000)),
        case("path, host", &good, "GET /orders/../admin", AMBIGUOUS).host("a@b"),
        case("CONNECT, public route", "", "CONNECT /open", AMBIGUOUS),
        case("path, no token", "", "GET /orders/../admin", AMBIGUOUS),
        case("path, revocation", &listed, "GET /orders/../admin", AMBIGUOUS),
        case("path, warrant", &blocked, "GET /orders/../admin", AMBIGUOUS),
        case("host, public route", "", "GET /open", REQUEST_MALFORMED).host("a@b"),
        case("host, expiry", &expired, "GET /orders", REQUEST_MALFORMED).host("a@b"),
        case("no route, no token", "", "GET /nowhere", NO_ROUTE),
        case("no route, expiry", &expired, "GET /nowhere", NO_ROUTE),
        case("no route, forgery", &forged_listed, "GET /.env", NO_ROUTE),
        case("no token, route's networks", "", "GET /inside", MISSING),
        case("forgery, revocation", &forged_listed, "GET /orders", INVALID),
        case("expiry, revocation", &expired_listed, "GET /orders", EXPIRED),
        case("expiry, warrant", &expired_blocked, "GET /orders", EXPIRED),
        case("revocation, warrant", &listed_blocked, "GET /orders", REVOKED),
        case("revocation, scope", &listed, "GET /admin", REVOKED),
        case("revocation, no route", &listed, "GET /nowhere", REVOKED),
        case("revoke warrant, deny warrant", &stolen_blocked, "GET /orders", REVOKED),
        case("deny warrant, log warrant", &blocked_watched, "GET /orders", DENIED),
        case("warrant, binding", &blocked_bound, "GET /orders", DENIED),
        case("warrant, route's networks", &blocked, "GET /inside", DENIED),
        case("warrant, no route", &blocked, "GET /nowhere", DENIED),
        case("binding, route's networks", &bound, "GET /inside", WRONG_ADDRESS)
            .message(OUTSIDE_BINDING),
        case("binding, no route", &bound, "GET /nowhere", WRONG_ADDRESS).message(OUTSIDE_BINDING),
        case("route's networks, scope", &good, "GET /strict", WRONG_ADDRESS).message(OUTSIDE_ROUTE),
        case("scope, claim", &good, "GET /strict", SCOPE_MISSING).client(INSIDE),
        case("claim, area", &admin, "GET /strict", CLAIM_MISMATCH).client(INSIDE),
        case("area is the last check", &admin_clerk, "GET /strict", AREA_REQUIRED).client(INSIDE),
    ]
}

/// Issues tokens, revokes some of them and issues warrants, all through the authority's API.
#[rustfmt::skip]
async fn authority_cases(authority: &Authority) -> Vec<Case> {
    let service = async |name: &str| {
        authority.create_token(json!({"policies": ["default"], "display_name": name})).await
    };
    let live = session(authority, "alice").await;
    let bound = authority.log_in(json!({"sub": "alice", "bound_cidrs": "10.0.0.0/8"})).await.access;
    let suspended = session(authority, "suspended").await.access;
    let thief = session(authority, "thief").await.access;
    let logged_out = session(authority, "bob").await.access;
    authority.api("POST", "/authn/logout").token(&logged_out).await.success();

    let worker = service("worker").await;
    let suspended_worker = service("suspended").await;
    let revoked_worker = service("old").await;
    authority.write("/v1/auth/token/revoke", json!({"token": revoked_worker})).await;
    let batch = authority.create_token(json!({"policies": ["default"], "type": "batch"})).await;
    let single_use = authority.create_token(json!({"policies": ["default"], "num_uses": 1})).await;
    let gate_token = authority.create_token(json!({"policies": ["gate"]})).await;
    let unknown = format!("s.{}", "a".repeat(32));

    let revoked_outside = token_for("carol");
    let revoked_jwt = session(authority, "carol").await.access;
    let revoked_batch = authority.create_token(json!({"policies": ["a"], "type": "batch"})).await;
    for token in [&revoked_outside, &revoked_jwt, &revoked_batch] {
        authority.write("/v1/revocations", json!({"token": token})).await;
    }
    let subjects = ["suspended", "token-suspended"];
    put_warrant(authority, "deny", json!({"action": "deny", "match": {"subject": subjects}})).await;
    put_warrant(authority, "revoke", json!({"match": {"subject": "thief"}})).await;

    vec![
        case("session JWT", &live.access, "GET /orders", OK),
        case("session JWT, no scope", &live.access, "GET /admin", SCOPE_MISSING),
        case("session JWT, bound", &bound, "GET /orders", WRONG_ADDRESS).message(OUTSIDE_BINDING),
        case("session JWT, logged out", &logged_out, "GET /orders", REVOKED),
        case("session JWT, revoked", &revoked_jwt, "GET /orders", REVOKED),
        case("session JWT, API deny warrant", &suspended, "GET /orders", DENIED),
        case("session JWT, API revoke warrant", &thief, "GET /orders", REVOKED),
        case("refresh token", &live.refresh, "GET /orders", INVALID),
        case("service token", &worker, "GET /orders", OK),
        case("service token, no scope", &worker, "GET /admin", SCOPE_MISSING),
        case("service token, file warrant", &worker, "DELETE /orders", DENIED),
        case("service token, API warrant", &suspended_worker, "GET /orders", DENIED),
        // Revoking a service token deletes it, and this gate has never seen the token.
        case("service token, revoked", &revoked_worker, "GET /orders", INVALID),
        case("service token, unknown", &unknown, "GET /orders", INVALID),
        case("explain spends no use", &single_use, "GET /orders", OK),
        case("a gate's own token", &gate_token, "GET /orders", INVALID),
        case("batch token", &batch, "GET /orders", OK),
        case("batch token, revoked", &revoked_batch, "GET /orders", REVOKED),
        case("outside JWT", &token_for("carol"), "GET /orders", OK),
        case("outside JWT, revoked", &revoked_outside, "GET /orders", REVOKED),
        case("outside JWT, API warrant", &token_for("suspended"), "GET /orders", DENIED),
        case("revocation before warrant", &logged_out, "DELETE /orders", REVOKED),
    ]
}

#[tokio::test]
async fn explain_agrees_with_the_gate_on_each_check() {
    let gate = fixture().await.start().await;
    assert_cases(&gate, None, &single_checks()).await;
}

#[tokio::test]
async fn explain_agrees_with_the_gate_on_the_order_of_the_checks() {
    let gate = fixture().await.start().await;
    assert_cases(&gate, None, &pairs_of_checks()).await;
}

#[tokio::test]
async fn the_command_and_the_api_agree_with_an_authoritys_gate_on_each_check_and_their_order() {
    let authority = Authority::init(fixture().await.authority("")).await;
    assert_cases(&authority, Some(&authority), &single_checks()).await;
    assert_cases(&authority, Some(&authority), &pairs_of_checks()).await;
}

#[tokio::test]
async fn the_command_and_the_api_agree_with_an_authoritys_gate_on_what_the_authority_issued() {
    let authority = Authority::init(fixture().await.authority("")).await;
    let cases = authority_cases(&authority).await;
    assert_cases(&authority, Some(&authority), &cases).await;
}

#[tokio::test]
async fn explain_agrees_with_a_gate_that_follows_an_authority() {
    let authority = Authority::start("").await;
    let cases = authority_cases(&authority).await;
    let follower = authority.start_follower(fixture().await).await;
    assert_cases(&follower, None, &cases).await;
}

#[tokio::test]
async fn explain_uses_the_configured_status_for_a_revoked_token() {
    let authority =
        Authority::init(fixture().await.with("revoked_status: 401").authority("")).await;
    let cases =
        [case("listed", &token(json!({"jti": "listed"})), "GET /orders", "401 token_revoked")];
    assert_cases(&authority, Some(&authority), &cases).await;
}

#[tokio::test]
async fn explain_allows_a_good_outside_token_when_the_authority_has_never_run() {
    let fixture = Fixture::new().await.authority("");
    assert_eq!(fixture.explained_outcome(&token_for("alice"), &[]).await, OK);
    assert_eq!(fixture.explained_outcome(&token(json!({"exp": 1})), &[]).await, EXPIRED);
    assert!(!fixture.path("state").exists());
}

#[tokio::test]
async fn explain_names_the_warrant_and_changes_nothing() {
    let fixture = Fixture::new().await.warrants(&["{id: stolen, match: {subject: alice}}"]);
    let explained = token_for("alice");
    let used = token_for("alice");
    let report = fixture.explain(&format!("Authorization: Bearer {explained}\r\n"), &[]).await;
    assert_contains(&report, "warrant `stolen` (revoke, warrants.yaml:2)");
    assert!(!fixture.path("state").exists());

    let gate = fixture.start().await;
    assert_eq!(gate.explained_outcome(&explained, &[]).await, REVOKED);
    assert_eq!(gate.outcome(&used).await, REVOKED);
    gate.set_warrants(&[]).await;
    assert_eq!(gate.outcome(&explained).await, OK);
    assert_contains(&gate.explain(&used, &[]).await, "by warrant `stolen`");
    assert_eq!(gate.kill().explained_outcome(&used, &[]).await, REVOKED);
}

/// `explain` and the gate both refuse this token, but with different codes. The gate remembers that
/// the token's lease ended. `explain` asks the authority, which has deleted the token.
#[tokio::test]
async fn explain_calls_a_revoked_service_token_unknown_where_a_gate_that_saw_it_says_revoked() {
    let authority = Authority::init(fixture().await.authority("")).await;
    let token = authority.create_token(json!({"policies": ["default"]})).await;
    let cases = [case("before the revocation", &token, "GET /orders", OK)];
    assert_cases(&authority, Some(&authority), &cases).await;

    authority.write("/v1/auth/token/revoke", json!({"token": token})).await;
    let [case] = cases;
    assert_eq!(case.ask_command(&authority).await.outcome, INVALID);
    assert_eq!(case.ask_api(&authority).await.outcome, INVALID);
    assert_eq!(case.ask_gate(&authority).await.outcome, REVOKED);
}

#[tokio::test]
async fn explain_lists_the_warrants_that_match_though_no_route_can_be_chosen() {
    let routes = "routes: [{path: /admin, scopes: [admin]}, {path: /**}]";
    let fixture = Fixture::new().await.with(routes);
    let fixture = fixture.warrants(&["{id: stolen, match: {subject: alice}}"]);
    let report = fixture.explain(&token_for("alice"), &["--path", "/ADMIN"]).await;
    assert_eq!(Decision::from_report(&report).outcome, AMBIGUOUS);
    assert_contains(&report, "warrant `stolen`");
}
