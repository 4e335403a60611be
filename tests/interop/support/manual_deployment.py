"""Sets up an authority, and a gate that follows it, from the examples in the manual."""

import json

import yaml

from . import web
from .manual import blocks, listening
from .process import json_lines


def example(page, heading):
    return yaml.safe_load(blocks(page, "yaml", heading)[0])


class ManualDeployment:
    """Runs the authority of authority.md, and gives its root token to the terminal."""

    def __init__(self, terminal, folder=".", settings=None, **sections):
        self.terminal = terminal
        self.folder = folder
        config = example("authority.md", "Set one up") | sections
        self.config = {name: value for name, value in config.items() if value}
        self.configure(**settings or {})
        made = json.loads(terminal.shell(f"bailiff operator init -c {folder}/bailiff.yaml --json"))
        self.root = made["root_token"]
        self.shares = made["key_shares"]
        terminal.env["BAILIFF_TOKEN"] = self.root
        self.start()

    def configure(self, **settings):
        self.config["authority"] |= settings
        self.terminal.write(f"{self.folder}/bailiff.yaml", self.config)

    def start(self):
        self.authority = listening(self.terminal.spawn("bailiff serve", self.folder), "authority")
        if "proxy" in self.config:
            until_serving(self.terminal, self.authority)

    def follow(self, **sections):
        """Starts the gate of fleet.md in the terminal's folder, which must hold its token."""
        config = example("fleet.md", "Following") | sections
        config["proxy"] = example("authority.md", "Set one up")["proxy"]
        config["ops"] = {"listen": "127.0.0.1:9090"}
        self.terminal.write("bailiff.yaml", config)
        self.gate = listening(self.terminal.spawn("bailiff serve"), "ops")
        self.gate.until(self.is_ready, "readiness")
        self.gate.until(lambda: self.call("GET", "/v1/gates")["gates"], "the gate's report")

    def is_ready(self):
        return web.request(self.terminal.ops, "/readyz").status == 200

    def request(self, method, path, body=None, token=None):
        body = None if body is None else json.dumps(body)
        headers = web.bearer(self.root if token is None else token)
        return web.request(self.terminal.authority, path, method=method, headers=headers, body=body)

    def call(self, *arguments, **options):
        response = self.request(*arguments, **options)
        assert response.status < 300, response.body
        return response.json() if response.body else None

    def log_in(self, subject, tenant="acme"):
        """Opens a session, and returns its access token and refresh token."""
        pair = self.call("POST", "/tokens", {"sub": subject, "tenant": tenant})
        return pair["accessToken"], pair["refreshToken"]

    def refresh_outcome(self, token):
        """Sends a refresh token. Returns 200, or the status and error code of the refusal."""
        body = {"tokenTransport": "body", "refreshToken": token}
        response = self.request("POST", "/authn/refresh", body, token="")
        return 200 if response.status == 200 else response.refusal

    def token(self, parent=None, **settings):
        settings = {"policies": ["default"]} | settings
        return self.call("POST", "/v1/auth/token/create", settings, token=parent)["auth"]

    def approle(self, name):
        """Makes a role whose id is its name, and returns a secret id."""
        self.call("POST", f"/v1/auth/approle/role/{name}", {"token_ttl": "1h"})
        self.call("POST", f"/v1/auth/approle/role/{name}/role-id", {"role_id": name})
        return self.call("POST", f"/v1/auth/approle/role/{name}/secret-id", {})["data"]["secret_id"]


def until_serving(terminal, process):
    """Waits until the gate in this process decides on tokens."""
    listening(process, "proxy")
    process.until(lambda: terminal.verdict(terminal.mint()) != "state_unavailable", "keys")
    return process


def wait_for_audit(process, count=1, **fields):
    def lines():
        return json_lines(process.stdout, **fields)[count - 1 :]

    return process.until(lines, f"an audit line {fields}")[-1]
