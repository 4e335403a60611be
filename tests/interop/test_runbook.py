"""Each command of the runbook does what it says, at a following gate, with the on-call policy."""

import json
import re
import time

import jwt
import pytest

from support.manual import Claims, blocks, commands, first_command
from support.manual_deployment import ManualDeployment, wait_for_audit
from support.wait import until

PAGE = "runbook.md"
claims = Claims()


def runs(heading):
    return claims(PAGE, "Before you need it", "Connect", heading)


@pytest.fixture
def deployment(terminal):
    """The terminal is in the gate's folder, and has followed the runbook as far as `Connect`."""
    issuer = {"issuer": "https://login.example", "audiences": ["orders"]}
    issuers = [issuer | {"jwks_refresh": {"min": "1s", "max": "1s"}}]
    deployment = ManualDeployment(terminal, "authority", proxy=None, issuers=issuers)
    terminal.shell(first_command("fleet.md", "Following"))
    terminal.write("warrants.yaml", "warrants: []\n")
    deployment.follow(issuers=issuers, warrants="warrants.yaml", trusted_proxies=["127.0.0.1"])
    terminal.run("policy write on-call")
    terminal.write(".bailiff-token", deployment.token(policies=["on-call"])["client_token"])
    terminal.run("bailiff gates")
    assert terminal.env["BAILIFF_TOKEN"] != deployment.root
    return deployment


def until_refused(terminal, *tokens):
    """Only warrants have `--wait`. Anything else reaches a following gate in its own time."""
    until(lambda: "allowed" not in map(terminal.verdict, tokens), "the gate to refuse")


def earlier(terminal, **claims):
    return terminal.mint(iat=int(time.time()) - 60, **claims)


def test_every_command_is_run():
    assert claims.left_out(PAGE) == []
    assert not any(command.is_excused for command in commands(PAGE))


@runs("In an incident")
def test_the_quick_lock_out(terminal, deployment):
    token = terminal.mint()
    terminal.run("add lock-out")
    assert terminal.verdict(token) == "request_denied"
    terminal.shell("bailiff warrant lift lock-out --wait")
    assert terminal.verdict(token) == "allowed"


@runs("A user is compromised")
def test_a_compromised_user(terminal, deployment):
    (access, refresh), unseen = deployment.log_in("alice"), earlier(terminal)
    terminal.run("add alice-lock-out")
    assert terminal.verdict(deployment.log_in("bob")[0]) == "allowed"
    assert terminal.verdict(access) == "request_denied"
    assert terminal.verdict(terminal.mint()) == "request_denied"
    wait_for_audit(deployment.gate, event="refusal", subject="alice")
    assert json.loads(terminal.run("/logout")) == {"sessions": 1}
    assert "session_issued" in terminal.run("bailiff events")

    during = terminal.mint()
    terminal.run("lift alice-lock-out")
    assert {terminal.verdict(token) for token in (access, unseen, during)} == {"token_revoked"}
    assert deployment.refresh_outcome(refresh) == (401, "token_revoked")
    assert terminal.verdict(deployment.log_in("alice")[0]) == "allowed"


@runs("A token has leaked")
@pytest.mark.parametrize("kind", ["outside", "access", "service", "batch"])
def test_a_leaked_token(terminal, deployment, kind):
    leaked = {
        "outside": terminal.mint,
        "access": lambda: deployment.log_in("alice")[0],
        "service": lambda: deployment.token()["client_token"],
        "batch": lambda: deployment.token(type="batch")["client_token"],
    }[kind]()
    by_rid, by_jti, by_accessor = terminal.mint(), terminal.mint(), deployment.token()
    doomed = [leaked, by_rid, by_jti, by_accessor["client_token"]]
    assert {terminal.verdict(token) for token in doomed} == {"allowed"}
    terminal.write("leaked.token", leaked + "\n")
    explained = terminal.shell("bailiff explain --token -", stdin=by_rid)
    terminal.env |= {
        "REVOCATION_ID": re.search(r"rid:\w+", explained)[0],
        "JTI": jwt.decode(by_jti, options={"verify_signature": False})["jti"],
        "ACCESSOR": by_accessor["accessor"],
    }
    for command, token in zip(
        ["< leaked.token", "--revocation-id", "--token-id", "--accessor"], doomed, strict=True
    ):
        terminal.run(command)
        until_refused(terminal, token)
    terminal.run("curl")
    assert terminal.verdict(terminal.mint()) == "allowed"


