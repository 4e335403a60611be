"""Floods a gate that has default settings with transfers that stall, one kind at a time.

The gate's peak memory must fit the formula in docs/operations.md and the Helm chart's limit, and
another client must be served meanwhile.
"""

import asyncio
import http.client
import re
import ssl
import subprocess
from collections import deque
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

from benchmark.authority.figure import Figure
from benchmark.process import free_port

from .. import floods
from ..context import ScenarioContext, must_be_zero
from ..floods import Behaviour, on_every_stream, sends, uploads_on_every_stream
from ..service import Gate
from ..slow_clients import http1, http2
from ..tokens import PROVIDER
from ..upstream import LARGE
from ..wait import TIMEOUT_SECONDS, poll, require

MIB = 1 << 20
CHART_VALUES = Path(__file__).parents[3] / "helm/bailiff/values.yaml"

# These are the terms of the formula, in MB.
BASE = 25
BUFFERED = 1.5 * 128 * MIB / 1e6
HTTP1_CONNECTION = 0.07
HTTP2_CONNECTION = 0.25
TLS = 0.09
STREAM = 0.035


class Flood(NamedTuple):
    name: str
    connections: int
    behaviour: Behaviour
    client: Literal["http1", "tls", "http2"]
    upstream: Literal["http", "h2c"] = "http"
    listener: Literal["proxy", "check", "authority"] = "proxy"


