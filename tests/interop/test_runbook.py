"""Each command of the runbook does what it says, at a following gate, with the on-call policy."""

import re
import time

import jwt
import pytest

from support import web
from support.manual import Claims, blocks, commands, first_command
from support.manual_deployment import ManualDeployment, wait_for_audit
from support.process import json_lines
from support.thief import Thief
from support.wait import until

PAGE = "runbook.md"
# A gate that has never seen an opaque token calls it invalid after it has ended.
REFUSALS = {"token_revoked", "token_invalid"}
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
    """A revocation has no `--wait`, and reaches a following gate in its own time."""
    until(lambda: set(map(terminal.verdict, tokens)) <= REFUSALS, "the gate to refuse")


def earlier(terminal, **claims):
    return terminal.mint(iat=int(time.time()) - 60, **claims)


def just_issued(terminal, **claims):
    """An issue time in whole seconds could be earlier than a command that has just finished."""
    return terminal.mint(iat=time.time(), **claims)


def assert_allowed(terminal, tokens):
    assert {name: terminal.verdict(token) for name, token in tokens.items()} == dict.fromkeys(
        tokens, "allowed"
    )


def assert_refused(terminal, tokens):
    """This does not wait: what `--wait` has confirmed must already be true."""
    # Derived tokens go first, so that none of them ends only because its source is intercepted.
    verdicts = {name: terminal.verdict(token) for name, token in reversed(tokens.items())}
    assert {name: verdict for name, verdict in verdicts.items() if verdict not in REFUSALS} == {}


def matched_by_warrants(tokens):
    """Leaves out the runbook's one exception, after checking that this token is short-lived."""
    rest = dict(tokens)
    acting = jwt.decode(rest.pop("acting for carol"), options={"verify_signature": False})
    assert acting["exp"] <= time.time() + 180
    return rest


def until_caught_up(deployment):
    def behind():
        gates = deployment.call("GET", "/v1/gates")["gates"]
        return [gate["behind"] for gate in gates if gate["connected"]]

    until(lambda: 0 in behind(), "the gate's report")


@pytest.fixture
def thief(terminal, deployment):
    return Thief(terminal, deployment)


def test_every_command_is_run():
    assert claims.left_out(PAGE) == []
    assert not any(command.is_excused for command in commands(PAGE))


def test_no_step_needs_curl():
    assert [command.text for command in commands(PAGE) if "curl" in command.text] == []


@runs("In an incident")
def test_the_quick_lock_out(terminal, deployment):
    token = terminal.mint()
    terminal.run("user lock")
    assert terminal.verdict(token) == "token_revoked"
    assert terminal.verdict(terminal.mint(sub="bob")) == "allowed"


@runs("A user is compromised")
def test_a_compromised_user(terminal, deployment, thief):
    access, refresh = deployment.log_in("alice")
    bob, _ = deployment.log_in("bob")
    stolen = thief.from_outside(terminal.mint(tenant="other")) | {
        "access": access,
        "acting for bob": thief.exchange(bob, actor_token=access)["access_token"],
    }
    unseen = earlier(terminal)
    assert_allowed(terminal, stolen)
    terminal.run("user lock")
    assert_refused(terminal, stolen)
    assert terminal.verdict(bob) == "allowed"
    login = {"sub": "alice", "tenant": "acme"}
    assert deployment.request("POST", "/tokens", login).status == 403
    assert terminal.verdict(just_issued(terminal)) == "request_denied"
    assert "session_issued" in terminal.run("bailiff events")

    during = just_issued(terminal)
    terminal.run("user unlock")
    assert_refused(terminal, stolen | {"unseen": unseen, "during": during})
    assert deployment.refresh_outcome(refresh) == (401, "token_revoked")
    assert terminal.verdict(deployment.log_in("alice")[0]) == "allowed"
    assert terminal.verdict(just_issued(terminal)) == "allowed"


@runs("Only the tokens are stolen")
def test_logging_a_user_out_by_email(terminal, deployment, thief):
    stolen = thief.from_outside(terminal.mint(tenant="acme", email="Alice@corp.example"))
    bob = terminal.mint(sub="bob", email="bob@corp.example")
    assert_allowed(terminal, stolen)
    terminal.run("user logout")
    assert_refused(terminal, stolen)
    fresh = just_issued(terminal, email="alice@corp.example")
    assert terminal.verdict(fresh) == terminal.verdict(bob) == "allowed"