@claims(PAGE, "Before you need it", "Connect")
def test_what_a_leaked_token_takes_with_it(terminal, deployment):
    revoke = first_command(PAGE, "A token has leaked")
    access, refresh = deployment.log_in("alice")
    creates = 'path "auth/token/create" { capabilities = ["update"] }'
    deployment.call("PUT", "/v1/sys/policy/parent", {"policy": creates})
    parent = deployment.token(policies=["parent"])["client_token"]
    for leaked, other in [(refresh, access), (parent, deployment.token(parent)["client_token"])]:
        assert terminal.verdict(other) == "allowed"
        terminal.write("leaked.token", leaked)
        terminal.shell(revoke)
        until_refused(terminal, other)
    assert terminal.ask(parent).refusal == (401, "token_invalid")


@runs("A tenant is breached")
def test_a_breached_tenant(terminal, deployment):
    old, other = earlier(terminal, tenant="acme"), earlier(terminal, tenant="other")
    _, refresh = deployment.log_in("bob")
    terminal.run("add breach")
    assert terminal.ask(old).refusal == (403, "request_denied")
    assert terminal.verdict(other) == "allowed"
    terminal.run("lift breach")
    assert terminal.verdict(old) == "token_revoked"
    assert deployment.refresh_outcome(refresh) == (401, "token_revoked")
    assert terminal.verdict(other) == terminal.verdict(deployment.log_in("bob")[0]) == "allowed"


@runs("An attack comes from one network")
def test_an_attack_from_one_network(terminal, deployment):
    token, there = terminal.mint(), {"x-forwarded-for": "203.0.113.9"}
    terminal.run("--action log")
    assert terminal.verdict(token, **there) == "allowed"
    wait_for_audit(deployment.gate, event="warrant_hit")
    assert json.loads(terminal.run("jq")) == {"client": "203.0.113.9", "subject": "alice"}
    terminal.run("--action deny")
    assert terminal.verdict(token, **there) == "request_denied"
    assert terminal.verdict(token) == "allowed"
    terminal.run("lift")
    assert terminal.verdict(token, **there) == "allowed"


@runs("A login method is compromised")
def test_a_compromised_login_method(terminal, deployment):
    credentials = {"role_id": "orders", "secret_id": deployment.approle("orders")}

    def log_in():
        return deployment.call("POST", "/v1/auth/approle/login", credentials)["auth"][
            "client_token"
        ]

    token, other = log_in(), deployment.token()["client_token"]
    assert terminal.verdict(token) == "allowed"
    terminal.run("lease revoke")
    until_refused(terminal, token)
    assert terminal.run("lease list") == ""
    assert terminal.verdict(other) == terminal.verdict(log_in()) == "allowed"


@runs("The authority's key has leaked")
def test_the_authoritys_key_leaks(terminal, deployment):
    (access, refresh), opaque = deployment.log_in("alice"), deployment.token()["client_token"]
    assert terminal.verdict(access) == "allowed"
    terminal.run("key rotate")
    until_refused(terminal, access)
    assert jwt.get_unverified_header(access)["kid"] not in terminal.run("key list")
    until(
        lambda: deployment.call("GET", "/v1/gates")["gates"][0]["behind"] == 0, "the gate's report"
    )
    terminal.run("bailiff gates")
    assert deployment.refresh_outcome(refresh) == (401, "token_invalid")
    assert terminal.verdict(opaque) == terminal.verdict(deployment.log_in("alice")[0]) == "allowed"


