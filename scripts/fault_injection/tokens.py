"""An identity provider: its keys, and tokens good and bad."""

import secrets
import time
from collections.abc import Callable
from typing import Any

import jwt
from cryptography.hazmat.primitives.asymmetric import ec
from jwt.algorithms import ECAlgorithm

from benchmark.fixtures import AUDIENCE, ISSUER

HOUR = 3600
# Reserved for documentation, so no client is ever in it.
SPOOFED_ADDRESS = "192.0.2.7"


class Key:
    def __init__(self, kid: str) -> None:
        self._kid = kid
        self._key = ec.generate_private_key(ec.SECP256R1())

    def jwk(self) -> dict[str, Any]:
        return ECAlgorithm.to_jwk(self._key.public_key(), as_dict=True) | {"kid": self._kid}

    def mint(self, **claims: object) -> str:
        """Never the same token twice. It is good for longer than any step of the clock."""
        now = int(time.time())
        name = secrets.token_hex(8)
        defaults = {"iss": ISSUER, "aud": AUDIENCE, "sub": f"user-{name}", "jti": name}
        times = {"iat": now - 24 * HOUR, "exp": now + 24 * HOUR}
        return jwt.encode(defaults | times | claims, self._key, "ES256", {"kid": self._kid})


PROVIDER = Key("provider")
# With the same id, so that only the signature gives its tokens away.
FORGER = Key("provider")

# The tokens that every gate must refuse from its start.
INVALID_TOKENS: dict[str, Callable[[], str]] = {
    "forged": FORGER.mint,
    "expired": lambda: PROVIDER.mint(exp=int(time.time()) - 12 * HOUR),
    "revoked": lambda: PROVIDER.mint(jti="listed"),
    "warranted": lambda: PROVIDER.mint(sub="wanted"),
    "wrong-network": lambda: PROVIDER.mint(bound_cidrs=[f"{SPOOFED_ADDRESS}/32"]),
}
