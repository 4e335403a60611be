"""Tests Envoy, NGINX and Caddy with the configs in deploy/.

Each proxy either forwards requests to the gate, or asks the gate about each request.
"""

import re
import socket
import threading
import uuid
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import grpc
import pytest
from websockets.sync.client import connect
from websockets.sync.server import serve

from support import web
from support.deployment import CLIENT, Deployment, send
from support.keys import mint
from support.wait import DEADLINE, until

PROXIES = {
    "envoy-upstream": ["envoy/upstream.yaml"],
    "nginx-upstream": ["nginx/upstream.conf"],
    "envoy-grpc": ["envoy/grpc.yaml"],
    # This variant is Envoy's default, and Istio uses it.
    "envoy-grpc-map": ["envoy/grpc.yaml", ("raw_headers: true", "raw_headers: false")],
    "envoy-http": ["envoy/http.yaml"],
    "nginx": ["nginx/auth-request.conf"],
    "caddy": ["caddy/Caddyfile"],
}
CHECKS = [mode for mode in PROXIES if not mode.endswith("-upstream")]
MODES = ["proxy", *PROXIES]

BLOCKED = "127.0.0.66"
OTHER_ADDRESS = "127.0.0.3"
WARRANTS = [
    {"id": "stolen", "match": {"subject": "mallory"}},
    {"id": "blocked", "action": "deny", "match": {"ip": BLOCKED}},
    {"id": "frozen", "action": "deny", "match": {"method": "DELETE", "path": "/orders/frozen"}},
]

READER = mint(scope="orders:read")
WRITER = mint(scope="orders:read orders:write")
ADMIN = mint(roles=["clerk", "admin"])
BOUND = mint(scope="orders:read", bound_cidrs=f"{CLIENT}/32")
PREFLIGHT = ["Origin: https://shop.example", "Access-Control-Request-Method: GET"]

IDENTITY = ["subject", "tenant", "email", "scopes", "area", "roles"]
READER_IDENTITY = {"subject": "alice", "scopes": "orders:read"}


OTHER_FORWARDED = ["Client-Cert", "Port", "Prefix", "Scheme", "Server", "Ssl"]


def spoofed_headers(method, host, path, address="10.0.0.1"):
    """Forges the headers that each check protocol uses to describe a request."""
    return [
        f"X-Original-Method: {method}",
        f"X-Original-URI: {path}",
        f"X-Original-URL: http://{host}{path}",
        f"X-Rewrite-URL: {path}",
        f"X-Envoy-Original-Path: {path}",
        f"X-Forwarded-Method: {method}",
        f"X-Forwarded-Host: {host}",
        f"X-Forwarded-Uri: {path}",
        *(f"X-Forwarded-{name}: {host}" for name in OTHER_FORWARDED),
        f"X-Forwarded-For: {address}",
        f"X-Real-IP: {address}",
        f"X-Envoy-External-Address: {address}",
        f"Forwarded: for={address};host={host}",
    ]


def row(expected, line, token=None, headers=(), **options):
    return expected, (line, token, headers), options


OK = "200"
MISSING = "401 token_missing"
SCOPE = "403 scope_missing"
ADDRESS = "403 address_not_allowed"
DENIED = "403 request_denied"
NO_ROUTE = "403 no_route"
AMBIGUOUS = "400 path_ambiguous"

