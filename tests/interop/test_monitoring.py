"""Tests the alert rules and the dashboard in deploy/."""

import json
import re
import subprocess

import pytest
import yaml

from support import web
from support.deployment import DEPLOY, TOOLS, WITH_AUTHORITY, Deployment, send
from support.keys import mint

RULES = DEPLOY / "prometheus/alerts.yaml"
RULE_TESTS = DEPLOY / "prometheus/alerts.test.yaml"
DASHBOARD = DEPLOY / "grafana/dashboard.json"


def promtool(*arguments, stdin=""):
    command = [TOOLS / "promtool", *arguments]
    result = subprocess.run(command, input=stdin, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def rules():
    return [
        rule for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]
    ]


def queries():
    panels = json.loads(DASHBOARD.read_text())["panels"]
    return [target["expr"] for panel in panels for target in panel["targets"]]


@pytest.fixture
def metrics(tmp_path_factory, cleanup):
    """Scrapes a gate after a warrant hit and an API request, which create some of the series."""
    deployment = Deployment(tmp_path_factory, cleanup)
    deployment.start_gate(WITH_AUTHORITY)
    assert web.request(deployment.gate.address("authority"), "/v1/sys/init").status == 200
    deployment.gate.set_warrants({"id": "watch", "action": "log", "match": {"subject": "alice"}})
    assert (
        send(deployment.ports[8082], "GET /check/orders", mint(scope="orders:read")).status == 200
    )
    return web.request(deployment.gate.address("ops"), "/metrics").body.decode()


def test_every_alert_passes_its_unit_test():
    promtool("check", "rules", "--lint-fatal", RULES)
    promtool("test", "rules", RULE_TESTS)
    tests = yaml.safe_load(RULE_TESTS.read_text())["tests"]
    cases = [case for test in tests for case in test["alert_rule_test"]]
    fired = {case["alertname"] for case in cases if "exp_alerts" in case}
    assert fired == {rule["alert"] for rule in rules()}


def test_the_dashboards_queries_parse(tmp_path):
    records = [
        {"record": f"panel{at}", "expr": query.replace("$__rate_interval", "5m")}
        for at, query in enumerate(queries())
    ]
    file = tmp_path / "queries.yaml"
    file.write_text(json.dumps({"groups": [{"name": "dashboard", "rules": records}]}))
    promtool("check", "rules", file)


def test_every_metric_and_label_that_is_used_exists(metrics):
    promtool("check", "metrics", stdin=metrics)
    used = re.findall(r"bailiff_\w+", RULES.read_text() + DASHBOARD.read_text())
    assert len(set(used)) > 20
    assert set(used) - set(re.findall(r"(?m)^\w+", metrics)) == set()
    expressions = "\n".join(queries() + [rule["expr"] for rule in rules()])
    for name, selector in re.findall(r"(bailiff_\w+)\{(.*?)\}", expressions):
        for label in re.findall(r'\w+="\w+"', selector):
            assert re.search(rf"(?m)^{name}\{{.*{label}", metrics), (name, label)
