"""Tests `auth/token/`: a token's fields, its children, accessor, use count and cubbyhole."""

import re
import time

import pytest

from support.vault import (
    CREATE_TOKENS,
    HOUR,
    SUDO_CREATE_TOKENS,
    SYSTEM_TTL,
    are_authenticated,
    client_with_token,
    create_token,
    lookup_self,
    raises_bad_request,
    raises_forbidden,
    raises_not_found,
    unix_time,
    write_policy,
    write_token_role,
)
from support.wait import until

UNKNOWN = "s." + "a" * 32


def test_the_shapes_of_a_creation_and_a_lookup(authority):
    root = authority.root
    start = int(time.time())
    reply = root.auth.token.create(policies=[" App ", "app", "b"], meta={"team": "x"}, ttl="1h")
    auth = reply.pop("auth")
    token = auth.pop("client_token")
    accessor = auth.pop("accessor")
    assert re.fullmatch(r"s\.[a-zA-Z0-9]{24,}", token)
    assert reply.pop("request_id")
    assert reply == {
        "lease_id": "",
        "renewable": False,
        "lease_duration": 0,
        "data": None,
        "wrap_info": None,
        "warnings": ['Policy "app" does not exist', 'Policy "b" does not exist'],
    }
    common = {
        "entity_id": "",
        "policies": ["app", "b", "default"],
        "num_uses": 0,
        "renewable": True,
        "orphan": False,
    }
    assert auth == common | {
        "token_type": "service",
        "token_policies": ["app", "b", "default"],
        "metadata": {"team": "x"},
        "lease_duration": HOUR,
        "mfa_requirement": None,
    }

    for data, shown in [
        (root.auth.token.lookup(token)["data"], token),
        (lookup_self(authority.client(token)), token),
        (root.auth.token.lookup_accessor(accessor)["data"], ""),
    ]:
        issued = unix_time(data.pop("issue_time"))
        assert start <= data.pop("creation_time") == int(issued) <= time.time()
        assert unix_time(data.pop("expire_time")) == pytest.approx(issued + HOUR, abs=0.01)
        assert HOUR - 60 < data.pop("ttl") <= HOUR
        assert data == common | {
            "id": shown,
            "accessor": accessor,
            "path": "auth/token/create",
            "display_name": "token-token",
            "type": "service",
            "meta": {"team": "x"},
            "creation_ttl": HOUR,
            "explicit_max_ttl": 0,
        }

    root.auth.token.renew(token)
    renewed = root.auth.token.lookup(token)["data"]
    assert renewed["last_renewal_time"] == int(unix_time(renewed["last_renewal"])) >= start


def test_unknown_tokens_accessors_and_roles(authority):
    tokens = authority.root.auth.token
    with raises_forbidden("bad token"):
        tokens.lookup(UNKNOWN)
    for call, complaint in [
        (tokens.lookup_accessor, "invalid accessor"),
        (tokens.renew, "token not found"),
        (tokens.renew_accessor, "invalid accessor"),
        (tokens.revoke_and_orphan_children, "token to revoke not found"),
        (lambda name: tokens.create(role_name=name), "unknown role"),
    ]:
        with raises_bad_request(complaint):
            call(UNKNOWN)
    assert tokens.revoke(UNKNOWN).status_code == 204
    assert tokens.revoke_accessor(UNKNOWN)["warnings"] == ["No token found with this accessor"]
    for token in ["", UNKNOWN, "b.00", "plain"]:
        with raises_forbidden():
            lookup_self(authority.client(token))


@pytest.mark.parametrize("way", ["token", "self", "accessor", "lease", "expiry"])
def test_the_end_of_a_token_takes_its_tree(authority, way):
    root = authority.root
    root.write_data("jwt/roles/job")
    top = client_with_token(authority, CREATE_TOKENS | {"jwt/creds/job": "read"})
    child = client_with_token(authority, parent=top, policies=None)
    grandchild = client_with_token(authority, parent=child, policies=None)
    batch = client_with_token(authority, parent=grandchild, policies=None, type="batch")
    orphan = authority.client(child.auth.token.create_orphan()["auth"]["client_token"])
    lease = grandchild.read("jwt/creds/job")["lease_id"]
    sibling = client_with_token(authority)
    accessor = lookup_self(top)["accessor"]

    if way == "expiry":
        root.auth.token.renew(top.token, increment=1)
        until(lambda: not top.is_authenticated(), "the expiry")
    else:
        logged = authority.wait_for_audit(event="token_created")[0]
        reply = {
            "token": lambda: root.auth.token.revoke(top.token),
            "self": top.auth.token.revoke_self,
            "accessor": lambda: root.auth.token.revoke_accessor(accessor),
            "lease": lambda: root.sys.revoke_lease(logged["lease"]),
        }[way]()
        assert reply.status_code == 204

    assert are_authenticated(top, child, grandchild, batch) == [False] * 4
    assert are_authenticated(orphan, sibling) == [True, True]
    with raises_bad_request("invalid lease"):
        root.sys.read_lease(lease)
    left = sorted(lookup_self(client)["accessor"] for client in (root, orphan, sibling))
    assert root.auth.token.list_accessors()["data"]["keys"] == left


