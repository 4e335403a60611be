"""Holds sample tokens and key sets in the shapes that providers document, with made-up values."""

import base64
from dataclasses import dataclass, field

from cryptography.hazmat.primitives.serialization import Encoding

from . import keys

TENANT = "11111111-1111-1111-1111-111111111111"
API = "22222222-2222-2222-2222-222222222222"


@dataclass
class Sample:
    claims: dict
    # The upstream should get this identity.
    identity: dict
    # A warrant with this `match` should catch the token.
    match: dict
    # These changes to the claims make a token that docs/providers.md says is refused, with this
    # error code. A value of `None` removes the claim.
    refused: tuple[dict, str]
    header: dict = field(default_factory=dict)


def jwks(provider):
    def key(name="main", certified=False, **members):
        public = {member: keys.jwk("RS256", name)[member] for member in ["kty", "kid", "n", "e"]}
        if certified:
            der = keys.certificate(keys.signing_key("RS256", name), Encoding.DER)
            public |= {"x5c": [base64.b64encode(der).decode()], "x5t": name}
        return public | {"use": "sig"} | members

    if provider == "Keycloak":
        return [key("spare", True, use="enc", alg="RSA-OAEP"), key("main", True, alg="RS256")]
    if provider.startswith("Entra"):
        return [key(name, True, cloud_instance_name="example") for name in ["spare", "main"]]
    return [key(name, provider == "Auth0", alg="RS256") for name in ["spare", "main"]]


ENTRA = {"sub": "pairwise", "oid": "0b1ec7", "tid": TENANT, "uti": "AbC-12", "nbf": 1_700_000_000}

SAMPLES = {
    "Keycloak": Sample(
        claims={
            "iss": "https://sso.example/realms/shop",
            "aud": ["orders", "account"],
            "sub": "f1c4",
            "typ": "Bearer",
            "azp": "web",
            "jti": "onrtac:77aa",
            "sid": "4c0a",
            "allowed-origins": ["/*"],
            "realm_access": {"roles": ["offline_access"]},
            "resource_access": {"orders": {"roles": ["clerk"]}, "account": {"roles": ["view"]}},
            "scope": "openid email",
            "email": "ada@shop.example",
        },
        identity={"subject": "f1c4", "email": "ada@shop.example", "scopes": "openid email clerk"},
        match={"session": "4c0a", "token_id": "onrtac:77aa"},
        refused=({"typ": "ID", "aud": "web"}, "token_invalid"),
    ),
    "Entra ID v2": Sample(
        claims=ENTRA
        | {
            "iss": f"https://login.microsoftonline.com/{TENANT}/v2.0",
            "aud": API,
            "ver": "2.0",
            "azp": "web",
            "scp": "Orders.Read Orders.Write",
        },
        identity={"subject": "0b1ec7", "tenant": TENANT, "scopes": "Orders.Read Orders.Write"},
        match={"token_id": "AbC-12"},
        refused=({"scp": None}, "scope_missing"),
    ),
    "Entra ID v1": Sample(
        header={"x5t": "main"},
        claims=ENTRA
        | {
            "iss": f"https://sts.windows.net/{TENANT}/",
            "aud": "api://orders",
            "ver": "1.0",
            "appid": "web",
            "upn": "Ada@Shop.Example",
            "roles": ["Orders.Read"],
        },
        identity={
            "subject": "0b1ec7",
            "tenant": TENANT,
            "email": "Ada@Shop.Example",
            "scopes": "Orders.Read",
        },
        match={"token_id": "AbC-12", "email_domain": "shop.example"},
        refused=({"iss": f"https://sts.windows.net/{API}/"}, "token_invalid"),
    ),
    "Auth0": Sample(
        claims={
            "iss": "https://shop.eu.auth0.com/",
            "aud": ["https://orders.example", "https://shop.eu.auth0.com/userinfo"],
            "sub": "auth0|123",
            "azp": "web",
            "org_id": "org_7",
            "scope": "openid",
            "permissions": ["read:orders"],
            "https://shop.example/email": "ada@shop.example",
        },
        identity={
            "subject": "auth0|123",
            "tenant": "org_7",
            "email": "ada@shop.example",
            "scopes": "openid read:orders",
        },
        match={"subject": "auth0|123"},
        refused=({"aud": "web"}, "token_invalid"),
    ),
    "Okta": Sample(
        header={"typ": None},
        claims={
            "iss": "https://shop.okta.com/oauth2/default",
            "aud": "api://default",
            "sub": "ada@shop.example",
            "ver": 1,
            "jti": "AT.x-7_q.oar2",
            "cid": "0oa1",
            "uid": "00u1",
            "scp": ["openid", "orders.read"],
        },
        identity={
            "subject": "ada@shop.example",
            "email": "ada@shop.example",
            "scopes": "openid orders.read",
        },
        match={"token_id": "AT.x-7_q.oar2", "claims": {"uid": "00u1"}},
        refused=({"iss": "https://shop.okta.com"}, "token_invalid"),
    ),
    "Cognito": Sample(
        header={"typ": None},
        claims={
            "iss": "https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_Example",
            "client_id": "1example23456789",
            "sub": "5418",
            "token_use": "access",
            "version": 2,
            "jti": "0b34",
            "origin_jti": "6d19",
            "cognito:groups": ["staff", "clerks"],
            "scope": "openid orders/read",
            "username": "ada",
        },
        identity={"subject": "5418", "scopes": "openid orders/read"},
        match={"session": "6d19"},
        refused=(
            {"token_use": "id", "client_id": None, "aud": "1example23456789"},
            "token_invalid",
        ),
    ),
    "Google": Sample(
        claims={
            "iss": "accounts.google.com",
            "aud": "1234567890-example.apps.googleusercontent.com",
            "sub": "110169484474386276334",
            "hd": "shop.example",
            "email": "ada@shop.example",
            "email_verified": True,
            "at_hash": "HK6E",
            "nonce": "0394",
        },
        identity={
            "subject": "110169484474386276334",
            "tenant": "shop.example",
            "email": "ada@shop.example",
        },
        match={"subject": 110169484474386276334},
        refused=({"iss": "https://accounts.google.com", "hd": None}, "claim_mismatch"),
    ),
    "Kubernetes": Sample(
        header={"typ": None},
        claims={
            "iss": "https://kubernetes.default.svc.cluster.local",
            "aud": ["orders"],
            "sub": "system:serviceaccount:shop:checkout",
            "jti": "e51f",
            "nbf": 1_700_000_000,
            "kubernetes.io": {
                "namespace": "shop",
                "pod": {"name": "checkout-0", "uid": "0d8b"},
                "serviceaccount": {"name": "checkout", "uid": "e6a8"},
            },
        },
        identity={"subject": "system:serviceaccount:shop:checkout", "tenant": "shop"},
        match={"claims": {"/kubernetes.io/pod/name": "checkout-0"}},
        refused=({"sub": "system:serviceaccount:shop:default"}, "claim_mismatch"),
    ),
    "oidc-provider": Sample(
        header={"typ": "at+jwt"},
        claims={
            "iss": "https://login.example",
            "aud": "orders",
            "sub": "shop",
            "client_id": "shop",
            "jti": "V1St",
            "scope": "orders:read",
        },
        identity={"subject": "shop", "scopes": "orders:read"},
        match={"token_id": "V1St"},
        refused=({"cnf": {"jkt": "0ZcO"}}, "token_invalid"),
    ),
}
