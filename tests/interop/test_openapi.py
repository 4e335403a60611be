"""Checks the served OpenAPI document against the table of routes, and against real replies."""

import json
import re
import tomllib
from urllib.parse import parse_qsl, urlencode

import pytest
import yaml
from jsonschema import Draft202012Validator, ValidationError
from openapi_spec_validator import validate

from support import sample_authority
from support.gate import ROOT

SOURCE = ROOT / "src/authority/api"
TEMPLATE = yaml.safe_load((SOURCE / "openapi.yaml").read_text())
FORM = "application/x-www-form-urlencoded"
EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange"


def resolved(part):
    if "$ref" not in part:
        return part
    _, _, section, name = part["$ref"].split("/")
    return TEMPLATE["components"][section][name]


def documented():
    """Yields each operation with its verb and path. One GET may stand for a read and a list."""
    for path, item in TEMPLATE["paths"].items():
        for method in item.keys() - {"parameters"}:
            operation = item[method]
            verbs = [{"get": "Read", "put": "Write", "post": "Write", "delete": "Delete"}[method]]
            for parameter in map(resolved, operation.get("parameters", [])):
                if parameter["name"] == "list":
                    verbs = ["List"] if parameter.get("required") else ["Read", "List"]
            yield from (((verb, path), operation) for verb in verbs)


def routes():
    """Maps each route's verb and path to its pattern and its line.

    Of two lines with the same verb and path, this keeps the last, which has no condition.
    """
    source = (SOURCE / "routes.rs").read_text()
    found = re.findall(r'(Route::\w+\((\w+), "([^"]+)",.*)', source)
    assert len(found) == len(re.findall(r"^ +Route::", source, re.MULTILINE))
    return {
        (verb, "/" + re.sub(r"[:*](\w+)", r"{\1}", pattern)): (pattern, line)
        for line, verb, pattern in found
    }


def served_text(authority):
    response = authority.call("GET", "/openapi.yaml", token="")
    assert response.headers["content-type"] == "application/yaml"
    return response.body.decode()


def test_the_served_document_is_valid(authority):
    document = yaml.safe_load(served_text(authority))
    validate(document)
    assert document["paths"] == TEMPLATE["paths"]
    package = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]
    assert document["info"]["version"] == package["version"]


def test_each_schema_is_defined_once_and_is_used(authority):
    text = served_text(authority)
    defined = re.findall(r"^    (\w+):", text.partition("\n  schemas:\n")[2], re.MULTILINE)
    assert sorted(defined) == sorted(set(re.findall(r"#/components/schemas/(\w+)", text)))


def test_every_route_is_documented():
    assert routes().keys() - dict(documented()).keys() == set()


def test_everything_documented_is_a_route():
    # A final `*name` may be left out.
    shortened = {
        (verb, path.rsplit("/", 1)[0])
        for (verb, path), (pattern, _) in routes().items()
        if "*" in pattern
    }
    assert dict(documented()).keys() - routes().keys() - shortened == set()


def test_each_operation_says_what_access_its_route_declares():
    operations = dict(documented())
    for key, (_, line) in routes().items():
        operation = operations[key]
        assert ("NeedsSudoAnd(" in line) == ("`sudo`" in operation.get("description", "")), key
        assert line.startswith("Route::public(") == (operation.get("security") == []), key


def test_what_is_documented_as_needing_a_token_refuses_a_call_without(authority):
    methods = {"Read": "GET", "List": "LIST", "Write": "POST", "Delete": "DELETE"}
    for (verb, path), operation in documented():
        if "security" not in operation:
            response = authority.call(methods[verb], re.sub(r"{\w+}", "x", path), token="")
            assert response.status == (401 if path.startswith("/oauth/") else 403), (verb, path)


