"""Runs the real binary as the chart's authority and gates, set up as the chart's notes say."""

import base64
import http.client
import json
import re
import shlex
import ssl
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from cluster import Cluster
from support import keys, web
from support.helm import notes, render, values
from support.kubelet import Pod
from support.wait import DEADLINE

SERVICE = "shop-bailiff-authority.prod.svc:8200"
KEY = keys.signing_key("ES256", "tls")
CERTIFICATE = keys.certificate(KEY).decode()
PRIVATE_KEY = keys.private_pem(KEY).decode()

FIRST = values(
    {
        "authority.enabled": True,
        "authority.settings": {"audience": "orders", "default_tenant": "main"},
        "gate.mode": "none",
        "gate.proxy.upstream": "http://orders:3000",
    }
)
PLAIN = values({"gate.follow.allowHttp": True}, FIRST)
SECURE = values({"authority.tlsSecret": "my-tls"}, FIRST)
SHARED = values(
    {
        "authority.postgres": {"urlSecret": "my-db", "caSecret": "my-db"},
        "authority.sealKeySecret": "my-seal",
    },
    SECURE,
)

# This shell function replaces kubectl in the second step of the notes.
KUBECTL = """
kubectl() {
  case "$3 $4" in
    "port-forward service/shop-bailiff-authority") ;;
    "get secret") cat "$5.json" ;;
    "create secret") cp "${7#--from-file=}" "$6.secret" ;;
    *) return 1 ;;
  esac
}
"""


@pytest.fixture
def secrets():
    return {
        "my-tls": {"tls.crt": CERTIFICATE, "tls.key": PRIVATE_KEY, "ca.crt": CERTIFICATE},
        "my-seal": {"seal.key": "0123456789abcdef" * 3},
    }


@pytest.fixture
def folder(cleanup):
    """Makes folders that another user can reach."""
    return lambda: Path(cleanup.enter_context(tempfile.TemporaryDirectory()))


def call(authority, token, method, path, body=None):
    address = authority.service("authority")
    if "tls" in authority.release.config["authority"]:
        trust = ssl.create_default_context(cadata=CERTIFICATE)
        trust.verify_flags &= ~ssl.VERIFY_X509_STRICT
        connection = http.client.HTTPSConnection(address, timeout=DEADLINE, context=trust)
    else:
        connection = http.client.HTTPConnection(address, timeout=DEADLINE)
    with closing(connection):
        headers = web.bearer(token) | {"content-type": "application/json"}
        connection.request(method, path, body and json.dumps(body), headers)
        response = connection.getresponse()
        text = response.read()
    assert response.status < 300, text
    return text and json.loads(text)


def follow_the_notes(given, authority, secrets, folder):
    """Adds the gates' token to `secrets`. Returns the root token, and the upgrade's values."""
    text = notes(given).replace("\\\n", "")
    workload, command = re.search(r"exec (\S+) -c bailiff -- +(.*?) >", text).groups()
    assert workload in {name.lower() for name in authority.release.names()}
    init_result = authority.run(*shlex.split(command))
    assert init_result.returncode == 0, init_result.stderr
    (folder / "init.json").write_text(init_result.stdout)
    encoded = base64.b64encode(CERTIFICATE.encode()).decode()
    (folder / "my-tls.json").write_text(json.dumps({"data": {"ca.crt": encoded}}))

    script = re.search(r"(?ms)^2\. .*?\n\n(.*?)\n\n", text)[1]
    for name in ["127.0.0.1:8200", SERVICE]:
        assert script.count(name) == 1
        script = script.replace(name, authority.service("authority"))
    shell = ["bash", "-euo", "pipefail", "-c", KUBECTL + script]
    subprocess.run(shell, cwd=folder, check=True, timeout=DEADLINE)
    [made] = folder.glob("*.secret")
    secrets[made.stem] = {"token": made.read_text()}
    upgrade = dict(re.findall(r"--set (\S+)=(\S+)", text))
    return json.loads(init_result.stdout)["root_token"], values(upgrade, given)


def session(authority, root, subject):
    issued = call(authority, root, "POST", "/tokens", {"sub": subject, "scope": "orders:read"})
    return issued["accessToken"]


def get(gate, token):
    return web.request(gate.address("bailiff-proxy"), "/orders/1", headers=web.bearer(token))


def assert_enforces_warrants(gate, authority, root):
    alice, bob = (session(authority, root, subject) for subject in ["alice", "bob"])
    assert get(gate, alice).identity["subject"] == "alice"
    call(authority, root, "PUT", "/v1/warrants/stolen", {"match": {"subject": "alice"}})
    assert web.first_refusal(lambda: get(gate, alice)) == (403, "token_revoked")
    assert get(gate, bob).status == 200
    return alice, bob


