"""Each command of the runbook does what it says, at a following gate, with the on-call policy."""

import json
import re
import time

import jwt
import pytest

from support.manual import Claims, blocks, commands, first_command
from support.site import Site, audited
from support.wait import until

PAGE = "runbook.md"
claims = Claims()


def runs(heading):
    return claims(PAGE, "Before you need it", "Connect", heading)


@pytest.fixture
def site(terminal):
    """The terminal is in the gate's folder, and has followed the runbook as far as `Connect`."""
    issuer = {"issuer": "https://login.example", "audiences": ["orders"]}
    issuers = [issuer | {"jwks_refresh": {"min": "1s", "max": "1s"}}]
    site = Site(terminal, "authority", proxy=None, issuers=issuers)
    terminal.shell(first_command("fleet.md", "Following"))
    terminal.write("warrants.yaml", "warrants: []\n")
    site.follow(issuers=issuers, warrants="warrants.yaml", trusted_proxies=["127.0.0.1"])
    terminal.run("policy write on-call")
    terminal.write(".bailiff-token", site.token(policies=["on-call"])["client_token"])
    terminal.run("bailiff gates")
    assert terminal.env["BAILIFF_TOKEN"] != site.root
    return site


def until_refused(terminal, *tokens):
    """Only warrants have `--wait`. Anything else reaches a following gate in its own time."""
    until(lambda: "allowed" not in map(terminal.verdict, tokens), "the gate to refuse")


def earlier(terminal, **claims):
    return terminal.mint(iat=int(time.time()) - 60, **claims)


def test_every_command_is_run():
    assert claims.left_out(PAGE) == []
    assert not any(command.is_excused for command in commands(PAGE))


@runs("In an incident")
def test_the_quick_lock_out(terminal, site):
    token = terminal.mint()
    terminal.run("add lock-out")
    assert terminal.verdict(token) == "request_denied"
    terminal.shell("bailiff warrant lift lock-out --wait")
    assert terminal.verdict(token) == "allowed"


@runs("A user is compromised")
def test_a_compromised_user(terminal, site):
    (access, refresh), unseen = site.log_in("alice"), earlier(terminal)
    terminal.run("add alice-lock-out")
    assert terminal.verdict(site.log_in("bob")[0]) == "allowed"
    assert terminal.verdict(access) == "request_denied"
    assert terminal.verdict(terminal.mint()) == "request_denied"
    audited(site.gate, event="refusal", subject="alice")
    assert json.loads(terminal.run("/logout")) == {"sessions": 1}
    assert "session_issued" in terminal.run("bailiff events")

    during = terminal.mint()
    terminal.run("lift alice-lock-out")
    assert {terminal.verdict(token) for token in (access, unseen, during)} == {"token_revoked"}
    assert not site.refreshes(refresh)
    assert terminal.verdict(site.log_in("alice")[0]) == "allowed"


@runs("A token has leaked")
@pytest.mark.parametrize("kind", ["outside", "access", "service", "batch"])
def test_a_leaked_token(terminal, site, kind):
    leaked = {
        "outside": terminal.mint,
        "access": lambda: site.log_in("alice")[0],
        "service": lambda: site.token()["client_token"],
        "batch": lambda: site.token(type="batch")["client_token"],
    }[kind]()
    by_rid, by_jti, by_accessor = terminal.mint(), terminal.mint(), site.token()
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
def test_what_a_leaked_token_takes_with_it(terminal, site):
    revoke = first_command(PAGE, "A token has leaked")
    access, refresh = site.log_in("alice")
    creates = 'path "auth/token/create" { capabilities = ["update"] }'
    site.call("PUT", "/v1/sys/policy/parent", {"policy": creates})
    parent = site.token(policies=["parent"])["client_token"]
    for leaked, other in [(refresh, access), (parent, site.token(parent)["client_token"])]:
        assert terminal.verdict(other) == "allowed"
        terminal.write("leaked.token", leaked)
        terminal.shell(revoke)
        until_refused(terminal, other)
    assert terminal.ask(parent).refusal == (401, "token_invalid")


@runs("A tenant is breached")
def test_a_breached_tenant(terminal, site):
    old, other = earlier(terminal, tenant="acme"), earlier(terminal, tenant="other")
    _, refresh = site.log_in("bob")
    terminal.run("add breach")
    assert terminal.ask(old).refusal == (403, "request_denied")
    assert terminal.verdict(other) == "allowed"
    terminal.run("lift breach")
    assert terminal.verdict(old) == "token_revoked"
    assert not site.refreshes(refresh)
    assert terminal.verdict(other) == terminal.verdict(site.log_in("bob")[0]) == "allowed"


@runs("An attack comes from one network")
def test_an_attack_from_one_network(terminal, site):
    token, there = terminal.mint(), {"x-forwarded-for": "203.0.113.9"}
    terminal.run("--action log")
    assert terminal.verdict(token, **there) == "allowed"
    audited(site.gate, event="warrant_hit")
    assert json.loads(terminal.run("jq")) == {"client": "203.0.113.9", "subject": "alice"}
    terminal.run("--action deny")
    assert terminal.verdict(token, **there) == "request_denied"
    assert terminal.verdict(token) == "allowed"
    terminal.run("lift")
    assert terminal.verdict(token, **there) == "allowed"


