"""Servers pinned to a core, and what the kernel says they use."""

import http.client
import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

_given_ports: set[int] = set()


class BenchmarkError(Exception):
    """The run can't give a figure that means anything."""


class Server:
    def __init__(
        self,
        command: list[str | Path],
        core: int | None,
        folder: Path,
        output: tuple[int, int] | None = None,
    ) -> None:
        """`output` has descriptors for standard output and error, in place of the log."""
        pinned = [] if core is None else ["taskset", "--cpu-list", str(core)]
        self.log = folder / f"{Path(command[0]).name}.log"
        with self.log.open("w") as log:
            stdout, stderr = output or (subprocess.DEVNULL, log.fileno())
            self.process = subprocess.Popen(
                [*pinned, *command],
                cwd=folder,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )

    def wait_until(self, ready: Callable[[], bool], seconds: float = 120) -> None:
        deadline = time.monotonic() + seconds
        while not ready():
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise BenchmarkError(f"{self.process.args!r}:\n{self.log.read_text()}")
            time.sleep(0.002)

    def cpu_seconds(self) -> float:
        """User and kernel time of every thread."""
        tasks = (task for proc in self._process_tree() for task in (proc / "task").iterdir())
        return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9

    def megabytes(self, measure: str = "VmRSS") -> float:
        """Resident memory. Of a master and its worker, the larger, since they share most of it."""
        statuses = ((proc / "status").read_text() for proc in self._process_tree())
        return max(int(text.split(f"{measure}:")[1].split()[0]) for text in statuses) * 1024 / 1e6

    def stop(self) -> None:
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def _process_tree(self) -> list[Path]:
        pid = self.process.pid
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        return [Path(f"/proc/{member}") for member in [str(pid), *children]]


def free_port() -> int:
    """Never the same one twice: the kernel may offer a port again until its server has started."""
    while True:
        with socket.create_server(("127.0.0.1", 0)) as listener:
            port = int(listener.getsockname()[1])
        if port not in _given_ports:
            _given_ports.add(port)
            return port


def get(port: int, path: str, token: str | None = None) -> tuple[int, str]:
    """The status and body, or 0 if nothing answers."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=10)
    try:
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()
    except OSError:
        return 0, ""
    finally:
        connection.close()
