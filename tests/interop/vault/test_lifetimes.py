"""Tests how long tokens last. The Rust unit tests and the model test cover the arithmetic."""

import time

import pytest

from support.vault import (
    CAPPED,
    CREATE_TOKENS,
    HOUR,
    SUDO_CREATE_TOKENS,
    SYSTEM_TTL,
    are_authenticated,
    client_with_token,
    create_token,
    lookup_self,
    raises_bad_request,
    unix_time,
    write_token_role,
)
from support.wait import until


def granted(reply):
    """Returns the TTL, and the number of warnings that say that the TTL was capped."""
    return reply["auth"]["lease_duration"], sum(CAPPED in line for line in reply["warnings"] or [])


def assert_capped_at(client, increment, whole_life):
    """A renewal gives what is left of `whole_life`, in whole seconds."""
    ttl, warnings = granted(client.auth.token.renew_self(increment))
    data = lookup_self(client)
    assert (ttl, warnings) == (whole_life - (data["last_renewal_time"] - data["creation_time"]), 1)


def test_defaults_increments_and_ceilings(start_authority):
    authority = start_authority({"default_lease_ttl": "5h", "max_lease_ttl": "30h"})
    assert lookup_self(client_with_token(authority))["creation_ttl"] == 5 * HOUR

    client = client_with_token(authority, ttl="30h")
    assert granted(client.auth.token.renew_self("1h")) == (HOUR, 0)
    assert lookup_self(client)["ttl"] <= HOUR
    assert granted(client.auth.token.renew_self()) == (HOUR, 0)
    assert_capped_at(client, "40h", 30 * HOUR)

    reply = authority.root.auth.token.create(policies=["default"], ttl="40h")
    assert reply["auth"]["lease_duration"] == 30 * HOUR
    assert f'"40h" {CAPPED} of "30h"' in reply["warnings"][0]
    reply = authority.root.auth.token.create(policies=["a"], period="2h", explicit_max_ttl="1h")
    assert granted(reply) == (HOUR, 1)
    for negative in [-1, "-1h"]:
        with raises_bad_request("negative"):
            client.auth.token.renew_self(negative)
        with raises_bad_request("negative"):
            create_token(authority.root, ttl=negative)


def test_a_login_rereads_its_role_at_each_renewal(authority):
    roles = authority.root.auth.approle
    client = authority.client()
    roles.create_or_update_approle("job", token_ttl="1h", token_max_ttl="4h")
    role_id = roles.read_role_id("job")["data"]["role_id"]
    secret = roles.generate_secret_id("job")["data"]["secret_id"]
    assert granted(client.auth.approle.login(role_id, secret)) == (HOUR, 0)
    assert_capped_at(client, "5h", 4 * HOUR)
    roles.create_or_update_approle("job", token_ttl="30m")
    assert granted(client.auth.token.renew_self()) == (1800, 0)
    roles.create_or_update_approle("job", token_period="1h", token_max_ttl="2h")
    assert granted(client.auth.token.renew_self("3h")) == (HOUR, 0)
    roles.delete_role("job")
    with raises_bad_request("no longer exists"):
        client.auth.token.renew_self()
    assert client.is_authenticated()


def test_a_mount_is_tuned_above_or_below_the_system(authority):
    system = authority.root.sys

    def tuning():
        data = system.read_auth_method_tuning("token")["data"]
        return data["default_lease_ttl"], data["max_lease_ttl"]

    assert system.read_auth_method_tuning("token")["data"] == {
        "default_lease_ttl": SYSTEM_TTL,
        "max_lease_ttl": SYSTEM_TTL,
        "description": "",
        "force_no_cache": False,
        "token_type": "default-service",
    }
    assert lookup_self(client_with_token(authority, ttl="1000h"))["creation_ttl"] == SYSTEM_TTL
    assert system.tune_auth_method("token", max_lease_ttl="2000h").status_code == 204
    long = client_with_token(authority, ttl="1000h")
    system.tune_auth_method("token", default_lease_ttl="1h", max_lease_ttl="2h")
    assert tuning() == (HOUR, 2 * HOUR)
    assert lookup_self(client_with_token(authority))["creation_ttl"] == HOUR
    assert lookup_self(client_with_token(authority, ttl="3h"))["creation_ttl"] == 2 * HOUR
    # A TTL once returned is honoured.
    assert lookup_self(long)["ttl"] > 999 * HOUR

    with raises_bad_request("default lease TTL is more than the maximum"):
        system.tune_auth_method("token", default_lease_ttl="3h")
    system.tune_auth_method("token", default_lease_ttl="system", max_lease_ttl="system")
    assert tuning() == (SYSTEM_TTL, SYSTEM_TTL)


