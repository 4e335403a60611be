"""A fake kubelet. It runs the Bailiff container of a rendered pod as a local process.

The tests have no cluster, so this module copies the behaviour that the chart depends on:

- Each volume is a folder under the pod's root folder. Paths in the arguments, the environment's
  secrets and the config are rewritten to point there.
- A ConfigMap or a Secret is read-only, and is updated by one atomic swap of the link `..data`. A
  volume whose content has not changed is not touched.
- An upgrade reaches a running pod only if the pod's template stays the same.
- The process gets only the container's environment. If the tests run as root, the process runs as
  the container's user.

The process never leaves the machine. Every listener moves to a free port on loopback, the upstream
and the authority's URLs are replaced, and every issuer must have local keys.

Other containers, network policies and resource limits are not simulated. A probe runs only when a
test calls `probe`.
"""

import base64
import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import yaml

from . import web
from .gate import BINARY
from .process import Process, json_lines
from .wait import DEADLINE


def project(folder, files):
    """Writes a ConfigMap or a Secret as the kubelet does, by swapping the link `..data`."""
    folder.mkdir(parents=True, exist_ok=True)
    folder.chmod(0o755)
    old = list(folder.glob("..2026_*"))
    new = Path(tempfile.mkdtemp(prefix="..2026_", dir=folder))
    for name, text in files.items():
        (new / name).write_text(text)
        (new / name).chmod(0o444)
    new.chmod(0o555)
    (folder / "..data_tmp").symlink_to(new.name)
    (folder / "..data_tmp").replace(folder / "..data")
    linked = {link.name for link in folder.glob("[!.]*")}
    for name in files.keys() - linked:
        (folder / name).symlink_to(f"..data/{name}")
    for name in linked - files.keys():
        (folder / name).unlink()
    for stale in old:
        stale.chmod(0o755)
        shutil.rmtree(stale)
    folder.chmod(0o555)