@runs("A login method is compromised")
def test_a_compromised_login_method(terminal, site):
    credentials = {"role_id": "orders", "secret_id": site.approle("orders")}

    def log_in():
        return site.call("POST", "/v1/auth/approle/login", credentials)["auth"]["client_token"]

    token, other = log_in(), site.token()["client_token"]
    assert terminal.verdict(token) == "allowed"
    terminal.run("lease revoke")
    until_refused(terminal, token)
    assert terminal.run("lease list") == ""
    assert terminal.verdict(other) == terminal.verdict(log_in()) == "allowed"


@runs("The authority's key has leaked")
def test_the_authoritys_key_leaks(terminal, site):
    (access, refresh), opaque = site.log_in("alice"), site.token()["client_token"]
    assert terminal.verdict(access) == "allowed"
    terminal.run("key rotate")
    until_refused(terminal, access)
    assert jwt.get_unverified_header(access)["kid"] not in terminal.run("key list")
    until(lambda: site.call("GET", "/v1/gates")["gates"][0]["behind"] == 0, "the gate's report")
    terminal.run("bailiff gates")
    assert not site.refreshes(refresh)
    assert terminal.verdict(opaque) == terminal.verdict(site.log_in("alice")[0]) == "allowed"


@runs("A provider's key has leaked")
def test_a_providers_key_leaks(terminal, site):
    forged = terminal.mint()
    assert terminal.verdict(forged) == "allowed"
    terminal.run("add forged")
    assert terminal.verdict(forged) == "request_denied"
    assert terminal.verdict(site.log_in("alice")[0]) == "allowed"

    audited(site.gate, source="keys", result="applied")
    terminal.provider_keys = ["new"]
    audited(site.gate, count=2, source="keys", result="applied")
    terminal.run("lift forged")
    assert terminal.verdict(forged) == "token_invalid"
    assert terminal.verdict(terminal.mint("new")) == "allowed"


@runs("With files only")
def test_with_files_while_the_authority_is_down(terminal, site):
    site.authority.stop()
    token = terminal.mint()
    terminal.run("cp warrants.yaml")
    terminal.write("warrants.yaml", blocks(PAGE, "yaml", "With files only")[0])
    audited(site.gate, source="warrants", result="applied", entries=1)
    terminal.run("jq")
    assert terminal.verdict(token) == "request_denied"
    terminal.run("cp warrants.before")
    until(lambda: terminal.verdict(token) == "allowed", "the warrant to be lifted")


@runs("A gate is disconnected")
def test_a_gate_whose_token_has_ended(terminal, site):
    site.gate.stop()
    terminal.shell("bailiff revoke < gate.token")
    gate = terminal.spawn("bailiff serve")
    gate.until(lambda: "403" in gate.stderr.read_text(), "the cause on standard error")
    assert terminal.ask(terminal.mint()).refusal == (503, "state_unavailable")
    assert "authority" in terminal.run("/readyz")

    terminal.env["BAILIFF_TOKEN"] = site.root
    terminal.run("token create")
    gate.until(site.is_ready, "readiness")
    assert terminal.run("/readyz") == "ready\n"
    assert terminal.verdict(terminal.mint()) == "allowed"


@runs("A good request is refused")
def test_a_good_request_that_is_refused(terminal, site):
    site.call("PUT", "/v1/warrants/too-broad?wait=10s", {"match": {"tenant": "acme"}})
    caught, unseen = terminal.mint(tenant="acme"), terminal.mint(tenant="acme")
    terminal.env["REQUEST_ID"] = terminal.ask(caught).headers["x-request-id"]
    audited(site.gate, event="refusal")
    audited(site.authority, event="interception")
    assert re.search(r"too-broad .* root", terminal.run("warrant list"))
    assert "subject=alice" in terminal.run("bailiff events")
    assert terminal.verdict(caught) == "token_revoked"
    assert terminal.verdict(unseen) == "allowed"


@runs("Locked out")
def test_getting_back_in(terminal, site):
    site.call("PUT", "/v1/warrants/too-broad?wait=10s", {"match": {"everything": True}})
    on_call = terminal.env["BAILIFF_TOKEN"]
    assert site.request("GET", "/v1/warrants", token=on_call).status == 403
    site.configure(generate_root=True)
    audited(site.authority, source="config", result="applied")

    begun = dict(re.findall(r"^(.+): +(\S+)$", terminal.run("begin"), re.MULTILINE))
    terminal.env["NONCE"] = begun["Nonce"]
    for share in site.shares[:2]:
        terminal.run("generate-root share", stdin=share, again=True)
    last = terminal.run("generate-root share", stdin=site.shares[2])
    terminal.env["ENCODED_TOKEN"] = last.split()[-1]
    terminal.run("decode", stdin=begun["One-time password"])
    assert terminal.env["BAILIFF_TOKEN"].startswith("r.")
    assert "too-broad" in terminal.run("warrant list")
    terminal.run("warrant lift")
    assert terminal.verdict(terminal.mint()) == "allowed"
    assert site.request("GET", "/v1/warrants", token=on_call).status == 403
