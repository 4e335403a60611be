"""Tests the Helm chart, the sidecar example and the Dockerfile, without a cluster."""

import http.client
import json
import os
import re
import ssl
import subprocess
from contextlib import closing

import pytest
import yaml

from support import keys, web
from support.gate import BINARY, ROOT
from support.helm import CHART, render, succeeded, template, tool, values
from support.wait import DEADLINE

ISSUER = {
    "issuer": keys.ISSUER,
    "audiences": [keys.AUDIENCE],
    "jwks_file": "/etc/bailiff/keys/jwks.json",
}
PROMETHEUS = [{"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": "metrics"}}}]
DIGEST = "sha256:" + "ab" * 32


def jwks(name="main"):
    return {"jwks.json": json.dumps({"keys": [keys.jwk("ES256", name)]})}


def warrant(subject):
    return f"warrants:\n  - id: stop-{subject}\n    match: {{subject: {subject}}}\n"


PROXY = values(
    {
        "gate.proxy.upstream": "http://orders:3000",
        "gate.config.issuers": [ISSUER],
        "keys.files": jwks(),
    }
)
EVERYTHING = values(
    {
        "image": {"repository": "registry.example/bailiff", "digest": DIGEST},
        "imagePullSecrets": [{"name": "pull"}],
        "commonLabels": {"team": "shop"},
        "keys": {"existingSecret": "my-keys"},
        "warrants.existingConfigMap": "my-warrants",
        "revocations.existingConfigMap": "my-revocations",
        "gate.listenAddress": "::",
        "gate.proxy.tlsSecret": "my-tls",
        "gate.proxy.config.via": False,
        "gate.checks": {
            "envoy-grpc": {"port": 8081},
            "envoy-http": {"port": 8082, "pathPrefix": "/check"},
            "nginx": {"port": 8083},
            "forward-auth": {"port": 8084},
        },
        "gate.config.issuers": [ISSUER | {"audiences": ["${AUDIENCE}"]}],
        # Helm holds numbers as floats, and can print a large one as 2e+06.
        "gate.config.limits.interceptions": 2_000_000,
        "gate.env": [{"name": "AUDIENCE", "value": keys.AUDIENCE}],
        "gate.extraVolumes": [{"name": "roots", "configMap": {"name": "my-roots"}}],
        "gate.extraVolumeMounts": [
            {"name": "roots", "mountPath": "/etc/bailiff/roots", "readOnly": True}
        ],
        "gate.ops.port": 9191,
        "gate.shutdown": {"delaySeconds": 15, "drainSeconds": 120},
        "gate.podLabels": {"tier": "edge"},
        "gate.podAnnotations": {"note": "hello"},
        "gate.priorityClassName": "high",
        "gate.nodeSelector": {"pool": "edge"},
        "gate.tolerations": [{"key": "edge", "operator": "Exists"}],
        "gate.podDisruptionBudget.maxUnavailable": "25%",
        "gate.autoscaling.enabled": True,
        "gate.serviceMonitor": {"enabled": True, "labels": {"release": "prometheus"}},
        "gate.networkPolicy": {
            "enabled": True,
            "metricsFrom": PROMETHEUS,
            "egress": [{"ports": [{"port": 53, "protocol": "UDP"}]}],
        },
    },
    PROXY,
)
BALANCED = values(
    {
        "gate.service": {"type": "LoadBalancer", "externalTrafficPolicy": "Local"},
        "gate.serviceAccount.create": False,
        "gate.podDisruptionBudget.enabled": False,
        "gate.networkPolicy": {"enabled": True, "from": []},
    },
    PROXY,
)
VALUE_SETS = {"default": {}, "proxy": PROXY, "everything": EVERYTHING, "balanced": BALANCED}


@pytest.fixture(params=[*VALUE_SETS, "sidecar"])
def source(request, example):
    """Gives each set of values, with the chart that takes them."""
    return ({}, example) if request.param == "sidecar" else (VALUE_SETS[request.param], CHART)


def get(pod, token, port="proxy", path="/orders/1"):
    return web.request(pod.service(port), path, headers=web.bearer(token))


def until_refused(pod, token, port="proxy"):
    return web.first_refusal(lambda: get(pod, token, port))