class CheckedClient:
    """Calls the authority, and checks each request and reply against the served schemas."""

    def __init__(self, authority):
        self.authority = authority
        self.components = yaml.safe_load(served_text(authority))["components"]

    def check(self, schema, value):
        Draft202012Validator(schema | {"components": self.components}).validate(value)

    def call(self, method, target, body=None, *, status=200, token=None):
        """Returns the reply's JSON. Each `{name}` in the path is sent as `trial`."""
        path, _, query = target.partition("?")
        operation = TEMPLATE["paths"][path][method]
        self.check_query(operation, query)
        headers = {}
        if body is not None:
            [(media_type, content)] = operation["requestBody"]["content"].items()
            self.check(content["schema"], body)
            if media_type == FORM:
                headers = {"content-type": FORM}
                body = urlencode(body).encode()

        target = re.sub(r"{\w+}", "trial", target)
        response = self.authority.call(method.upper(), target, body, token=token, headers=headers)
        assert response.status == status, (target, response.body)
        described = resolved(operation["responses"]["default" if status >= 400 else str(status)])
        if "content" not in described:
            assert response.body == b""
            return None
        content = described["content"][response.headers["content-type"]]
        if response.headers["content-type"] == "text/event-stream":
            events = re.findall(r"^data: (.*)", response.body.decode(), re.MULTILINE)
            replies = [json.loads(event) for event in events]
        else:
            replies = [response.json()]
        for reply in replies:
            self.check(content["schema"], reply)
        return replies[-1]

    def check_query(self, operation, query):
        known = set()
        for parameter in map(resolved, operation.get("parameters", [])):
            if parameter.get("explode"):
                name = parameter["schema"]["$ref"].rpartition("/")[2]
                known |= self.components["schemas"][name]["properties"].keys()
            else:
                known.add(parameter["name"])
        assert {name for name, _ in parse_qsl(query)} <= known


@pytest.fixture
def api(start_authority):
    authority = sample_authority.start(start_authority)
    authority.get(sample_authority.log_in(authority, "alice"), "/orders/1")
    return CheckedClient(authority)


def test_the_schemas_refuse_a_reply_of_another_shape(api):
    schema = {"$ref": "#/components/schemas/KeyStatus"}
    keys = api.call("get", "/v1/keys")
    with pytest.raises(ValidationError, match="'secondary' is a required property"):
        api.check(schema, {name: value for name, value in keys.items() if name != "secondary"})
    with pytest.raises(ValidationError, match="is not of type 'string'"):
        api.check(schema, keys | {"rotated_at": 1})


def test_sessions_fit_their_schemas(api):
    login = {"sub": "bob", "tenant": "trial", "scope": "a b", "claims": {"role": "finance"}}
    pair = api.call("post", "/tokens", login, status=201)
    pair = api.call("post", "/tokens", {"refreshToken": pair["refreshToken"]}, status=201)
    pair = api.call("post", "/authn/refresh", {"refreshToken": pair["refreshToken"]})
    refresh = {"grant_type": "refresh_token", "refresh_token": pair["refreshToken"]}
    access = api.call("post", "/oauth/token", refresh)["access_token"]
    exchange = {"grant_type": EXCHANGE, "subject_token": access, "area": "billing"}
    promoted = api.call("post", "/oauth/token", exchange)["access_token"]
    assert api.call("post", "/oauth/introspect", {"token": promoted})["active"] is True
    api.call("post", "/oauth/revoke", {"token": promoted})
    assert api.call("post", "/oauth/introspect", {"token": promoted}) == {"active": False}
    api.call("post", "/authn/logout", {"accessToken": access}, status=204)
    api.call("post", "/tokens", {"sub": "bob", "tokenTransport": "cookie"}, status=201)
    api.call("post", "/v1/tenants/{tenant}/logout", {"subject": "bob"})
    api.call("get", "/.well-known/oauth-authorization-server")