@pytest.mark.parametrize("given", [PLAIN, SECURE], ids=["http", "https"])
def test_from_a_first_install_to_a_warrant(start_pod, secrets, tmp_path, given):
    authority = start_pod(render(given), secrets)
    assert call(authority, None, "GET", "/v1/sys/init")["initialized"] is False
    root, given = follow_the_notes(given, authority, secrets, tmp_path)

    def start_gate():
        services = {SERVICE: authority.service("authority")}
        return start_pod(render(given).part("gate"), secrets, services)

    authority.sync(render(given).part("authority"))
    alice, bob = assert_enforces_warrants(start_gate(), authority, root)

    # Both pods are replaced, and only the claim is kept. The gates' token outlives the root's.
    call(authority, root, "POST", "/v1/auth/token/revoke-self")
    authority.stop()
    authority.start()
    gate = start_gate()
    assert get(gate, alice).refusal == (403, "token_revoked")
    assert get(gate, bob).status == 200


def test_replicas_share_postgresql(start_pod, secrets, tmp_path, cleanup):
    postgres = cleanup.enter_context(Cluster(tls=(CERTIFICATE + PRIVATE_KEY).encode()))
    url = f"{postgres.url('postgres')}?sslrootcert=/etc/bailiff/postgres/ca.crt"
    secrets["my-db"] = {"url": url, "ca.crt": CERTIFICATE}
    first, second = (start_pod(render(SHARED), secrets) for _ in range(2))
    root, given = follow_the_notes(SHARED, first, secrets, tmp_path)
    gate = start_pod(render(given).part("gate"), secrets, {SERVICE: second.service("authority")})
    assert_enforces_warrants(gate, first, root)


def test_an_empty_url_is_not_taken_for_the_embedded_store(secrets, folder, cleanup, echo):
    secrets["my-db"] = {"url": "", "ca.crt": CERTIFICATE}
    pod = Pod(folder(), render(SHARED), secrets, echo)
    cleanup.callback(pod.stop)
    assert pod.exit_code() == 1
    assert "`BAILIFF_STORE` is not set" in pod.stderr.read_text()


def test_a_sidecar_refuses_everyone_until_its_token_is_right(
    start_pod, example, secrets, tmp_path, folder, cleanup, echo
):
    authority = start_pod(render(SECURE), secrets)
    root, _ = follow_the_notes(SECURE, authority, secrets, tmp_path)
    follow = {"urls": [f"https://{SERVICE}"], "tokenSecret": "token", "caSecret": "my-tls"}
    secrets["token"] = {"token": "s." + "x" * 24}
    secrets["orders-keys"] = {"jwks.json": json.dumps({"keys": [keys.jwk("ES256")]})}
    release = render(values({"bailiff.gate.follow": follow}), example)
    gate = Pod(folder(), release, secrets, echo, {SERVICE: authority.service("authority")})
    cleanup.callback(gate.stop)

    outside = keys.mint(scope="orders:read")
    gate.until(lambda: "403" in gate.stderr.read_text(), "the authority's refusal")
    assert [gate.probe(kind).status for kind in ["livenessProbe", "readinessProbe"]] == [200, 503]
    assert get(gate, outside).refusal == (503, "state_unavailable")

    secrets["token"] = secrets["shop-bailiff-gate-token"]
    gate.sync()
    gate.until(lambda: gate.probe("readinessProbe").status == 200, "readiness")
    assert get(gate, outside).status == 200
    assert_enforces_warrants(gate, authority, root)


def test_an_authority_reloads_and_stops_without_waiting_for_its_gates(start_pod, secrets, tmp_path):
    given = values({"authority.shutdown": {"delaySeconds": 0, "drainSeconds": 600}}, PLAIN)
    authority = start_pod(render(given), secrets)
    root, given = follow_the_notes(given, authority, secrets, tmp_path)
    gate = start_pod(render(given).part("gate"), secrets, {SERVICE: authority.service("authority")})

    changed = values({"authority.settings.default_tenant": "other"}, given)
    authority.sync(render(changed).part("authority"))
    authority.until(
        lambda: get(gate, session(authority, root, "alice")).identity["tenant"] == "other",
        "the reload",
    )
    assert authority.metric("restart_required") == 0

    token = session(authority, root, "alice")
    authority.terminate()
    assert authority.exit_code() == 0
    assert get(gate, token).status == 200
