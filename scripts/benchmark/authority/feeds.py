"""Measures one authority that serves the feed to thousands of gates.

The gates are simulated. Each simulated gate reads the feed and sends reports, as a real gate does.
"""

import asyncio
import secrets
import time

from ..process import BenchmarkError
from .client import Connection, request
from .deployment import Deployment
from .figure import Figure, percentile

FEEDS = 2000
# A real gate reports at this interval, on average.
REPORT_INTERVAL_SECONDS = 3.5
# The idle period is long enough for the authority to check each feed's token again.
IDLE_SECONDS = 15
ROUNDS = 30
TIMEOUT_SECONDS = 60


async def measure(deployment: Deployment) -> list[Figure]:
    gate_token = await deployment.token(policies=["gate"])
    authority = deployment.authorities[0]
    # For each revocation: how many feeds have carried it, and when the last of those feeds did.
    arrived: dict[bytes, tuple[int, float]] = {}
    awaited = b""
    opening = asyncio.Semaphore(64)

    async def connect() -> Connection:
        async with opening:
            feed = await Connection.to(authority.port)
            feed.writer.write(request("GET", "/v1/feed?version=1", gate_token))
            await feed.reader.readuntil(b'{"heartbeat"')
            return feed

    async def read(feed: Connection) -> None:
        while data := await feed.reader.read(1 << 16):
            if awaited and awaited in data:
                count, _ = arrived[awaited]
                arrived[awaited] = count + 1, time.monotonic()
        raise BenchmarkError("the authority closed a feed")

    async def report(number: int) -> None:
        # Spread the gates' reports evenly over the interval.
        await asyncio.sleep(REPORT_INTERVAL_SECONDS * number / FEEDS)
        body = {
            "gate": f"gate-{number}",
            "name": f"gate-{number}",
            "position": 0,
            "interceptions": [],
            "counts": [["decision:allowed", 1000]],
            "leaving": False,
        }
        message = request("POST", "/v1/feed/report", gate_token, body)
        connection = await Connection.to(authority.port)
        try:
            while True:
                await asyncio.gather(
                    connection.send_ok(message), asyncio.sleep(REPORT_INTERVAL_SECONDS)
                )
        finally:
            connection.close()

    async with asyncio.timeout(TIMEOUT_SECONDS):
        feeds = await asyncio.gather(*(connect() for _ in range(FEEDS)))
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(read(feed)) for feed in feeds]
        tasks += [group.create_task(report(number)) for number in range(FEEDS)]
        await asyncio.sleep(REPORT_INTERVAL_SECONDS)
        used = authority.server.cpu_seconds()
        await asyncio.sleep(IDLE_SECONDS)
        cores = (authority.server.cpu_seconds() - used) / IDLE_SECONDS
        delays = []
        for _ in range(ROUNDS):
            awaited = f"rid:{secrets.token_hex(32)}".encode()
            arrived[awaited] = 0, 0
            revocation = {"revocation_id": awaited.decode(), "expires": int(time.time()) + 600}
            await deployment.call("POST", "/v1/revocations", revocation)
            acknowledged = time.monotonic()
            async with asyncio.timeout(TIMEOUT_SECONDS):
                while arrived[awaited][0] < FEEDS:
                    await asyncio.sleep(0.2)
            _, last_arrival = arrived[awaited]
            delays.append(max(last_arrival - acknowledged, 0) * 1000)
        gates = (await deployment.call("GET", "/v1/gates"))["gates"]
        memory = authority.server.megabytes()
        for task in tasks:
            task.cancel()
    for feed in feeds:
        feed.close()
    held = sum(gate["connected"] for gate in gates)
    return [
        Figure("feeds held by one authority", held, 0, ("at least", FEEDS)),
        Figure("its CPU for their heartbeats and reports, cores", cores, 2),
        Figure("its memory, MB", memory),
        Figure("a revocation read on all of those feeds, median ms", percentile(delays, 50)),
        Figure(f"the slowest of {ROUNDS}, ms", max(delays)),
    ]