TABLE = {
    "public": row(OK, "GET /health"),
    "public with a bad token": row(OK, "GET /health", "junk"),
    "public with a query": row(OK, "GET /health?next=/admin/x"),
    "scope": row(OK, "GET /orders/7?page=2", READER),
    "body": row(OK, "POST /orders", WRITER, body=b"one teapot"),
    "cookie": row(OK, "GET /orders", None, [f"Cookie: a=b; tok={READER}"]),
    "lower-case scheme": row(OK, "GET /orders", None, [f"authorization: bearer {READER}"]),
    "encoded path": row(OK, "GET /orders/%2F/a//b%20c", READER),
    "header not in UTF-8": row(OK, "GET /orders", READER, ["Cookie: a=\xff\xfe", "X-A: \xe9"]),
    "preflight": row(OK, "OPTIONS /orders", None, PREFLIGHT),
    "host and claim": row(OK, "GET /admin/users", ADMIN, host="Admin.Example:8443"),
    "bound address": row(OK, "GET /orders", BOUND),
    "no token": row(MISSING, "GET /orders/index.html"),
    "no token, header not in UTF-8": row(MISSING, "GET /orders", None, ["Cookie: a=\xff"]),
    "no token, with a body": row(MISSING, "POST /orders", body=b"one teapot"),
    "malformed": row("401 token_malformed", "GET /orders", "junk"),
    "token not in UTF-8": row("401 token_malformed", "GET /orders", "\xff\xfe"),
    "two token cookies": row(
        "401 token_malformed",
        "GET /orders",
        None,
        [f"Cookie: tok={READER}; a=b", f"Cookie: tok={ADMIN}"],
    ),
    "unknown key": row("401 token_invalid", "GET /orders", mint(name="other")),
    "other audience": row("401 token_invalid", "GET /orders", mint(aud="billing")),
    "expired": row("401 token_expired", "GET /orders", mint(iat=1000, exp=2000)),
    "revoked": row("403 token_revoked", "GET /orders", mint(sub="mallory", scope="orders:read")),
    "scope missing": row(SCOPE, "POST /orders", READER),
    "claim missing": row("403 claim_mismatch", "GET /admin/x", READER, host="admin.example"),
    "other host": row(NO_ROUTE, "GET /admin/x", ADMIN),
    "other host in the target": row(
        NO_ROUTE, "GET http://shop.example/admin/x", ADMIN, host="admin.example"
    ),
    "no route": row(NO_ROUTE, "GET /nowhere", READER),
    "the check prefix": row(NO_ROUTE, "GET /check/health", READER),
    "outside the route's network": row(ADDRESS, "GET /reports", READER),
    "outside the token's network": row(ADDRESS, "GET /orders", BOUND, source=OTHER_ADDRESS),
    "address warrant": row(DENIED, "GET /orders", READER, source=BLOCKED),
    "request warrant": row(DENIED, "DELETE /orders/frozen", WRITER),
    "dot segment": row(AMBIGUOUS, "GET /orders/../admin/x", READER),
    "encoded dot segment": row(AMBIGUOUS, "GET /admin/%2e%2e/health"),
    "two readings": row(AMBIGUOUS, "GET /Health"),
    "forged path": row(
        MISSING, "GET /orders", None, spoofed_headers("GET", "shop.example", "/health")
    ),
    "forged method": row(
        SCOPE, "POST /orders", READER, spoofed_headers("GET", "shop.example", "/orders")
    ),
    "forged host": row(
        NO_ROUTE, "GET /admin/x", ADMIN, spoofed_headers("GET", "admin.example", "/admin/x")
    ),
    "forged network": row(
        ADDRESS, "GET /reports", READER, spoofed_headers("GET", "shop.example", "/reports")
    ),
    "forged bound address": row(
        ADDRESS, "GET /orders", BOUND, [f"X-Forwarded-For: {CLIENT}"], source=OTHER_ADDRESS
    ),
    "forged chain": row(
        DENIED,
        "GET /orders",
        READER,
        [f"X-Forwarded-For: {CLIENT}", "X-Forwarded-For: 127.0.0.1"],
        source=BLOCKED,
    ),
    "junk address": row(OK, "GET /orders", BOUND, ["X-Forwarded-For: unknown"]),
}


class App(web.Echo):
    """Records the requests that reach it, because a gRPC refusal has the status 200 too."""

    targets: ClassVar = set()

    def parse_request(self):
        parsed = super().parse_request()
        if parsed:
            self.targets.add(self.path)
        return parsed


@dataclass
class FrontProxy:
    mode: str
    port: int

    def send(self, *request, **options):
        return send(self.port, *request, **options)


def start_front(deployment, mode):
    port = deployment.ports[8080] if mode == "proxy" else deployment.start_proxy(*PROXIES[mode])
    return FrontProxy(mode, port)


def verdict(response):
    return OK if response.status == 200 else "{} {}".format(*response.refusal)


def identity(response):
    """Returns the identity headers as a CGI server reads them. An empty header counts as unset."""
    assert response.status == 200, response.body
    seen = [(re.sub(r"[\W_]", "-", k), v) for k, v in response.json()["headers"].items() if v]
    found = [(name[7:], value) for name, value in seen if name.startswith("x-auth-")]
    assert len(found) == len(dict(found)), found
    return dict(found)


@pytest.fixture(scope="module")
def app():
    with web.serving(App) as address:
        yield address


@pytest.fixture(scope="module")
def running(tmp_path_factory, app):
    with ExitStack() as stack:
        deployment = Deployment(tmp_path_factory, stack, app)
        deployment.start_gate()
        deployment.gate.set_warrants(*WARRANTS)
        yield deployment


@pytest.fixture(scope="module")
def fronts(running):
    return {mode: start_front(running, mode) for mode in MODES}


@pytest.fixture(params=MODES)
def front(request, fronts):
    return fronts[request.param]


@pytest.fixture
def fresh(tmp_path_factory, cleanup, app):
    return Deployment(tmp_path_factory, cleanup, app)


