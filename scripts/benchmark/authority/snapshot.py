"""Measures how soon a new gate is ready, and what its snapshot costs the authority."""

import statistics
import time

from ..process import BenchmarkError, get
from .deployment import Deployment
from .figure import Figure

REVOCATIONS = 1_000_000


async def first_start(deployment: Deployment) -> list[Figure]:
    """Times a new gate from its start until it is ready, with a large snapshot to download."""
    gate_token = await deployment.token(policies=["gate"])
    authority = deployment.authorities[0]
    deployment.insert_revocations(REVOCATIONS, int(time.time()) + 86_400)
    samples = []
    for _ in range(5):
        started = time.monotonic()
        used = authority.server.cpu_seconds()
        gate = deployment.start_gate(authority, gate_token)
        gate.until_ready()
        seconds = time.monotonic() - started
        samples.append((seconds, authority.server.cpu_seconds() - used, gate.server.megabytes()))
        if f'source="authority"}} {REVOCATIONS}\n' not in get(gate.ops_port, "/metrics")[1]:
            raise BenchmarkError("a gate was ready without every revocation")
        gate.server.stop()
    ready, cpu, memory = map(statistics.median, zip(*samples, strict=True))
    return [
        Figure(f"a new gate ready at {REVOCATIONS:,} revocations, s", ready, 2, ("at most", 3)),
        Figure("the authority's CPU for that snapshot, s", cpu, 2),
        Figure("that gate's memory, MB", memory),
    ]
