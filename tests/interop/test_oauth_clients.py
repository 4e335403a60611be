"""Tests Authlib as a client of the authority, at the endpoints that the metadata names."""

import pytest
from authlib.integrations.requests_client import OAuth2Session, OAuthError
from authlib.oauth2.rfc8414 import AuthorizationServerMetadata

from support import keys
from support.authority import ISSUER
from support.wait import DEADLINE

REVOKED = (403, "token_revoked")


@pytest.fixture
def metadata(authority):
    return authority.call("GET", "/.well-known/oauth-authorization-server", token="").json()


@pytest.fixture
def endpoint(authority, metadata):
    def find(name):
        assert metadata[f"{name}_endpoint"].startswith(ISSUER)
        return metadata[f"{name}_endpoint"].replace(ISSUER, authority.url)

    return find


@pytest.fixture
def oauth(cleanup):
    def client(*credentials, **options):
        session = OAuth2Session(*credentials, default_timeout=DEADLINE, **options)
        session.trust_env = False
        return cleanup.enter_context(session)

    return client


@pytest.fixture
def login(authority):
    pair = authority.call("POST", "/tokens", {"sub": "alice", "scope": "read write"}).json()
    return {
        "token_type": "Bearer",
        "access_token": pair["accessToken"],
        "refresh_token": pair["refreshToken"],
        "expires_at": pair["accessTokenExpiration"],
    }


def test_the_metadata_is_valid(metadata):
    AuthorizationServerMetadata(metadata).validate()


def test_a_token_that_is_about_to_expire_is_refreshed_unasked(authority, oauth, endpoint, login):
    client = oauth("app", token=dict(login), token_endpoint=endpoint("token"), leeway=3600)
    for _ in range(2):
        spent = client.token["refresh_token"]
        answer = client.get(f"http://{authority.address()}/")
        assert answer.json()["headers"]["x-auth-scopes"] == "read write"
        assert client.token["refresh_token"] != spent

    with pytest.raises(OAuthError, match="invalid_grant"):
        oauth("app").refresh_token(endpoint("token"), login["refresh_token"])
    assert authority.get(client.token["access_token"]).refusal == REVOKED


def test_a_refresh_can_ask_for_less(authority, oauth, endpoint, login):
    token = oauth("app", scope="read").refresh_token(endpoint("token"), login["refresh_token"])
    assert token["scope"] == authority.get(token["access_token"]).identity["scopes"] == "read"


@pytest.mark.parametrize("kind", ["access_token", "refresh_token"])
def test_revocation(authority, oauth, endpoint, login, kind):
    client = oauth("app")
    # A wrong hint must not matter.
    answer = client.revoke_token(endpoint("revocation"), login[kind], "refresh_token")
    assert answer.status_code == 200
    assert authority.get(login["access_token"]).refusal == REVOKED
    if kind == "access_token":
        token = client.refresh_token(endpoint("token"), login["refresh_token"])
        assert authority.get(token["access_token"]).status == 200
    else:
        with pytest.raises(OAuthError, match="invalid_grant"):
            client.refresh_token(endpoint("token"), login["refresh_token"])


@pytest.mark.parametrize("method", ["client_secret_basic", "client_secret_post"])
def test_introspection(authority, oauth, endpoint, login, method):
    root = authority.root
    root.sys.create_or_update_policy("api", 'path "oauth/introspect" { capabilities = ["update"] }')
    secret = root.auth.token.create(policies=["api"])["auth"]["client_token"]

    def introspect(secret):
        methods = {"token_endpoint_auth_method": method, "revocation_endpoint_auth_method": method}
        client = oauth("api", secret, **methods)
        return client.introspect_token(endpoint("introspection"), login["access_token"])

    expected = {"active": True, "sub": "alice", "scope": "read write", "exp": login["expires_at"]}
    assert introspect(secret).json().items() >= expected.items()
    assert introspect("wrong").status_code == 401
    authority.call("POST", "/authn/logout", token=login["access_token"])
    assert introspect(secret).json() == {"active": False}


def test_an_outside_token_is_exchanged(start_authority, oauth):
    authority = start_authority(
        issuers=[{"issuer": keys.ISSUER, "audiences": [keys.AUDIENCE], "jwks_file": "jwks.json"}],
        files={"jwks.json": {"keys": [keys.jwk("ES256")]}},
    )
    client = oauth("app")
    client.fetch_token(
        f"{authority.url}/oauth/token",
        grant_type="urn:ietf:params:oauth:grant-type:token-exchange",
        subject_token=keys.mint("ES256", sub="bob"),
        subject_token_type="urn:ietf:params:oauth:token-type:jwt",
    )
    assert client.get(f"http://{authority.address()}/").json()["headers"]["x-auth-subject"] == "bob"
