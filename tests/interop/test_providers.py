"""Tests that each config in docs/providers.md does what that page says."""

import re

import pytest
import yaml

from support import keys
from support.gate import ROOT
from support.provider_samples import SAMPLES, jwks

SECTIONS = (ROOT / "docs/providers.md").read_text(encoding="utf-8").split("\n## ")
BLOCKS = [
    (section.partition("\n")[0], block)
    for section in SECTIONS
    for block in re.findall(r"```yaml\n(.*?)```", section, re.DOTALL)
]
KEY_SOURCE = {"jwks_url", "ca_file", "bearer_token_file"}


def with_local_keys(issuer):
    rest = {key: value for key, value in issuer.items() if key not in KEY_SOURCE}
    return rest | {"jwks_file": "jwks.json"}


def test_every_block_has_a_sample():
    assert [provider for provider, _ in BLOCKS] == list(SAMPLES)


@pytest.mark.parametrize("provider", SAMPLES)
def test_a_block_accepts_its_providers_token_until_a_warrant_names_it(start_gate, provider):
    config = yaml.safe_load(dict(BLOCKS)[provider])
    sample = SAMPLES[provider]
    config["issuers"] = [with_local_keys(issuer) for issuer in config["issuers"]]
    gate = start_gate(**config, files={"jwks.json": {"keys": jwks(provider)}})

    def token(changes):
        claims = {k: v for k, v in (sample.claims | changes).items() if v is not None}
        return keys.sign(claims, "RS256", header=sample.header)

    good = token({})
    changes, code = sample.refused
    assert gate.get(good, "/orders/7").identity == sample.identity
    assert gate.get(token(changes), "/orders/7").json().get("error") == code

    gate.set_warrants({"id": "sample", "match": sample.match})
    assert gate.get(good, "/orders/7").refusal == (403, "token_revoked")
