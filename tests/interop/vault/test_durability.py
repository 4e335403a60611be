"""Tests what survives a crash, a race and a restore, and that no secret is logged or stored."""

import http.client
import itertools
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

from support.process import json_lines
from support.vault import (
    are_authenticated,
    client_with_token,
    create_token,
    lookup_self,
    raises_forbidden,
    token_from_quorum,
    unix_time,
)
from support.wait import until

WRITERS = 8


def child_of(authority, parent):
    """Creates a child token. Returns its `auth` block, or `None` if the parent is refused."""
    reply = authority.call("POST", "/v1/auth/token/create", token=parent)
    assert reply.status in (200, 403), reply.body
    return reply.json().get("auth")


def accessors(authority):
    return set(authority.root.auth.token.list_accessors()["data"]["keys"])


def test_kill_9_amid_writes_loses_nothing_acknowledged(authority):
    kept = []
    revoked = []

    def write():
        with suppress(OSError, http.client.HTTPException):
            while True:
                kept.append(child_of(authority, authority.root_token))
                parent = child_of(authority, authority.root_token)
                child = child_of(authority, parent["client_token"])
                body = {"accessor": parent["accessor"]}
                reply = authority.call("POST", "/v1/auth/token/revoke-accessor", body)
                assert reply.status == 204
                revoked.extend([parent, child])

    for _ in range(3):
        assert authority.url
        with ThreadPoolExecutor(WRITERS) as pool:
            goal = len(revoked) + 100
            writers = [pool.submit(write) for _ in range(WRITERS)]
            try:
                until(lambda goal=goal: len(revoked) > goal, "writes to be under way")
            finally:
                authority.stop()
        assert [writer.result() for writer in writers] == [None] * WRITERS
        authority.start()
        authority.until_ready()
        stored = accessors(authority)
        assert stored >= {auth["accessor"] for auth in kept}
        assert stored.isdisjoint(auth["accessor"] for auth in revoked)
        assert authority.get(kept[-1]["client_token"]).status == 200
        assert authority.get(revoked[-1]["client_token"]).refusal == (401, "token_invalid")


@pytest.mark.parametrize("way", ["revoke", "prefix", "expiry"])
def test_no_child_slips_in_while_its_tree_ends(authority, way):
    root = authority.root
    before = accessors(authority)
    top = root.auth.token.create_orphan(ttl="1h")["auth"]
    made = []
    over = threading.Event()

    def create_chain():
        """Makes each token the parent of the next. A walk of the tree could miss the newest."""
        auth = top
        while auth and not over.is_set():
            body = {"ttl": "1h"}
            parent = auth["client_token"]
            reply = authority.call("POST", "/v1/auth/token/create", body, token=parent)
            made.append(reply.status)
            auth = reply.json().get("auth")

    with ThreadPoolExecutor(WRITERS) as pool:
        creators = [pool.submit(create_chain) for _ in range(WRITERS)]
        try:
            until(lambda: len(made) > 100, "the tree to grow")
            if way == "expiry":
                root.auth.token.renew(top["client_token"], increment=1)
            elif way == "prefix":
                root.sys.revoke_prefix("auth/token/create-orphan")
            else:
                root.auth.token.revoke(top["client_token"])
            until(lambda: all(creator.done() for creator in creators), "every chain to end")
        finally:
            over.set()
    assert (set(made), made.count(403)) == ({200, 403}, WRITERS)
    assert accessors(authority) == before


def test_leases_expire_while_the_authority_is_down(authority):
    root = authority.root
    root.write_data("jwt/roles/job")
    parent = client_with_token(authority, policies=None, ttl="1h")
    lasting = client_with_token(authority, num_uses=9)
    child = client_with_token(authority, parent=parent)
    leased = parent.read("jwt/creds/job")["data"]["token"]
    before = lookup_self(lasting)
    root.auth.token.renew(parent.token, increment=1)
    due = time.time() + 1
    authority.stop()
    until(lambda: time.time() > due, "the expiry")
    authority.start()
    authority.until_ready()

    assert authority.get(leased).refusal == (403, "token_revoked")
    assert are_authenticated(authority.client(parent.token), authority.client(child.token)) == [
        False,
        False,
    ]
    after = lookup_self(authority.client(lasting.token))
    assert (unix_time(after["expire_time"]), after["num_uses"]) == (
        unix_time(before["expire_time"]),
        7,
    )


