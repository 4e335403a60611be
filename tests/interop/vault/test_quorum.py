"""Tests `operator init`, and root and recovery tokens from a quorum of key shares."""

import base64
import re

import pytest

from support.vault import (
    are_authenticated,
    client_with_token,
    decode_with_otp,
    lookup_self,
    raises_bad_request,
    raises_forbidden,
    raises_not_found,
    token_from_quorum,
)


@pytest.fixture
def authority(start_authority):
    return start_authority({"generate_root": True})


def test_a_store_is_initialised_once_and_the_routes_are_off_by_default(start_authority):
    authority = start_authority()
    again = authority.command("operator", "init")
    assert (again.returncode, again.stdout) == (1, "")
    assert "initialized already" in again.stderr
    system = authority.client().sys
    assert (system.is_initialized(), system.is_sealed()) == (True, False)
    assert system.read_health_status().status_code == 200
    for call in [
        system.read_root_generation_progress,
        system.start_root_token_generation,
        system.cancel_root_generation,
        lambda: system.generate_root(authority.key_shares[0], "nonce"),
        lambda: token_from_quorum(authority, "generate-recovery-token"),
    ]:
        with raises_not_found("authority.generate_root"):
            call()


@pytest.mark.parametrize("otp", [None, "x" * 26, "y" * 28])
def test_a_quorum_makes_a_root_token(authority, otp):
    authority.root.auth.token.revoke_self()
    system = authority.client().sys
    shares = authority.key_shares
    assert not system.read_root_generation_progress()["started"]
    attempt = system.start_root_token_generation(otp=otp)
    nonce = attempt["nonce"]
    otp = otp or attempt["otp"]
    with raises_bad_request("already in progress"):
        system.start_root_token_generation()

    assert system.generate_root(shares[4], nonce)["progress"] == 1
    for share, with_nonce, complaint in [
        (shares[4].upper(), nonce, "already been given"),
        (shares[0], "wrong", "nonce is not this attempt's"),
        ("00" * 32, nonce, "not one of the key shares"),
    ]:
        with raises_bad_request(complaint):
            system.generate_root(share, with_nonce)
    system.generate_root(base64.b64encode(bytes.fromhex(shares[0])).decode(), nonce)
    assert system.read_root_generation_progress() == {
        "started": True,
        "complete": False,
        "progress": 2,
        "required": 3,
        "nonce": nonce,
        "otp": "",
        "otp_length": len(otp),
        "pgp_fingerprint": "",
        "encoded_token": "",
        "encoded_root_token": "",
    }
    done = system.generate_root(shares[2], nonce)
    assert (done["complete"], done["encoded_root_token"]) == (True, done["encoded_token"])
    data = lookup_self(authority.client(decode_with_otp(done["encoded_token"], otp)))
    assert re.fullmatch(r"s\.[a-zA-Z0-9]{24,}", data["id"])
    assert (data["policies"], data["expire_time"]) == (["root"], None)
    assert not system.read_root_generation_progress()["started"]


def test_a_cancelled_attempt_forgets_its_shares(authority):
    system = authority.client().sys
    with raises_bad_request("26 to 64 bytes"):
        system.start_root_token_generation(otp="short")
    with raises_bad_request("`pgp_key` is not supported"):
        system.start_root_token_generation(pgp_key="a key")
    nonce = system.start_root_token_generation()["nonce"]
    system.generate_root(authority.key_shares[0], nonce)
    assert system.cancel_root_generation().status_code == 204
    assert system.start_root_token_generation()["progress"] == 0
    with raises_bad_request("nonce"):
        system.generate_root(authority.key_shares[1], nonce)


@pytest.mark.parametrize("action", ["deny", "revoke"])
def test_a_recovery_token_lifts_a_warrant_that_locked_everyone_out(authority, action):
    def admin():
        auth = root.auth.token.create_orphan(ttl="1h")["auth"]
        return authority.client(auth["client_token"])

    root = authority.root
    caught = admin()
    waiting = admin()
    thief = admin()
    root.write_data("warrants/all", data={"action": action, "match": {"everything": True}})
    root.auth.token.revoke_self()
    assert not caught.is_authenticated()

    recovery = authority.client(token_from_quorum(authority, "generate-recovery-token"))
    assert re.fullmatch(r"r\.[a-zA-Z0-9]{24,}", recovery.token)
    assert (lookup_self(recovery)["creation_ttl"], lookup_self(recovery)["renewable"]) == (
        900,
        False,
    )
    for call in [
        recovery.auth.token.create,
        recovery.auth.token.renew_self,
        recovery.sys.list_policies,
        lambda: recovery.write_data("warrants/mine", data={"match": {"subject": "a"}}),
        lambda: recovery.read("keys"),
    ]:
        with raises_forbidden():
            call()
    assert authority.get(recovery.token).refusal == (401, "token_invalid")

    assert '"all"' in authority.call("GET", "/v1/warrants", token=recovery.token).body.decode()
    recovery.auth.token.revoke(thief.token)
    recovery.sys.revoke_prefix("auth/userpass")
    recovery.delete("warrants/all")
    assert are_authenticated(caught, waiting, thief) == [action == "deny", True, False]
    assert client_with_token(authority, parent=waiting).is_authenticated()
