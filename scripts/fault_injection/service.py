"""Runs processes that a scenario can kill, and start again on the same port and folder."""

import json
import re
import sys
from collections.abc import Callable
from pathlib import Path

from benchmark.process import Server, free_port, get

from . import upstream
from .wait import FaultError, poll, require


class Service:
    def __init__(self, folder: Path) -> None:
        folder.mkdir()
        self.folder = folder
        self.name = folder.name
        self.port = free_port()
        self.stdout = folder / "stdout.txt"
        self.stderr = folder / "stderr.txt"
        self.command: list[str | Path] = []
        self.starts = 0
        # The epoch goes up at each kill, and again when the process is ready. So the epoch is odd
        # exactly while the process is down.
        self.epoch = 1
        self._server: Server | None = None

    @property
    def server(self) -> Server:
        if not self._server:
            raise FaultError(f"{self.name} is not running")
        return self._server

    def was_down_since(self, epoch: int) -> bool:
        """Tells whether the process was down at any time since the caller read `epoch`."""
        return epoch % 2 == 1 or epoch != self.epoch

    def is_ready(self) -> bool:
        return get(self.port, "/ready")[0] == 200

    async def start(self, output: tuple[int, int] | None = None) -> None:
        with self.stdout.open("a") as stdout, self.stderr.open("a") as stderr:
            output = output or (stdout.fileno(), stderr.fileno())
            self._server = Server(self.command, None, self.folder, output)
        self.starts += 1
        await self.until(self.is_ready, "be ready")
        self.epoch += 1

    def kill(self) -> None:
        """Sends SIGKILL as a fault. The scenario fails if the process had already ended."""
        self._require_alive()
        self.epoch += 1
        self.stop()

    def stop(self) -> None:
        if self._server:
            self._server.stop()
        self._server = None

    async def until(self, holds: Callable[[], object], what: str) -> None:
        async for _ in poll(f"{self.name} to {what}"):
            self._require_alive()
            if holds():
                return

    def _require_alive(self) -> None:
        if (status := self.server.process.poll()) is not None:
            last = self.stderr.read_text()[-1000:]
            raise FaultError(f"{self.name} ended by itself, with status {status}\n{last}")


class Upstream(Service):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.command = [sys.executable, "-I", upstream.__file__, str(self.port)]

    def arrivals(self) -> list[str]:
        return (self.folder / "arrivals.txt").read_text().splitlines()


class Gate(Service):
    """A `bailiff serve` process. The authority is a `Gate` too: its process also runs a gate."""

    def __init__(self, folder: Path, binary: Path) -> None:
        super().__init__(folder)
        self.binary = binary
        self.ops_port = free_port()
        self.command = [binary, "serve"]
        self.config: dict[str, object] = {}

    def is_ready(self) -> bool:
        return get(self.ops_port, "/readyz")[0] == 200

    def write(self, name: str, content: object) -> None:
        """Replaces a file atomically. Content that is not text is written as JSON."""
        draft = self.folder / f".{name}"
        draft.write_text(content if isinstance(content, str) else json.dumps(content))
        draft.replace(self.folder / name)

    def metric(self, name: str, label: str = "") -> float:
        """Sums the series of a metric. With `label`, sums only the series with that label value."""
        status, text = get(self.ops_port, "/metrics")
        require(status == 200, f"{self.name} serves no metrics")
        labels = rf'\{{.*"{label}".*\}}' if label else r"(?:\{.*\})?"
        return sum(map(float, re.findall(rf"^bailiff_{name}{labels} (\S+)$", text, re.MULTILINE)))
