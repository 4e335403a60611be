"""Finds the binary under test, and runs it as a gate. `BAILIFF_BIN` names another binary."""

import json
import os
from pathlib import Path

from . import web
from .process import Process, json_lines

ROOT = Path(__file__).resolve().parents[3]
TARGET = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
BINARY = ROOT / os.environ.get("BAILIFF_BIN", TARGET / "debug/bailiff")


def with_mount(source, target):
    """Returns a prefix for a command, which alone then sees `source` at the path `target`."""
    script = 'mount --bind "$0" "$1" && shift && exec "$@"'
    return ["unshare", "--map-root-user", "--mount", "sh", "-c", script, source, target]


class Gate(Process):
    """A `bailiff serve` process with its config and files, in its own folder."""

    def __init__(self, folder, config, files, prefix=()):
        self.folder = folder
        for name, content in {"bailiff.yaml": config, **files}.items():
            self.write(name, content)
        super().__init__([*prefix, BINARY, "serve", "--config", "bailiff.yaml"], folder)

    def write(self, name, content):
        """Replaces a file atomically. Content that is not bytes is written as JSON."""
        draft = self.folder / f".{name}.draft"
        draft.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
        draft.replace(self.folder / name)

    def address(self, listener="proxy"):
        def announced():
            return json_lines(self.stderr, message="listening", listener=listener)

        return self.until(announced, f"the {listener} listener")[0]["address"]

    def get(self, token, path="/"):
        return web.request(self.address(), path, headers=web.bearer(token))

    def readiness(self):
        return web.request(self.address("ops"), "/readyz")

    def until_ready(self):
        self.until(lambda: self.readiness().status == 200, "readiness")

    def wait_for_audit(self, **fields):
        """Waits for audit lines with these fields."""
        return self.until(lambda: json_lines(self.stdout, **fields), f"an audit line {fields}")

    def set_warrants(self, *warrants):
        """Replaces the warrant file, and returns when the gate has applied it."""

        def reloads():
            return len(json_lines(self.stdout, source="warrants", result="applied"))

        self.address()
        before = reloads()
        self.write("warrants.yaml", {"warrants": warrants})
        self.until(lambda: reloads() > before, "the warrants to load")
