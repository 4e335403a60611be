"""Starts a fresh store, authorities on that store, and gates that follow the authorities."""

import json
import secrets
import sqlite3
import subprocess
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

from cluster import Cluster

from ..process import Server, free_port, get
from .client import call


@dataclass
class Node:
    server: Server
    port: int
    ops_port: int

    def until_ready(self) -> None:
        self.server.wait_until(lambda: get(self.ops_port, "/readyz")[0] == 200)


class Deployment:
    """The store is embedded. With `shared`, the store is in a private PostgreSQL cluster."""

    def __init__(self, binary: Path, shared: bool, cleanup: ExitStack) -> None:
        self._binary = binary
        self._cleanup = cleanup
        self._root = Path(cleanup.enter_context(TemporaryDirectory(prefix="bailiff-bench-")))
        seal = self._root / "seal.key"
        seal.write_text(secrets.token_hex(32))
        self._settings = {"default_tenant": "main", "seal_key_file": str(seal)}
        self._cluster = cleanup.enter_context(Cluster(durable=True)) if shared else None
        if self._cluster:
            self._database = cleanup.enter_context(self._cluster.database())
            self._settings["store"] = self._cluster.url(self._database)
        self._state = self._root / "state"
        self.authorities: list[Node] = []
        self.add_authority()
        command: list[str | Path] = [binary, "operator", "init", "--json"]
        folder = self.authorities[0].server.log.parent
        init_result = subprocess.run(command, cwd=folder, check=True, capture_output=True)
        self.root_token: str = json.loads(init_result.stdout)["root_token"]

    @property
    def shared(self) -> bool:
        return self._cluster is not None

    def add_authority(self) -> None:
        port = free_port()
        state = "state" if self.authorities else str(self._state)
        authority = {"listen": f"127.0.0.1:{port}", **self._settings}
        self.authorities.append(self._start(port, {"authority": authority, "state_dir": state}))
        self.authorities[-1].until_ready()

    def start_gate(self, authority: Node, token: str) -> Node:
        """Starts a gate with only an Envoy check listener, so that the gate needs no upstream."""
        port = free_port()
        file = self._root / "gate.token"
        if not file.exists():
            file.write_text(token)
        follow = {"urls": [f"http://127.0.0.1:{authority.port}"], "token_file": str(file)}
        checks = [{"listen": f"127.0.0.1:{port}", "protocol": "envoy-http"}]
        return self._start(port, {"follow": follow, "checks": checks})

    async def call(self, method: str, path: str, body: object = None) -> Any:
        return await call(self.authorities[0].port, method, path, self.root_token, body)

    async def token(self, **fields: object) -> str:
        made = await self.call("POST", "/v1/auth/token/create", fields)
        return str(made["auth"]["client_token"])

    def insert_revocations(self, count: int, expires: int) -> None:
        """Writes revocations directly into the store. The next snapshot includes them."""
        digits = (
            "encode(sha256(n::text::bytea), 'hex')"
            if self._cluster
            else "lower(hex(randomblob(32)))"
        )
        sql = f"""
            WITH RECURSIVE numbers (n) AS
                (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {count})
            INSERT INTO revocations SELECT 'rid:' || {digits}, {expires}000000 FROM numbers;
        """
        if self._cluster:
            self._cluster.sql(self._database, f"{sql} VACUUM ANALYZE; CHECKPOINT;")
        else:
            with closing(sqlite3.connect(self._state / "bailiff.db", timeout=60)) as database:
                database.executescript(f"PRAGMA cache_size = -400000; {sql}")

    def _start(self, port: int, config: dict[str, Any]) -> Node:
        folder = Path(mkdtemp(dir=self._root))
        ops_port = free_port()
        config |= {"ops": {"listen": f"127.0.0.1:{ops_port}"}}
        (folder / "bailiff.yaml").write_text(json.dumps(config))
        server = Server([self._binary, "serve"], None, folder)
        self._cleanup.callback(server.stop)
        return Node(server, port, ops_port)
