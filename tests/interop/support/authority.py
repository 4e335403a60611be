"""Runs an authority, and makes hvac clients for it."""

import json
import subprocess

import hvac

from . import web
from .gate import BINARY, Gate
from .process import Process
from .wait import DEADLINE

ISSUER = "https://auth.example"
AUDIENCE = "orders"


class Authority(Gate):
    """An initialised authority with a gate in the same process, in its own folder.

    `settings` are added to the `authority` section. Other keywords replace sections of the config.
    """

    def __init__(self, folder, upstream, settings=None, files=None, **sections):
        defaults = {
            "listen": "127.0.0.1:0",
            "issuer": ISSUER,
            "audience": AUDIENCE,
            "default_tenant": "main",
        }
        self.config = {
            "proxy": {"listen": "127.0.0.1:0", "upstream": upstream},
            "ops": {"listen": "127.0.0.1:0"},
            "state_dir": "state",
            "authority": defaults | (settings or {}),
        } | sections
        self.folder = folder
        for name, content in {"bailiff.yaml": self.config, **(files or {})}.items():
            self.write(name, content)
        init_result = self.command("operator", "init", "--json")
        assert init_result.returncode == 0, init_result.stderr
        secrets = json.loads(init_result.stdout)
        self.root_token = secrets["root_token"]
        self.key_shares = secrets["key_shares"]
        self._clients = []
        self.start()

    def start(self):
        """Starts the process, also after `stop()`. Each start has new ports and new logs."""
        self._url = None
        Process.__init__(self, [BINARY, "serve", "--config", "bailiff.yaml"], self.folder)

    def stop(self):
        super().stop()
        while self._clients:
            self._clients.pop().adapter.close()

    def restart(self):
        self.stop()
        self.start()
        self.until_ready()

    def command(self, *arguments):
        """Runs a `bailiff` command with this authority's config."""
        line = [BINARY, *arguments, "--config", "bailiff.yaml"]
        return subprocess.run(
            line, cwd=self.folder, capture_output=True, text=True, timeout=DEADLINE
        )

    @property
    def url(self):
        self._url = self._url or f"http://{self.address('authority')}"
        return self._url

    def client(self, token="", **options):
        """Returns an hvac client that takes neither a token nor a proxy from the environment."""
        client = hvac.Client(self.url, token, timeout=DEADLINE, **options)
        client.session.trust_env = False
        self._clients.append(client)
        return client

    @property
    def root(self):
        return self.client(self.root_token)

    def call(self, method, path, body=None, *, token=None, headers=None):
        """Sends a request, as root by default. A body that is not bytes is sent as JSON."""
        token = self.root_token if token is None else token
        if not isinstance(body, bytes | None):
            body = json.dumps(body).encode()
        defaults = {"content-type": "application/json"} | web.bearer(token)
        address = self.url.removeprefix("http://")
        return web.request(
            address, path, method=method, headers=defaults | (headers or {}), body=body
        )
