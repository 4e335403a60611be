"""Tests what the chart renders for an authority, and for the gates that follow it."""

import json
import re
import subprocess

import pytest
import yaml

from support.gate import BINARY
from support.helm import CHART, notes, render, succeeded, template, tool, values
from support.wait import DEADLINE

PROMETHEUS = [{"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": "metrics"}}}]
DNS = {"ports": [{"port": 53, "protocol": "UDP"}]}

ALONE = values({"authority.enabled": True, "gate.mode": "none"})
EMBEDDED = values(
    {
        "authority": {"enabled": True, "tlsSecret": "my-tls"},
        "authority.persistence": {"size": "20Gi", "storageClass": "fast"},
        "gate.follow.tokenSecret": "my-token",
    }
)
CLAIMED = values({"authority.persistence.existingClaim": "my-claim"}, EMBEDDED)
REPLICATED = values(
    {
        "authority.postgres": {"urlSecret": "my-db", "urlKey": "uri", "caSecret": "my-db-ca"},
        "authority.sealKeySecret": "my-seal",
        "authority.listenAddress": "::",
        "authority.port": 8443,
        "authority.service": {"type": "LoadBalancer", "externalTrafficPolicy": "Local"},
        "authority.serviceMonitor.enabled": True,
        "authority.networkPolicy": {"enabled": True, "from": [], "metricsFrom": PROMETHEUS},
        "gate.networkPolicy": {"enabled": True, "egress": [DNS]},
    },
    EMBEDDED,
)
VALUE_SETS = {"alone": ALONE, "embedded": EMBEDDED, "claimed": CLAIMED, "replicated": REPLICATED}
each_set = pytest.mark.parametrize("given", VALUE_SETS.values(), ids=VALUE_SETS)


@each_set
def test_helm_lint(given):
    succeeded(tool("helm", "lint", "--strict", CHART, "--values=-", stdin=json.dumps(given)))


@pytest.mark.parametrize("version", ["1.30", "1.37"])
def test_objects_fit_the_kubernetes_schemas(version):
    objects = (each for given in VALUE_SETS.values() for each in render(given).objects)
    known = {json.dumps(each): each for each in objects if each["kind"] != "ServiceMonitor"}
    arguments = ["--strict", "--kubernetes-version", version, "-"]
    result = tool("kubernetes-validate", *arguments, stdin=yaml.safe_dump_all(known.values()))
    report = succeeded(result)
    assert [line.split()[0] for line in report.splitlines()] == ["INFO"] * len(known), report


@each_set
def test_the_authority_is_as_restricted_as_a_gate(given):
    authority = render(given).part("authority")
    gate = render({})
    spec = authority.pod["spec"]
    assert spec.keys() == gate.pod["spec"].keys()
    assert spec["automountServiceAccountToken"] is False
    assert spec["securityContext"].items() >= gate.pod["spec"]["securityContext"].items()
    assert authority.gate["securityContext"] == gate.gate["securityContext"]
    mounts = authority.gate["volumeMounts"]
    assert all(mount.keys() <= {"name", "mountPath", "readOnly"} for mount in mounts)
    writable = [mount["mountPath"] for mount in mounts if not mount.get("readOnly")]
    assert writable == [authority.config["state_dir"]]


def test_what_each_release_holds():
    def kinds(given):
        names = (name.split("/") for name in render(given).names())
        return {kind for kind, name in names if name == "shop-bailiff-authority"}

    always = {"ConfigMap", "Service", "ServiceAccount"}
    assert kinds({}) == set()
    assert kinds(EMBEDDED) == always | {"StatefulSet"}
    extras = {"PodDisruptionBudget", "NetworkPolicy", "ServiceMonitor"}
    assert kinds(REPLICATED) == always | {"Deployment"} | extras
    # So `helm install --wait` waits for nothing that needs a token.
    assert not any("gate" in name for name in render(ALONE).names())


def test_the_embedded_store_is_on_a_claim():
    made, existing = (render(given).one("StatefulSet")["spec"] for given in [EMBEDDED, CLAIMED])
    [claim] = made["volumeClaimTemplates"]
    assert (made["replicas"], claim["metadata"]) == (1, {"name": "state"})
    assert claim["spec"]["resources"]["requests"] == {"storage": "20Gi"}
    assert claim["spec"]["storageClassName"] == "fast"
    assert "volumeClaimTemplates" not in existing
    volume = {"name": "state", "persistentVolumeClaim": {"claimName": "my-claim"}}
    assert volume in existing["template"]["spec"]["volumes"]
    stopped = render(values({"authority.replicas": 0}, EMBEDDED))
    assert stopped.one("StatefulSet")["spec"]["replicas"] == 0


def test_the_longest_release_name_gives_distinct_valid_names():
    release = render(REPLICATED, name="a" * 53)
    assert len(release.names()) == len(release.objects)
    assert max(len(each["metadata"]["name"]) for each in release.objects) <= 63
    assert len(render(EMBEDDED, name="a" * 53).one("StatefulSet")["metadata"]["name"]) == 52