def test_warrants_fit_their_schemas(api):
    warrant = {"action": "log", "match": {"subject": "alice"}}
    detailed = warrant | {"reason": "a trial", "expires": 4102444800}
    api.call("put", "/v1/warrants/{id}?wait=10s", warrant)
    api.call("put", "/v1/tenants/{tenant}/warrants/{id}", detailed)
    api.call("get", "/v1/warrants/{id}")
    listed = api.call("get", "/v1/warrants")["warrants"]
    assert {each["source"] for each in listed} == {"api", "file"}
    api.call("post", "/v1/warrant-preview", warrant)
    api.call("get", "/v1/warrant-hits?window=5m")
    api.call("delete", "/v1/warrants/{id}?wait=10s")
    api.call("delete", "/v1/tenants/{tenant}/warrants/{id}", status=204)
    by_id = {"issuer": "https://other.example", "token_id": "1", "expires": 4102444800}
    api.call("post", "/v1/revocations", by_id, status=204)
    access = sample_authority.log_in(api.authority, "bob")
    assert api.call("post", "/v1/explain", {"token": access, "path": "/orders/1"})["allowed"]
    api.call("post", "/v1/revocations", {"token": access}, status=204)
    assert api.call("post", "/v1/explain", {"token": access, "path": "/orders/1"})["refusal"]


def test_keys_and_the_fleet_fit_their_schemas(api):
    api.call("post", "/v1/keys/rotate", {"drop_old": False})
    report = {"gate": "1", "name": "trial", "position": 0, "leaving": False}
    api.call("post", "/v1/feed/report", report | {"interceptions": [], "counts": [["a", 1]]})
    assert api.call("get", "/v1/gates")["gates"]
    token = sample_authority.token(api.authority, policies=["default"])
    assert "valid" in api.call("post", "/v1/feed/resolve", {"token": token})
    assert api.call("post", "/v1/feed/resolve", {"token": "s.x", "inspect": True}) == "unknown"
    for target in ("/v1/areas", "/v1/traffic", "/v1/events?follow=false", "/v1/sys/health"):
        api.call("get", target)
    api.call("get", "/.well-known/jwks.json")


def test_tokens_and_leases_fit_their_schemas(api):
    settings = {"policies": ["default"], "period": "1h", "meta": {"a": "b"}, "type": "service"}
    token = api.call("post", "/v1/auth/token/create", settings)["auth"]["client_token"]
    api.call("post", "/v1/auth/token/renew", {"token": token, "increment": 60})
    api.call("post", "/v1/auth/token/lookup", {"token": token})
    api.call("get", "/v1/auth/token/lookup-self")
    api.call("get", "/v1/auth/token/accessors?list=true")
    api.call("post", "/v1/sys/capabilities", {"token": token, "paths": ["keys"]})
    policy = {"policy": 'path "keys" { capabilities = ["read"] }'}
    api.call("post", "/v1/sys/policies/acl/{policy}", policy, status=204)
    api.call("get", "/v1/sys/policies/acl/{policy}")
    api.call("post", "/v1/jwt/roles/{role}", {"subject": "service"}, status=204)
    lease = {"lease_id": api.call("get", "/v1/jwt/creds/{role}")["lease_id"]}
    api.call("post", "/v1/sys/leases/renew", lease)
    api.call("post", "/v1/sys/leases/lookup", lease)
    found = api.call("get", "/v1/sys/leases/search?limit=10")["leases"]
    assert {each["kind"] for each in found} == {"session", "token", "secret"}
    assert api.call("get", "/v1/sys/long-lived")["data"]["holders"]


def test_a_quorum_fits_its_schemas(start_authority):
    api = CheckedClient(start_authority({"generate_root": True}))
    api.call("get", "/v1/sys/generate-root/attempt")
    nonce = api.call("post", "/v1/sys/generate-root/attempt", {})["nonce"]
    share = {"nonce": nonce, "key": api.authority.key_shares[0]}
    assert api.call("post", "/v1/sys/generate-root/update", share)["progress"] == 1


def test_refusals_fit_their_schema(api):
    assert "errors" in api.call("get", "/v1/keys", token="", status=403)
    assert "message" in api.call("post", "/authn/refresh", {"refreshToken": "x"}, status=401)
    grant = {"grant_type": "refresh_token", "refresh_token": "x"}
    assert "error_description" in api.call("post", "/oauth/token", grant, status=400)
    assert "err" in api.call("post", "/ssf/events", status=400)