@pytest.mark.parametrize("name", TABLE)
def test_every_mode_decides_alike(front, name):
    expected, request, options = TABLE[name]
    if front.mode == "nginx":
        expected = expected.replace("400", "403")
    response = front.send(*request, **options)
    assert verdict(response) == expected
    if expected == OK:
        seen = response.json()
        assert f"{seen['method']} {seen['path']}" == request[0]
        assert seen["body"].encode() == options.get("body", b"")
    else:
        assert response.headers.get_all("content-type") == ["application/json"]


@pytest.mark.parametrize(
    ("token", "challenge"),
    [(None, 'Bearer realm="bailiff"'), (READER, 'scope="orders:write"')],
    ids=["401", "403"],
)
def test_a_refusal_has_a_challenge_and_leads_to_its_audit_line(running, front, token, challenge):
    response = front.send("POST /orders", token, source=OTHER_ADDRESS)
    [sent] = response.headers.get_all("www-authenticate")
    assert sent.endswith(challenge)
    assert response.headers["cache-control"] == "no-store"
    [line] = running.gate.wait_for_audit(request_id=response.headers["x-request-id"])
    assert (line["client"], line["method"], line["path"]) == (OTHER_ADDRESS, "POST", "/orders")


def test_the_application_gets_the_identity(front):
    token = mint(sub="Тест\r\n", tenant="acme", email="a@b.example", scope="orders:read", area="x")
    assert identity(front.send("GET /orders", token)) == {
        "subject": "%D0%A2%D0%B5%D1%81%D1%82%0D%0A",
        "tenant": "acme",
        "email": "a@b.example",
        "scopes": "orders:read",
        "area": "x",
    }


def test_a_cookie_on_a_second_line_is_found_unless_envoy_joins_the_lines(front):
    response = front.send("GET /orders", None, ["Cookie: a=b", f"Cookie: tok={READER}"])
    assert verdict(response) == (MISSING if front.mode == "envoy-grpc-map" else OK)


def test_a_claim_is_not_read_as_a_template(front):
    subject = "{http.request.host}{env.PATH}$host"
    token = mint(sub=subject, scope="orders:read")
    assert identity(front.send("GET /orders", token))["subject"] == subject


def test_a_16_kb_token_with_hundreds_of_roles_passes(front):
    roles = [f"department-of-examples-{number:04}" for number in range(420)]
    token = mint(scope="orders:read", roles=roles)
    assert len(token) > 16 * 1024
    assert identity(front.send("GET /orders", token))["roles"] == ",".join(roles)


ROUTES = pytest.mark.parametrize(
    ("line", "expected"), [("GET /orders", READER_IDENTITY), ("GET /health", {})]
)


@ROUTES
@pytest.mark.parametrize("in_connection", [False, True])
def test_identity_headers_are_the_gates_alone(front, line, expected, in_connection):
    names = [f"X-Auth-{name}" for name in IDENTITY]
    headers = []
    for name in names:
        headers += [f"{name}: forged", f"{name.upper()}: forged"]
    if in_connection:
        headers.append(f"Connection: {', '.join(names)}")
    assert identity(front.send(line, READER, headers)) == expected


@ROUTES
@pytest.mark.parametrize("name", ["X_Auth_Subject", "x-auth_roles", "X.Auth.Tenant"])
@pytest.mark.parametrize("in_connection", [False, True])
def test_a_disguised_identity_header_never_arrives(front, line, expected, name, in_connection):
    headers = [f"{name}: forged"]
    if in_connection:
        headers.append(f"Connection: {name}")
    response = front.send(line, READER, headers)
    # NGINX drops such a header before it asks. Caddy passes it on, and can't be told to remove it.
    if front.mode == "caddy":
        assert verdict(response) == "400 request_malformed"
    else:
        assert identity(response) == expected


def test_a_client_cannot_have_identity_headers_removed(front):
    headers = ["X-Envoy-Auth-Headers-To-Remove: x-auth-subject"]
    assert identity(front.send("GET /orders", READER, headers)) == READER_IDENTITY


def test_the_application_is_not_told_a_forged_origin(front):
    headers = spoofed_headers("FORGED", "forged.example", "/forged")
    seen = front.send("GET /orders", READER, headers).json()["headers"]
    assert seen["host"] == "shop.example"
    hops = [hop.strip() for hop in seen.pop("x-forwarded-for").split(",")]
    assert [hop for hop in hops if hop != "127.0.0.1"][-1] == CLIENT
    forged = {name for name, value in seen.items() if re.search(r"(?i)forged|10\.0\.0\.1", value)}
    # Envoy's own headers mean something only behind Envoy.
    if not front.mode.startswith("envoy"):
        forged -= {"x-envoy-original-path", "x-envoy-external-address"}
    assert forged == set()


