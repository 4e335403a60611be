"""The manual's examples do what their pages say. The runbook's are in test_runbook.py."""

import base64
import json
import re
import shutil
import time

import hvac
import jwt
import pytest
import yaml

from support import keys, web
from support.gate import ROOT
from support.helm import Release
from support.manual import (
    NOT_RUN,
    PAGES,
    Claims,
    blocks,
    commands,
    fences,
    first_command,
    listening,
    prose,
)
from support.manual_deployment import ManualDeployment, example, until_serving, wait_for_audit
from support.process import json_lines
from support.wait import until

runs = Claims()

OTHER_LANGUAGES = {"yaml", "json", "hcl", "text", "python", "js", "mermaid", "nginx", "caddyfile"}


def serve_gate(terminal, warrants="warrants: []\n", **sections):
    """Starts the smallest gate of configuration.md, with an ops listener and a warrant file."""
    config = example("configuration.md", "Configuration") | sections
    config |= {"ops": {"listen": "127.0.0.1:9090"}, "warrants": "warrants.yaml"}
    terminal.write("warrants.yaml", warrants)
    terminal.write("bailiff.yaml", config)
    gate = listening(terminal.spawn("bailiff serve"), "ops")
    gate.until(lambda: web.request(terminal.ops, "/readyz").status == 200, "readiness")
    return listening(gate, "proxy")


def table(page, header):
    """The rows of the table whose header starts like this, as lists of cells without markup."""
    rows = re.search(rf"^\| {re.escape(header)}.*\n.*\n((?:\|.*\n)+)", prose(page), re.MULTILINE)[1]
    plain = rows.replace("**", "").replace("`", "")
    return [[cell.strip() for cell in row.split("|")[1:-1]] for row in plain.splitlines()]


@pytest.mark.parametrize("page", sorted(PAGES.keys() - {"runbook.md"}))
def test_every_command_is_run_or_excused(page):
    assert runs.left_out(page) == []


@pytest.mark.parametrize("page", PAGES)
def test_no_command_hides_in_another_kind_of_block(page):
    languages = [language for _, language, _ in fences(page)]
    assert set(languages) <= {"sh", *OTHER_LANGUAGES}
    assert "python" not in languages or page == "vault-api.md"
    assert len(re.findall(r"```|~~~", PAGES[page].read_text("utf-8"))) == 2 * len(languages)


@pytest.mark.parametrize("start", NOT_RUN)
def test_an_excuse_is_needed(start):
    assert any(each.text.startswith(start) for page in PAGES for each in commands(page))


@runs("README.md")
@pytest.mark.parametrize("address", ["https://other.example/", "127.0.0.1:1", "localhost:8080"])
def test_an_address_that_no_test_holds_is_refused(terminal, address):
    with pytest.raises(AssertionError, match="no test has started"):
        terminal.localized(f"curl {address}")


@runs("README.md", "Bailiff")
def test_the_demo(terminal):
    demo = terminal.start("cargo run -- demo")
    demo.until(lambda: "Ctrl-C" in demo.stdout.read_text(), "the end of the story")
    story = demo.stdout.read_text()
    assert story.count("403 token_revoked") == 2
    console = re.search(r"Console: http://([^/]+)(\S+)", story)
    assert web.request(console[1], console[2]).status == 200
    demo.terminate()
    assert demo.exit_code() == 0


@runs("README.md", "Protect a service")
def test_protecting_a_service(terminal):
    gate = until_serving(terminal, terminal.start("bailiff serve"))
    old = terminal.env["ALICES_TOKEN"] = terminal.mint(iat=int(time.time()) - 60)
    assert terminal.ask(old).identity["subject"] == "alice"
    assert terminal.verdict(None) == "token_missing"
    assert web.request(terminal.gate, "/health").status == 200

    terminal.run("cat > warrants.yaml")
    wait_for_audit(gate, source="warrants", result="applied", entries=1)
    terminal.run("curl")
    assert terminal.ask(old).refusal == (403, "token_revoked")
    assert terminal.verdict(terminal.mint()) == "allowed"