@runs("A provider's key has leaked")
def test_a_providers_key_leaks(terminal, deployment):
    forged = terminal.mint()
    assert terminal.verdict(forged) == "allowed"
    terminal.run("add forged")
    assert terminal.verdict(forged) == "request_denied"
    assert terminal.verdict(deployment.log_in("alice")[0]) == "allowed"

    wait_for_audit(deployment.gate, source="keys", result="applied")
    terminal.provider_keys = ["new"]
    wait_for_audit(deployment.gate, count=2, source="keys", result="applied")
    terminal.run("lift forged")
    assert terminal.verdict(forged) == "token_invalid"
    assert terminal.verdict(terminal.mint("new")) == "allowed"


@runs("With files only")
def test_with_files_while_the_authority_is_down(terminal, deployment):
    deployment.authority.stop()
    token = terminal.mint()
    terminal.run("cp warrants.yaml")
    terminal.write("warrants.yaml", blocks(PAGE, "yaml", "With files only")[0])
    wait_for_audit(deployment.gate, source="warrants", result="applied", entries=1)
    terminal.run("jq")
    assert terminal.verdict(token) == "request_denied"
    terminal.run("cp warrants.before")
    until(lambda: terminal.verdict(token) == "allowed", "the warrant to be lifted")


@runs("A gate is disconnected")
def test_a_gate_whose_token_has_ended(terminal, deployment):
    deployment.gate.stop()
    terminal.shell("bailiff revoke < gate.token")
    gate = terminal.spawn("bailiff serve")
    gate.until(lambda: "403" in gate.stderr.read_text(), "the cause on standard error")
    assert terminal.ask(terminal.mint()).refusal == (503, "state_unavailable")
    assert "authority" in terminal.run("/readyz")

    terminal.env["BAILIFF_TOKEN"] = deployment.root
    terminal.run("token create")
    gate.until(deployment.is_ready, "readiness")
    assert terminal.run("/readyz") == "ready\n"
    assert terminal.verdict(terminal.mint()) == "allowed"


@runs("A good request is refused")
def test_a_good_request_that_is_refused(terminal, deployment):
    deployment.call("PUT", "/v1/warrants/too-broad?wait=10s", {"match": {"tenant": "acme"}})
    caught, unseen = terminal.mint(tenant="acme"), terminal.mint(tenant="acme")
    terminal.env["REQUEST_ID"] = terminal.ask(caught).headers["x-request-id"]
    wait_for_audit(deployment.gate, event="refusal")
    wait_for_audit(deployment.authority, event="interception")
    assert re.search(r"too-broad .* root", terminal.run("warrant list"))
    assert "subject=alice" in terminal.run("bailiff events")
    assert terminal.verdict(caught) == "token_revoked"
    assert terminal.verdict(unseen) == "allowed"


@runs("Locked out")
def test_getting_back_in(terminal, deployment):
    deployment.call("PUT", "/v1/warrants/too-broad?wait=10s", {"match": {"everything": True}})
    on_call = terminal.env["BAILIFF_TOKEN"]
    assert deployment.request("GET", "/v1/warrants", token=on_call).status == 403
    deployment.configure(generate_root=True)
    wait_for_audit(deployment.authority, source="config", result="applied")

    begun = dict(re.findall(r"^(.+): +(\S+)$", terminal.run("begin"), re.MULTILINE))
    terminal.env["NONCE"] = begun["Nonce"]
    for share in deployment.shares[:2]:
        terminal.run("generate-root share", stdin=share, again=True)
    last = terminal.run("generate-root share", stdin=deployment.shares[2])
    terminal.env["ENCODED_TOKEN"] = last.split()[-1]
    terminal.run("decode", stdin=begun["One-time password"])
    assert terminal.env["BAILIFF_TOKEN"].startswith("r.")
    assert "too-broad" in terminal.run("warrant list")
    terminal.run("warrant lift")
    assert terminal.verdict(terminal.mint()) == "allowed"
    assert deployment.request("GET", "/v1/warrants", token=on_call).status == 403
