"""Tests a logout at a real OpenID provider, which tells the authority over the back channel."""

import re
import secrets

import pytest
import requests
from authlib.integrations.requests_client import OAuth2Session

from support import keys
from support.oidc import Provider
from support.wait import DEADLINE

REVOKED = (403, "token_revoked")


class Browser(requests.Session):
    """Fills in the provider's forms."""

    def __init__(self, issuer):
        super().__init__()
        self.issuer = issuer
        self.trust_env = False

    def log_in(self, user):
        """Returns an access token, from the authorization code flow."""
        options = {"redirect_uri": f"{self.issuer}/back", "code_challenge_method": "S256"}
        with OAuth2Session("shop", "secret", scope="openid orders:read", **options) as client:
            client.trust_env = False
            proof = {"code_verifier": secrets.token_urlsafe(48), "resource": f"urn:{keys.AUDIENCE}"}
            url, _ = client.create_authorization_url(f"{self.issuer}/auth", **proof)
            page = self.get(url, timeout=DEADLINE)
            page = self._submit(page, prompt="login", login=user, password="any")
            page = self._submit(page, prompt="consent")
            tokens = client.fetch_token(
                f"{self.issuer}/token", authorization_response=page.url, timeout=DEADLINE, **proof
            )
        return tokens["access_token"]

    def log_out(self):
        page = self.get(f"{self.issuer}/session/end", timeout=DEADLINE)
        xsrf = re.search(r'name="xsrf" value="([^"]+)"', page.text)[1]
        assert self._submit(page, xsrf=xsrf, logout="yes").status_code == 200

    def _submit(self, page, **fields):
        action = re.search(r'<form[^>]* action="([^"]+)"', page.text)[1]
        assert action.startswith(f"{self.issuer}/")
        return self.post(action, fields, timeout=DEADLINE)


@pytest.fixture
def provider(tmp_path, cleanup):
    provider = Provider(tmp_path)
    cleanup.callback(provider.close)
    provider.start("first")
    return provider


def test_a_logout_at_the_provider_ends_its_jwts_and_what_was_made_from_them(
    provider, start_authority, cleanup
):
    authority = start_authority(
        {"receivers": {"audiences": ["shop"]}},
        issuers=[{"issuer": provider.issuer, "audiences": [keys.AUDIENCE]}],
    )
    # The provider and the authority each need the other's address, so the provider starts twice.
    provider.start("first", logout_uri=f"{authority.url}/oauth/backchannel-logout")
    alice, bob = (cleanup.enter_context(Browser(provider.issuer)) for _ in range(2))
    token = alice.log_in("alice")
    bystander = bob.log_in("bob")
    exchange = {
        "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
        "subject_token": token,
    }
    session = authority.call("POST", "/oauth/token", exchange, token="").json()
    assert authority.get(token).identity == {"subject": "alice", "scopes": "orders:read"}
    assert authority.get(session["access_token"]).identity["subject"] == "alice"

    operator = authority.client(authority.root_token)
    operator.sys.enable_auth_method("jwt")
    operator.auth.jwt.configure(oidc_discovery_url=provider.issuer)
    role = {"role_type": "jwt", "user_claim": "sub", "bound_audiences": [keys.AUDIENCE]}
    operator.write_data("auth/jwt/role/app", data=role)
    logged_in = authority.client()
    logged_in.auth.jwt.jwt_login("app", token)
    assert logged_in.is_authenticated()

    alice.log_out()
    assert not logged_in.is_authenticated()
    assert authority.get(token).refusal == REVOKED
    assert authority.get(session["access_token"]).refusal == REVOKED
    refresh = {"refreshToken": session["refresh_token"]}
    assert authority.call("POST", "/authn/refresh", refresh, token="").status == 401
    assert authority.get(bystander).status == 200
    assert authority.wait_for_audit(event="warrant_issued")[0]["by"] == provider.issuer

    # The provider's times are in whole seconds, so a login in the logout's own second ends too.
    def log_in_again():
        with Browser(provider.issuer) as browser:
            return authority.get(browser.log_in("alice")).status == 200

    authority.until(log_in_again, "a later login to pass")