def test_renewals_as_time_passes(authority):
    authority.root.sys.tune_auth_method("token", default_lease_ttl=500, max_lease_ttl=1000)
    write_token_role(authority, "periodic", token_period=1000)
    write_token_role(authority, "bounded", token_explicit_max_ttl=800)
    plain = client_with_token(authority, ttl=1000)
    periodic = client_with_token(authority, role_name="periodic")
    bounded = client_with_token(authority, role_name="bounded")
    both = client_with_token(authority, period=500, explicit_max_ttl=400)
    brief = client_with_token(authority, role_name="bounded")
    assert lookup_self(both)["creation_ttl"] == 400
    assert (lookup_self(bounded)["creation_ttl"], lookup_self(bounded)["explicit_max_ttl"]) == (
        500,
        0,
    )
    born = unix_time(lookup_self(brief)["issue_time"])
    until(lambda: time.time() > born + 1, "a second to pass")

    assert_capped_at(plain, None, 1000)
    assert granted(periodic.auth.token.renew_self(2)) == (1000, 0)
    assert_capped_at(bounded, 30_000, 800)
    assert_capped_at(both, 76, 400)
    write_token_role(authority, "bounded", token_explicit_max_ttl=1)
    with raises_bad_request("past its maximum"):
        brief.auth.token.renew_self()


def test_a_request_and_a_role_that_both_set_a_limit(authority):
    root = authority.root
    write_token_role(authority, "periodic", token_period="2h")
    reply = root.auth.token.create(role_name="periodic", policies=["default"], period="1h")
    assert reply["auth"]["lease_duration"] == HOUR
    assert "lesser" in reply["warnings"][0]
    token = reply["auth"]["client_token"]
    assert granted(root.auth.token.renew(token)) == (2 * HOUR, 0)
    write_token_role(authority, "periodic", token_period="3h")
    assert granted(root.auth.token.renew(token, increment=5)) == (3 * HOUR, 0)
    root.auth.token.delete_role("periodic")
    with raises_bad_request("no longer exists"):
        root.auth.token.renew(token)

    # Vault would drop the request's maximum here.
    write_token_role(authority, "bounded", token_explicit_max_ttl="2h")
    assert_capped_at(
        client_with_token(authority, role_name="bounded", explicit_max_ttl="1h"), "9h", HOUR
    )

    write_token_role(authority, "counted", token_num_uses=10)
    uses = [
        create_token(root, role_name="counted", num_uses=asked)["num_uses"] for asked in (5, 15, 0)
    ]
    assert uses == [5, 10, 10]


@pytest.mark.parametrize(("role", "asked"), [(True, False), (False, True)])
def test_both_the_role_and_the_request_must_allow_renewal(authority, role, asked):
    authority.root.auth.token.create_or_update_role("job", renewable=role)
    client = client_with_token(authority, role_name="job", renewable=asked)
    with raises_bad_request("not renewable"):
        client.auth.token.renew_self()
    with raises_bad_request("not renewable"):
        authority.root.auth.token.renew(client.token)


def test_a_childs_ttl_is_not_capped_by_its_parents(authority):
    assert (
        create_token(client_with_token(authority, CREATE_TOKENS, ttl="1h"), ttl="9h")[
            "lease_duration"
        ]
        == 9 * HOUR
    )


def test_root_tokens(authority):
    root = authority.root
    lasting = client_with_token(authority, policies=None)
    data = lookup_self(lasting)
    assert (data["policies"], data["ttl"], data["expire_time"]) == (["root"], 0, None)
    assert (data["creation_ttl"], data["renewable"]) == (0, False)
    with raises_bad_request("not renewable"):
        lasting.auth.token.renew_self()
    assert create_token(root, explicit_max_ttl="1000h")["lease_duration"] == 1000 * HOUR

    expiring = client_with_token(authority, policies=None, ttl="5m")
    assert lookup_self(expiring)["creation_ttl"] == 300
    for call in [expiring.auth.token.create, expiring.auth.token.create_orphan]:
        with raises_bad_request("non-expiring"):
            call()
    longer = expiring.auth.token.create_orphan(ttl="1h")["auth"]
    assert (longer["policies"], longer["lease_duration"]) == (["root"], HOUR)
    with raises_bad_request("root"):
        create_token(client_with_token(authority, SUDO_CREATE_TOKENS), policies=["root"], ttl="1h")

    root.auth.token.revoke_self()
    assert are_authenticated(root, lasting, authority.client(longer["client_token"])) == [
        False,
        False,
        True,
    ]
