"""Tests that PyJWT and Envoy verify the authority's tokens from its JWKS, across a rotation."""

import json

import jwt
import pytest

from support import keys, web
from support.authority import AUDIENCE, ISSUER
from support.deployment import ENVOY, Deployment, accepts
from support.process import Process

JWKS = "/.well-known/jwks.json"
TYPES = "type.googleapis.com/envoy.extensions.filters"


def log_in(authority):
    pair = authority.call("POST", "/tokens", {"sub": "alice"}).json()
    return pair["accessToken"], pair["refreshToken"]


def rotate(authority, **options):
    assert authority.call("POST", "/v1/keys/rotate", options).status == 200


@pytest.mark.parametrize("alg", keys.ASYMMETRIC)
def test_pyjwt_has_the_next_key_before_it_signs(start_authority, alg, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    authority = start_authority({"keys": {"alg": alg}})

    def fetch():
        return jwt.PyJWKClient(authority.url + JWKS).get_jwk_set()

    def subject(token, key_set):
        key = key_set[jwt.get_unverified_header(token)["kid"]]
        return jwt.decode(token, key, [alg], audience=AUDIENCE, issuer=ISSUER)["sub"]

    cached = fetch()
    old, refresh = log_in(authority)
    rotate(authority)
    new, _ = log_in(authority)
    assert jwt.get_unverified_header(new) != jwt.get_unverified_header(old)
    assert [subject(old, cached), subject(new, cached), subject(old, fetch())] == ["alice"] * 3
    with pytest.raises(jwt.InvalidAudienceError):
        subject(refresh, cached)

    rotate(authority)
    assert subject(new, fetch()) == "alice"
    with pytest.raises(KeyError, match="keyset has no key for kid"):
        subject(old, fetch())


def socket_address(port):
    return {"socket_address": {"address": "127.0.0.1", "port_value": port}}


def envoy_config(port, authority, cache):
    """Makes a config in which Envoy itself answers 200 to any request that `jwt_authn` allows."""
    http_uri = {"uri": authority.url + JWKS, "cluster": "authority", "timeout": "20s"}
    provider = {
        "issuer": ISSUER,
        "audiences": [AUDIENCE],
        "remote_jwks": {"http_uri": http_uri, "cache_duration": cache},
    }
    everything = {"match": {"prefix": "/"}}
    authn = {
        "@type": f"{TYPES}.http.jwt_authn.v3.JwtAuthentication",
        "providers": {"bailiff": provider},
        "rules": [everything | {"requires": {"provider_name": "bailiff"}}],
    }
    routes = [everything | {"direct_response": {"status": 200}}]
    manager = {
        "@type": f"{TYPES}.network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": "front",
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]},
        "http_filters": [
            {"name": "authn", "typed_config": authn},
            {"name": "router", "typed_config": {"@type": f"{TYPES}.http.router.v3.Router"}},
        ],
    }
    chain = {"filters": [{"name": "http", "typed_config": manager}]}
    endpoint = {"endpoint": {"address": socket_address(int(authority.url.rpartition(":")[2]))}}
    assignment = {"cluster_name": "authority", "endpoints": [{"lb_endpoints": [endpoint]}]}
    return {
        "static_resources": {
            "listeners": [{"address": socket_address(port), "filter_chains": [chain]}],
            "clusters": [{"name": "authority", "load_assignment": assignment}],
        }
    }


@pytest.fixture
def start_envoy(tmp_path, tmp_path_factory, cleanup):
    """Returns a function from a token to Envoy's status for it."""

    def start(authority, cache):
        port = Deployment(tmp_path_factory, cleanup).reserve()
        (tmp_path / "envoy.json").write_text(json.dumps(envoy_config(port, authority, cache)))
        options = ["--concurrency", "1", "--disable-hot-restart", "--log-level", "warn"]
        envoy = Process([ENVOY, "-c", "envoy.json", *options], tmp_path)
        cleanup.callback(envoy.stop)
        envoy.until(lambda: accepts(port), "Envoy")
        return lambda token: web.request(f"127.0.0.1:{port}", "/", headers=web.bearer(token)).status

    return start


@pytest.mark.parametrize("alg", ["ES256", "RS256", "EdDSA"])
def test_envoy_needs_no_fetch_for_a_rotation(start_authority, start_envoy, alg):
    authority = start_authority({"keys": {"alg": alg}})
    status = start_envoy(authority, cache="3600s")
    old, refresh = log_in(authority)
    assert [status(old), status(refresh), status(None)] == [200, 403, 401]

    rotate(authority)
    new, _ = log_in(authority)
    authority.stop()
    assert [status(new), status(old)] == [200, 200]


def test_envoy_loses_dropped_keys_with_its_cache(authority, start_envoy):
    status = start_envoy(authority, cache="1s")
    old, _ = log_in(authority)
    assert status(old) == 200

    rotate(authority, drop_old=True)
    authority.until(lambda: status(old) == 401, "Envoy to fetch the keys")
    assert status(log_in(authority)[0]) == 200