@pytest.mark.embedded_only
def test_every_change_is_logged_and_no_secret_is_logged_or_stored(start_authority):
    authority = start_authority({"generate_root": True})
    root = authority.root
    client = authority.client()
    root.sys.create_or_update_acl_policy("app", 'path "jwt/creds/*" { policy = "read" }')
    root.sys.tune_auth_method("token", max_lease_ttl="9h")
    root.write_data("jwt/roles/job")
    root.auth.userpass.create_or_update_user("alice", "a-right-password", policies="app")
    root.auth.approle.create_or_update_approle("job")
    role_id = root.auth.approle.read_role_id("job")["data"]["role_id"]
    secret_id = root.auth.approle.generate_secret_id("job")["data"]
    authority.call("POST", "/v1/auth/userpass/login/alice", {"password": "a-wrong-password"})
    auths = [
        create_token(root, policies=["app"], id="a-chosen-token-id"),
        create_token(root, policies=["app"], type="batch"),
        client.auth.approle.login(role_id, secret_id["secret_id"])["auth"],
        client.auth.userpass.login("alice", "a-right-password")["auth"],
    ]
    leased = client.read("jwt/creds/job")
    client.sys.renew_lease(leased["lease_id"])
    client.write_data("cubbyhole/note", data={"key": "a-cubbyhole-value"})
    client.auth.token.renew_self()
    with raises_forbidden():
        client.auth.token.lookup(authority.root_token)
    client.auth.token.revoke_self()
    for auth in auths:
        authority.get(auth["client_token"])
    secrets = [
        *(auth[key] for auth in auths for key in ("client_token", "accessor") if auth[key]),
        *(secret_id["secret_id"], secret_id["secret_id_accessor"], role_id),
        *(authority.root_token, lookup_self(root)["accessor"], *authority.key_shares),
        *("a-right-password", "a-wrong-password", "a-cubbyhole-value", "$argon2"),
        leased["data"]["token"].rpartition(".")[2],
        token_from_quorum(authority, "generate-recovery-token"),
        (authority.folder / "state/seal.key").read_text().strip(),
    ]
    root.sys.delete_acl_policy("app")

    authority.wait_for_audit(event="policy_deleted")
    assert {line["event"] for line in json_lines(authority.stdout)} >= {
        *("policy_written", "mount_written", "role_written", "user_written", "secret_id_created"),
        *("login_failed", "token_created", "token_renewed", "secret_issued", "secret_renewed"),
        *("cubbyhole_written", "revocation", "quorum_started", "quorum_share_given"),
    }
    made = authority.wait_for_audit(event="token_created", subject="alice")[0]
    assert made["accessor"].startswith("hmac:")
    assert authority.wait_for_audit(event="revocation")[0]["actor"]["accessor"] == made["accessor"]

    files = [authority.stdout, authority.stderr, *authority.folder.glob("state/bailiff.db*")]
    assert len(files) > 2
    for file, secret in itertools.product(files, secrets):
        assert secret.encode() not in file.read_bytes(), file.name


def test_accessors_are_logged_raw_on_request(start_authority):
    authority = start_authority({"raw_accessors": True})
    assert authority.wait_for_audit(
        event="token_created", accessor=create_token(authority.root)["accessor"]
    )


@pytest.mark.parametrize(
    ("key", "complaint"),
    [(b"w" * 48, "not the one"), (b"short", "at least 32 bytes"), (None, "seal.key")],
)
@pytest.mark.embedded_only
def test_a_store_opens_only_with_its_seal_key(authority, key, complaint):
    authority.stop()
    file = authority.folder / "state/seal.key"
    right = file.read_bytes()
    assert file.stat().st_mode & 0o077 == 0
    file.unlink()
    if key:
        file.write_bytes(key)
    refused = authority.command("serve")
    assert (refused.returncode, file.exists()) == (1, bool(key))
    assert complaint in refused.stderr

    file.write_bytes(right)
    authority.start()
    assert authority.root.is_authenticated()


@pytest.mark.embedded_only
def test_backup_and_restore(authority):
    def operator(*arguments):
        done = authority.command("operator", *arguments)
        return done.returncode, done.stdout + done.stderr

    def refused(*arguments):
        code, said = operator(*arguments)
        assert code == 1, said
        return said

    authority.root.write_data("jwt/roles/job")
    leased = authority.root.read("jwt/creds/job")["data"]["token"]
    kept = client_with_token(authority)
    revoked = client_with_token(authority)
    kept.write_data("cubbyhole/note", data={"a": "b"})
    revoked.auth.token.revoke_self()
    assert operator("backup", "copy.db")[0] == 0
    later = client_with_token(authority)
    with closing(sqlite3.connect(authority.folder / "copy.db")) as copy:
        assert copy.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    assert "exists already" in refused("backup", "copy.db")
    assert "stop it first" in refused("restore", "--force", "copy.db")

    authority.stop()
    assert "--force" in refused("restore", "copy.db")
    whole = (authority.folder / "copy.db").read_bytes()
    for damaged, complaint in [
        (b"", "is damaged, or is not a store"),
        (b"not a store" * 99, "file is not a database"),
        (whole[: len(whole) // 2], "database disk image is malformed"),
    ]:
        authority.write("damaged.db", damaged)
        assert complaint in refused("restore", "--force", "damaged.db")
    authority.start()
    assert authority.client(later.token).is_authenticated()

    authority.stop()
    assert operator("restore", "--force", "copy.db")[0] == 0
    authority.start()
    authority.until_ready()
    clients = [authority.client(client.token) for client in (kept, revoked, later)]
    assert are_authenticated(*clients) == [True, False, False]
    assert clients[0].read("cubbyhole/note")["data"] == {"a": "b"}
    assert authority.get(leased).status == 200