def test_objects_point_at_each_other():
    gate, authority = (render(REPLICATED).part(name) for name in ["gate", "authority"])
    deployment, policy = (authority.one(kind)["spec"] for kind in ["Deployment", "NetworkPolicy"])
    selector = deployment["selector"]["matchLabels"]
    assert selector.items() <= authority.pod["metadata"]["labels"].items()
    assert not selector.items() <= gate.pod["metadata"]["labels"].items()
    assert deployment["replicas"] == 2
    assert authority.one("PodDisruptionBudget")["spec"]["selector"] == deployment["selector"]
    assert policy["podSelector"] == deployment["selector"]
    assert [each["spec"]["selector"] for each in authority.find("Service")] == [selector] * 2
    scraped = authority.one("Service", "shop-bailiff-authority-metrics")["metadata"]["labels"]
    monitor = authority.one("ServiceMonitor")["spec"]
    assert monitor["selector"]["matchLabels"].items() <= scraped.items()
    assert gate.config["follow"]["urls"] == ["https://shop-bailiff-authority.prod.svc:8443"]

    gates = {"podSelector": gate.one("Deployment")["spec"]["selector"]}
    assert policy["ingress"] == [
        {"from": [gates], "ports": [{"port": 8443}]},
        {"from": PROMETHEUS, "ports": [{"port": 9090}]},
    ]
    to_authority = {"to": [{"podSelector": deployment["selector"]}], "ports": [{"port": 8443}]}
    assert gate.one("NetworkPolicy")["spec"]["egress"] == [DNS, to_authority]


def test_a_gate_waits_for_its_token_and_gets_none_of_the_authoritys_secrets():
    gate = render(REPLICATED).part("gate")
    assert [each["secret"] for each in gate.pod["spec"]["volumes"] if "secret" in each] == [
        {"secretName": "my-tls", "items": [{"key": "ca.crt", "path": "ca.crt"}]},
        {"secretName": "my-token", "items": [{"key": "token", "path": "token"}]},
    ]
    assert "env" not in gate.gate


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"gate.follow.tokenSecret": ""}, "gate.mode=none first"),
        ({"gate.follow.tokenSecret": "", "gate.mode": "sidecar"}, "the gates need a token"),
        ({"authority": {}, "gate.follow": {"urls": ["https://a.example"]}}, "need a token"),
        ({"authority.enabled": False}, "needs gate.follow.urls or authority.enabled"),
        ({"authority.enabled": False, "gate.mode": "none"}, "needs authority.enabled"),
        ({"authority.tlsSecret": ""}, "gate.follow.allowHttp"),
        ({"gate.follow.urls": ["http://a.example"]}, "gate.follow.allowHttp"),
        ({"gate.follow.urls": ["https://me:secret@a.example"]}, "/gate/follow/urls"),
        ({"gate.follow.maxStale": "soon"}, "/gate/follow/maxStale"),
        ({"authority.replicas": 2}, "the embedded store has one replica"),
        ({"authority.postgres.urlSecret": "db"}, "needs authority.sealKeySecret"),
        ({"authority.settings.store": "postgres://db/x"}, "'store' not allowed"),
        ({"authority.port": 9090}, "are the same"),
        (
            {"gate.mode": "none", "authority.tlsSecret": "", "authority.service.type": "NodePort"},
            "needs authority.tlsSecret",
        ),
        (
            {"authority.serviceMonitor.enabled": True, "authority.networkPolicy.enabled": True},
            "authority.networkPolicy.metricsFrom",
        ),
    ],
)
def test_bad_values_are_refused(settings, complaint):
    result = template(values(settings, EMBEDDED))
    assert result.returncode == 1
    assert complaint in result.stderr


def test_the_chart_knows_every_key_of_the_authority(tmp_path):
    """A new key belongs in the schema, and in the pod's checksum if it is read only at start."""
    (tmp_path / "bailiff.yaml").write_text("authority: {zzz: 1}\n")
    result = subprocess.run(
        [BINARY, "validate"], cwd=tmp_path, capture_output=True, text=True, timeout=DEADLINE
    )
    known = re.findall(r"`(\w+)`", (result.stdout + result.stderr).partition("expected one of")[2])
    schema = json.loads((CHART / "values.schema.json").read_text())
    passed_on = schema["properties"]["authority"]["properties"]["settings"]["properties"]
    set_by_the_chart = render(REPLICATED).part("authority").config["authority"]
    assert set(known) == passed_on.keys() | set_by_the_chart.keys()


@pytest.mark.parametrize(
    ("name", "value", "replaced"),
    [
        ("authority.settings.issuer", "https://auth.example", ["authority"]),
        ("authority.settings.audience", "orders", ["authority"]),
        ("authority.settings.public_url", "https://auth.example", ["authority"]),
        ("authority.settings.max_stale", "1m", ["authority"]),
        ("authority.config.workers", 3, ["authority"]),
        ("authority.port", 8443, ["authority", "gate"]),
        ("gate.follow.maxStale", "never", ["gate"]),
        ("gate.follow.audiences", ["orders"], ["gate"]),
        ("authority.settings.default_tenant", "main", []),
        ("authority.config.trusted_proxies", ["10.0.0.0/8"], []),
    ],
)
def test_only_a_setting_that_needs_a_restart_replaces_pods(name, value, replaced):
    def checksums(given):
        parts = (render(given).part(part) for part in ["authority", "gate"])
        return [part.pod["metadata"]["annotations"] for part in parts]

    pairs = zip(checksums(EMBEDDED), checksums(values({name: value}, EMBEDDED)), strict=True)
    assert [old != new for old, new in pairs] == ["authority" in replaced, "gate" in replaced]


def test_the_notes_say_only_what_applies():
    assert "operator init" not in notes({})
    assert "refuses every token" in notes({})
    assert "refuses every token" not in notes(EMBEDDED)
    assert "No gate starts until the Secret my-token exists" in notes(EMBEDDED)
    assert "gate.follow.allowHttp=true" in notes(ALONE)
    assert "The gate listens" not in notes(ALONE)