def all_floods(token: str) -> list[Flood]:
    download = sends(http1(token, "GET", "large"))
    upload = sends(http1(token, "POST", "unread", f"content-length: {LARGE}\r\n"), MIB // 2)
    websocket = sends(
        http1(token, "GET", "socket", "connection: upgrade\r\nupgrade: websocket\r\n")
    )
    downloads = sends(on_every_stream(partial(http2, token, "GET", "large", 0)))
    uploads = uploads_on_every_stream(partial(http2, token, "POST", "unread", LARGE))
    refusals = sends(on_every_stream(partial(http2, "", "GET", "large", 0)))
    head = sends(b"GET / HTTP/1.1\r\nx-large: " + b"a" * 120_000)
    login = f"POST /tokens HTTP/1.1\r\nhost: bailiff\r\ncontent-length: {MIB}\r\n\r\n"
    check = {":path": "/envoy.service.auth.v3.Authorization/Check"}
    check["content-type"] = "application/grpc"
    checks = uploads_on_every_stream(partial(http2, "", "POST", "", MIB, more=check))
    return [
        Flood("HTTP/1 downloads", 2000, download, "http1"),
        Flood("HTTP/1 downloads from h2c", 2000, download, "http1", "h2c"),
        Flood("HTTP/1 downloads over TLS", 1000, download, "tls"),
        Flood("HTTP/1 uploads", 1000, upload, "http1"),
        Flood("HTTP/1 uploads to h2c", 1000, upload, "http1", "h2c"),
        Flood("WebSockets", 2000, websocket, "http1"),
        Flood("HTTP/2 downloads from h2c", 1, downloads, "http2", "h2c"),
        Flood("HTTP/2 downloads from h2c", 20, downloads, "http2", "h2c"),
        Flood("HTTP/2 downloads", 20, downloads, "http2"),
        Flood("HTTP/2 uploads to h2c", 20, uploads, "http2", "h2c"),
        Flood("HTTP/2 uploads", 20, uploads, "http2"),
        Flood("unread HTTP/2 refusals", 500, refusals, "http2"),
        Flood("unfinished heads", 4000, head, "http1"),
        Flood("unfinished gRPC checks", 20, checks, "http2", listener="check"),
        Flood(
            "bodies at the authority",
            1000,
            sends(login.encode(), MIB - 1),
            "http1",
            listener="authority",
        ),
    ]


async def run(context: ScenarioContext) -> list[Figure]:
    figures = []
    over_formula = 0
    for number, flood in enumerate(all_floods(PROVIDER.mint())):
        connections = context.scaled(flood.connections, max(1, flood.connections // 100))
        peak, formula = await measure(context, flood._replace(connections=connections), number)
        name = f"peak MB: {flood.name}, on {connections:,} (formula: {formula:.0f})"
        figures.append(Figure(name, peak, 0, ("at most", chart_limit())))
        over_formula += peak > formula
    return [*figures, must_be_zero("peaks above the formula", over_formula)]


async def measure(context: ScenarioContext, flood: Flood, number: int) -> tuple[float, float]:
    """Floods a new gate. Returns the gate's peak memory and the result of the formula, in MB."""
    with ExitStack() as cleanup:
        await context.fleet.upstream.start()
        cleanup.callback(context.fleet.upstream.stop)
        upstream = f"http://127.0.0.1:{context.fleet.upstream.port}"
        if flood.upstream == "h2c":
            # A second gate, with no limits to speak of, turns HTTP/2 into HTTP/1.
            relay = new_gate(context, f"relay-{number}", upstream, cleanup)
            relay.config["limits"] = {"streams": 100_000, "buffered_mib": 4096}
            await start(relay)
            upstream = f"h2c://127.0.0.1:{relay.port}"
        gate = new_gate(context, f"gate-{number}", upstream, cleanup)
        port = add_listener(gate, flood.listener)
        tls = add_tls(gate, upstream) if flood.client == "tls" else None
        await start(gate)

        for _ in range(flood.connections):
            await floods.connect(port, flood.behaviour, tls, cleanup)
        streams = await wait_until_stalled(gate)
        # The gate may have closed every connection of a flood that it refuses.
        arrived = gate.metric("connections") + gate.metric("decisions_total")
        require(arrived > 0, f"the {flood.name} did not reach the gate")
        await asyncio.to_thread(download_as_bystander, gate, tls)
        return gate.server.megabytes("VmHWM"), formula(flood, streams)


def formula(flood: Flood, streams: float) -> float:
    connection = {
        "http1": HTTP1_CONNECTION,
        "tls": HTTP1_CONNECTION + TLS,
        "http2": HTTP2_CONNECTION,
    }
    return BASE + BUFFERED + flood.connections * connection[flood.client] + streams * STREAM


def chart_limit() -> int:
    """Returns the gate's memory limit in MB. It is the first limit in the chart's values."""
    mebibytes = re.findall(r"limits: \{memory: (\d+)Mi\}", CHART_VALUES.read_text())[0]
    return int(int(mebibytes) * MIB / 1e6)


def new_gate(context: ScenarioContext, name: str, upstream: str, cleanup: ExitStack) -> Gate:
    gate = Gate(context.root / name, context.fleet.file_gate.binary)
    cleanup.callback(gate.stop)
    context.fleet.configure(gate)
    gate.config["proxy"] = {"listen": f"127.0.0.1:{gate.port}", "upstream": upstream}
    return gate


def add_listener(gate: Gate, listener: str) -> int:
    """Returns the port to flood."""
    if listener == "proxy":
        return gate.port
    port = free_port()
    if listener == "check":
        gate.config["checks"] = [{"listen": f"127.0.0.1:{port}", "protocol": "envoy-grpc"}]
    else:
        gate.config["authority"] = {"listen": f"127.0.0.1:{port}"}
    return port


def add_tls(gate: Gate, upstream: str) -> ssl.SSLContext:
    """Makes the gate serve TLS, and returns a context that trusts the gate."""
    command = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=localhost -keyout key -out crt"
    subprocess.run(command.split(), cwd=gate.folder, check=True, capture_output=True)
    files = {"cert_file": "crt", "key_file": "key"}
    gate.config["proxy"] = {"listen": f"127.0.0.1:{gate.port}", "upstream": upstream, "tls": files}
    return ssl.create_default_context(cafile=gate.folder / "crt")


async def start(gate: Gate) -> None:
    gate.write("bailiff.yaml", gate.config)
    await gate.start()


async def wait_until_stalled(gate: Gate) -> float:
    """Waits until the gate has stopped growing. Returns the most streams that it had open."""
    peaks: deque[float] = deque(maxlen=10)
    streams = 0.0
    async for _ in poll("the flood to stall", 0.2):
        streams = max(streams, gate.metric("streams"))
        peaks.append(gate.server.megabytes("VmHWM"))
        if len(peaks) == peaks.maxlen and peaks[-1] - peaks[0] < 0.5:
            break
    return streams


def download_as_bystander(gate: Gate, tls: ssl.SSLContext | None) -> None:
    client = http.client.HTTPConnection("127.0.0.1", gate.port, TIMEOUT_SECONDS)
    if tls:
        client = http.client.HTTPSConnection(
            "localhost", gate.port, timeout=TIMEOUT_SECONDS, context=tls
        )
    with closing(client):
        client.request("GET", "/large", headers={"Authorization": f"Bearer {PROVIDER.mint()}"})
        response = client.getresponse()
        require(response.status == 200, f"a bystander got the status {response.status}")
        require(len(response.read()) == LARGE, "a bystander's download was cut short")