@runs("README.md", "Revoke across a fleet")
def test_revoking_across_a_fleet(terminal):
    deployment = ManualDeployment(terminal, "authority", proxy=None)
    terminal.shell(first_command("fleet.md", "Following"))
    deployment.follow()
    old, _ = deployment.log_in("alice")
    terminal.run("bailiff warrant add")
    assert terminal.verdict(old) == "token_revoked"
    assert terminal.verdict(deployment.log_in("alice")[0]) == "allowed"


@runs("concepts.md", "Concepts")
def test_explaining_a_refusal(terminal):
    serve_gate(terminal, blocks("concepts.md", "yaml", "Concepts")[0])
    token = terminal.env["ALICES_TOKEN"] = terminal.mint()
    terminal.run("bailiff explain")
    assert terminal.ask(token).refusal == (403, "token_revoked")


@runs("upgrading.md", "Upgrading")
def test_validating_before_an_upgrade(terminal):
    serve_gate(terminal)
    assert "is valid" in terminal.run("bailiff validate")


@runs("security.md", "Security")
def test_a_forged_identity_header(terminal):
    serve_gate(terminal)
    terminal.env["ALICES_TOKEN"] = terminal.mint()
    assert json.loads(terminal.run("curl"))["headers"]["x-auth-subject"] == "alice"


@runs("requests.md", "Requests and refusals")
def test_a_refusal_leads_to_its_audit_line(terminal):
    gate = serve_gate(terminal, blocks("concepts.md", "yaml", "Concepts")[0])
    terminal.env["ALICES_TOKEN"] = terminal.mint()
    request_id = re.search(r"x-request-id: (\w+)", terminal.run("curl"))[1]
    assert "stolen-laptop" in wait_for_audit(gate, event="refusal", request_id=request_id)["detail"]


@runs("operations.md", "Operations")
def test_asking_the_ops_listener(terminal):
    serve_gate(terminal)
    assert terminal.run("/readyz") == "ready\n"
    terminal.run("/metrics")


@runs("operations.md", "Finding a trace")
def test_finding_the_audit_line_of_a_trace(terminal):
    gate = serve_gate(terminal)
    terminal.run("curl")
    wait_for_audit(gate, event="refusal")
    terminal.run("jq")


@runs("operations.md", "Debugging")
def test_turning_on_debug_logging_without_a_restart(terminal):
    gate = serve_gate(terminal)
    assert json_lines(gate.stderr, level="DEBUG") == []
    config = yaml.safe_load(terminal.read("bailiff.yaml"))
    terminal.write("bailiff.yaml", config | example("operations.md", "Debugging"))
    wait_for_audit(gate, source="config", result="applied")

    def debug_lines_after_a_connection():
        assert terminal.verdict(terminal.mint()) == "allowed"
        return json_lines(gate.stderr, level="DEBUG")

    gate.until(debug_lines_after_a_connection, "a debug line")
    (terminal.folder / "diagnostic.log").symlink_to(gate.stderr)
    terminal.run("jq")


@runs("warrants.md")
def test_not_with_several_keys(terminal):
    warrants = blocks("warrants.md", "yaml", "`not` with several keys")[0]
    gate = serve_gate(terminal, warrants, trusted_proxies=["127.0.0.1"], audit={"allowed": True})
    rows = table("warrants.md", "subject | address")
    assert len(rows) == 4
    for subject, address, *_ in rows:
        token = terminal.mint(sub=subject)
        assert terminal.verdict(token, **{"x-forwarded-for": address}) == "allowed"
    # A request's `allowed` line comes after its `warrant_hit` lines.
    wait_for_audit(gate, count=len(rows), event="allowed")
    for subject, address, *promised in rows:
        hits = json_lines(gate.stdout, event="warrant_hit", subject=subject, client=address)
        matched = {hit["warrant"] for hit in hits}
        shown = ["matches" if name in matched else "no match" for name in ("not-both", "neither")]
        assert shown == promised, (subject, address)