@runs("You are not sure yet")
def test_a_false_alarm(terminal, deployment, thief):
    tokens = matched_by_warrants(thief.from_outside(terminal.mint(tenant="acme")))
    terminal.run("add suspect")
    assert {terminal.verdict(token) for token in tokens.values()} == {"request_denied"}
    assert deployment.request("POST", "/tokens", {"sub": "alice", "tenant": "acme"}).status == 403
    terminal.run("lift suspect")
    assert_allowed(terminal, tokens)


@runs("A token has leaked")
@pytest.mark.parametrize("kind", ["outside", "access", "refresh", "service", "batch"])
def test_a_leaked_token(terminal, deployment, thief, kind):
    access, refresh = deployment.log_in("alice")
    if kind == "outside":
        leaked = terminal.mint(tenant="acme")
        derived = thief.from_outside(leaked)
    elif kind == "access":
        leaked = access
        derived = thief.from_access(leaked)
    elif kind == "refresh":
        leaked = refresh
        derived = thief.from_access(access)
    elif kind == "service":
        leaked = deployment.token(policies=["maker"])["client_token"]
        derived = thief.from_service(leaked)
    else:
        leaked = deployment.token(policies=["maker"], type="batch")["client_token"]
        derived = thief.from_batch(leaked)
    by_rid = terminal.mint(tenant="acme")
    by_jti = terminal.mint(tenant="acme")
    by_accessor = deployment.token(policies=["maker"])
    doomed = {
        "< leaked.token": derived,
        "--revocation-id": thief.from_outside(by_rid),
        "--token-id": thief.from_outside(by_jti),
        "--accessor": thief.from_service(by_accessor["client_token"]),
    }
    terminal.write("leaked.token", leaked + "\n")
    explained = terminal.shell("bailiff explain --token -", stdin=by_rid)
    terminal.env |= {
        "REVOCATION_ID": re.search(r"rid:\w+", explained)[0],
        "JTI": jwt.decode(by_jti, options={"verify_signature": False})["jti"],
        "ACCESSOR": by_accessor["accessor"],
    }
    for command, tokens in doomed.items():
        assert_allowed(terminal, tokens)
        terminal.run(command)
        until_refused(terminal, *tokens.values())
    until_caught_up(deployment)
    terminal.run("explain")
    assert terminal.verdict(terminal.mint()) == "allowed"
    session = (401, "token_revoked") if kind == "refresh" else 200
    assert deployment.refresh_outcome(refresh) == session


@runs("A login service's token has leaked")
@pytest.mark.parametrize("is_revoked_already", [False, True])
def test_a_login_services_token_leaks(terminal, deployment, thief, is_revoked_already):
    deployment.approle("orders")
    leaked = deployment.token(policies=["maker"])["client_token"]
    session = deployment.call("POST", "/tokens", {"sub": "admin", "tenant": "acme"}, token=leaked)
    made = deployment.call("POST", "/v1/auth/approle/role/orders/secret-id", {}, token=leaked)
    credentials = {"role_id": "orders", "secret_id": made["data"]["secret_id"]}
    login = deployment.call("POST", "/v1/auth/approle/login", credentials)
    logins = thief.from_access(session["accessToken"]) | {"approle": login["auth"]["client_token"]}
    bystander, _ = deployment.log_in("bob")
    terminal.write("login-service.token", leaked)
    if is_revoked_already:
        assert "still works" in terminal.shell("bailiff revoke < login-service.token 2>&1")
        until_refused(terminal, leaked)
    assert_allowed(terminal, logins)

    terminal.run("--with-logins")
    until_refused(terminal, leaked, *logins.values())
    assert deployment.refresh_outcome(session["refreshToken"]) == (401, "token_revoked")
    assert deployment.request("POST", "/v1/auth/approle/login", credentials).status == 400
    assert terminal.verdict(bystander) == "allowed"
    terminal.run("bailiff events")


@runs("A tenant is breached")
def test_a_breached_tenant(terminal, deployment, thief):
    stolen = matched_by_warrants(thief.from_outside(earlier(terminal, tenant="acme")))
    other = earlier(terminal, tenant="other")
    _, idle = deployment.log_in("bob")
    terminal.run("add breach")
    assert {terminal.ask(token).refusal for token in stolen.values()} == {(403, "request_denied")}
    assert deployment.request("POST", "/tokens", {"sub": "bob", "tenant": "acme"}).status == 403
    assert terminal.verdict(other) == "allowed"
    own = 'path "tenants/acme/*" { capabilities = ["create", "read", "update", "delete"] }'
    deployment.call("PUT", "/v1/sys/policy/acme", {"policy": own})
    administrator = deployment.token(policies=["acme"])["client_token"]
    lifted = deployment.request("DELETE", "/v1/tenants/acme/warrants/breach", token=administrator)
    assert lifted.status == 403

    terminal.run("--replace")
    assert_refused(terminal, stolen)
    assert deployment.refresh_outcome(idle) == (401, "token_revoked")
    assert terminal.verdict(other) == terminal.verdict(deployment.log_in("bob")[0]) == "allowed"


