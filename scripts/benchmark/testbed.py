"""Starts each setup that is measured, and verifies that the setup really checks tokens."""

import os
import statistics
import time
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from . import configs, fixtures
from .process import BenchmarkError, Server, free_port, get

# A gate at scale 1 has lists of these sizes.
REVOCATIONS = 1_000_000
WARRANTS = 100_000


@dataclass
class Setup:
    """A running proxy with one config, and the samples that were measured for it."""

    name: str
    port: int
    servers: list[Server]
    """The first server takes the requests. A second server is the gate that the first calls."""
    folder: Path
    ready_seconds: float | None = None
    ops_port: int = 0
    samples: dict[str, list[float]] = field(default_factory=dict)

    def record(self, **figures: float) -> None:
        for name, value in figures.items():
            self.samples.setdefault(name, []).append(value)

    def median(self, name: str) -> float:
        return statistics.median(self.samples[name])


class Testbed:
    """Runs the setups on one core. This process, wrk and the upstream run on another core."""

    def __init__(self, root: Path, binary: Path, cleanup: ExitStack) -> None:
        cores = sorted(os.sched_getaffinity(0))
        if len(cores) < 2:
            raise BenchmarkError("two cores are needed")
        self.proxy_core = cores[0]
        self.load_core = cores[-1]
        os.sched_setaffinity(0, {self.load_core})
        self.root = root
        self.binary = binary
        self.cleanup = cleanup
        self.tokens = fixtures.write_keys_and_tokens(root)
        self.upstream = free_port()
        folder = self._folder("upstream")
        config = configs.nginx_upstream(folder, self.upstream)
        upstream = self._nginx(folder, config, self.load_core)
        upstream.wait_until(lambda: get(self.upstream, "/")[0] == 200)

    def nginx(self, name: str, check: bool = False) -> Setup:
        folder = self._folder(name)
        port = free_port()
        gate = self._check_gate(folder, "nginx") if check else None
        config = configs.nginx_proxy(folder, port, self.upstream, gate.port if gate else None)
        servers = [self._nginx(folder, config, self.proxy_core)]
        if gate:
            servers += gate.servers
        return self._verify_auth(Setup(name, port, servers, folder), signatures=check, lists=check)

    def haproxy(self, name: str) -> Setup:
        folder = self._folder(name)
        port = free_port()
        config = folder / "haproxy.cfg"
        config.write_text(configs.haproxy(port, self.upstream, self.root / "public.pem"))
        server = self._start(["haproxy", "-db", "-f", config], folder, self.proxy_core)
        return self._verify_auth(Setup(name, port, [server], folder))

    def envoy(self, name: str, cache: bool = False, protocol: str | None = None) -> Setup:
        folder = self._folder(name)
        port = free_port()
        gate = self._check_gate(folder, protocol) if protocol else None
        if gate:
            auth = configs.envoy_check(grpc=protocol == "envoy-grpc")
        else:
            auth = configs.envoy_jwt(self.root / "jwks.json", cache)
        config = folder / "envoy.json"
        config.write_text(configs.envoy(port, self.upstream, auth, gate.port if gate else None))
        options = ["--concurrency", "1", "--disable-hot-restart", "--log-level", "error"]
        server = self._start(["envoy", "-c", config, *options], folder, self.proxy_core)
        servers = [server]
        if gate:
            servers += gate.servers
        return self._verify_auth(Setup(name, port, servers, folder), lists=gate is not None)

    def bailiff(self, name: str, scale: int, **settings: Any) -> Setup:
        port = free_port()
        proxy = {"listen": f"127.0.0.1:{port}", "upstream": f"http://127.0.0.1:{self.upstream}"}
        gate = self._gate(name, self._folder(name), port, scale, {"proxy": proxy, **settings})
        return self._verify_auth(gate, lists=scale > 0)

    def _check_gate(self, folder: Path, protocol: str) -> Setup:
        port = free_port()
        checks = [{"listen": f"127.0.0.1:{port}", "protocol": protocol}]
        settings = {"checks": checks, "trusted_proxies": ["127.0.0.1"]}
        return self._gate(protocol, folder, port, 1, settings)

    def _gate(
        self, name: str, folder: Path, port: int, scale: int, settings: dict[str, Any]
    ) -> Setup:
        lists = self.root / f"lists-{scale}"
        ops_port = free_port()
        if not lists.exists():
            lists.mkdir()
            fixtures.write_lists(lists, REVOCATIONS * scale, WARRANTS * scale)
        for file in lists.iterdir():
            (folder / file.name).write_bytes(file.read_bytes())
        (folder / "bailiff.yaml").write_text(
            configs.bailiff(ops_port, self.root / "jwks.json", settings)
        )
        # Without this sync, the store's first commit would wait for the lists to reach the disk,
        # and that wait would count as the gate's start time.
        os.sync()
        started = time.monotonic()
        server = self._start([self.binary, "serve"], folder, self.proxy_core)
        server.wait_until(lambda: get(ops_port, "/readyz")[0] == 200)
        return Setup(name, port, [server], folder, time.monotonic() - started, ops_port)

    def _verify_auth(self, setup: Setup, signatures: bool = True, lists: bool = False) -> Setup:
        """Checks that the setup allows a good token, and refuses the bad tokens that it should."""

        def status(token: str) -> int:
            return get(setup.port, "/orders/42", token)[0]

        setup.servers[0].wait_until(lambda: status(self.tokens.good) == 200, seconds=20)
        refused = {"forged": self.tokens.forged} if signatures else {}
        if lists:
            refused |= {"revoked": self.tokens.revoked, "warranted": self.tokens.warranted}
        for kind, token in refused.items():
            if status(token) not in (401, 403):
                raise BenchmarkError(f"{setup.name} does not refuse a {kind} token")
        return setup

    def _nginx(self, folder: Path, config: str, core: int) -> Server:
        (folder / "nginx.conf").write_text(config)
        return self._start(["nginx", "-e", "stderr", "-c", folder / "nginx.conf"], folder, core)

    def _start(self, command: list[str | Path], folder: Path, core: int) -> Server:
        server = Server(command, core, folder)
        self.cleanup.callback(server.stop)
        return server

    def _folder(self, name: str) -> Path:
        folder = self.root / "".join(c if c.isalnum() else "-" for c in name)
        folder.mkdir()
        return folder
