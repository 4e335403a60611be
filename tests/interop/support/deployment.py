"""Runs the example configs in deploy/ with the real servers, on ports that the test owns."""

import http.client
import re
import socket
import sys
from contextlib import closing
from pathlib import Path

from . import keys, web
from .gate import ROOT, Gate
from .process import Process
from .wait import DEADLINE

DEPLOY = ROOT / "deploy"
TOOLS = ROOT / "target/tools"
ENVOY = Path(sys.executable).with_name("envoy")

FRONT = 8000
APP = 3000
GATE_PORTS = [8080, 8081, 8082, 8083, 8084, 9090]

# Proxies connect from 127.0.0.1, which the gate trusts. So clients connect from another address.
CLIENT = "127.0.0.2"

# This edit for `start_gate` adds an authority to the gate's process.
WITH_AUTHORITY = ("\nroutes:", "\nauthority: {listen: 127.0.0.1:0, audience: orders}\nroutes:")

# This file replaces the main config that a distribution provides. NGINX runs as one process, so
# that killing it leaves no workers behind.
NGINX_MAIN = """
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
    types { text/html html; }
    access_log off;
    client_body_temp_path temp;
    fastcgi_temp_path temp;
    proxy_temp_path temp;
    scgi_temp_path temp;
    uwsgi_temp_path temp;
    include site;
}
"""


class Deployment:
    """Maps each port in the example configs to a port that this test has reserved.

    The gate's ports refuse connections until `start_gate`. Without `app`, so does the application's
    port.
    """

    def __init__(self, tmp_path_factory, cleanup, app=None):
        self._folders = tmp_path_factory
        self._cleanup = cleanup
        self.ports = {port: self.reserve() for port in GATE_PORTS}
        self.ports[APP] = int(app.rpartition(":")[2]) if app else self.reserve()

    def reserve(self):
        """Binds a port without listening, so it refuses connections and no one else gets it."""
        reservation = self._cleanup.enter_context(socket.socket())
        reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reservation.bind(("127.0.0.1", 0))
        return reservation.getsockname()[1]

    def start_gate(self, *edits):
        files = {
            "jwks.json": {"keys": [keys.jwk("ES256")]},
            "warrants.yaml": (DEPLOY / "warrants.yaml").read_bytes(),
        }
        config = (
            render("bailiff.yaml", self.ports, *edits).replace("/var/lib/bailiff", "state").encode()
        )
        self.gate = Gate(self._folders.mktemp("gate"), config, files)
        self._cleanup.callback(self.gate.stop)
        for port in GATE_PORTS:
            self.gate.until(lambda port=port: accepts(self.ports[port]), "the gate")

    def start_proxy(self, name, *edits):
        """Starts a proxy with the config `name`, and returns the port for its clients."""
        folder = self._folders.mktemp("proxy")
        port = self.reserve()
        site = folder / ("site.yaml" if name.endswith(".yaml") else "site")
        site.write_text(render(name, self.ports | {FRONT: port}, *edits))
        match name.partition("/")[0]:
            case "envoy":
                command = [ENVOY, "-c", site, "--concurrency", "1", "--disable-hot-restart"]
                command += ["--log-level", "warn"]
            case "nginx":
                (folder / "nginx.conf").write_text(NGINX_MAIN)
                command = [TOOLS / "nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr"]
            case "caddy":
                command = ["env", f"XDG_CONFIG_HOME={folder}", f"XDG_DATA_HOME={folder}"]
                command += [TOOLS / "caddy", "run", "--adapter", "caddyfile", "--config", site]
        process = Process(command, folder)
        self._cleanup.callback(process.stop)
        process.until(lambda: accepts(port), name)
        return port


def render(name, ports, *edits):
    """Returns an example config with the test's ports. A port with no mapping is an error.

    Each edit is a pair of a text and its replacement.
    """
    text = (DEPLOY / name).read_text()
    pattern = r"(127\.0\.0\.1:|http://:|port_value: )(\d+)"
    text = re.sub(pattern, lambda found: f"{found[1]}{ports[int(found[2])]}", text)
    for edit in edits:
        assert text.count(edit[0]) == 1
        text = text.replace(*edit)
    return text


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def send(port, line, token=None, headers=(), *, source=CLIENT, host="shop.example", body=b""):
    """Sends the request line and the headers as they are written, in Latin-1."""
    lines = [f"{line} HTTP/1.1", f"Host: {host}", *headers]
    if token:
        lines.append(f"Authorization: Bearer {token}")
    if body:
        lines.append(f"Content-Length: {len(body)}")
    with socket.create_connection(("127.0.0.1", port), DEADLINE, (source, 0)) as connection:
        connection.sendall("\r\n".join([*lines, "", ""]).encode("latin-1") + body)
        with closing(http.client.HTTPResponse(connection)) as response:
            response.begin()
            return web.Response(response.status, response.headers, response.read())
