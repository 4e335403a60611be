"""Starts a fresh store, authorities on that store, and gates that follow the authorities."""

import json
import os
import secrets
import sqlite3
import subprocess
import time
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

from cluster import Cluster

from ..fixtures import AUDIENCE, ISSUER
from ..process import Server, free_port, get
from .client import call
from .provider import Provider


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
        self.provider = Provider(self._root / "provider.json")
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

    def load_lists(self, revocations: int, warrants: int) -> None:
        """Adds to both lists in the store, and restarts each authority so that it reads them."""
        for authority in self.authorities:
            authority.server.stop()
        expires = int(time.time()) + 86_400
        self.insert_revocations(revocations, expires)
        self.insert_warrants(warrants, expires)
        for authority in self.authorities:
            authority.server = self._serve(authority.server.log.parent)
            authority.until_ready()
        # Otherwise the first commits would wait for the lists to reach the disk.
        os.sync()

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
            "encode(sha256(uuid_send(gen_random_uuid())), 'hex')"
            if self._cluster
            else "lower(hex(randomblob(32)))"
        )
        self._insert_rows(
            count,
            f"revocations SELECT 'rid:' || {digits}, {expires}000000 FROM numbers ORDER BY 1",
        )

    def insert_warrants(self, count: int, expires: int) -> None:
        """Writes warrants directly into the store. Each is like one for a provider's logout."""
        name = f"signal-{secrets.token_hex(8)}-#"
        logout = {"session": [name], "issued_before": "2026-01-01T09:00:00Z"}
        match = {"issuer": [ISSUER], "not": {"issuer": "bailiff"}, "any": [logout]}
        warrant = {"id": name, "reason": "logged out", "match": match, "expires": expires}
        issued = {"name": name, "warrant": warrant, "by": ISSUER, "at": time.time_ns() // 1000}
        value = json.dumps(issued, separators=(",", ":"))
        numbered = [f"replace('{text}', '#', CAST(n AS TEXT))" for text in (name, value)]
        self._insert_rows(
            count,
            f"entries (shelf, name, value, expires_at)"
            f" SELECT 'warrants', {', '.join(numbered)}, {expires}000000 FROM numbers",
        )

    def _insert_rows(self, count: int, insert: str) -> None:
        """Runs `INSERT INTO insert`, with a table `numbers` that has `count` rows."""
        sql = f"""
            WITH RECURSIVE numbers (n) AS
                (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {count})
            INSERT INTO {insert};
        """
        if self._cluster:
            self._cluster.sql(self._database, f"{sql} VACUUM ANALYZE; CHECKPOINT;", seconds=900)
        else:
            with closing(sqlite3.connect(self._state / "bailiff.db", timeout=60)) as database:
                database.executescript(f"PRAGMA cache_size = -400000; {sql}")

    def _start(self, port: int, config: dict[str, Any]) -> Node:
        folder = Path(mkdtemp(dir=self._root))
        ops_port = free_port()
        issuer = {"issuer": ISSUER, "audiences": [AUDIENCE], "jwks_file": str(self.provider.keys)}
        config |= {"ops": {"listen": f"127.0.0.1:{ops_port}"}, "issuers": [issuer]}
        (folder / "bailiff.yaml").write_text(json.dumps(config))
        return Node(self._serve(folder), port, ops_port)

    def _serve(self, folder: Path) -> Server:
        server = Server([self._binary, "serve"], None, folder)
        self._cleanup.callback(server.stop)
        return server