class Pod(Process):
    """A running pod of a release.

    `external_objects` holds the files of each ConfigMap and Secret that the release does not
    create. `services` maps each Service that the config names to its real address.
    """

    def __init__(self, root, release, external_objects, upstream, services=None):
        self.root = root
        self.release = release
        self.external_objects = external_objects
        self.upstream = upstream
        self.delivered = {}
        self.listeners = {}
        self.services = services or {}
        self.sync()
        # The container's user may not be allowed to read the checkout, so the pod gets a copy.
        self._binary = shutil.copy(BINARY, root)
        Path(self._binary).chmod(0o755)
        for folder in self.mounted():
            for parent in folder.parents:
                if parent.is_relative_to(root):
                    parent.chmod(0o755)
        security = release.gate["securityContext"]
        user = {"user": security["runAsUser"], "group": security["runAsGroup"], "extra_groups": []}
        env = {each["name"]: self._env_value(each) for each in release.gate.get("env", [])}
        self._options = {"env": env}
        if os.geteuid() == 0:
            self._options |= user
        self.start()

    def start(self):
        """Starts the container. After `stop()`, the volumes keep their content."""
        command = [self._binary, *map(self._under_root, self.release.gate["args"])]
        super().__init__(command, self.root, **self._options)

    def run(self, program, *arguments):
        """Runs a command in the container, as `kubectl exec` does."""
        assert program == "bailiff", "the image has no other program"
        command = [self._binary, *map(self._under_root, arguments)]
        return subprocess.run(
            command,
            cwd=self.root,
            capture_output=True,
            text=True,
            timeout=DEADLINE,
            **self._options,
        )

    def sync(self, release=None):
        """Writes the volumes that have changed. With `release`, upgrades the running pod."""
        if release:
            assert release.pod == self.release.pod, "this upgrade would replace the pod"
            self.release = release
        volumes = {each["name"]: each for each in self.release.pod["spec"]["volumes"]}
        for workload in self.release.find("StatefulSet"):
            claims = workload["spec"].get("volumeClaimTemplates", [])
            volumes |= {each["metadata"]["name"]: {"persistentVolumeClaim": {}} for each in claims}
        for mount in self.release.gate["volumeMounts"]:
            volume = volumes[mount["name"]]
            folder = Path(self._under_root(mount["mountPath"]))
            if "emptyDir" in volume:
                folder.mkdir(parents=True, exist_ok=True)
                folder.chmod(0o555 if mount.get("readOnly") else 0o777)
            elif "persistentVolumeClaim" in volume:
                folder.mkdir(parents=True, exist_ok=True)
                if os.geteuid() == 0:
                    os.chown(folder, 0, self.release.pod["spec"]["securityContext"]["fsGroup"])
                folder.chmod(0o2775)
            elif (files := self._volume_files(volume)) != self.delivered.get(folder):
                project(folder, files)
                self.delivered[folder] = files

    def mounted(self):
        return [
            Path(self._under_root(each["mountPath"])) for each in self.release.gate["volumeMounts"]
        ]

    def address(self, port):
        """Returns the real address of a container port, which is given by its name or number."""
        numbers = {each["name"]: each["containerPort"] for each in self.release.gate["ports"]}
        listener = self.listeners[numbers.get(port, port)]
        lines = self.until(
            lambda: json_lines(self.stderr, message="listening", listener=listener), listener
        )
        return lines[0]["address"]

    def probe(self, kind, container=None):
        target = (container or self.release.gate)[kind]["httpGet"]
        return web.request(self.address(target["port"]), target["path"])

    def service(self, name):
        """Returns the real address behind the Service port with this name."""
        ports = (port for each in self.release.find("Service") for port in each["spec"]["ports"])
        [target] = (port["targetPort"] for port in ports if port["name"] == name)
        return self.address(target)

    def metric(self, name):
        lines = web.request(self.address("bailiff-ops"), "/metrics").body.decode().splitlines()
        [value] = (line.split()[-1] for line in lines if line.startswith(f"bailiff_{name} "))
        return float(value)

    def _env_value(self, variable):
        if "value" in variable:
            return variable["value"]
        reference = variable["valueFrom"]["secretKeyRef"]
        return self._under_root(self.external_objects[reference["name"]][reference["key"]])

    def _volume_files(self, volume):
        source = volume.get("configMap") or volume["secret"]
        kind = "ConfigMap" if "configMap" in volume else "Secret"
        name = source.get("name") or source["secretName"]
        if "items" in source:
            return {
                item["path"]: self.external_objects[name][item["key"]] for item in source["items"]
            }
        made = self.release.find(kind, name)
        if not made:
            if source.get("optional") and name not in self.external_objects:
                return {}
            return dict(self.external_objects[name])
        files = dict(made[0]["data"])
        if kind == "Secret":
            return {name: base64.b64decode(data).decode() for name, data in files.items()}
        if "bailiff.yaml" in files:
            files["bailiff.yaml"] = self._localize_config(files["bailiff.yaml"])
        return files

    def _localize_config(self, text):
        """Rewrites the config so that it names only the pod's folder and loopback addresses."""
        config = yaml.safe_load(self._under_root(text))
        assert all("jwks_file" in each or "keys" in each for each in config.get("issuers", []))
        sections = {name: config[name] for name in ["proxy", "ops", "authority"] if name in config}
        sections |= {check["protocol"]: check for check in config.get("checks", [])}
        for name, section in sections.items():
            self.listeners[int(section["listen"].rpartition(":")[2])] = name
            section["listen"] = "127.0.0.1:0"
        if "proxy" in config:
            config["proxy"]["upstream"] = f"http://{self.upstream}"
        if "follow" in config:
            urls = (url.split("://") for url in config["follow"]["urls"])
            config["follow"]["urls"] = [f"{scheme}://{self.services[at]}" for scheme, at in urls]
        return json.dumps(config)

    def _under_root(self, text):
        for folder in ["/etc/bailiff", "/var/lib/bailiff"]:
            text = text.replace(folder, f"{self.root}{folder}")
        return text
