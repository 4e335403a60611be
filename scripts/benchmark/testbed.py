"""Starts each setup that is measured, and verifies that the setup really checks tokens."""

import os
import resource
import shutil
import statistics
import time
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from . import configs, fixtures, tls
from .process import BenchmarkError, Server, free_port, get
from .workload import LARGE_BODY_BYTES, PLAIN, Workload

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
    audit_log: Path | None = None
    samples: dict[str, list[float]] = field(default_factory=dict)

    def record(self, **figures: float) -> None:
        for name, value in figures.items():
            self.samples.setdefault(name, []).append(value)

    def median(self, name: str) -> float:
        return statistics.median(self.samples[name])

    def remove(self) -> None:
        """Stops the servers and deletes their files. The samples stay."""
        for server in self.servers:
            server.stop()
        shutil.rmtree(self.folder)


class Testbed:
    """Runs the setups on one core. This process, wrk and the upstream run on another core.

    A setup with two workers runs on both cores.
    """

    def __init__(self, root: Path, binary: Path, cleanup: ExitStack) -> None:
        cores = sorted(os.sched_getaffinity(0))
        if len(cores) < 2:
            raise BenchmarkError("two cores are needed")
        self.proxy_core = cores[0]
        self.load_core = cores[-1]
        os.sched_setaffinity(0, {self.load_core})
        # Every server inherits this limit, and the usual 1,024 is too low to hold connections.
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
        self.root = root
        self.binary = binary
        self.cleanup = cleanup
        self.tokens = fixtures.write_keys_and_tokens(root)
        tls.write_files(root)
        self.upstream = free_port()
        # The upstream passes WebSockets on to this port, where `memory` echoes their messages.
        self.echo_port = free_port()
        folder = self._folder("upstream")
        large_file = folder / "large.txt"
        large_file.write_text("x" * LARGE_BODY_BYTES)
        # When root starts nginx, the worker that reads this file runs as another user.
        for path in [root, folder, large_file]:
            path.chmod(0o755)
        config = configs.nginx_upstream(folder, self.upstream, large_file, self.echo_port)
        upstream = self._nginx(folder, config, str(self.load_core))
        upstream.wait_until(lambda: get(self.upstream, "/")[0] == 200)

    def nginx(self, name: str, check: bool = False, workload: Workload = PLAIN) -> Setup:
        folder = self._folder(name)
        port = free_port()
        gate = self._check_gate(folder, "nginx") if check else None
        config = configs.nginx_proxy(
            folder, port, self.upstream, workload, gate.port if gate else None
        )
        servers = [self._nginx(folder, config, self._cores(workload))]
        if gate:
            servers += gate.servers
        return self._verify_auth(
            Setup(name, port, servers, folder), workload, signatures=check, lists=check
        )

    def haproxy(self, name: str) -> Setup:
        folder = self._folder(name)
        port = free_port()
        config = folder / "haproxy.cfg"
        config.write_text(configs.haproxy(port, self.upstream, self.root / "public.pem"))
        server = self._start(["haproxy", "-db", "-f", config], folder, self._cores(PLAIN))
        return self._verify_auth(Setup(name, port, [server], folder), PLAIN)

    def envoy(
        self,
        name: str,
        cache: bool = False,
        protocol: str | None = None,
        workload: Workload = PLAIN,
    ) -> Setup:
        folder = self._folder(name)
        port = free_port()
        gate = self._check_gate(folder, protocol) if protocol else None
        if gate:
            auth = configs.envoy_check(grpc=protocol == "envoy-grpc")
        else:
            auth = configs.envoy_jwt(self.root / "jwks.json", cache)
        config = folder / "envoy.json"
        check = gate.port if gate else None
        config.write_text(configs.envoy(port, self.upstream, auth, workload, check))
        options = ["--disable-hot-restart", "--log-level", "error"]
        options += ["--concurrency", str(workload.workers)]
        server = self._start(["envoy", "-c", config, *options], folder, self._cores(workload))
        servers = [server]
        if gate:
            servers += gate.servers
        return self._verify_auth(
            Setup(name, port, servers, folder), workload, lists=gate is not None
        )

    def bailiff(self, name: str, scale: int, workload: Workload = PLAIN, **settings: Any) -> Setup:
        port = free_port()
        settings |= configs.bailiff_proxy(port, self.upstream, workload)
        gate = self._gate(name, self._folder(name), port, scale, settings, workload)
        return self._verify_auth(gate, workload, lists=scale > 0)

    def _check_gate(self, folder: Path, protocol: str) -> Setup:
        port = free_port()
        checks = [{"listen": f"127.0.0.1:{port}", "protocol": protocol}]
        settings = {"checks": checks, "trusted_proxies": ["127.0.0.1"]}
        return self._gate(protocol, folder, port, 1, settings, PLAIN)

    def _gate(
        self,
        name: str,
        folder: Path,
        port: int,
        scale: int,
        settings: dict[str, Any],
        workload: Workload,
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
        audit_log = folder / "audit.log"
        started = time.monotonic()
        server = self._start([self.binary, "serve"], folder, self._cores(workload), audit_log)
        server.wait_until(lambda: get(ops_port, "/readyz")[0] == 200)
        return Setup(name, port, [server], folder, time.monotonic() - started, ops_port, audit_log)

    def _verify_auth(
        self, setup: Setup, workload: Workload, signatures: bool = True, lists: bool = False
    ) -> Setup:
        """Checks that the setup allows a good token, and refuses the bad tokens that it should."""
        context = tls.client_context(self.root) if workload.tls else None

        def status(token: str) -> int:
            return get(setup.port, "/orders/42", token, context)[0]

        setup.servers[0].wait_until(lambda: status(self.tokens.good) == 200, seconds=20)
        refused = {"forged": self.tokens.forged} if signatures else {}
        if lists:
            refused |= {"revoked": self.tokens.revoked, "warranted": self.tokens.warranted}
        for kind, token in refused.items():
            if status(token) not in (401, 403):
                raise BenchmarkError(f"{setup.name} does not refuse a {kind} token")
        return setup

    def _cores(self, workload: Workload) -> str:
        cores = [self.proxy_core, self.load_core][: workload.workers]
        return ",".join(map(str, cores))

    def _nginx(self, folder: Path, config: str, cores: str) -> Server:
        (folder / "nginx.conf").write_text(config)
        return self._start(["nginx", "-e", "stderr", "-c", folder / "nginx.conf"], folder, cores)

    def _start(
        self, command: list[str | Path], folder: Path, cores: str, stdout_file: Path | None = None
    ) -> Server:
        server = Server(command, cores, folder, stdout_file=stdout_file)
        self.cleanup.callback(server.stop)
        return server

    def _folder(self, name: str) -> Path:
        folder = self.root / "".join(c if c.isalnum() else "-" for c in name)
        folder.mkdir()
        return folder