@runs("An attack comes from one network")
def test_an_attack_from_one_network(terminal, deployment):
    token = terminal.mint()
    there = {"x-forwarded-for": "203.0.113.9"}
    terminal.run("--action deny")
    assert terminal.verdict(token, **there) == "request_denied"
    assert terminal.verdict(token) == "allowed"
    terminal.run("lift")
    assert terminal.verdict(token, **there) == "allowed"


@runs("A login method is compromised")
def test_a_compromised_login_method(terminal, deployment, thief):
    credentials = {"role_id": "orders", "secret_id": deployment.approle("orders")}

    def log_in(kind):
        role = {"token_policies": ["maker"], "token_type": kind}
        deployment.call("POST", "/v1/auth/approle/role/orders", role)
        login = deployment.call("POST", "/v1/auth/approle/login", credentials)
        return login["auth"]["client_token"]

    leased = thief.from_service(log_in("service"))
    unleased = thief.from_batch(log_in("batch"))
    other = deployment.token()["client_token"]
    assert_allowed(terminal, leased | unleased)
    terminal.run("lease revoke")
    until_refused(terminal, *leased.values(), *unleased.values())
    assert terminal.run("lease list") == ""
    assert terminal.verdict(other) == terminal.verdict(log_in("service")) == "allowed"


@runs("The authority's key has leaked")
def test_the_authoritys_key_leaks(terminal, deployment):
    (access, refresh), opaque = deployment.log_in("alice"), deployment.token()["client_token"]
    assert terminal.verdict(access) == "allowed"
    terminal.run("key rotate")
    until_refused(terminal, access)
    assert jwt.get_unverified_header(access)["kid"] not in terminal.run("key list")
    until_caught_up(deployment)
    terminal.run("bailiff gates")
    assert deployment.refresh_outcome(refresh) == (401, "token_invalid")
    assert terminal.verdict(opaque) == terminal.verdict(deployment.log_in("alice")[0]) == "allowed"


@runs("A provider's key has leaked")
def test_a_providers_key_leaks(terminal, deployment, thief):
    forged = terminal.mint(tenant="acme")
    stolen = matched_by_warrants(thief.from_outside(forged))
    idle = thief.exchange(terminal.mint(tenant="acme"))["refresh_token"]
    assert_allowed(terminal, stolen)
    terminal.run("add forged")
    assert {terminal.verdict(token) for token in stolen.values()} == {"request_denied"}
    assert terminal.verdict(deployment.log_in("alice")[0]) == "allowed"

    wait_for_audit(deployment.gate, source="keys", result="applied")
    terminal.provider_keys = ["new"]
    wait_for_audit(deployment.gate, count=2, source="keys", result="applied")
    terminal.run("--replace")
    assert_refused(terminal, stolen)
    assert deployment.refresh_outcome(idle) == (401, "token_revoked")
    assert terminal.verdict(forged) == "token_invalid"
    assert terminal.verdict(just_issued(terminal, key="new")) == "allowed"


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
    assert b"authority" in web.request(terminal.ops, "/readyz").body
    terminal.run("bailiff gates")

    terminal.env["BAILIFF_TOKEN"] = deployment.root
    renewals = len(json_lines(deployment.authority.stdout, event="token_renewed"))
    terminal.run("token create")
    gate.until(deployment.is_ready, "readiness")
    # A gate renews a new token, and is one change behind until it has reported that renewal.
    wait_for_audit(deployment.authority, renewals + 1, event="token_renewed")
    until_caught_up(deployment)
    terminal.run("bailiff gates")
    assert terminal.verdict(terminal.mint()) == "allowed"


@runs("A good request is refused")
def test_a_good_request_that_is_refused(terminal, deployment):
    deployment.call("PUT", "/v1/warrants/too-broad?wait=10s", {"match": {"tenant": "acme"}})
    caught, unseen = terminal.mint(tenant="acme"), terminal.mint(tenant="acme")
    terminal.env["REQUEST_ID"] = terminal.ask(caught).headers["x-request-id"]
    terminal.write("refused.token", caught)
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
