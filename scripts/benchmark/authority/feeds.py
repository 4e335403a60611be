"""Measures one authority that serves the feed to 10,000 gates.

The gates are simulated by the program in benches/fleet.
"""

import asyncio
import os
import random
import resource
import secrets
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from ..process import BenchmarkError
from .deployment import Deployment
from .figure import Figure, percentile

FEEDS = 10_000
# With PostgreSQL on the same two cores, 10,000 gates did not connect within the timeout.
POSTGRES_FEEDS = 2_000
SIMULATOR = Path("target/release/bailiff-fleet")
# The authority needs some files and connections for other things than gates.
SPARE_FILES = 100
# This is the default of `limits.connections`.
MAX_CONNECTIONS = 20_000
# The idle period is long enough for the authority to check each feed's token again.
IDLE_SECONDS = 20
ROUNDS = 30
WAITS = 5
HEARTBEAT_SECONDS = 0.5
TIMEOUT_SECONDS = 60


async def measure(deployment: Deployment) -> list[Figure]:
    authority = deployment.authorities[0].server
    feeds = POSTGRES_FEEDS if deployment.shared else FEEDS
    started = time.monotonic()
    async with simulated_fleet(deployment, feeds) as output:
        starting = time.monotonic() - started
        used = authority.cpu_seconds()
        await asyncio.sleep(IDLE_SECONDS)
        cores = (authority.cpu_seconds() - used) / IDLE_SECONDS
        delays = [await time_revocation(deployment, output) for _ in range(ROUNDS)]
        steady_memory = authority.megabytes()
        waits = [await time_wait(deployment, feeds, f"user-{number}") for number in range(WAITS)]
        started = time.monotonic()
        gates = (await deployment.call("GET", "/v1/gates"))["gates"]
        listing = (time.monotonic() - started) * 1000
        peak_memory = authority.megabytes("VmHWM")
    held = sum(gate["connected"] for gate in gates)
    median = percentile(delays, 50)
    return [
        Figure("feeds held by one authority", held, 0, ("at least", FEEDS)),
        Figure("connecting them all, s", starting, 1),
        Figure("its CPU for their heartbeats and reports, cores", cores, 2),
        Figure("its memory, MB", steady_memory, 0, ("at most", 400)),
        Figure("a revocation read on all of those feeds, median ms", median, 0, ("at most", 250)),
        Figure(f"the slowest of {ROUNDS}, ms", max(delays)),
        Figure("a warrant confirmed by all of those gates, median s", percentile(waits, 50), 1),
        Figure("the authority's peak memory meanwhile, MB", peak_memory, 0, ("at most", 400)),
        Figure("listing those gates, ms", listing),
    ]


@asynccontextmanager
async def simulated_fleet(
    deployment: Deployment, feeds: int
) -> AsyncIterator[asyncio.StreamReader]:
    """Yields the simulator's output, once every gate has caught up and has reported."""
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    report_connections = min(feeds, min(files, MAX_CONNECTIONS) - feeds - SPARE_FILES)
    if report_connections < feeds * 0.9:
        raise BenchmarkError(f"{feeds:,} gates need a limit of {2 * feeds:,} open files")
    simulator = await asyncio.create_subprocess_exec(
        SIMULATOR,
        *map(str, [deployment.authorities[0].port, feeds, report_connections]),
        env=os.environ | {"BAILIFF_TOKEN": await deployment.token(policies=["gate"])},
        stdout=asyncio.subprocess.PIPE,
    )
    assert simulator.stdout
    try:
        await next_line(simulator.stdout)
        yield simulator.stdout
        if simulator.returncode is not None:
            raise BenchmarkError("the simulated gates failed")
    finally:
        if simulator.returncode is None:
            simulator.kill()
        await simulator.wait()


async def next_line(output: asyncio.StreamReader) -> bytes:
    async with asyncio.timeout(TIMEOUT_SECONDS):
        line = await output.readline()
    if not line:
        raise BenchmarkError("the simulated gates failed")
    return line


async def time_revocation(deployment: Deployment, output: asyncio.StreamReader) -> float:
    """Returns the milliseconds from asking for a revocation until the last gate has read it."""
    # A revocation can come at any moment between two heartbeats.
    await asyncio.sleep(HEARTBEAT_SECONDS * (1 + random.random()))
    started = time.time()
    revocation = {"revocation_id": f"rid:{secrets.token_hex(32)}", "expires": int(started) + 600}
    await deployment.call("POST", "/v1/revocations", revocation)
    # Nothing else changes during these rounds, so the next line is about this revocation.
    _position, arrived = (await next_line(output)).split()
    return (float(arrived) - started) * 1000


async def time_wait(deployment: Deployment, feeds: int, subject: str) -> float:
    """Returns the seconds from asking for a warrant until every gate has confirmed it."""
    await asyncio.sleep(3)
    started = time.monotonic()
    warrant = {"match": {"subject": subject}, "action": "deny"}
    reply = await deployment.call("PUT", f"/v1/warrants/{subject}?wait=30s", warrant)
    if reply["gates"]["confirmed"] != feeds:
        raise BenchmarkError("some gates did not confirm a warrant")
    return time.monotonic() - started
