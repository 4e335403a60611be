"""Tests what holds on every route: methods, headers, error bodies, and no 5xx for bad input."""

import json

from support.vault import (
    client_with_token,
    create_token,
    raises_bad_request,
    raises_not_found,
    write_token_role,
)

ROLE = "token_policies token_ttl token_max_ttl token_period token_num_uses token_bound_cidrs"
# For each route that takes a body: a body that the route accepts, and its other parameters.
WRITES = {
    "auth/token/create": (
        {"policies": ["app"]},
        "id meta no_parent renewable ttl explicit_max_ttl period num_uses type display_name",
    ),
    "auth/token/create-orphan": ({"policies": ["app"], "type": "batch"}, "meta ttl display_name"),
    "auth/token/lookup": ({}, "token"),
    "auth/token/renew": ({"token": "chosen"}, "increment"),
    "auth/token/renew-accessor": ({}, "accessor"),
    "auth/token/revoke": ({}, "token"),
    "auth/token/roles/r": ({}, "allowed_policies path_suffix token_type period bound_cidrs"),
    "auth/approle/role/r": ({}, f"{ROLE} role_id secret_id_ttl"),
    "auth/approle/role/r/secret-id": ({}, "metadata cidr_list ttl num_uses"),
    "auth/approle/login": ({"role_id": "a"}, "secret_id"),
    "auth/jwt/config": ({}, "jwt_validation_pubkeys jwt_supported_algs"),
    "auth/jwt/role/r": ({"user_claim": "sub", "bound_subject": "a"}, "bound_claims claim_mappings"),
    "auth/jwt/login": ({"jwt": "a.b.c"}, "role"),
    "auth/userpass/users/u/policies": ({}, "policies"),
    "jwt/roles/r": ({}, "audience subject tenant scopes claims bound_cidrs ttl max_ttl"),
    "sys/leases/lookup": ({}, "lease_id"),
    "sys/leases/renew": ({"lease_id": "a/b"}, "increment"),
    "sys/leases/revoke": ({"lease_id": "a/b"}, "sync"),
    "sys/capabilities-self": ({}, "paths"),
    "sys/policies/acl/p": ({}, "policy"),
    "sys/auth/approle/tune": ({}, "default_lease_ttl max_lease_ttl description"),
    "sys/generate-root/attempt": ({}, "otp"),
    "sys/generate-root/update": ({"nonce": "a"}, "key"),
    "cubbyhole/c": ({}, "a"),
}
ODD_VALUES = [
    *("", "a\0b", "é\n" * 15, "x" * 40_000, -1, 2**63 - 1, 1e308, True),
    *([None, {}], ["a\nb"], {"a\0": "b", "tenant": "\n"}, '{"a":' * 127 + "1" + "}" * 127),
]


def test_each_way_to_list_and_to_send_a_token(authority):
    write_token_role(authority, "job")
    strict = authority.client(authority.root_token, strict_http=True)
    for reply in [
        authority.root.auth.token.list_roles(),
        strict.auth.token.list_roles(),
        authority.root.list("auth/token/roles"),
        authority.call("LIST", "/v1/auth/token/roles/").json(),
    ]:
        assert (reply["data"], reply["warnings"]) == ({"keys": ["job"]}, None)


def test_bodies_may_be_absent_or_hold_nulls_and_unknown_fields(authority):
    for method, body in [("POST", None), ("PUT", b"null"), ("PUT", {"ttl": None, "meta": None})]:
        reply = authority.call(method, "/v1/auth/token/create", body).json()
        assert (reply["auth"]["policies"], reply["warnings"]) == (["root"], None)
    durations = [90, "90", "90s", "1m30s", 90.0]
    assert {create_token(authority.root, ttl=ttl)["lease_duration"] for ttl in durations} == {90}
    warned = authority.root.write_data("auth/token/roles/job", data={"token_ttl": 5})
    assert warned["warnings"] == ["Endpoint ignored these unrecognized parameters: [token_ttl]"]


def test_the_shape_of_errors(authority):
    for method, path, token, status, errors in [
        ("GET", "auth/token/lookup-self", "", 403, ["permission denied"]),
        ("GET", "sys/policy", client_with_token(authority).token, 403, ["permission denied"]),
        ("GET", "auth/token/roles/none", None, 404, []),
        ("LIST", "auth/token/roles", None, 404, []),
        ("POST", "auth/token/lookup", None, 400, ["`token` is missing"]),
        ("DELETE", "auth/token/create", None, 405, ["this route does not take that method"]),
    ]:
        reply = authority.call(method, f"/v1/{path}", token=token)
        assert (reply.status, reply.json()) == (status, {"errors": errors})
        assert reply.headers["content-type"] == "application/json"

    root = authority.root
    for call in [root.sys.seal, root.auth.token.tidy, root.sys.list_mounted_secrets_engines]:
        with raises_not_found("only a part of Vault's API"):
            call()
    with raises_bad_request("wrapping"):
        create_token(root, wrap_ttl="1m")


def test_bad_input_is_never_a_server_error(start_authority):
    authority = start_authority({"generate_root": True})
    client_with_token(authority, id="chosen")
    authority.root.auth.userpass.create_or_update_user("u", "right")
    failures = []

    def send(method, path, body=None, **options):
        reply = authority.call(method, f"/v1/{path}", body, **options)
        if reply.status >= 500:
            failures.append((path, str(body)[:120], reply.body))
        return reply

    for path, (defaults, names) in WRITES.items():
        for body in [b"{", b"[]", b"\xff", b"[" * 9999, b'{"a": "\\ud800"}']:
            assert send("POST", path, body).status == 400, (path, body)
        for name in [*defaults, *names.split()]:
            for value in ODD_VALUES:
                reply = send("POST", path, defaults | {name: value})
                # Whatever was accepted must be usable too.
                if reply.status == 200 and (auth := reply.json().get("auth")):
                    send("GET", "auth/token/lookup-self", token=auth["client_token"])
                    # A gate recognises an opaque token by its prefix, which a chosen id lacks.
                    has_prefix = auth["client_token"].startswith(("s.", "b."))
                    expected = (200, None) if has_prefix else (401, "token_malformed")
                    assert authority.get(auth["client_token"]).refusal == expected, (name, value)
                elif reply.status == 204 and path.endswith(("/r", "/c")):
                    send("GET", path.replace("jwt/roles", "jwt/creds"))
    for segment in ["%00", "%ff", "%2e%2e", "a//b", "%F4%8F%BF%BF", "%C4%B0", "x" * 2000, "'"]:
        for route in ["sys/policy/", "cubbyhole/", "sys/leases/lookup/", "auth/", "jwt/creds/"]:
            for method in ["GET", "LIST", "POST", "DELETE"]:
                send(method, route + segment, {"a": "b"} if method == "POST" else None)
    for token in ["s.", "b.", "b.zz", "r." + "a" * 32, "é" * 30, "b." + "0" * 40_000]:
        assert send("POST", "auth/token/create", token=token).status == 403
    assert failures == []

    large = json.dumps({"a": "b" * (1 << 20)}).encode()
    assert send("POST", "cubbyhole/large", large).status == 413
