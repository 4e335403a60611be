"""Tests the routes behind the console: search, preview, explain, traffic and areas."""

import subprocess
from urllib.parse import urlencode

import pytest

from support import keys, sample_authority
from support.gate import BINARY
from support.wait import DEADLINE


@pytest.fixture
def authority(start_authority):
    return sample_authority.start(start_authority)


def search(authority, **query):
    answer = authority.call("GET", f"/v1/sys/leases/search?{urlencode(query)}")
    assert answer.status == 200, answer.body
    return answer.json()


def subjects(page):
    return sorted(lease["subject"] for lease in page["leases"])


def test_search_pages_through_every_match_once(authority):
    for number in range(7):
        sample_authority.log_in(authority, f"User_{number}")
    sample_authority.log_in(authority, "userX0", tenant="acme")
    pages = [search(authority, text="user_", limit=3)]
    while pages[-1]["next"]:
        pages.append(search(authority, text="user_", limit=3, after=pages[-1]["next"]))
    assert [page["total"] for page in pages] == [7, None, None]
    assert sorted(name for page in pages for name in subjects(page)) == [
        f"User_{number}" for number in range(7)
    ]
    [found] = search(authority, text="tokens/acme")["leases"]
    assert (found["subject"], found["tenant"], found["area"]) == ("userX0", "acme", "lobby")
    assert search(authority, text=found["id"])["leases"] == [found]
    assert search(authority, text="%")["total"] == 0
    assert search(authority, text="user", kind="token")["total"] == 0


def test_search_walks_token_trees_and_shows_no_token(authority):
    maker = sample_authority.policy(
        authority, "maker", 'path "auth/token/create" {capabilities=["update"]}'
    )
    parent = sample_authority.token(authority, policies=[maker], display_name="ci")
    child = sample_authority.token(authority, parent, display_name="job")
    [root] = search(authority, roots="true")["leases"]
    [middle] = search(authority, parent=root["id"])["leases"]
    [leaf] = search(authority, parent=middle["id"])["leases"]
    shown = [(lease["subject"], lease["children"]) for lease in (root, middle, leaf)]
    assert shown == [("root", 1), ("token-ci", 1), ("token-job", 0)]
    assert search(authority, text="jo")["leases"] == [leaf]
    assert search(authority, text=leaf["accessor"])["leases"] == [leaf]
    everything = str(search(authority))
    assert not any(secret in everything for secret in (authority.root_token, parent, child))


def test_search_needs_sudo_and_a_token_that_is_not_from_a_login(start_authority):
    authority = start_authority({"login": {"token_lifetime": "1h"}})

    def status(token):
        return authority.call("GET", "/v1/sys/leases/search", token=token).status

    sample_authority.policy(authority, "plain", 'path "sys/leases/search" {capabilities=["read"]}')
    sample_authority.policy(
        authority, "strong", 'path "sys/leases/search" {capabilities=["read","sudo"]}'
    )
    authority.call("POST", "/v1/sys/auth/userpass", {"type": "userpass"})
    authority.call("POST", "/v1/auth/userpass/users/eve", {"password": "p", "policies": "strong"})
    login = authority.call("POST", "/v1/auth/userpass/login/eve", {"password": "p"}).json()
    assert status(sample_authority.token(authority, policies=["strong"])) == 200
    assert status(sample_authority.token(authority, policies=["plain"])) == 403
    assert status(login["auth"]["client_token"]) == 403


def test_bad_input_and_missing_permissions_are_refused(authority):
    nobody = sample_authority.token(authority, policies=["default"])
    for method, path, body in [
        ("GET", "/v1/sys/leases/search?limit=501", None),
        ("GET", "/v1/sys/leases/search?kind=other", None),
        ("GET", "/v1/sys/leases/search?roots=true&text=a", None),
        ("GET", "/v1/traffic?window=25h", None),
        ("GET", "/v1/warrant-hits?window=1s", None),
        ("POST", "/v1/warrant-preview", {"match": {}}),
        ("POST", "/v1/explain", {"ip": "here"}),
        ("POST", "/v1/explain", {"paht": "/"}),
    ]:
        assert authority.call(method, path, body).status == 400, path
        assert authority.call(method, path, body, token=nobody).status == 403, path
    assert authority.call("GET", "/v1/areas", token=nobody).status == 403


def test_a_preview_counts_what_the_gate_then_refuses(authority):
    tokens = [
        sample_authority.log_in(authority, "alice", scope="read"),
        sample_authority.log_in(
            authority, "alice", tenant="acme", claims={"email": "a@Corp.example"}
        ),
        sample_authority.log_in(authority, "bob", claims={"role": "clerk"}),
    ]
    for match, caught in [
        ({"subject": "alice"}, 2),
        ({"subject": ["alice", "bob"]}, 3),
        ({"subject": "Alice"}, 0),
        ({"tenant": "main", "not": {"subject": "alice"}}, 1),
        ({"any": [{"email_domain": "corp.example"}, {"claims": {"role": "clerk"}}]}, 2),
        ({"scope": "read"}, 1),
        ({"issued_before": "2020-01-01T00:00:00Z"}, 0),
        ({"everything": True}, 3),
    ]:
        warrant = {"action": "deny", "match": match}
        preview = authority.call("POST", "/v1/warrant-preview", warrant).json()
        assert preview["sessions"] == {"caught": caught, "possible": 0}, match
        assert authority.call("PUT", "/v1/warrants/w", warrant).status == 200
        outcomes = sorted(authority.get(token, "/orders").refusal for token in tokens)
        allowed = len(tokens) - caught
        assert outcomes == [(200, None)] * allowed + [(403, "request_denied")] * caught, match

    def preview(match, under=""):
        return authority.call("POST", f"/v1/{under}warrant-preview", {"match": match}).json()

    assert preview({"subject": "alice", "path": "/a"})["sessions"] == {"caught": 0, "possible": 2}
    assert preview({"subject": "alice"})["tenants"] == ["acme", "main"]
    assert preview({"everything": True}, "tenants/acme/")["sessions"]["caught"] == 1
    sample_authority.token(authority, display_name="ci", policies=["default"])
    assert preview({"subject": "token-ci"})["tokens"] == {"caught": 1, "possible": 0}