@runs("cli.md", "The command line")
def test_issuing_listing_and_lifting_a_warrant(terminal):
    deployment = ManualDeployment(terminal)
    until(lambda: deployment.call("GET", "/v1/gates")["gates"], "the gate's report")
    token, _ = deployment.log_in("alice")
    terminal.run("warrant list")
    assert terminal.verdict(token) == "request_denied"
    terminal.run("warrant lift")
    assert terminal.verdict(token) == "allowed"


@runs("fleet.md", "Fleets")
def test_one_command_reaches_a_following_gate(terminal):
    deployment = ManualDeployment(terminal, "authority", proxy=None)
    terminal.shell(first_command("fleet.md", "Following"))
    deployment.follow()
    # A gate renews its token at start. That change must not come after the warrant.
    wait_for_audit(deployment.authority, event="token_renewed")
    alice, _ = deployment.log_in("alice")
    terminal.run("bailiff warrant add")
    terminal.run("bailiff gates")
    assert terminal.verdict(alice) == "token_revoked"


@runs("fleet.md", "Following")
def test_following(terminal):
    deployment = ManualDeployment(terminal, "authority", proxy=None)
    terminal.run("bailiff token create")
    deployment.follow()
    assert terminal.verdict(deployment.log_in("alice")[0]) == "allowed"
    assert terminal.verdict(terminal.read("gate.token")) != "allowed"


@runs("providers.md", "Identity providers")
def test_checking_a_providers_token(terminal):
    least = example("configuration.md", "Configuration")
    terminal.write("bailiff.yaml", least | example("providers.md", "oidc-provider"))
    terminal.env["TOKEN"] = terminal.mint(scope="orders:read", tenant="acme")
    shown = " ".join(terminal.run("bailiff explain").split())
    assert all(line in shown for line in ["subject alice", "tenant acme", "scopes orders:read"])


@runs("authority.md", "Set one up", "Add an operator")
def test_setting_up_an_authority_and_logging_in(terminal):
    terminal.write("bailiff.yaml", blocks("authority.md", "yaml", "Set one up")[0])
    root = re.search(r"Root token: +(\S+)", terminal.run("operator init"))[1]
    until_serving(terminal, listening(terminal.start("bailiff serve"), "authority"))
    assert (terminal.folder / "state/seal.key").exists()
    terminal.env |= {"ROOT_TOKEN": root, "PASSWORD": 'a "long" pass phrase'}
    assert terminal.run("userpass/users") == ""
    terminal.shell(first_command("runbook.md", "Before you need it"))

    del terminal.env["BAILIFF_TOKEN"]
    terminal.turn_to("cli.md", "Connecting")
    terminal.run("token login", stdin=terminal.env["PASSWORD"])
    assert terminal.ask(terminal.read(".bailiff-token")).identity["subject"] == "oncall"
    terminal.shell("bailiff warrant list")


@runs("cli.md", "Connecting")
def test_connecting(terminal):
    deployment = ManualDeployment(terminal)
    deployment.call("POST", "/v1/auth/userpass/users/oncall", {"password": "a pass phrase"})
    del terminal.env["BAILIFF_TOKEN"]
    printed = terminal.run("token login", stdin="a pass phrase")
    assert terminal.read(".bailiff-token") not in printed
    assert "auth/userpass/login/oncall" in terminal.shell("bailiff token lookup")


