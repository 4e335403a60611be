"""Makes keys in the file formats that users have, and mints tokens with PyJWT."""

import datetime
import functools
import ipaddress
import secrets
import time
import uuid

import jwt
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
)

ISSUER = "https://idp.example"
AUDIENCE = "orders"

HMAC = ["HS256", "HS384", "HS512"]
ASYMMETRIC = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "EdDSA"]


def signing_key(alg, name="main"):
    """Returns the same key for the same key type and name, because RSA keys are slow to make."""
    return _generate({"HS": "HMAC", "RS": "RSA", "PS": "RSA"}.get(alg[:2], alg), name)


@functools.cache
def _generate(kind, _name):
    return {
        "HMAC": lambda: secrets.token_hex(32).encode(),
        "RSA": lambda: rsa.generate_private_key(65537, 2048),
        "ES256": lambda: ec.generate_private_key(ec.SECP256R1()),
        "ES384": lambda: ec.generate_private_key(ec.SECP384R1()),
        "EdDSA": ed25519.Ed25519PrivateKey.generate,
    }[kind]()


def jwk(alg, name="main", *, private=False):
    key = signing_key(alg, name)
    if not private and alg not in HMAC:
        key = key.public_key()
    return jwt.get_algorithm_by_name(alg).to_jwk(key, as_dict=True) | {"kid": name}


def public_pem(key):
    return key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)


def private_pem(key, form=PrivateFormat.PKCS8):
    return key.private_bytes(Encoding.PEM, form, NoEncryption())


def certificate(key, encoding=Encoding.PEM):
    """Returns a self-signed certificate that is valid for a TLS server on 127.0.0.1."""
    name = x509.Name.from_rfc4514_string("CN=test")
    now = datetime.datetime.now(datetime.UTC)
    day = datetime.timedelta(days=1)
    loopback = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), now - day, now + day
    )
    digest = None if isinstance(key, ed25519.Ed25519PrivateKey) else hashes.SHA256()
    return builder.add_extension(loopback, critical=False).sign(key, digest).public_bytes(encoding)


def sign(claims, alg="ES256", name="main", header=None):
    """Signs the claims. Only `iat` and `exp` get default values."""
    now = int(time.time())
    claims = {"iat": now, "exp": now + 3600} | claims
    return jwt.encode(claims, signing_key(alg, name), alg, {"kid": name} | (header or {}))


def mint(alg="ES256", name="main", **claims):
    """Mints a token that the default gate accepts. The arguments override its key and claims."""
    defaults = {"iss": ISSUER, "aud": AUDIENCE, "sub": "alice", "jti": str(uuid.uuid4())}
    return sign(defaults | claims, alg, name)
