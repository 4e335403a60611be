"""Starts servers, optionally pinned to a core, and reads their CPU and memory use from /proc."""

import http.client
import os
import signal
import socket
import ssl
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_given_ports: set[int] = set()


class BenchmarkError(Exception):
    """The run can't give a figure that means anything."""


class Server:
    def __init__(
        self,
        command: list[str | Path],
        core: int | str | None,
        folder: Path,
        output: tuple[int, int] | None = None,
        stdout_file: Path | None = None,
    ) -> None:
        """Starts the server on one core, or on a list of cores such as "0,1".

        `output` replaces the log and `stdout_file` with descriptors for stdout and stderr.
        """
        pinned = [] if core is None else ["taskset", "--cpu-list", str(core)]
        self.log = folder / f"{Path(command[0]).name}.log"
        with self.log.open("w") as log, (stdout_file or Path(os.devnull)).open("a") as out:
            stdout, stderr = output or (out.fileno(), log.fileno())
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
        """Returns the user and kernel time of every thread of the server and its children."""
        # These are the clocks that clock_getcpuclockid(3) returns. They include ended threads.
        clocks = [~int(process.name) << 3 | 2 for process in self._process_tree()]
        return sum(map(time.clock_gettime, clocks))

    def thread_ticks(self) -> dict[str, int]:
        """Returns the user and kernel time of each living thread by its id, in clock ticks."""
        ticks = {}
        for process in self._process_tree():
            for thread in (process / "task").iterdir():
                with suppress(FileNotFoundError, ProcessLookupError):
                    fields = (thread / "stat").read_text().rpartition(")")[2].split()
                    user, kernel = fields[11:13]
                    ticks[thread.name] = int(user) + int(kernel)
        return ticks

    def megabytes(self, measure: str = "VmRSS") -> float:
        """Returns a memory figure from /proc/PID/status.

        A master and its worker share most of their memory, so only the larger process counts.
        """
        kibibytes = []
        for process in self._process_tree():
            status = (process / "status").read_text()
            kibibytes.append(int(status.split(f"{measure}:")[1].split()[0]))
        return max(kibibytes) * 1024 / 1e6

    def stop(self) -> None:
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def _process_tree(self) -> list[Path]:
        pid = self.process.pid
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        return [Path(f"/proc/{member}") for member in [str(pid), *children]]


def free_port() -> int:
    """Returns a free port that no earlier call has returned.

    The kernel may offer the same port again until a server has bound it.
    """
    while True:
        with socket.create_server(("127.0.0.1", 0)) as listener:
            port = int(listener.getsockname()[1])
        if port not in _given_ports:
            _given_ports.add(port)
            return port


def get(
    port: int, path: str, token: str | None = None, tls: ssl.SSLContext | None = None
) -> tuple[int, str]:
    """Returns the status and the body. The status is 0 if nothing answers."""
    connection = (
        http.client.HTTPSConnection("127.0.0.1", port, timeout=10, context=tls)
        if tls
        else http.client.HTTPConnection("127.0.0.1", port, timeout=10)
    )
    try:
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()
    except OSError:
        return 0, ""
    finally:
        connection.close()
