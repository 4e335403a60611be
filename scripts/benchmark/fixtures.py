"""Writes the keys, tokens, revocation lists and warrant lists for the benchmark.

The random generator for the lists has a fixed seed, so every run gets the same entries.
"""

import json
import random
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from jwt.algorithms import RSAAlgorithm

ISSUER = "https://login.example"
AUDIENCE = "orders"
TOKENS = 1000

# This script gives each request the next token. At the end it prints the line that `load.finish`
# reads.
WRK_SCRIPT = """
local requests, at = {}, 0
init = function(args)
  for token in io.lines(args[1]) do
    wrk.headers["Authorization"] = "Bearer " .. token
    requests[#requests + 1] = wrk.format()
  end
end
request = function()
  at = at % #requests + 1
  return requests[at]
end
done = function(summary, latency)
  local e = summary.errors
  local failed = e.connect + e.read + e.write + e.status + e.timeout
  print(summary.requests, failed, latency:percentile(99), e.status, summary.bytes)
end
"""


@dataclass(frozen=True)
class Tokens:
    good: str
    forged: str
    revoked: str
    """The id of this token is on the last line of every revocation file."""
    warranted: str
    """The last warrant of every warrant file matches this token."""


def write_keys_and_tokens(folder: Path) -> Tokens:
    key = rsa.generate_private_key(65537, 2048)
    forger_key = rsa.generate_private_key(65537, 2048)
    jwk = RSAAlgorithm.to_jwk(key.public_key(), as_dict=True) | {"kid": "k1", "alg": "RS256"}
    (folder / "jwks.json").write_text(json.dumps({"keys": [jwk]}))
    pem = serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    (folder / "public.pem").write_bytes(key.public_key().public_bytes(*pem))

    def mint(number: int, signer: rsa.RSAPrivateKey = key, **overrides: str | int) -> str:
        now = int(time.time())
        claims = {
            "iss": ISSUER,
            "aud": AUDIENCE,
            "sub": f"user-{number}",
            "tenant": f"tenant-{number % 50}",
            "email": f"user-{number}@corp.example",
            "scope": "orders:read orders:write",
            "jti": str(uuid.uuid4()),
            "iat": now,
            "exp": now + 7200,
        }
        return jwt.encode(claims | overrides, signer, "RS256", headers={"kid": "k1"})

    (folder / "tokens.txt").write_text("".join(f"{mint(n)}\n" for n in range(TOKENS)))
    (folder / "wrk.lua").write_text(WRK_SCRIPT)
    an_hour_ago = int(time.time()) - 3600
    (folder / "expired-token.txt").write_text(mint(0, iat=an_hour_ago - 7200, exp=an_hour_ago))
    revoked = mint(0, jti="listed")
    (folder / "revoked-token.txt").write_text(revoked)
    return Tokens(
        good=mint(0),
        forged=mint(0, forger_key),
        revoked=revoked,
        warranted=mint(0, sub="wanted"),
    )


def write_lists(folder: Path, revocations: int, warrants: int) -> None:
    rng = random.Random(1)
    expiry = int(time.time()) + 86_400
    with (folder / "revoked.txt").open("w") as file:
        file.write("# jti and expiry\n")
        for _ in range(revocations - 1):
            file.write(f"{uuid.UUID(int=rng.getrandbits(128))} {expiry}\n")
        if revocations:
            file.write("listed\n")
    (folder / "incident.yaml").write_text("warrants: []\n")
    with (folder / "warrants.yaml").open("w") as file:
        file.write("warrants:\n" if warrants else "warrants: []\n")
        for number, match in enumerate(matches(warrants)):
            file.write(f"  - id: w-{number}\n    match: {{{match}}}\n")


def matches(count: int) -> Iterator[str]:
    """Yields matches of every indexed kind. Only the last match catches a benchmark token."""
    for n in range(count - 1):
        kinds = [
            f"subject: former-{n}",
            f"subject: former-{n}",
            f"subject: former-{n}, issued_before: 2026-01-01T09:00:00Z",
            f"tenant: tenant-{n % 50}, subject: former-{n}",
            f"tenant: closed-{n}, issued_before: 2026-01-01T09:00:00Z",
            f"email_domain: d{n}.example",
            f"ip: 10.{n >> 16 & 255}.{n >> 8 & 255}.{n & 255}",
            f"claims: {{device: d-{n}}}",
            f"path: /legacy/{n}/**, method: POST",
            f"issued_after: {1_600_000_000 + n * 10}, issued_before: {1_600_000_005 + n * 10}",
        ]
        yield kinds[n % len(kinds)]
    if count:
        yield "subject: wanted"