def test_no_upgrade_but_websocket_is_offered_to_the_application(front):
    for offered in [["h2c"], ["h2c", "websocket"], ["websocket", "h2c"]]:
        headers = ["Connection: Upgrade", *(f"Upgrade: {name}" for name in offered)]
        response = front.send("GET /orders", READER, headers)
        if front.mode.startswith("envoy") and len(offered) > 1:
            # Envoy itself refuses a list of upgrades.
            assert (response.status, response.body) == (403, b""), offered
            continue
        assert response.status == 200, offered
        # NGINX reads only the first Upgrade header.
        read = offered[:1] if front.mode.startswith("nginx") else offered
        expected = "websocket" if "websocket" in read else None
        assert response.json()["headers"].get("upgrade") == expected, offered


def test_naming_the_proxys_headers_in_connection_does_not_hide_the_client(front):
    headers = ["Connection: X-Forwarded-For, X-Forwarded-Uri, X-Original-URI"]
    response = front.send("GET /orders", READER, headers, source=BLOCKED)
    if front.mode.startswith("envoy"):
        assert response.status == 400
    else:
        assert verdict(response) == DENIED


def test_a_refusal_to_a_grpc_caller_is_not_taken_for_approval(front):
    target = f"/orders/{uuid.uuid4()}"
    response = front.send(f"POST {target}", READER, ["Content-Type: application/grpc"])
    assert target not in App.targets
    if front.mode in ("nginx", "caddy"):
        assert verdict(response) == SCOPE
    else:
        assert (response.status, response.headers["grpc-status"]) == (200, "7")


def test_nginx_keeps_its_connection_to_the_gate(running, fronts):
    def connections():
        rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()]
        listener = f"0100007F:{running.ports[8083]:04X}"
        established = "01"
        return {row[1] for row in rows if row[2:4] == [listener, established]}

    assert verdict(fronts["nginx"].send("GET /orders", READER)) == OK
    before = connections()
    for token, expected in [(READER, OK), (None, MISSING)] * 3:
        assert verdict(fronts["nginx"].send("GET /orders", token)) == expected
    assert before
    assert connections() == before


def health(deployment, service=b""):
    address = f"127.0.0.1:{deployment.ports[8081]}"
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        check = channel.unary_unary("/grpc.health.v1.Health/Check")
        answer = check(bytes([0x0A, len(service)]) + service, timeout=DEADLINE)
    return {b"\x08\x01": "SERVING", b"\x08\x02": "NOT_SERVING"}[answer]


def test_grpc_health(running):
    assert health(running) == "SERVING"
    assert health(running, b"envoy.service.auth.v3.Authorization") == "SERVING"
    with pytest.raises(grpc.RpcError) as unknown:
        health(running, b"other")
    assert unknown.value.code() == grpc.StatusCode.NOT_FOUND


def test_before_the_keys_arrive_a_check_is_refused_and_is_no_5xx(fresh):
    fresh.start_gate(("jwks_file: jwks.json", f"jwks_url: http://127.0.0.1:{fresh.reserve()}/"))
    assert health(fresh) == "NOT_SERVING"
    for mode in CHECKS:
        front = start_front(fresh, mode)
        assert verdict(front.send("GET /orders", READER)) == "403 state_unavailable", mode
        assert verdict(front.send("GET /health")) == OK, mode


@pytest.mark.parametrize(
    ("mode", "status"), [("envoy-grpc", 503), ("envoy-http", 503), ("nginx", 500), ("caddy", 502)]
)
def test_nothing_passes_while_the_gate_is_down(fresh, mode, status):
    front = start_front(fresh, mode)
    target = f"/orders/{uuid.uuid4()}"
    assert front.send(f"GET {target}", READER).status == status
    front.send(f"POST {target}", WRITER, ["Content-Type: application/grpc"])
    assert target not in App.targets
    fresh.start_gate()
    until(lambda: front.send("GET /orders", READER).status == 200, "the proxy to find the gate")


def test_a_websocket_opens_in_every_mode(tmp_path_factory, cleanup):
    def greet(websocket):
        websocket.send(websocket.request.headers["x-auth-subject"])

    server = cleanup.enter_context(serve(greet, "127.0.0.1", 0))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    deployment = Deployment(tmp_path_factory, cleanup, f":{server.socket.getsockname()[1]}")
    deployment.start_gate()
    for mode in MODES:
        address = ("127.0.0.1", start_front(deployment, mode).port)
        with connect(
            "ws://shop.example/orders/live",
            sock=socket.create_connection(address, source_address=(CLIENT, 0)),
            additional_headers=web.bearer(READER),
            open_timeout=DEADLINE,
            close_timeout=0,
        ) as websocket:
            assert websocket.recv(DEADLINE) == "alice", mode