def test_helm_lint(source):
    given, chart = source
    succeeded(tool("helm", "lint", "--strict", chart, "--values=-", stdin=json.dumps(given)))


@pytest.mark.parametrize("version", ["1.30", "1.37"])
def test_objects_fit_the_kubernetes_schemas(example, version):
    releases = [*map(render, VALUE_SETS.values()), render({}, example)]
    distinct = {json.dumps(each): each for release in releases for each in release.objects}
    # A kind that the tool has no schema for would only be a warning.
    known = [each for each in distinct.values() if each["kind"] != "ServiceMonitor"]
    arguments = ["--strict", "--kubernetes-version", version, "-"]
    report = succeeded(tool("kubernetes-validate", *arguments, stdin=yaml.safe_dump_all(known)))
    assert [line.split()[0] for line in report.splitlines()] == ["INFO"] * len(known), report


def test_pods_are_restricted(source):
    release = render(*source)
    spec = release.pod["spec"]
    assert spec["automountServiceAccountToken"] is False
    assert not {"hostNetwork", "hostPID", "hostIPC"} & spec.keys()
    assert all(
        each.keys() <= {"name", "configMap", "secret", "emptyDir"} for each in spec["volumes"]
    )
    for container in release.containers:
        security = container["securityContext"]
        assert security.pop("runAsUser") > 0
        assert security.pop("runAsGroup", 1) > 0
        assert security == {
            "runAsNonRoot": True,
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
            "seccompProfile": {"type": "RuntimeDefault"},
        }


def test_volumes_are_mounted_whole_and_only_the_state_is_writable(source):
    release = render(*source)
    mounts = release.gate["volumeMounts"]
    assert all(mount.keys() <= {"name", "mountPath", "readOnly"} for mount in mounts)
    writable = [mount["mountPath"] for mount in mounts if not mount.get("readOnly")]
    assert writable == [release.config["state_dir"]]


def test_the_grace_period_outlasts_the_drain(source):
    release = render(*source)
    needed = sum(int(each.removesuffix("s")) for each in release.config["shutdown"].values())
    assert release.pod["spec"]["terminationGracePeriodSeconds"] >= needed + 5


def test_what_each_release_holds(example):
    gate = {f"{kind}/shop-bailiff-gate" for kind in ["ConfigMap", "Deployment", "Service"]}
    defaults = {"ServiceAccount/shop-bailiff-gate", "PodDisruptionBudget/shop-bailiff-gate"}
    lists = {"ConfigMap/shop-bailiff-warrants", "ConfigMap/shop-bailiff-revocations"}
    assert render({}).names() == gate | defaults | lists
    assert render(EVERYTHING).names() == gate | defaults | {
        "HorizontalPodAutoscaler/shop-bailiff-gate",
        "NetworkPolicy/shop-bailiff-gate",
        "ServiceMonitor/shop-bailiff-gate",
        "Service/shop-bailiff-gate-metrics",
    }
    app = {"Deployment/shop", "Service/shop", "ConfigMap/shop-bailiff-gate"}
    assert render({}, example).names() == app | lists


def test_the_longest_release_name_gives_distinct_valid_names():
    release = render(EVERYTHING, name="a" * 53)
    assert len(release.names()) == len(release.objects)
    assert max(len(each["metadata"]["name"]) for each in release.objects) == 63


