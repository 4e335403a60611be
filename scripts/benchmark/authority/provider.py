"""An identity provider that the authorities and the gates trust."""

import json
import secrets
import time
from pathlib import Path

import jwt
from cryptography.hazmat.primitives.asymmetric import ec
from jwt.algorithms import ECAlgorithm

from ..fixtures import AUDIENCE, ISSUER

LOGOUT_EVENT = "http://schemas.openid.net/event/backchannel-logout"


class Provider:
    def __init__(self, keys: Path) -> None:
        """Writes the provider's public key to `keys`."""
        self.keys = keys
        self._key = ec.generate_private_key(ec.SECP256R1())
        jwk = ECAlgorithm.to_jwk(self._key.public_key(), as_dict=True)
        keys.write_text(json.dumps({"keys": [jwk]}))

    def sign(self, **claims: object) -> str:
        now = int(time.time())
        standard = {"iss": ISSUER, "aud": AUDIENCE, "iat": now, "exp": now + 3600}
        return jwt.encode(standard | {"jti": secrets.token_hex(16)} | claims, self._key, "ES256")

    def logout_token(self, sid: str) -> str:
        return self.sign(sid=sid, events={LOGOUT_EVENT: {}})
