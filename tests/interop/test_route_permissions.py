"""Every route refuses a caller without its permission, unless it is listed here as public."""

import re
from dataclasses import dataclass

import pytest

from support import keys, sample_authority
from support.gate import ROOT

METHODS = {"Read": "GET", "List": "LIST", "Write": "POST", "Delete": "DELETE"}

# Anybody can call these routes. Add one only if it needs no token, or verifies a credential itself.
PUBLIC = {
    ("Write", "tokens"),  # Only for a refresh. Opening a session is a protected route.
    ("Write", "authn/refresh"),
    ("Write", "authn/area"),
    ("Write", "authn/logout"),
    ("Write", "authn/logout-all"),
    ("Read", "authn/session.js"),
    ("Write", "oauth/token"),
    ("Write", "oauth/revoke"),
    ("Write", "oauth/backchannel-logout"),
    ("Write", "ssf/events"),
    ("Read", ".well-known/jwks.json"),
    ("Read", ".well-known/oauth-authorization-server/*path"),
    ("Read", "ui/*file"),
    ("Read", "openapi.yaml"),
    ("Write", "v1/auth/approle/login"),
    ("Write", "v1/auth/jwt/login"),
    ("Write", "v1/auth/userpass/login/:user"),
    ("Read", "v1/sys/generate-root/attempt"),
    ("Write", "v1/sys/generate-root/attempt"),
    ("Delete", "v1/sys/generate-root/attempt"),
    ("Write", "v1/sys/generate-root/update"),
    ("Read", "v1/sys/generate-recovery-token/attempt"),
    ("Write", "v1/sys/generate-recovery-token/attempt"),
    ("Delete", "v1/sys/generate-recovery-token/attempt"),
    ("Write", "v1/sys/generate-recovery-token/update"),
    ("Read", "v1/sys/health"),
    ("Read", "v1/sys/init"),
    ("Read", "v1/sys/seal-status"),
}


@dataclass
class Route:
    """One line of the route table."""

    is_public: bool
    verb: str
    pattern: str
    rest: str

    @property
    def path(self):
        return "/" + re.sub(r"[:*]\w+", "x", self.pattern)

    def call(self, authority, token):
        """Sends a request that this line serves, also if the line has a condition."""
        bodies = {
            "revocations::names_a_jwt": {"token": keys.mint()},
            "userpass::has_password": {"password": "a password"},
        }
        condition = re.search(r"\.only_if\(([\w:]+)\)", self.rest)
        body = bodies[condition[1]] if condition else None
        return authority.call(METHODS[self.verb], self.path, body, token=token)


def routes():
    source = (ROOT / "src/authority/api/routes.rs").read_text()
    table = source.partition("pub static ROUTES: &[Route] = &[\n")[2].removesuffix("];\n")
    found = []
    for line in filter(None, table.splitlines()):
        parts = re.fullmatch(r' +Route::(public|protected)\((\w+), "([^"]+)", (.*)', line)
        assert parts, f"this is not a route: {line}"
        found.append(Route(parts[1] == "public", parts[2], parts[3], parts[4]))
    return found


def protected_routes():
    found = [route for route in routes() if not route.is_public]
    assert len(found) > 100
    return found


def assert_denied(route, response):
    if route.pattern.startswith("oauth/"):
        assert response.refusal == (401, "invalid_client"), route
    elif route.pattern.startswith("v1/"):
        assert (response.status, response.json()) == (403, {"errors": ["permission denied"]}), route
    else:
        assert response.refusal == (403, "permission_denied"), route


def token_with(authority, capabilities, **settings):
    """Returns a token that has these capabilities on every path, and no other policy."""
    listed = ", ".join(f'"{name}"' for name in capabilities)
    name = sample_authority.policy(
        authority, "-".join(capabilities), f'path "*" {{ capabilities = [{listed}] }}'
    )
    return sample_authority.token(authority, policies=[name], no_default_policy=True, **settings)


def uses_left(authority, token):
    found = authority.call("POST", "/v1/auth/token/lookup", {"token": token})
    return found.json()["data"]["num_uses"]


def test_the_public_routes_are_exactly_those_listed():
    assert {(route.verb, route.pattern) for route in routes() if route.is_public} == PUBLIC


def test_a_protected_route_refuses_a_request_without_a_token(authority):
    for route in protected_routes():
        assert_denied(route, route.call(authority, token=""))


def test_a_protected_route_refuses_a_token_without_the_policy(authority):
    other = sample_authority.policy(
        authority, "other", 'path "elsewhere" { capabilities = ["read"] }'
    )
    token = sample_authority.token(authority, policies=[other], no_default_policy=True)
    for route in protected_routes():
        assert_denied(route, route.call(authority, token))
    # The token was good all along, so each refusal was for the lack of a policy.
    assert uses_left(authority, token) == 0


def test_a_protected_route_refuses_the_capabilities_of_other_verbs(authority):
    tokens = {
        "Read": token_with(authority, ["create", "update", "delete", "sudo"]),
        "List": token_with(authority, ["create", "update", "delete", "sudo"]),
        "Write": token_with(authority, ["read", "list", "delete", "sudo"]),
        "Delete": token_with(authority, ["read", "list", "create", "update", "sudo"]),
    }
    # The right to lift every warrant includes the right to unlock a user.
    cannot_lift = token_with(authority, ["read", "list", "create", "sudo"])
    for route in protected_routes():
        token = cannot_lift if route.pattern == "v1/users/unlock" else tokens[route.verb]
        assert_denied(route, route.call(authority, token))


def test_a_route_that_declares_sudo_refuses_a_token_without_it(authority):
    token = token_with(authority, ["create", "read", "update", "delete", "list"])
    needing_sudo = [route for route in routes() if route.rest.startswith("NeedsSudoAnd(")]
    assert needing_sudo
    for route in needing_sudo:
        assert_denied(route, route.call(authority, token))


@pytest.mark.parametrize(
    ("path", "body", "status"),
    [
        ("/tokens", {"sub": "alice"}, 201),
        ("/v1/warrants/trial?wait=10s", {"match": {"subject": "alice"}}, 200),
        ("/v1/warrant-preview", {"match": {"subject": "alice"}}, 200),
        ("/v1/explain", {"token": "s.unknown"}, 200),
        ("/v1/auth/userpass/users/alice", {"password": "a password"}, 204),
    ],
)
def test_a_request_spends_one_use_and_the_last_use_is_served(authority, path, body, status):
    token = token_with(authority, ["create", "update"], num_uses=2)
    assert authority.call("POST", path, body, token=token).status == status
    assert uses_left(authority, token) == 1
    assert authority.call("POST", path, body, token=token).status == status
    assert authority.call("POST", path, body, token=token).status == 403
