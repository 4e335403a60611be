"""Plays an identity provider: holds its keys, and mints valid and invalid tokens."""

import secrets
import time
from collections.abc import Callable
from typing import Any

import jwt
from cryptography.hazmat.primitives.asymmetric import ec
from jwt.algorithms import ECAlgorithm

from benchmark.fixtures import AUDIENCE, ISSUER

HOUR = 3600
# Every request claims this address in X-Forwarded-For. The address is reserved for documentation,
# so no real client has it.
SPOOFED_ADDRESS = "192.0.2.7"


class Key:
    def __init__(self, kid: str) -> None:
        self._kid = kid
        self._key = ec.generate_private_key(ec.SECP256R1())

    def jwk(self) -> dict[str, Any]:
        return ECAlgorithm.to_jwk(self._key.public_key(), as_dict=True) | {"kid": self._kid}

    def mint(self, **claims: object) -> str:
        """Mints a unique token. By default it stays valid through every step of the clock."""
        now = int(time.time())
        name = secrets.token_hex(8)
        defaults = {"iss": ISSUER, "aud": AUDIENCE, "sub": f"user-{name}", "jti": name}
        times = {"iat": now - 24 * HOUR, "exp": now + 24 * HOUR}
        return jwt.encode(defaults | times | claims, self._key, "ES256", {"kid": self._kid})


PROVIDER = Key("provider")
# The forger's key has the provider's key id, so only the signature check can refuse its tokens.
FORGER = Key("provider")

# Every gate must refuse these kinds of token from its start.
INVALID_TOKENS: dict[str, Callable[[], str]] = {
    "forged": FORGER.mint,
    "expired": lambda: PROVIDER.mint(exp=int(time.time()) - 12 * HOUR),
    "revoked": lambda: PROVIDER.mint(jti="listed"),
    "warranted": lambda: PROVIDER.mint(sub="wanted"),
    "wrong-network": lambda: PROVIDER.mint(bound_cidrs=[f"{SPOOFED_ADDRESS}/32"]),
}
