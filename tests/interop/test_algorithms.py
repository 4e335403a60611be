"""Tests tokens from an independent library, for every algorithm and every key file format."""

import pytest
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat, PublicFormat

from support import keys
from support.keys import ASYMMETRIC, HMAC, mint, signing_key

RSA = [alg for alg in ASYMMETRIC if alg.startswith(("RS", "PS"))]

# For each format: the algorithms that it can hold, and a function that makes the file's content.
FORMS = {
    "public key": (ASYMMETRIC, lambda alg: keys.public_pem(signing_key(alg))),
    "PKCS 1 public key": (
        RSA,
        lambda alg: signing_key(alg).public_key().public_bytes(Encoding.PEM, PublicFormat.PKCS1),
    ),
    "certificate": (ASYMMETRIC, lambda alg: keys.certificate(signing_key(alg))),
    "DER certificate": (ASYMMETRIC, lambda alg: keys.certificate(signing_key(alg), Encoding.DER)),
    "private key": (ASYMMETRIC, lambda alg: keys.private_pem(signing_key(alg))),
    "traditional private key": (
        [*RSA, "ES256", "ES384"],
        lambda alg: keys.private_pem(signing_key(alg), PrivateFormat.TraditionalOpenSSL),
    ),
    "JWK": (ASYMMETRIC + HMAC, keys.jwk),
    "private JWK": (ASYMMETRIC, lambda alg: keys.jwk(alg, private=True)),
    "JWKS": (ASYMMETRIC + HMAC, lambda alg: {"keys": [keys.jwk(alg, "spare"), keys.jwk(alg)]}),
    "secret": (HMAC, lambda alg: signing_key(alg) + b"\n"),
}


def key_source(form, alg):
    if form == "JWKS":
        return {"jwks_file": alg}
    primary = {"file": alg}
    if form == "secret":
        primary["alg"] = alg
    return {"keys": {"primary": primary}}


@pytest.mark.parametrize("form", FORMS)
def test_a_key_accepts_its_own_tokens_and_no_others(start_gate, form):
    algorithms, content = FORMS[form]
    gate = start_gate(
        issuers=[
            {"issuer": alg, "audiences": [keys.AUDIENCE], **key_source(form, alg)}
            for alg in algorithms
        ],
        files={alg: content(alg) for alg in algorithms},
    )
    for alg in algorithms:
        assert gate.get(mint(alg, iss=alg)).identity == {"subject": "alice"}, alg
        claims = {"iss": alg, "aud": keys.AUDIENCE}
        forged = keys.sign(claims, alg, "stranger", header={"kid": "main"})
        assert gate.get(forged).refusal == (401, "token_invalid"), alg


@pytest.mark.parametrize("setting", ["issuer", "key", "JWK"])
def test_a_named_algorithm_shuts_out_the_others_of_its_key(start_gate, setting):
    issuer = {"issuer": keys.ISSUER, "audiences": [keys.AUDIENCE]}
    primary = {"file": "key.json"}
    jwk = keys.jwk("PS384")
    if setting == "issuer":
        issuer["algorithms"] = ["PS384"]
    elif setting == "key":
        primary["alg"] = "PS384"
    else:
        jwk["alg"] = "PS384"
    gate = start_gate(issuers=[issuer | {"keys": {"primary": primary}}], files={"key.json": jwk})
    statuses = {alg: gate.get(mint(alg)).status for alg in ASYMMETRIC + HMAC}
    assert statuses == dict.fromkeys(ASYMMETRIC + HMAC, 401) | {"PS384": 200}
