"""One authority with thousands of gates. These are simulated: each reads the feed, and reports."""

import asyncio
import secrets
import time

from ..process import BenchmarkError
from .client import Connection, request
from .deployment import Deployment
from .figure import Figure, percentile

FEEDS = 2000
# As a gate does, on average.
REPORT_INTERVAL_SECONDS = 3.5
# Long enough for each feed's token to be checked again.
IDLE_SECONDS = 15
ROUNDS = 30
TIMEOUT_SECONDS = 60


async def measure(deployment: Deployment) -> list[Figure]:
    gate_token = await deployment.token(policies=["gate"])
    authority = deployment.authorities[0]
    # How many feeds have carried each revocation, and when the last of them did.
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
                arrived[awaited] = arrived[awaited][0] + 1, time.monotonic()
        raise BenchmarkError("the authority closed a feed")

    async def report(number: int) -> None:
        await asyncio.sleep(REPORT_INTERVAL_SECONDS * number / FEEDS)
        body = {
            **dict.fromkeys(["gate", "name"], f"gate-{number}"),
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
            delays.append(max(arrived[awaited][1] - acknowledged, 0) * 1000)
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