def test_objects_point_at_each_other():
    release = render(EVERYTHING)
    deployment = release.one("Deployment")
    monitor = release.one("ServiceMonitor")["spec"]
    for selector in [
        deployment["spec"]["selector"]["matchLabels"],
        release.one("PodDisruptionBudget")["spec"]["selector"]["matchLabels"],
        release.one("NetworkPolicy")["spec"]["podSelector"]["matchLabels"],
        *(service["spec"]["selector"] for service in release.find("Service")),
    ]:
        assert selector["app.kubernetes.io/component"] == "gate"
        assert selector.items() <= release.pod["metadata"]["labels"].items()
    [scraped] = (
        service
        for service in release.find("Service")
        if monitor["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    )
    assert [port["name"] for port in scraped["spec"]["ports"]] == [monitor["endpoints"][0]["port"]]
    target = release.one("HorizontalPodAutoscaler")["spec"]["scaleTargetRef"]
    assert target["name"] == deployment["metadata"]["name"]
    assert "replicas" not in deployment["spec"]
    assert release.gate["image"] == f"registry.example/bailiff@{DIGEST}"
    assert release.config["proxy"] == {
        "listen": "[::]:8080",
        "upstream": "http://orders:3000",
        "via": False,
        "tls": {
            "cert_file": "/etc/bailiff/tls/proxy/tls.crt",
            "key_file": "/etc/bailiff/tls/proxy/tls.key",
        },
    }


def test_the_ops_port_is_open_only_to_those_named():
    policy = render(EVERYTHING).one("NetworkPolicy")["spec"]
    rules = [(rule["from"], sorted(p["port"] for p in rule["ports"])) for rule in policy["ingress"]]
    assert rules == [([{"podSelector": {}}], [8080, 8081, 8082, 8083, 8084]), (PROMETHEUS, [9191])]
    assert policy["policyTypes"] == ["Ingress", "Egress"]
    balanced = render(BALANCED)
    assert [port["port"] for port in balanced.one("Service")["spec"]["ports"]] == [8080]
    nobody = balanced.one("NetworkPolicy")["spec"]
    assert (nobody["policyTypes"], nobody.get("ingress")) == (["Ingress"], None)


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"gate.replica": 3}, "'replica' not allowed"),
        ({"gate.replicas": "two"}, "/gate/replicas"),
        ({"gate.proxy.port": 80}, "/gate/proxy/port"),
        ({"gate.proxy.upstream": "orders:3000"}, "/gate/proxy/upstream"),
        ({"gate.checks.envoy.port": 8081}, "'envoy' not allowed"),
        ({"gate.checks.nginx": {"port": 8081, "pathPrefix": "/x"}}, "'pathPrefix' not allowed"),
        ({"gate.config.shutdown.drain": "5m"}, "'shutdown' not allowed"),
        ({"gate.config.issuers": [{"issuer": keys.ISSUER}]}, "missing property 'audiences'"),
        ({"warrants.text": [{"id": "a"}]}, "/warrants/text"),
        ({"image.digest": "latest"}, "/image/digest"),
        ({"warrants": {"text": "warrants: []", "existingConfigMap": "x"}}, "only one of warrants"),
        ({"keys.existingSecret": "x"}, "only one of keys"),
        ({"gate.checks.nginx.port": 8080}, "nginx and proxy both have the port 8080"),
        ({"gate.checks.nginx": {"port": 8081, "loopback": True}}, "needs gate.mode: sidecar"),
        ({"gate.checks.nginx.port": 8081, "gate.service.type": "NodePort"}, "must be ClusterIP"),
        ({"gate.state.existingVolume": "data"}, "can't share a store"),
        ({"gate.autoscaling": {"enabled": True, "minReplicas": 11}}, "above maxReplicas"),
        ({"gate.serviceMonitor.enabled": True, "gate.networkPolicy.enabled": True}, "metricsFrom"),
    ],
)
def test_bad_values_are_refused(settings, complaint):
    result = template(values(settings, PROXY))
    assert result.returncode == 1
    assert complaint in result.stderr


def test_the_chart_knows_every_key_of_the_config(tmp_path):
    """A new key belongs in the schema, and in the pod's checksum if it is read only at start."""
    (tmp_path / "bailiff.yaml").write_text("zzz: 1\n")
    result = subprocess.run(
        [BINARY, "validate"], cwd=tmp_path, capture_output=True, text=True, timeout=DEADLINE
    )
    known = re.findall(r"`(\w+)`", (result.stdout + result.stderr).partition("expected one of")[2])
    schema = json.loads((CHART / "values.schema.json").read_text())
    passed_on = schema["properties"]["gate"]["properties"]["config"]["properties"]
    fleet = {"authority": {"enabled": True, "tlsSecret": "tls"}, "gate.follow.tokenSecret": "token"}
    release = render(values(fleet, EVERYTHING))
    set_by_the_chart = release.part("gate").config.keys() | release.part("authority").config.keys()
    assert set(known) == passed_on.keys() | set_by_the_chart


