"""Runs PgBouncer on loopback, in front of a cluster."""

import os
import socket
from urllib.parse import urlsplit

from .gate import ROOT
from .process import Process


class PgBouncer(Process):
    def __init__(self, folder, cluster, **settings):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            self.port = listener.getsockname()[1]
        server = urlsplit(cluster.url("postgres"))
        login = f"user={server.username} password={server.password}"
        lines = ["[databases]", f"* = host=127.0.0.1 port={server.port} {login}", "[pgbouncer]"]
        settings |= {"listen_addr": "127.0.0.1", "listen_port": self.port, "unix_socket_dir": ""}
        settings |= {"auth_type": "any"}
        # PgBouncer refuses to run as root.
        if os.geteuid() == 0:
            settings |= {"user": "nobody"}
        lines += [f"{name} = {value}" for name, value in settings.items()]
        (folder / "pgbouncer.ini").write_text("\n".join(lines) + "\n")
        super().__init__([ROOT / "target/tools/pgbouncer", "pgbouncer.ini"], folder)
        self.until(lambda: "process up" in self.stderr.read_text(), "PgBouncer to listen")