def test_revoke_orphan_needs_sudo_and_spares_the_children(authority):
    parent = client_with_token(authority, CREATE_TOKENS)
    child = client_with_token(authority, parent=parent, policies=None)
    grandchild = client_with_token(authority, parent=child, policies=None)
    route = "auth/token/revoke-orphan"
    with raises_bad_request("sudo"):
        client_with_token(authority, {route: "update"}).auth.token.revoke_and_orphan_children(
            parent.token
        )
    admin = client_with_token(authority, {route: "update sudo"})
    assert admin.auth.token.revoke_and_orphan_children(parent.token).status_code == 204
    assert are_authenticated(parent, child, grandchild) == [False, True, True]
    assert (lookup_self(child)["orphan"], lookup_self(grandchild)["orphan"]) == (True, False)


def test_an_id_no_parent_and_a_period_need_sudo(authority):
    plain = client_with_token(authority, CREATE_TOKENS)
    admin = client_with_token(authority, SUDO_CREATE_TOKENS)
    for options in [{"id": "chosen"}, {"no_parent": True}, {"period": "1h"}]:
        with raises_bad_request("sudo"):
            create_token(plain, **options)
    assert (
        create_token(admin, id="chosen")["client_token"]
        == lookup_self(authority.client("chosen"))["id"]
    )
    assert create_token(admin, no_parent=True)["orphan"]
    assert lookup_self(client_with_token(authority, parent=admin, period="1h"))["period"] == HOUR
    with raises_bad_request("duplicate ID"):
        create_token(admin, id="chosen")
    with raises_bad_request("has no dot"):
        create_token(admin, id="with.dot")

    write_token_role(authority, "narrow", allowed_policies="x")
    orphan = plain.auth.token.create_orphan(role_name="narrow")["auth"]
    assert (orphan["orphan"], orphan["policies"]) == (True, lookup_self(plain)["policies"])


def test_a_child_never_gains_a_policy(authority):
    write_policy(authority, CREATE_TOKENS, "mint")
    write_policy(authority, SUDO_CREATE_TOKENS, "admin")
    parent = client_with_token(authority, policies=["mint", "a"])
    bare = client_with_token(authority, policies=["mint"], no_default_policy=True)
    admin = client_with_token(authority, policies=["admin"], no_default_policy=True)
    for client, options, expected in [
        (parent, {}, ["a", "default", "mint"]),
        (parent, {"policies": ["A"]}, ["a", "default"]),
        (parent, {"no_default_policy": True}, ["a", "mint"]),
        (bare, {"policies": ["mint"]}, ["mint"]),
        (admin, {"policies": ["z"]}, ["default", "z"]),
        (authority.root, {"policies": ["a", "root"]}, ["root"]),
    ]:
        assert create_token(client, **options)["policies"] == expected
    for client, wanted, complaint in [
        (parent, "z", "subset of parent"),
        (parent, "root", "subset of parent"),
        (bare, "default", "subset of parent"),
        (admin, "root", "without parent token being root"),
    ]:
        with raises_bad_request(complaint):
            create_token(client, policies=[wanted])
    with raises_forbidden():
        create_token(client_with_token(authority))