@pytest.mark.parametrize(
    "settings",
    [
        {"gate.proxy.upstream": "http://orders:3001"},
        {"gate.config.workers": 3},
        {"gate.config.timeouts.idle": "2m"},
        {"gate.config.limits.connections": 100},
        # The sum, and so the grace period, stays the same.
        {"gate.shutdown": {"delaySeconds": 6, "drainSeconds": 19}},
        {"gate.checks.nginx.port": 8081},
        {"gate.ops.port": 9091},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_a_setting_that_needs_a_restart_replaces_the_pods(settings):
    before = render(PROXY).pod
    after = render(values(settings, PROXY)).pod
    assert before["metadata"]["annotations"] != after["metadata"]["annotations"]


def test_the_default_release_starts_and_refuses_everyone(start_pod):
    release = render({})
    pod = start_pod(release)
    assert [pod.probe(kind).status for kind in ["startupProbe", "livenessProbe"]] == [200, 200]
    owner = (pod.root / "var/lib/bailiff/bailiff.db").stat().st_uid
    assert owner == (os.geteuid() or release.gate["securityContext"]["runAsUser"])
    [issuer] = release.config["issuers"]
    lookalike = keys.mint(iss=issuer["issuer"], aud=issuer["audiences"])
    assert get(pod, None, "envoy-http").refusal == (401, "token_missing")
    assert get(pod, keys.mint(), "envoy-http").refusal == (401, "token_invalid")
    assert get(pod, lookalike, "envoy-http").refusal == (401, "token_invalid")


def test_upgrades_reach_a_running_pod(start_pod):
    pod = start_pod(render(PROXY))
    given = PROXY

    def upgrade(settings):
        nonlocal given
        given = values(settings, given)
        pod.sync(render(given))

    bond = keys.mint(sub="007")
    seven = keys.mint(sub="7")
    listed = keys.mint(jti="listed")
    assert get(pod, bond).identity == {"subject": "007"}
    assert get(pod, listed).status == 200

    upgrade({"warrants.text": warrant("007"), "revocations.text": "listed"})
    assert until_refused(pod, bond) == (403, "token_revoked")
    assert until_refused(pod, listed) == (403, "token_revoked")
    assert get(pod, seven).status == 200

    upgrade({"keys.files": jwks("next")})
    assert until_refused(pod, seven) == (401, "token_invalid")
    assert get(pod, keys.mint(name="next")).status == 200

    upgrade(
        {
            "gate.config": {
                "issuers": [ISSUER | {"leeway": "5s"}],
                "routes": [{"path": "/other"}],
                "trusted_proxies": ["10.0.0.0/8"],
                "forward_claims": {"x-auth-role": "role"},
                "tokens": {"cookie": "tok"},
                "revoked_status": 401,
                "audit": {"allowed": True},
            }
        }
    )
    assert until_refused(pod, keys.mint(name="next")) == (403, "no_route")
    assert pod.metric("restart_required") == 0


def test_an_incident_configmap_made_later_is_obeyed_until_it_is_deleted(start_pod):
    pod = start_pod(render(PROXY))
    stolen = keys.mint()
    assert get(pod, stolen).status == 200

    pod.external_objects["shop-bailiff-incident"] = {"incident.yaml": warrant("alice")}
    pod.sync()
    assert until_refused(pod, stolen) == (403, "token_revoked")

    del pod.external_objects["shop-bailiff-incident"]
    pod.sync()
    pod.until(lambda: get(pod, keys.mint()).status == 200, "the warrant to be lifted")
    assert get(pod, stolen).refusal == (403, "token_revoked")
    # As the manual says, a new pod has a new emptyDir, and so lacks the interception.
    assert get(start_pod(render(PROXY)), stolen).status == 200


def test_every_listener_serves_from_existing_configmaps_and_secrets(start_pod):
    key = keys.signing_key("ES256", "tls")
    certificate = keys.certificate(key).decode()
    external_objects = {
        "my-keys": jwks(),
        "my-tls": {"tls.crt": certificate, "tls.key": keys.private_pem(key).decode()},
        "my-warrants": {"first.yaml": warrant("bob")},
        "my-revocations": {"list": "# none\n"},
        "my-roots": {},
    }
    pod = start_pod(render(EVERYTHING), external_objects)
    token = keys.mint()
    trust = ssl.create_default_context(cadata=certificate)
    trust.verify_flags &= ~ssl.VERIFY_X509_STRICT
    connection = http.client.HTTPSConnection(pod.service("proxy"), timeout=DEADLINE, context=trust)
    with closing(connection):
        connection.request("GET", "/", headers=web.bearer(token))
        assert json.load(connection.getresponse())["headers"]["x-auth-subject"] == "alice"

    def check(port, headers):
        return web.request(pod.service(port), "/check/", headers=headers | web.bearer(token))

    described = {
        "envoy-http": {},
        "nginx": {"x-original-method": "GET", "x-original-uri": "/"},
        "forward-auth": {"x-forwarded-method": "GET", "x-forwarded-uri": "/"},
    }
    assert [check(*each).status for each in described.items()] == [200] * 3
    assert pod.service("envoy-grpc") == pod.address(8081)
    assert b"\nbailiff_ready 1\n" in web.request(pod.service("metrics"), "/metrics").body

    external_objects["my-warrants"] = {"second.yaml": warrant("alice")}
    pod.sync()
    assert web.first_refusal(lambda: check("envoy-http", {})) == (403, "token_revoked")
    assert [check(*each).status for each in described.items()] == [403] * 3
    token = keys.mint(sub="bob")
    pod.until(lambda: pod.metric('warrants{action="revoke"}') == 1, "the first file to go")
    assert check("envoy-http", {}).status == 200


def test_a_terminating_pod_is_live_and_serving_but_not_ready(start_pod):
    pod = start_pod(render(values({"gate.shutdown.delaySeconds": 600}, PROXY)))
    pod.terminate()
    pod.until(lambda: pod.probe("readinessProbe").status == 503, "the pod to withdraw")
    assert pod.probe("livenessProbe").status == 200
    assert get(pod, keys.mint()).status == 200


def test_the_sidecar_example_guards_its_app(start_pod, example):
    release = render({}, example)
    [sidecar] = release.pod["spec"]["initContainers"]
    [app] = release.pod["spec"]["containers"]
    assert (sidecar["name"], sidecar["restartPolicy"]) == ("bailiff", "Always")
    assert release.pod["spec"]["terminationGracePeriodSeconds"] == 30 + 5 + 5
    pod = start_pod(release, {"orders-keys": jwks()})
    token = keys.mint(scope="orders:read")
    assert pod.probe("readinessProbe", app).json()["path"] == "/health"
    assert get(pod, token, "http").identity == {"subject": "alice", "scopes": "orders:read"}
    assert get(pod, keys.mint(), "http").refusal == (403, "scope_missing")

    pod.sync(render(values({"bailiff.warrants.text": warrant("alice")}), example))
    assert until_refused(pod, token, "http") == (403, "token_revoked")
    pod.terminate()
    assert pod.exit_code() == 0


def test_a_sidecar_can_keep_a_check_and_its_store_inside_the_pod(example):
    settings = {
        "bailiff.gate.checks.nginx": {"port": 8081, "loopback": True},
        "bailiff.gate.state.existingVolume": "data",
    }
    release = render(values(settings), example)
    assert release.config["checks"] == [{"listen": "127.0.0.1:8081", "protocol": "nginx"}]
    assert [port["containerPort"] for port in release.gate["ports"]] == [8080, 9090]
    assert {"name": "data", "mountPath": "/var/lib/bailiff"} in release.gate["volumeMounts"]
    assert not any("emptyDir" in volume for volume in release.pod["spec"]["volumes"])
    assert release.pod["metadata"] != render({}, example).pod["metadata"]


def test_the_dockerfile_passes_hadolint():
    succeeded(tool("hadolint", "--failure-threshold=style", ROOT / "Dockerfile"))


def test_the_image_and_the_chart_agree_with_the_crate():
    package = (ROOT / "Cargo.toml").read_text()
    version = re.search('^version = "(.+)"', package, re.M)[1]
    rust = re.search('^rust-version = "(.+)"', package, re.M)[1]
    dockerfile = (ROOT / "Dockerfile").read_text()
    gate = render({}).gate
    assert gate["image"] == f"bailiff:{version}"
    assert f"\nFROM rust:{rust}-" in dockerfile
    assert "\nUSER {runAsUser}:{runAsGroup}\n".format(**gate["securityContext"]) in dockerfile
