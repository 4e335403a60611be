"""Tests `sys/leases/`, and the JWTs that `jwt/creds/` leases."""

import jwt
import pytest

from support import web
from support.authority import ISSUER
from support.vault import (
    CAPPED,
    CREATE_TOKENS,
    HOUR,
    are_authenticated,
    client_with_token,
    lookup_self,
    raises_bad_request,
    raises_not_found,
    unix_time,
    write_token_role,
)

READ_JWT_CREDS = {"jwt/creds/*": "read"}
REVOKED = (403, "token_revoked")


@pytest.fixture
def root(authority):
    root = authority.root
    role = {"subject": "billing", "scopes": "a b", "claims": {"x": 1}, "ttl": "1h", "max_ttl": "3h"}
    root.write_data("jwt/roles/job", data=role)
    return root


def lease_jwt(client):
    reply = client.read("jwt/creds/job")
    return reply["lease_id"], reply["data"]["token"]


def test_a_leased_jwt_from_issue_to_revocation(authority, root):
    client = client_with_token(authority, READ_JWT_CREDS)
    reply = client.read("jwt/creds/job")
    lease = reply["lease_id"]
    token = reply["data"]["token"]
    assert (reply["lease_duration"], reply["renewable"]) == (HOUR, True)
    published = jwt.PyJWKSet(authority.call("GET", "/.well-known/jwks.json").json()["keys"])
    key = published[jwt.get_unverified_header(token)["kid"]]
    claims = jwt.decode(token, key, audience="orders", issuer=ISSUER)
    assert (claims["sub"], claims["x"]) == ("billing", 1)
    assert claims["exp"] - claims["iat"] == 3 * HOUR + 1
    assert authority.get(token).identity == {"subject": "billing", "scopes": "a b"}

    data = client.sys.read_lease(lease)["data"]
    life = unix_time(data.pop("expire_time")) - unix_time(data.pop("issue_time"))
    assert life == pytest.approx(HOUR, abs=0.01)
    assert HOUR - 60 < data.pop("ttl") <= HOUR
    assert data == {"id": lease, "path": "jwt/creds/job", "last_renewal": None, "renewable": True}
    renewed = client.sys.renew_lease(lease, increment=60)
    assert [renewed[key] for key in ("lease_id", "lease_duration", "renewable")] == [
        lease,
        60,
        True,
    ]
    assert client.sys.read_lease(lease)["data"]["last_renewal"]
    capped = client.sys.renew_lease(lease, increment="9h")
    assert 3 * HOUR - 60 < capped["lease_duration"] <= 3 * HOUR
    assert CAPPED in capped["warnings"][0]

    assert root.sys.revoke_lease(lease).status_code == 204
    assert authority.get(token).refusal == REVOKED
    with raises_bad_request("invalid lease"):
        client.sys.read_lease(lease)
    with raises_bad_request("lease not found"):
        client.sys.renew_lease(lease)
    assert root.sys.revoke_lease(lease).status_code == 204


def test_a_jwt_is_revoked_however_its_lease_ends(authority, root):
    client = client_with_token(authority, READ_JWT_CREDS)
    _, with_holder = lease_jwt(client)
    async_lease, second = lease_jwt(root)
    brief, third = lease_jwt(root)
    client.auth.token.revoke_self()
    later = root.write_data("sys/leases/revoke", data={"lease_id": async_lease, "sync": False})
    assert later.status_code == 202
    assert authority.get(with_holder).refusal == authority.get(second).refusal == REVOKED
    root.sys.renew_lease(brief, increment=1)
    assert web.first_refusal(lambda: authority.get(third)) == REVOKED

    with raises_bad_request("last use"):
        lease_jwt(client_with_token(authority, READ_JWT_CREDS, num_uses=1))


def test_a_batch_tokens_leases_are_bounded_by_it_and_tracked_by_its_parent(authority, root):
    parent = client_with_token(authority, READ_JWT_CREDS | CREATE_TOKENS)
    batch = client_with_token(authority, parent=parent, policies=None, type="batch", ttl="10m")
    lease, token = lease_jwt(batch)
    for _ in range(2):
        ends = root.sys.read_lease(lease)["data"]["expire_time"]
        assert unix_time(ends) <= unix_time(lookup_self(batch)["expire_time"])
        root.sys.renew_lease(lease, increment="2h")
    assert authority.get(token).status == 200
    parent.auth.token.revoke_self()
    assert authority.get(token).refusal == REVOKED


def test_leases_are_listed_a_level_at_a_time(authority, root):
    def keys(prefix):
        return root.sys.list_leases(prefix)["data"]["keys"]

    write_token_role(authority, "web", path_suffix="v1")
    client = client_with_token(authority, role_name="web")
    leases = sorted(lease_jwt(root)[0] for _ in range(2))
    assert keys("") == ["auth/", "jwt/"]
    assert keys("auth/token/") == ["create/", "root/"]
    assert keys("auth/token/create/web") == ["v1/"]
    assert [f"jwt/creds/job/{key}" for key in keys("jwt/creds/job")] == leases
    with raises_not_found():
        keys("jwt/cre")

    (handle,) = keys("auth/token/create/web/v1")
    lease = f"auth/token/create/web/v1/{handle}"
    assert client.token[2:] not in lease
    assert root.sys.read_lease(lease)["data"]["expire_time"] == lookup_self(client)["expire_time"]
    with raises_bad_request("not renewed by its id"):
        root.sys.renew_lease(lease)


def test_a_prefix_is_whole_segments_or_one_lease(authority, root):
    def log_in(name):
        root.auth.userpass.create_or_update_user(name, "right")
        client = authority.client()
        client.auth.userpass.login(name, "right")
        return client

    al = log_in("al")
    alice = log_in("alice")
    other = client_with_token(authority)
    assert root.sys.revoke_prefix("auth/userpass/login/al").status_code == 204
    assert are_authenticated(al, alice) == [False, True]
    root.sys.revoke_prefix("auth/userpass/")
    assert are_authenticated(alice, other) == [False, True]

    lease, first = lease_jwt(root)
    _, second = lease_jwt(root)
    root.sys.revoke_prefix(lease[:-1])
    assert authority.get(first).status == 200
    root.sys.revoke_prefix(lease)
    assert (authority.get(first).refusal, authority.get(second).status) == (REVOKED, 200)
    assert root.write_data("sys/leases/revoke-prefix/jwt", data={"sync": False}).status_code == 202
    assert authority.get(second).refusal == REVOKED
    with raises_bad_request("prefix"):
        root.sys.revoke_prefix("")