def test_an_accessor_manages_a_token_and_never_yields_it(authority):
    root = authority.root
    target = client_with_token(authority, {"x": "read"}, ttl="1h")
    accessor = lookup_self(target)["accessor"]
    renewed = root.auth.token.renew_accessor(accessor, increment="2h")
    assert (renewed["auth"]["client_token"], renewed["auth"]["lease_duration"]) == ("", 2 * HOUR)
    shown = root.sys.get_capabilities(["x"], accessor=accessor)
    assert shown["capabilities"] == ["read"]
    assert target.token not in str([renewed, shown, root.auth.token.lookup_accessor(accessor)])
    assert not authority.client(accessor).is_authenticated()

    for route in ["auth/token/accessors", "auth/token/accessors/"]:
        for lacking in ["list", "sudo"]:
            with raises_forbidden():
                client_with_token(authority, {route: lacking}).auth.token.list_accessors()
        listed = client_with_token(authority, {route: "list sudo"}).auth.token.list_accessors()
        assert accessor in listed["data"]["keys"]


def test_a_batch_token_is_stored_nowhere_and_can_do_little(authority):
    root = authority.root
    minting = [write_policy(authority, CREATE_TOKENS)]
    auth = create_token(root, type="batch", policies=minting, meta={"a": "b"})
    batch = authority.client(auth["client_token"])
    assert re.fullmatch(r"b\.[a-zA-Z0-9]{24,}", batch.token)
    assert (auth["accessor"], auth["renewable"], auth["token_type"]) == ("", False, "batch")
    data = lookup_self(batch)
    assert (data["type"], data["meta"], data["creation_ttl"]) == ("batch", {"a": "b"}, SYSTEM_TTL)
    with raises_not_found():
        root.sys.list_leases("auth/token/create")

    for call in [
        batch.auth.token.renew_self,
        batch.auth.token.revoke_self,
        batch.auth.token.create,
        lambda: root.auth.token.renew(batch.token),
        lambda: root.auth.token.revoke(batch.token),
        lambda: batch.write_data("cubbyhole/a", data={"b": "c"}),
        lambda: batch.read("cubbyhole/a"),
    ]:
        with raises_bad_request("batch"):
            call()
    for extra in [{"policies": None}, {"period": 60}, {"explicit_max_ttl": 60}, {"num_uses": 1}]:
        with raises_bad_request("batch"):
            create_token(root, **{"type": "batch", "policies": ["app"]} | extra)

    other_digit = "0" if batch.token[-1] != "0" else "1"
    for altered in [batch.token[:-1] + other_digit, "b." + batch.token[2:].upper()]:
        assert not authority.client(altered).is_authenticated()
    brief = client_with_token(authority, type="batch", ttl=1)
    until(lambda: not brief.is_authenticated(), "the expiry")


def test_a_batch_token_stays_ended_when_its_parents_id_is_used_again(authority):
    parent = client_with_token(authority, CREATE_TOKENS, id="chosen")
    batch = client_with_token(authority, parent=parent, policies=None, type="batch")
    assert batch.is_authenticated()
    parent.auth.token.revoke_self()
    client_with_token(authority, id="chosen")
    assert are_authenticated(parent, batch) == [True, False]


def test_every_request_spends_a_use_and_the_last_is_served(authority):
    limited = client_with_token(authority, CREATE_TOKENS, num_uses=5)
    assert lookup_self(limited)["num_uses"] == 4
    with raises_forbidden():
        limited.sys.list_policies()
    with raises_forbidden():
        limited.auth.userpass.update_password_on_user("alice", "new")
    with raises_bad_request("restricted use"):
        create_token(limited)
    assert authority.root.auth.token.lookup(limited.token)["data"]["num_uses"] == 1
    assert are_authenticated(limited, limited) == [True, False]


def test_a_cubbyhole_is_its_tokens_alone_and_ends_with_it(authority):
    mine = client_with_token(authority, id="chosen")
    mine.write_data("cubbyhole/a", data={"old": 1})
    assert mine.write_data("cubbyhole/a", data={"new": [1, None]}).status_code == 204
    for path in ["b/c", "b/d/e"]:
        mine.write_data(f"cubbyhole/{path}", data={"x": "y"})
    assert mine.read("cubbyhole/a")["data"] == {"new": [1, None]}
    assert mine.list("cubbyhole")["data"]["keys"] == ["a", "b/"]
    assert mine.list("cubbyhole/b")["data"]["keys"] == ["c", "d/"]
    with raises_bad_request("a JSON object that is not empty"):
        mine.write_data("cubbyhole/empty", data={})
    assert (authority.root.read("cubbyhole/a"), authority.root.list("cubbyhole")) == (None, None)
    mine.delete("cubbyhole/a")
    assert mine.read("cubbyhole/a") is None

    mine.auth.token.revoke_self()
    assert client_with_token(authority, id="chosen").list("cubbyhole") is None