def test_explain_agrees_with_the_gate(authority):
    tokens = [
        sample_authority.log_in(authority, "alice"),
        sample_authority.log_in(authority, "mallory"),
        sample_authority.log_in(authority, "far", bound_cidrs=["192.0.2.0/24"]),
        sample_authority.token(authority, policies=["admin"]),
        sample_authority.token(authority, policies=["admin"], type="batch"),
        sample_authority.token(authority, policies=["gate"]),
        keys.mint(),
        keys.mint(exp=1),
        "nonsense",
        "",
    ]
    authority.call("PUT", "/v1/warrants/w", {"action": "deny", "match": {"subject": "mallory"}})
    for token in tokens:
        for path in ("/orders/1", "/admin/x", "/billing", "/health", "/nowhere", "/a/../b"):
            explanation = authority.call(
                "POST", "/v1/explain", {"token": token, "path": path}
            ).json()
            refusal = explanation["refusal"] or {"status": 200, "error": None}
            assert authority.get(token, path).refusal == (refusal["status"], refusal["error"])


def test_explain_spends_no_use_and_intercepts_nothing(authority, tmp_path, cleanup, echo):
    def at_the_command_line(folder, token):
        line = [BINARY, "explain", "--config", "bailiff.yaml", "--token", "-", "--path", "/orders"]
        done = subprocess.run(
            line, cwd=folder, input=token, capture_output=True, text=True, timeout=DEADLINE
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()[-1]

    follower = sample_authority.follower(authority, tmp_path, f"http://{echo}", "edge")
    cleanup.callback(follower.stop)
    follower.until_ready()
    once = sample_authority.token(authority, policies=["default"], num_uses=1, display_name="once")
    batch = sample_authority.token(authority, policies=["default"], type="batch")
    for folder in (authority.folder, follower.folder):
        assert at_the_command_line(folder, once) == "decision: allowed"
        assert at_the_command_line(folder, batch) == "decision: allowed"
    authority.call("PUT", "/v1/warrants/w", {"match": {"subject": "token-once"}})
    explanation = authority.call(
        "POST", "/v1/explain", {"token": f"Bearer {once}", "path": "/orders"}
    )
    assert [check["name"] for check in explanation.json()["checks"] if not check["passed"]] == [
        "warrants"
    ]
    authority.call("DELETE", "/v1/warrants/w")
    assert authority.get(once, "/orders").status == 200
    assert "401 token_invalid" in at_the_command_line(authority.folder, once)


def test_traffic_and_hits_add_up(authority):
    log_only = {"action": "log", "match": {"subject": "alice"}}
    authority.call("PUT", "/v1/warrants/all", log_only)
    authority.call("PUT", "/v1/tenants/main/warrants/own", log_only)
    alice = sample_authority.log_in(authority, "alice")
    for token, path in [(alice, "/orders"), (alice, "/admin"), ("", "/health"), ("", "/orders")]:
        authority.get(token, path)

    def counted():
        traffic = authority.call("GET", "/v1/traffic?window=24h").json()
        if sum(traffic["allowed"] + traffic["refused"]) == 4:
            return traffic
        return None

    def hits(path):
        return {
            name: sum(each) for name, each in authority.call("GET", path).json()["hits"].items()
        }

    traffic = authority.until(counted, "the gate's report")
    assert (traffic["step"], len(traffic["allowed"]), sum(traffic["allowed"])) == (1440, 60, 2)
    assert traffic["reasons"] == {"scope_missing": 1, "token_missing": 1}
    assert hits("/v1/warrant-hits") == {"all": 2, "tenants/main/own": 2}
    assert hits("/v1/tenants/main/warrant-hits") == {"tenants/main/own": 2}
    assert hits("/v1/tenants/mai/warrant-hits") == {}


def test_a_file_warrant_is_listed_with_its_match(authority):
    match = {
        "ip": ["10.0.0.0/8"],
        "not": {"any": [{"path": ["/a/**"]}, {"without_claim": "amr"}]},
        "claims": {"/realm/roles": ["admin"]},
        "outside_hours": {"days": ["sat"], "from": "09:00", "to": "17:30", "timezone": "UTC"},
    }
    counted = {"status": ["4xx", "503"], "threshold": {"count": 5, "within": "90s"}}
    parts = [*({key: value} for key, value in match.items()), counted]
    authority.set_warrants({"id": "w", "match": {"all": parts}})
    [listed] = authority.call("GET", "/v1/warrants").json()["warrants"]
    assert listed["match"] == {"all": parts}


def test_search_and_preview_work_on_postgresql(fleet):
    [replica] = fleet.start(1)
    for name in ("Alice", "alicia", "bob"):
        sample_authority.log_in(replica, name)
    sample_authority.token(replica, policies=["default"], display_name="job")
    assert search(replica, text="ALI", kind="session", limit=1)["total"] == 2
    [root] = search(replica, roots="true")["leases"]
    assert subjects(search(replica, parent=root["id"])) == ["token-job"]
    assert subjects(search(replica, text="job")) == ["token-job"]
    preview = replica.ok("POST", "/v1/warrant-preview", {"match": {"subject": "bob"}})
    assert preview["sessions"] == {"caught": 1, "possible": 0}
    assert replica.ok("GET", "/v1/warrant-hits")["hits"] == {}
