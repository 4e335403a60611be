"""Helpers for the tests of Vault's API, which use the hvac client."""

import base64
import re
import uuid
from datetime import datetime

import pytest
from hvac.exceptions import Forbidden, InvalidPath, InvalidRequest

HOUR = 3600
SYSTEM_TTL = 768 * HOUR
CAPPED = "exceeded the effective max_ttl"
CREATE_TOKENS = {"auth/token/create*": "update"}
SUDO_CREATE_TOKENS = {"auth/token/create*": "update sudo"}


def raises_bad_request(text):
    """Expects a 400 whose message contains `text`."""
    return pytest.raises(InvalidRequest, match=re.escape(text))


def raises_forbidden(text="permission denied"):
    """Expects a 403."""
    return pytest.raises(Forbidden, match=text)


def raises_not_found(text=None):
    """Expects a 404."""
    return pytest.raises(InvalidPath, match=text)


def write_policy(authority, rules, name=None):
    """Writes a policy and returns its name.

    `rules` maps each path pattern to its capabilities, separated by spaces.
    """
    name = name or f"p-{uuid.uuid4().hex[:8]}"
    paths = {pattern: {"capabilities": names.split()} for pattern, names in rules.items()}
    authority.root.sys.create_or_update_acl_policy(name, {"path": paths})
    return name


def create_token(client, **options):
    """Creates a token, and returns the `auth` block of the response."""
    return client.auth.token.create(**options)["auth"]


def client_with_token(authority, rules=None, *, parent=None, **options):
    """Returns a client with a new token. The token has these rules, or else the policy `app`."""
    options.setdefault("policies", [write_policy(authority, rules) if rules else "app"])
    return authority.client(create_token(parent or authority.root, **options)["client_token"])


def lookup_self(client):
    return client.auth.token.lookup_self()["data"]


def are_authenticated(*clients):
    """Tells for each client whether its token is live. hvac raises an error on a 5xx."""
    return [client.is_authenticated() for client in clients]


def write_token_role(authority, name, **fields):
    """Writes a token role directly, because hvac's own call lacks some of the fields."""
    authority.root.write_data(f"auth/token/roles/{name}", data=fields)


def unix_time(rfc3339):
    return datetime.fromisoformat(rfc3339).timestamp()


def decode_with_otp(encoded, otp):
    masked = base64.b64decode(encoded + "=" * (-len(encoded) % 4))
    return bytes(a ^ b for a, b in zip(masked, otp.encode(), strict=True)).decode()


def token_from_quorum(authority, route):
    """Generates a root or recovery token from the first three key shares."""
    anyone = authority.client()
    attempt = anyone.write_data(f"sys/{route}/attempt")
    for share in authority.key_shares[:3]:
        given = {"key": share, "nonce": attempt["nonce"]}
        progress = anyone.write_data(f"sys/{route}/update", data=given)
    return decode_with_otp(progress["encoded_token"], attempt["otp"])
