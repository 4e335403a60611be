"""Tests that the authority's opaque tokens never reach the application, behind any proxy."""

import json
import subprocess
from contextlib import ExitStack

import pytest

from support import web
from support.deployment import WITH_AUTHORITY, Deployment
from support.gate import BINARY
from support.keys import mint
from support.wait import DEADLINE
from test_deploy import MODES, start_front

JWT = mint(scope="orders:read")


@pytest.fixture(scope="module")
def running(tmp_path_factory, echo):
    with ExitStack() as stack:
        deployment = Deployment(tmp_path_factory, stack, echo)
        deployment.start_gate(WITH_AUTHORITY)
        yield deployment


@pytest.fixture(scope="module", params=MODES)
def front(request, running):
    return start_front(running, request.param)


@pytest.fixture(scope="module")
def tokens(running):
    command = [BINARY, "operator", "init", "--json"]
    init_result = subprocess.check_output(command, cwd=running.gate.folder, timeout=DEADLINE)

    def create(kind):
        return web.request(
            running.gate.address("authority"),
            "/v1/auth/token/create",
            method="POST",
            headers=web.bearer(json.loads(init_result)["root_token"]),
            body=json.dumps({"type": kind, "policies": ["orders:read"]}),
        ).json()["auth"]["client_token"]

    return {kind: create(kind) for kind in ["service", "batch"]}


@pytest.fixture(params=["service", "batch"])
def opaque(request, tokens):
    return tokens[request.param]


def credentials(response):
    """Returns the credential headers that reached the application."""
    assert response.status == 200, response.body
    seen = response.json()["headers"]
    names = ["authorization", "x-vault-token", "x-auth-withhold"]
    return {name: seen[name] for name in names if name in seen}


@pytest.mark.parametrize("line", ["GET /orders", "GET /health"])
def test_only_the_headers_that_hold_an_opaque_token_are_removed(front, opaque, line):
    def arriving(bearer, vault):
        return credentials(front.send(line, bearer, [f"X-Vault-Token: {vault}"]))

    assert credentials(front.send(line, opaque)) == {}
    assert arriving(opaque, opaque) == {}
    assert arriving(opaque, "other") == {"x-vault-token": "other"}
    assert arriving(JWT, opaque) == {"authorization": f"Bearer {JWT}"}
    assert arriving(JWT, "other") == {"authorization": f"Bearer {JWT}", "x-vault-token": "other"}


def test_the_application_gets_the_identity_instead(front, opaque):
    assert "orders:read" in front.send("GET /orders", opaque).identity["scopes"].split()


@pytest.mark.parametrize("name", ["Authorization", "X-Vault-Token"])
@pytest.mark.parametrize("order", [1, -1], ids=["first", "last"])
def test_an_opaque_token_on_a_repeated_header_is_found(front, opaque, name, order):
    scheme = "Bearer " if name == "Authorization" else ""
    lines = [f"{name}: {scheme}{value}" for value in [opaque, "other"][::order]]
    response = front.send("GET /health", None, lines)
    if front.mode.startswith("nginx") and name == "Authorization":
        assert response.status == 400
    else:
        assert credentials(response) == {}


def test_a_client_has_no_say_in_what_is_withheld(front, opaque):
    assert "authorization" not in credentials(
        front.send("GET /orders", opaque, ["X-Auth-Withhold: nothing"])
    )
    assert "authorization" in credentials(
        front.send("GET /orders", JWT, ["X-Auth-Withhold: authorization"])
    )


def test_opaque_tokens_are_withheld_before_a_gate_has_reached_its_authority(
    tmp_path_factory, cleanup, echo, opaque
):
    deployment = Deployment(tmp_path_factory, cleanup, echo)
    token = tmp_path_factory.mktemp("t")
    (token / "token").write_text("s.unused")
    follow = {"urls": [f"http://127.0.0.1:{deployment.reserve()}"], "token_file": f"{token}/token"}
    deployment.start_gate(("\nroutes:", f"\nfollow: {json.dumps(follow)}\nroutes:"))
    for mode in ["proxy", "nginx"]:
        assert credentials(start_front(deployment, mode).send("GET /health", opaque)) == {}