@runs("authority.md", "Backup and restore")
def test_backup_and_restore(terminal):
    deployment = ManualDeployment(terminal)
    token = deployment.token()["client_token"]
    terminal.run("operator backup")
    terminal.shell("bailiff revoke && bailiff warrant add later --subject bob", stdin=token)
    wait_for_audit(deployment.authority, event="warrant_issued")
    deployment.authority.stop()

    until_serving(terminal, listening(terminal.start("bailiff serve"), "authority"))
    assert list(terminal.folder.glob("state/bailiff.db.before-*"))
    assert terminal.verdict(token) == "allowed"
    assert deployment.call("GET", "/v1/warrants")["warrants"] == []

    (terminal.folder / "audit.log").unlink()
    shutil.copy(deployment.authority.stdout, terminal.folder / "audit.log")
    revocation, warrant = map(json.loads, terminal.run("audit.log").splitlines())
    terminal.shell(f"bailiff lease revoke {revocation['lease']}")
    assert terminal.verdict(token) != "allowed"
    assert warrant["definition"]["match"] == {"subject": "bob"}


@runs("cli.md", "The agent")
def test_the_agent(terminal):
    deployment = ManualDeployment(terminal)
    terminal.write("secret-id", deployment.approle("orders"))
    pem = keys.public_pem(keys.signing_key("ES256")).decode()
    deployment.call("POST", "/v1/auth/jwt/config", {"jwt_validation_pubkeys": [pem]})
    role = {"role_type": "jwt", "user_claim": "sub", "bound_audiences": [keys.AUDIENCE]}
    deployment.call("POST", "/v1/auth/jwt/role/orders", role)
    terminal.write("id.jwt", keys.mint())
    _, first = deployment.log_in("alice")
    terminal.write("refresh.jwt", first)
    del terminal.env["BAILIFF_TOKEN"]

    for method, name in [("approle", "app.token"), ("jwt", "app.token"), ("session", "access.jwt")]:
        agent, file = terminal.start(f" {method} "), terminal.folder / name
        agent.until(file.exists, name)
        assert terminal.verdict(terminal.read(name)) == "allowed"
        assert file.stat().st_mode & 0o777 == 0o600
        agent.stop()
        file.unlink()
    assert terminal.read("refresh.jwt") != first
    assert deployment.refresh_outcome(terminal.read("refresh.jwt")) == 200


@runs("api.md", "The API", "Warrants and revocations", "Events")
def test_the_api(terminal):
    deployment = ManualDeployment(terminal)
    token, _ = deployment.log_in("alice")
    assert "/v1/warrants" in yaml.safe_load(terminal.run("openapi.yaml"))["paths"]
    terminal.run("-X PUT")
    assert terminal.verdict(token) == "request_denied"
    terminal.run("-X DELETE")
    assert terminal.verdict(token) == "allowed"
    terminal.run("/v1/events")


@runs("api.md")
def test_a_404_has_no_audit_line(terminal):
    deployment = ManualDeployment(terminal, proxy=None)
    for path in ["/no-such-route", "/v1/warrants/no-such-warrant"]:
        assert deployment.request("GET", path).status == 404
    assert deployment.request("GET", "/v1/warrants", token="").status == 403
    wait_for_audit(deployment.authority, event="refusal", status=403)
    assert json_lines(deployment.authority.stdout, event="refusal", status=404) == []


@runs("revocation.md", "What a revocation ends")
def test_a_session_ends_with_the_token_that_it_was_exchanged_for(terminal):
    issuers = [{"issuer": "https://login.example", "audiences": ["orders"]}]
    ManualDeployment(terminal, issuers=issuers)
    terminal.env["STOLEN_TOKEN"] = terminal.mint()
    terminal.run("-o session.json")
    access = json.loads(terminal.read("session.json"))["access_token"]
    assert terminal.verdict(access) == "allowed"
    terminal.run("/authn/refresh")
    assert terminal.verdict(access) == "token_revoked"


@runs("sessions.md", "A service acts for a user")
def test_a_service_acts_for_a_user(terminal):
    deployment = ManualDeployment(terminal)
    terminal.env["ALICES_TOKEN"], _ = deployment.log_in("alice")
    terminal.env["ORDERS_TOKEN"] = deployment.token(display_name="orders")["client_token"]
    token = json.loads(terminal.run("actor_token"))["access_token"]
    claims = jwt.decode(token, options={"verify_signature": False})
    shown = json.loads(blocks("sessions.md", "json", "A service acts for a user")[0])
    assert {name: claims[name] for name in shown} == shown


