"""Starts a sample authority that has areas, routes, an outside issuer and a warrant file."""

from . import keys
from .gate import Gate

AREAS = {
    "entry_area": "lobby",
    "areas": {
        "lobby": {"to": ["billing", "support"]},
        "support": {"to": ["lobby"]},
        "billing": {
            "to": ["lobby", "payouts"],
            "ttl": "2m",
            "scopes": ["billing:write"],
            "requires": {"claims": {"role": "finance"}},
        },
        "payouts": {"to": ["billing"], "requires": {"amr": ["mfa"], "auth_within": "5m"}},
    },
}
ROUTES = [
    {"path": "/health", "public": True},
    {"path": "/billing/**", "area": "billing"},
    {"path": "/admin/**", "scopes": ["admin"]},
    {"path": "/orders/**"},
]
FILE_WARRANT = {
    "id": "contractors-by-day",
    "action": "deny",
    "match": {
        "claims": {"role": "contractor"},
        "outside_hours": {"days": "mon-tue", "from": "09:00", "to": "17:30", "timezone": "UTC"},
    },
}


def start(start_authority):
    return start_authority(
        AREAS | {"login": {"token_lifetime": "12h"}},
        routes=ROUTES,
        issuers=[{"issuer": keys.ISSUER, "audiences": [keys.AUDIENCE], "jwks_file": "jwks.json"}],
        warrants=["warrants.yaml"],
        files={
            "jwks.json": {"keys": [keys.jwk("ES256")]},
            "warrants.yaml": {"warrants": [FILE_WARRANT]},
        },
    )


def follower(authority, folder, upstream, name):
    """Starts a gate that follows the authority, in its own process. The caller stops the gate."""
    config = {
        "proxy": {"listen": "127.0.0.1:0", "upstream": upstream},
        "ops": {"listen": "127.0.0.1:0"},
        "follow": {"urls": [authority.url], "token_file": "gate.token", "name": name},
    }
    return Gate(folder, config, {"gate.token": token(authority, policies=["gate"]).encode()})


def log_in(authority, subject, **more):
    """Opens a session, and returns its access token."""
    answer = authority.call("POST", "/tokens", {"sub": subject, **more})
    assert answer.status == 201, answer.body
    return answer.json()["accessToken"]


def token(authority, parent=None, **settings):
    answer = authority.call("POST", "/v1/auth/token/create", settings, token=parent)
    assert answer.status == 200, answer.body
    return answer.json()["auth"]["client_token"]


def policy(authority, name, text):
    assert authority.call("PUT", f"/v1/sys/policy/{name}", {"policy": text}).status == 204
    return name
