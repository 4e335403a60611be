"""Measures how soon a new gate is ready, and what its snapshot costs the authority."""

import asyncio
import statistics
import time
from typing import NamedTuple

from ..process import BenchmarkError, get
from ..testbed import REVOCATIONS, WARRANTS
from .client import Connection, request
from .deployment import Deployment
from .figure import Figure
from .gates import until_idle

FURTHER_GATES = 5
READ_BYTES = 1 << 16


class Start(NamedTuple):
    seconds: float
    authority_cpu: float
    gate_megabytes: float


async def first_start(deployment: Deployment) -> list[Figure]:
    """Starts gates one after the other. The first gate makes the authority build the snapshot."""
    gate_token = await deployment.token(policies=["gate"])
    deployment.load_lists(REVOCATIONS, WARRANTS)
    await until_idle(deployment.authorities)
    first, *others = (start_gate(deployment, gate_token) for _ in range(1 + FURTHER_GATES))
    further = Start(*map(statistics.median, zip(*others, strict=True)))
    compact = await download_megabytes(deployment, gate_token, "compact=true")
    plain = await download_megabytes(deployment, gate_token, "compact=false")
    return [
        Figure("the first new gate ready, s", first.seconds, 2, ("at most", 3)),
        Figure("the authority's CPU for building that snapshot, s", first.authority_cpu, 2),
        Figure("each further gate ready, s", further.seconds, 2, ("at most", 3)),
        Figure("the authority's CPU for that gate, s", further.authority_cpu, 3, ("at most", 0.1)),
        Figure("that gate's memory, MB", further.gate_megabytes),
        Figure("the snapshot, MB", compact, 1, ("at most", 40)),
        Figure("the snapshot for a gate of release 0.1.0, MB", plain),
    ]


def start_gate(deployment: Deployment, gate_token: str) -> Start:
    authority = deployment.authorities[0]
    started = time.monotonic()
    used = authority.server.cpu_seconds()
    gate = deployment.start_gate(authority, gate_token)
    gate.until_ready()
    seconds = time.monotonic() - started
    start = Start(seconds, authority.server.cpu_seconds() - used, gate.server.megabytes())
    metrics = get(gate.ops_port, "/metrics")[1]
    for series in [f'source="authority"}} {REVOCATIONS}\n', f'action="revoke"}} {WARRANTS}\n']:
        if series not in metrics:
            raise BenchmarkError("a gate was ready without every revocation and warrant")
    gate.server.stop()
    return start


async def download_megabytes(deployment: Deployment, gate_token: str, query: str) -> float:
    """Counts every byte of the response, up to the first heartbeat."""
    feed = await Connection.to(deployment.authorities[0].port)
    feed.writer.write(request("GET", f"/v1/feed?version=1&clock=true&{query}", gate_token))
    total = 0
    data = b""
    async with asyncio.timeout(60):
        while b'{"heartbeat":{}}' not in data:
            if not (data := await feed.reader.read(READ_BYTES)):
                raise BenchmarkError("the authority closed a feed")
            total += len(data)
    feed.close()
    return total / 1e6
