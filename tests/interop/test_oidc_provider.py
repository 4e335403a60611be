"""Tests the gate against a real OpenID provider, which the gate finds by discovery."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from support import keys, web
from support.oidc import Provider

# This interval is so long that only an unknown `kid` causes a fetch.
NO_REFRESH = {"min": "1h"}
FAST_REFRESH = {"min": "50ms", "max": "100ms"}


@pytest.fixture
def provider(request, tmp_path, cleanup):
    provider = Provider(tmp_path, getattr(request, "param", ""))
    cleanup.callback(provider.close)
    return provider


@pytest.fixture
def discovering_gate(start_gate, provider):
    def start(refresh=NO_REFRESH, **sections):
        issuer = {"issuer": provider.issuer, "audiences": [keys.AUDIENCE], "jwks_refresh": refresh}
        return start_gate(issuers=[issuer], **sections)

    return start


@pytest.mark.parametrize(
    ("provider", "alg"), [("", "RS256"), ("/realms/shop", "EdDSA")], indirect=["provider"]
)
def test_its_access_tokens_are_judged_by_audience_and_scope(provider, discovering_gate, alg):
    provider.start("first", alg=alg)
    gate = discovering_gate(routes=[{"path": "/**", "scopes": ["orders:read"]}])
    gate.until_ready()

    token = provider.access_token("orders:read orders:write")
    assert gate.get(token).identity == {"subject": "shop", "scopes": "orders:read orders:write"}
    assert gate.get(provider.access_token("orders:write")).refusal == (403, "scope_missing")
    assert gate.get(provider.access_token(audience="billing")).refusal == (401, "token_invalid")

    gate.set_warrants({"id": "leak", "match": {"subject": "shop"}})
    assert gate.get(token).refusal == (403, "token_revoked")


def test_a_new_key_costs_one_fetch_and_no_request(provider, discovering_gate):
    provider.start("first")
    gate = discovering_gate()
    old = provider.access_token()
    gate.until_ready()

    provider.start("second", "first")
    new = provider.access_token()
    with ThreadPoolExecutor(8) as pool:
        assert [answer.status for answer in pool.map(gate.get, [new] * 8)] == [200] * 8
    assert gate.get(old).status == 200

    stranger = keys.mint("RS256", "stranger", iss=provider.issuer)
    assert gate.get(stranger).refusal == (401, "token_invalid")
    assert provider.key_fetches() == 1


def test_a_withdrawn_key_takes_its_cached_tokens_with_it(provider, discovering_gate):
    provider.start("first")
    gate = discovering_gate(FAST_REFRESH)
    old = provider.access_token()
    gate.until_ready()
    assert gate.get(old).status == 200

    provider.start("second")
    assert web.first_refusal(lambda: gate.get(old)) == (401, "token_invalid")
    assert gate.get(provider.access_token()).status == 200


def test_the_last_keys_outlive_an_outage(provider, discovering_gate):
    provider.start("first")
    gate = discovering_gate(FAST_REFRESH)
    unseen = provider.access_token()
    gate.until_ready()

    provider.stop()
    assert gate.wait_for_audit(event="reload", result="failed")[0]["file"].startswith(
        provider.issuer
    )
    assert gate.get(unseen).status == 200
    assert gate.readiness().status == 200

    provider.start("second", "first")
    new = provider.access_token()
    gate.until(lambda: gate.get(new).status == 200, "the new key")


def test_the_gate_is_not_ready_until_the_provider_is_up(provider, discovering_gate):
    gate = discovering_gate()
    early = keys.mint("RS256", "first", iss=provider.issuer)
    assert gate.get(early).refusal == (503, "state_unavailable")
    assert gate.readiness().status == 503
    assert provider.issuer in gate.readiness().body.decode()
    assert web.request(gate.address("ops"), "/healthz").status == 200

    provider.start("first")
    gate.until_ready()
    assert gate.get(provider.access_token()).status == 200
