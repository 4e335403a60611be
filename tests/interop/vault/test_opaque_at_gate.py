"""Tests service and batch tokens at a gate in the same process as the authority."""

import random
import string
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from hvac.exceptions import InvalidRequest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect
from websockets.sync.server import serve

from support import web
from support.vault import (
    CREATE_TOKENS,
    client_with_token,
    create_token,
    lookup_self,
    raises_forbidden,
    write_token_role,
)
from support.wait import DEADLINE, until

INVALID = (401, "token_invalid")
REVOKED = (403, "token_revoked")
each_token_type = pytest.mark.parametrize("kind", ["service", "batch"])


@each_token_type
def test_a_token_is_an_identity_and_never_reaches_the_upstream(start_authority, kind):
    routes = [
        {"path": "/health", "public": True},
        {"path": "/admin", "scopes": ["admin"]},
        {"path": "/**", "scopes": ["app"]},
    ]
    authority = start_authority(routes=routes, tokens={"cookie": "tok"})
    token = client_with_token(
        authority, type=kind, display_name="ci", meta={"tenant": "acme"}
    ).token
    for _first_sight_then_memory in range(2):
        reply = authority.get(token)
        assert reply.identity == {"subject": "token-ci", "tenant": "acme", "scopes": "app default"}
        assert token not in reply.body.decode()
    assert authority.get(token, "/admin").refusal == (403, "scope_missing")
    public = authority.get(token, "/health")
    assert (public.status, token in public.body.decode()) == (200, False)
    in_cookie = web.request(authority.address(), "/", headers={"cookie": f"tok={token}"})
    assert in_cookie.refusal == (401, "token_malformed")


def test_a_child_cannot_pass_as_somebody_else(authority):
    parent = client_with_token(authority, CREATE_TOKENS)
    child = client_with_token(authority, parent=parent, policies=None, meta={"tenant": "acme"})
    assert "tenant" not in authority.get(child.token).identity
    assert authority.get(client_with_token(authority, policies=["gate"]).token).refusal == INVALID

    # The upstream gets the scopes separated by spaces, so a space in a policy would add a scope.
    write_token_role(authority, "team", allowed_policies_glob="team-*")
    with pytest.raises(InvalidRequest, match="white space"):
        client_with_token(authority, parent=parent, role_name="team", policies=["team-a admin"])


@each_token_type
def test_a_revocation_holds_before_it_is_acknowledged(authority, kind):
    def revoke_and_try(parent, token):
        assert authority.call("POST", "/v1/auth/token/revoke", {"token": parent}).status == 204
        return authority.get(token).refusal

    with ThreadPoolExecutor(3) as pool:
        for _ in range(15):
            parent = client_with_token(authority, policies=None)
            token = client_with_token(authority, parent=parent, type=kind).token
            assert authority.get(token).status == 200
            # Two of the three calls find nothing left to revoke. Their 204 makes the same promise.
            assert list(pool.map(revoke_and_try, [parent.token] * 3, [token] * 3)) == [REVOKED] * 3


def test_the_gate_follows_a_renewal_of_a_token_that_it_remembers(authority):
    client = client_with_token(authority, ttl="1h")
    assert authority.get(client.token).status == 200
    client.auth.token.renew_self(1)
    assert web.first_refusal(lambda: authority.get(client.token)) == (401, "token_expired")


@each_token_type
def test_an_open_stream_is_cut_with_its_tokens_tree(start_authority, cleanup, kind):
    def echo(connection):
        with suppress(ConnectionClosed):
            for message in connection:
                connection.send(message)

    def dial(client):
        url = f"ws://{authority.address()}/"
        headers = web.bearer(client.token)
        return connect(url, additional_headers=headers, proxy=None, open_timeout=DEADLINE)

    server = serve(echo, "127.0.0.1", 0)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    cleanup.callback(server.shutdown)
    authority = start_authority(upstream=f"http://127.0.0.1:{server.socket.getsockname()[1]}")
    parent = client_with_token(authority, policies=None)
    with (
        dial(client_with_token(authority, parent=parent, type=kind)) as cut,
        dial(client_with_token(authority)) as kept,
    ):
        parent.auth.token.revoke_self()
        with pytest.raises(ConnectionClosed) as closed:
            cut.recv(DEADLINE)
        assert (closed.value.rcvd.code, closed.value.rcvd.reason) == (1008, "token_revoked")
        kept.send("still here")
        assert kept.recv(DEADLINE) == "still here"


def test_a_bound_token_works_only_from_its_networks(start_authority):
    authority = start_authority(trusted_proxies=["127.0.0.1"])
    # These addresses are only named in a header, as a proxy in front would name them.
    inside = {"x-forwarded-for": "192.0.2.7"}

    def from_inside(auth):
        client = authority.client(auth["client_token"])
        client.session.headers.update(inside)
        return client

    write_token_role(authority, "office", token_bound_cidrs="192.0.2.0/24")
    write_token_role(authority, "anywhere")
    bound = from_inside(create_token(authority.root, role_name="office", ttl="1h"))
    batch = create_token(authority.root, role_name="office", policies=["app"], type="batch")
    for client in [bound, from_inside(batch), from_inside(create_token(bound, policies=["app"]))]:
        assert lookup_self(client)["bound_cidrs"] == ["192.0.2.0/24"]
        headers = web.bearer(client.token) | inside
        assert web.request(authority.address(), "/", headers=headers).status == 200
        assert authority.get(client.token).refusal == (403, "address_not_allowed")
        with raises_forbidden():
            lookup_self(authority.client(client.token))

    for free in [
        bound.auth.token.create_orphan(policies=["app"])["auth"],
        create_token(bound, role_name="anywhere", policies=["app"]),
        create_token(authority.root, role_name="office"),
    ]:
        assert authority.client(free["client_token"]).is_authenticated()
        assert authority.get(free["client_token"]).status == 200


def test_uses_are_counted_across_the_gate_and_the_authority(authority):
    client = client_with_token(authority, num_uses=6)
    assert lookup_self(client)["num_uses"] == 5
    with ThreadPoolExecutor(12) as pool:
        statuses = [reply.status for reply in pool.map(authority.get, [client.token] * 12)]
    assert sorted(statuses) == [200] * 5 + [401] * 7
    assert not client.is_authenticated()


def test_a_warrant_that_catches_a_token_ends_its_tree(authority):
    parent = client_with_token(authority, CREATE_TOKENS, display_name="stolen")
    child = client_with_token(authority, parent=parent, policies=None)
    authority.root.write_data("warrants/w", data={"match": {"subject": "token-stolen"}})
    assert authority.get(parent.token).refusal == REVOKED
    until(lambda: not child.is_authenticated(), "the gate's report")


def test_a_flood_of_unknown_tokens_leaves_real_ones_served(authority):
    known = client_with_token(authority).token
    rng = random.Random(1)
    fresh = [client_with_token(authority).token for _ in range(10)]
    made_up = [
        *("s." + "".join(rng.choices(string.ascii_letters, k=32)) for _ in range(300)),
        *("b." + rng.randbytes(150).hex() for _ in range(300)),
    ]
    tokens = [*made_up, *fresh, *[known] * 30]
    rng.shuffle(tokens)
    address = authority.address()

    def verdict(token):
        return web.request(address, "/", headers=web.bearer(token)).status

    with ThreadPoolExecutor(32) as pool:
        verdicts = list(pool.map(verdict, tokens))
    assert verdicts == [401 if token in made_up else 200 for token in tokens]