@runs("sessions.md", "Sessions", "Exchanges")
def test_a_session_is_opened_refreshed_and_promoted(terminal):
    deployment = ManualDeployment(terminal, settings=example("sessions.md", "Areas"))
    terminal.run("ACCESS=")
    identity = terminal.ask(terminal.env["ACCESS"]).identity
    assert identity == {
        "subject": "alice",
        "tenant": "acme",
        "scopes": "orders:read",
        "area": "controlled",
    }
    promoted = json.loads(terminal.run("/oauth/token"))["access_token"]
    assert terminal.ask(promoted).identity["area"] == "billing"
    assert terminal.verdict(terminal.env["ACCESS"]) == "token_revoked"
    assert deployment.refresh_outcome(json.loads(terminal.read("login.json"))["refreshToken"]) == (
        401,
        "token_revoked",
    )


@runs("vault-api.md")
def test_the_more_specific_pattern_decides(terminal):
    deployment = ManualDeployment(terminal, proxy=None)
    token = deployment.token(policies=["pair"])["client_token"]
    path = "jwt/creds/payroll"

    def capabilities(rules):
        policy = {pattern: {"capabilities": [given]} for pattern, given in rules.items()}
        deployment.call("PUT", "/v1/sys/policy/pair", {"policy": json.dumps({"path": policy})})
        return deployment.call("POST", "/v1/sys/capabilities-self", {"paths": [path]}, token=token)[
            path
        ]

    rows = table("vault-api.md", "| the winner is")
    assert len(rows) == 5
    for *_, winner, loser in rows:
        assert capabilities({loser: "update"}) == ["update"], loser
        assert capabilities({winner: "read", loser: "deny"}) == ["read"], winner


@runs("vault-api.md")
def test_the_python_examples(terminal, monkeypatch, cleanup):
    deployment = ManualDeployment(terminal, settings={"generate_root": True})
    monkeypatch.setenv("no_proxy", "*")

    class Client(hvac.Client):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            cleanup.callback(self.adapter.close)

    monkeypatch.setattr(hvac, "Client", Client)
    names = {"hvac": hvac, "root_token": deployment.root, "three_shares": deployment.shares[:3]}
    names["id_token"] = terminal.mint(aud="bailiff", ref="main")
    for block in blocks("vault-api.md", "python"):
        exec(terminal.localized(block), names)

    assert terminal.verdict(names["leased"]["data"]["token"]) == "token_revoked"
    made = json_lines(deployment.authority.stdout, event="token_created")
    assert {"auth/token/create/ci", "auth/jwt/login"} <= {
        line["lease"].rpartition("/")[0] for line in made
    }
    masked = base64.b64decode(names["done"]["encoded_token"] + "==")
    root = bytes(a ^ b for a, b in zip(masked, names["attempt"]["otp"].encode(), strict=True))
    own = deployment.call("GET", "/v1/auth/token/lookup-self", token=root.decode())
    assert own["data"]["policies"] == ["root"]


@runs("kubernetes.md", "The authority", "In an incident")
def test_the_files_for_a_cluster_work(terminal):
    terminal.run("gates=")
    deployment = ManualDeployment(
        terminal, settings={"seal_key_file": "seal.key"}, warrants="incident.yaml"
    )
    assert deployment.request("POST", "/tokens", {"sub": "alice"}).status == 403
    assert terminal.verdict(deployment.log_in("bob")[0]) == "allowed"


@runs("kubernetes.md", "As a sidecar")
def test_rendering_the_sidecar_example(terminal):
    built = shutil.ignore_patterns("charts", "Chart.lock")
    for folder in ["helm", "deploy/kubernetes"]:
        shutil.copytree(ROOT / folder, terminal.folder / folder, ignore=built)
    (deployment,) = Release(terminal.run("helm template")).find("Deployment")
    assert deployment["spec"]["template"]["spec"]["initContainers"][0]["name"] == "bailiff"
