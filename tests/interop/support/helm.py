"""Renders Helm charts without a cluster, and finds objects in the result."""

import functools
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml

from .gate import ROOT
from .wait import DEADLINE

CHART = ROOT / "helm/bailiff"


def tool(name, *arguments, stdin=""):
    """Runs one of the programs that scripts/setup installs."""
    command = [Path(sys.executable).parent / name, *arguments]
    return subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=DEADLINE)


def succeeded(result):
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


class Release:
    """The Kubernetes objects that `helm template` printed."""

    def __init__(self, text):
        self.text = text
        self.objects = [document for document in yaml.safe_load_all(text) if document]

    def part(self, name):
        """Returns the objects of the gate or of the authority, and the objects that both share."""

        def belongs(each):
            labels = each["metadata"].get("labels", {})
            return labels.get("app.kubernetes.io/component", name).startswith(name)

        return Release(yaml.safe_dump_all(filter(belongs, self.objects)))

    def names(self):
        return {f"{each['kind']}/{each['metadata']['name']}" for each in self.objects}

    def find(self, kind, name=None):
        of_kind = (each for each in self.objects if each["kind"] == kind)
        return [each for each in of_kind if name in (None, each["metadata"]["name"])]

    def one(self, kind, name=None):
        [found] = self.find(kind, name)
        return found

    @property
    def pod(self):
        [workload] = self.find("Deployment") + self.find("StatefulSet")
        return workload["spec"]["template"]

    @property
    def containers(self):
        return self.pod["spec"].get("initContainers", []) + self.pod["spec"]["containers"]

    @property
    def gate(self):
        [found] = (each for each in self.containers if each["name"] == "bailiff")
        return found

    @property
    def config(self):
        [data] = (each["data"] for each in self.find("ConfigMap") if "bailiff.yaml" in each["data"])
        return yaml.safe_load(data["bailiff.yaml"])


def values(settings, base=None):
    """Sets dotted names in a copy of `base`."""
    result = json.loads(json.dumps(base or {}))
    for path, value in settings.items():
        *parents, last = path.split(".")
        section = result
        for parent in parents:
            section = section.setdefault(parent, {})
        section[last] = value
    return result


def notes(given):
    """Returns the notes that `helm install` would print.

    `helm template` does not print the notes, so a copy of the chart renders them inside an object.
    """
    with tempfile.TemporaryDirectory() as folder:
        chart = shutil.copytree(CHART, Path(folder, "bailiff"))
        shutil.copy(chart / "templates/NOTES.txt", chart)
        (chart / "templates/notes.yaml").write_text(
            "kind: Notes\nmetadata: {name: notes}\n"
            'text: {{ tpl (.Files.Get "NOTES.txt") . | toJson }}'
        )
        return render(given, chart).one("Notes")["text"]


def template(values, chart=CHART, name="shop"):
    return _template(json.dumps(values), chart, name)


@functools.cache
def _template(values, chart, name):
    return tool("helm", "template", name, chart, "--namespace=prod", "--values=-", stdin=values)


def render(values, chart=CHART, name="shop"):
    return Release(succeeded(template(values, chart, name)))
