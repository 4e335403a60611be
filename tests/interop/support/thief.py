"""Derives tokens from a stolen token, to test that the runbook's commands end those tokens too."""

from urllib.parse import urlencode

from . import web

MAKER = """
path "auth/token/create*"              { capabilities = ["update", "sudo"] }
path "jwt/creds/*"                     { capabilities = ["read"] }
path "tokens"                          { capabilities = ["update"] }
path "auth/approle/role/+/secret-id"   { capabilities = ["update"] }
"""


class Thief:
    """Sets up the policy `maker`, which may make tokens in every way, and the roles that it needs.

    Each `from_` method returns tokens by name: the stolen token, and then what was made from it.
    """

    def __init__(self, terminal, deployment):
        self._terminal = terminal
        self._deployment = deployment
        deployment.call("PUT", "/v1/sys/policy/maker", {"policy": MAKER})
        deployment.call("POST", "/v1/jwt/roles/reports", {"subject": "reports", "ttl": "1h"})
        deployment.call("POST", "/v1/auth/jwt/config", {"oidc_discovery_url": terminal.issuer})
        role = {
            "role_type": "jwt",
            "user_claim": "sub",
            "bound_audiences": ["orders"],
            "token_policies": ["maker"],
        }
        deployment.call("POST", "/v1/auth/jwt/role/people", role)

    def exchange(self, token, **more):
        grant = {"grant_type": "urn:ietf:params:oauth:grant-type:token-exchange"}
        response = web.request(
            self._terminal.authority,
            "/oauth/token",
            method="POST",
            headers={"content-type": "application/x-www-form-urlencoded"},
            body=urlencode(grant | {"subject_token": token} | more),
        )
        assert response.status == 200, response.body
        return response.json()

    def from_outside(self, token):
        login = self._deployment.call(
            "POST", "/v1/auth/jwt/login", {"role": "people", "jwt": token}, token=""
        )
        session = self.from_access(self.exchange(token)["access_token"])
        return {"outside": token} | session | self.from_service(login["auth"]["client_token"])

    def from_access(self, token):
        actor = self._deployment.token()["client_token"]
        delegated = self.exchange(token, actor_token=actor)["access_token"]
        return {"session": token, "delegated": delegated}

    def from_service(self, token):
        child = self._deployment.token(token)["client_token"]
        orphan = self._deployment.token(token, no_parent=True)["client_token"]
        return self.from_batch(token) | {"child": child, "orphan": orphan}

    def from_batch(self, token):
        """A batch token can make no child tokens."""
        leased = self._deployment.call("GET", "/v1/jwt/creds/reports", token=token)
        user, _ = self._deployment.log_in("carol", tenant="elsewhere")
        acting = self.exchange(user, actor_token=token)["access_token"]
        return {"opaque": token, "leased": leased["data"]["token"], "acting for carol": acting}
