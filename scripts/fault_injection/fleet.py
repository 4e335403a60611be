"""Starts the processes that every scenario tests.

The fleet has an upstream, an authority with a gate in the same process, two gates that follow the
authority, and one gate that reads only files.
"""

import asyncio
import json
import subprocess
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from benchmark.authority.client import call, request
from benchmark.fixtures import AUDIENCE, ISSUER
from benchmark.process import free_port

from .client import Client, Response
from .service import Gate, Upstream
from .tokens import PROVIDER

# A gate intercepts the token of any request for this path. On every other path, only the stored
# interception makes the gate refuse that token, so a lost interception shows as an allowed request.
INTERCEPTED_PATH = "trap"
WARRANTS = [
    {"id": "wanted", "action": "deny", "match": {"subject": "wanted"}},
    {"id": "trap", "action": "revoke", "match": {"path": f"/{INTERCEPTED_PATH}"}},
]


class Fleet:
    def __init__(self, root: Path, binary: Path, cleanup: ExitStack) -> None:
        self.upstream = Upstream(root / "upstream")
        self.authority = Gate(root / "authority", binary)
        self.followers = [Gate(root / name, binary) for name in ("follower-1", "follower-2")]
        self.file_gate = Gate(root / "file-gate", binary)
        self.gates = [self.authority, *self.followers, self.file_gate]
        # A change at one of these gates must reach all of them.
        self.shared_state_gates = [self.authority, *self.followers]
        self._api_port = free_port()
        self._root_token = ""
        for service in (self.upstream, *self.gates):
            cleanup.callback(service.stop)
        for gate in self.gates:
            self.configure(gate)
        self.authority.config["authority"] = {
            "listen": f"127.0.0.1:{self._api_port}",
            "default_tenant": "main",
            "profiles": {
                "web": {"access_ttl": "30m"},
                "brief": {"access_ttl": "20s", "refresh_ttl": "20s"},
            },
        }
        for gate in self.followers:
            urls = [f"http://127.0.0.1:{self._api_port}"]
            gate.config["follow"] = {"urls": urls, "token_file": "gate.token", "name": gate.name}

    async def start(self) -> None:
        for gate in self.gates:
            gate.write("bailiff.yaml", gate.config)
        await asyncio.gather(self.upstream.start(), self.authority.start(), self.file_gate.start())
        # A scenario may wrap the authority's command in `nsenter` or `env`. Keep that wrapper and
        # replace only `serve`, so that `operator init` sees the same disk.
        command = [*self.authority.command[:-1], "operator", "init", "--json"]
        init_result = subprocess.run(
            command, cwd=self.authority.folder, check=True, capture_output=True
        )
        self._root_token = json.loads(init_result.stdout)["root_token"]
        token_settings = {"policies": ["gate"], "period": "72h"}
        token = await self.call("POST", "/v1/auth/token/create-orphan", token_settings)
        for gate in self.followers:
            gate.write("gate.token", token["auth"]["client_token"])
        await asyncio.gather(*(gate.start() for gate in self.followers))

    async def crash(self) -> None:
        """Kills every gate and the authority at once, and starts them again."""
        for gate in self.gates:
            gate.kill()
        await self.authority.start()
        await asyncio.gather(*(gate.start() for gate in self.gates[1:]))

    async def call(self, method: str, path: str, body: object = None) -> Any:
        """Sends a request to the authority as root. The request must succeed."""
        return await call(self._api_port, method, path, self._root_token, body)

    async def try_call(self, method: str, path: str, body: object) -> Response:
        """Sends a request to the authority as root. The request may fail."""
        with Client(self.authority, self._api_port) as client:
            return await client.send(request(method, path, self._root_token, body))

    async def log_in(self, profile: str = "web") -> str:
        session = await self.call("POST", "/tokens", {"sub": "alice", "profile": profile})
        return str(session["accessToken"])

    def configure(self, gate: Gate) -> None:
        """Gives a gate the usual config and files."""
        upstream = f"http://127.0.0.1:{self.upstream.port}"
        gate.config = {
            "proxy": {"listen": f"127.0.0.1:{gate.port}", "upstream": upstream},
            "ops": {"listen": f"127.0.0.1:{gate.ops_port}"},
            "issuers": [{"issuer": ISSUER, "audiences": [AUDIENCE], "jwks_file": "jwks.json"}],
            "warrants": "warrants.yaml",
            "revocations": "revoked.txt",
            "workers": 2,
        }
        gate.write("jwks.json", {"keys": [PROVIDER.jwk()]})
        gate.write("warrants.yaml", {"warrants": WARRANTS})
        gate.write("revoked.txt", "listed\n")
