"""Runs a private PostgreSQL cluster on loopback, for the tests and the benchmark.

`python cluster.py COMMAND...` runs the command with BAILIFF_TEST_POSTGRES set to the URL of an
empty database in such a cluster.
"""

import itertools
import os
import pwd
import re
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

UNPACKED = Path(__file__).resolve().parents[1] / "target/tools/postgresql"
PROGRAMS = "usr/lib/postgresql/*/bin/postgres"
DEADLINE = 120


class Cluster:
    """A cluster in a temporary folder. Leaving the `with` block stops it and deletes the folder.

    `tls` holds a certificate and its key in PEM. With `standby_of`, the cluster starts as a
    streaming standby of that cluster.
    """

    def __init__(
        self, *, durable: bool = False, tls: bytes | None = None, standby_of: Self | None = None
    ) -> None:
        self._settings = {"listen_addresses": "127.0.0.1", "unix_socket_directories": ""}
        # Without fsync, a commit still survives `kill -9`: only a power cut would lose it.
        self._settings |= {"fsync": str(durable), "jit": "off", "max_connections": "200"}
        self._tls = tls
        self._primary = standby_of
        self._password: str = standby_of._password if standby_of else secrets.token_hex(16)
        self._names = itertools.count()
        self._server: subprocess.Popen[bytes] | None = None
        self.port: int | None = None

    def __enter__(self) -> Self:
        self._folder = Path(tempfile.mkdtemp(prefix="bailiff-postgres-"))
        try:
            self._create()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._server:
            # A paused server can't handle SIGQUIT. Unlike SIGKILL, SIGQUIT frees the shared memory.
            self.resume()
            self._server.send_signal(signal.SIGQUIT)
            self._server.wait(DEADLINE)
        shutil.rmtree(self._folder)

    def start(self) -> None:
        """Starts the server on a new port, and returns when the server accepts connections."""
        with socket.create_server(("127.0.0.1", 0)) as listener:
            port = listener.getsockname()[1]
        settings = [f"--{name}={value}" for name, value in self._settings.items()]
        command = [str(self._bin / "postgres"), "-D", "data", f"--port={port}", *settings]
        log = self._folder / "log"
        deadline = time.monotonic() + DEADLINE
        with log.open("wb") as file:
            self._server = subprocess.Popen(command, stderr=file, **self._as_owner)
        while not re.search("ready to accept (read.only )?connections", log.read_text()):
            if self._server.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"PostgreSQL did not start:\n{log.read_text()}")
            time.sleep(0.01)
        self.port = port

    def stop(self) -> None:
        """Shuts the server down cleanly, so that its standbys get all of its changes."""
        self.port = None
        if self._server:
            self._server.send_signal(signal.SIGINT)
            self._server.wait(DEADLINE)
        self._server = None

    def promote(self) -> None:
        """Makes a standby a primary, and returns when it takes writes."""
        if self.sql("postgres", "SELECT pg_promote()") != ["t"]:
            raise RuntimeError("the standby was not promoted")

    def configure(self, name: str, value: str) -> None:
        """Changes a setting by a reload, and returns when new sessions have the setting."""
        self.sql("postgres", f"ALTER SYSTEM SET {name} = '{value}'; SELECT pg_reload_conf()")
        deadline = time.monotonic() + DEADLINE
        while self.sql("postgres", f"SHOW {name}") != [value]:
            if time.monotonic() > deadline:
                raise RuntimeError(f"PostgreSQL did not take the setting {name}")

    def write(self, name: str, content: bytes) -> None:
        """Writes a file in the server's data folder, such as pg_hba.conf."""
        (self._folder / "data" / name).write_bytes(content)
        (self._folder / "data" / name).chmod(0o644)

    def kill(self) -> None:
        """Sends SIGKILL to the server and all its children."""
        self.port = None
        pids = self.pause()
        self._signal(pids, signal.SIGKILL)
        if self._server:
            self._server.wait(DEADLINE)
        self._server = None
        # PostgreSQL does not start again while one of these processes holds the shared memory.
        while any(map(_is_running, pids)):
            time.sleep(0.01)

    def pause(self) -> list[int]:
        """Sends SIGSTOP to the server and all its children, and returns their process ids."""
        # Stop the server first, so that it can't start a child that the next step would miss.
        self._signal(self._process_tree()[:1], signal.SIGSTOP)
        pids = self._process_tree()
        self._signal(pids, signal.SIGSTOP)
        return pids

    def resume(self) -> None:
        self._signal(self._process_tree()[::-1], signal.SIGCONT)

    @contextmanager
    def database(self) -> Iterator[str]:
        """Creates an empty database, yields its name, and then drops the database."""
        name = f"store{next(self._names)}"
        self.sql("postgres", f"CREATE DATABASE {name}")
        yield name
        # The database's files are much quicker to delete before they have reached the disk.
        if self.port:
            self.sql("postgres", f"DROP DATABASE {name} WITH (FORCE)")

    def url(self, database: str, port: int | None = None) -> str:
        port = port or self.port
        if not port:
            raise RuntimeError("PostgreSQL is not running")
        return f"postgres://bailiff:{self._password}@127.0.0.1:{port}/{database}"

    def sql(
        self, database: str, script: str, port: int | None = None, seconds: float = DEADLINE
    ) -> list[str]:
        """Runs a script and returns the rows, with `|` between the columns."""
        options = ["--no-psqlrc", "--quiet", "--no-align", "--tuples-only", "-vON_ERROR_STOP=1"]
        url = self.url(database, port)
        return self._run("psql", *options, url, stdin=script, seconds=seconds).splitlines()

    def dump(self, database: str) -> str:
        """Returns a script for `sql` that restores the database to its present state."""
        return self._run("pg_dump", "--clean", self.url(database))

    def _create(self) -> None:
        self._bin = self._programs()
        self._as_owner: dict[str, Any] = {"cwd": self._folder, "env": {"LC_ALL": "C"}}
        files = {"password": self._password.encode(), "tls.pem": self._tls or b""}
        for name, content in files.items():
            (self._folder / name).write_bytes(content)
            (self._folder / name).chmod(0o600)
        if self._tls:
            pem = str(self._folder / "tls.pem")
            self._settings |= {"ssl": "on", "ssl_cert_file": pem, "ssl_key_file": pem}
        # PostgreSQL refuses to run as root.
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            self._as_owner |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            for name in [".", *files]:
                os.chown(self._folder / name, nobody.pw_uid, nobody.pw_gid)
        if self._primary:
            source = ["--dbname", self._primary.url("postgres"), "--checkpoint=fast"]
            self._run("pg_basebackup", "--no-sync", "--write-recovery-conf", *source, "-D", "data")
        else:
            access = ["--username=bailiff", "--pwfile=password", "--auth=scram-sha-256"]
            self._run("initdb", "--no-sync", "--encoding=UTF8", *access, "data")

    def _programs(self) -> Path:
        if installed := sorted(Path("/").glob(PROGRAMS)):
            return installed[-1].parent
        if not UNPACKED.exists():
            raise RuntimeError("there is no PostgreSQL; run scripts/setup")
        # The user who runs the cluster may not be allowed to read the repository.
        copy = shutil.copytree(UNPACKED, self._folder / "programs", symlinks=True)
        return next(copy.glob(PROGRAMS)).parent

    def _run(
        self, program: str, *arguments: str, stdin: str = "", seconds: float = DEADLINE
    ) -> str:
        command = [str(self._bin / program), *arguments]
        done = subprocess.run(
            command, input=stdin, capture_output=True, text=True, timeout=seconds, **self._as_owner
        )
        if done.returncode:
            raise RuntimeError(f"{program} failed:\n{done.stderr}")
        return str(done.stdout)

    def _process_tree(self) -> list[int]:
        """Lists the server and then its children. Each child has its own process group."""
        if not self._server or self._server.poll() is not None:
            return []
        pid = self._server.pid
        return [pid, *map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())]

    @staticmethod
    def _signal(processes: list[int], number: int) -> None:
        for pid in processes:
            with suppress(ProcessLookupError):
                os.kill(pid, number)


def _is_running(pid: int) -> bool:
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


if __name__ == "__main__":
    with Cluster() as cluster, cluster.database() as name:
        database = {"BAILIFF_TEST_POSTGRES": cluster.url(name)}
        sys.exit(subprocess.run(sys.argv[1:], env=os.environ | database).returncode)
