"""Measures how fast the authority creates service tokens, and revokes many tokens at once."""

import asyncio
import itertools
import time

from ..process import BenchmarkError
from .client import Connection, call, request
from .deployment import Deployment
from .figure import Figure, percentile

CLIENTS = 64
BRANCHES = 100


async def measure(deployment: Deployment, count: int) -> list[Figure]:
    port = deployment.authorities[0].port
    ttl = {"ttl": "1h"}
    top = await deployment.token(**ttl)
    made = [await call(port, "POST", "/v1/auth/token/create", top, ttl) for _ in range(BRANCHES)]
    leaf = {"policies": ["default"], **ttl}
    parents = (branch["auth"]["client_token"] for branch in made)
    leaves = [request("POST", "/v1/auth/token/create", parent, leaf) for parent in parents]
    rate, p99 = await create(port, leaves, count)
    tree = await revoke(deployment, "/v1/auth/token/revoke", {"token": top}, count + BRANCHES + 1)

    orphan = request("POST", "/v1/auth/token/create-orphan", deployment.root_token, leaf)
    await create(port, [orphan], count)
    prefix = await revoke(
        deployment, "/v1/sys/leases/revoke-prefix/auth/token/create-orphan", {}, count
    )
    return [
        Figure(f"durable creations a second, {CLIENTS} clients", rate, 0, ("at least", 2000)),
        Figure("their p99, ms", p99 * 1000),
        Figure(f"revoking a tree of {count:,} tokens, s", tree, 2, ("at most", 2)),
        Figure(f"revoking a prefix of {count:,} tokens, s", prefix, 2, ("at most", 2)),
    ]


async def create(port: int, requests: list[bytes], count: int) -> tuple[float, float]:
    """Creates `count` tokens. Returns the rate per second, and the p99 latency in seconds."""
    work = itertools.islice(itertools.cycle(requests), count)
    latencies = []

    async def client() -> None:
        connection = await Connection.to(port)
        for message in work:
            sent = time.monotonic()
            await connection.send_ok(message)
            latencies.append(time.monotonic() - sent)
        connection.close()

    started = time.monotonic()
    await asyncio.gather(*(client() for _ in range(CLIENTS)))
    return count / (time.monotonic() - started), percentile(latencies, 99)


async def revoke(deployment: Deployment, path: str, body: object, expected: int) -> float:
    """Returns the seconds that one revocation took. It must end exactly `expected` tokens."""

    async def tokens() -> int:
        return len((await deployment.call("LIST", "/v1/auth/token/accessors"))["data"]["keys"])

    before = await tokens()
    started = time.monotonic()
    await deployment.call("POST", path, body)
    seconds = time.monotonic() - started
    ended = before - await tokens()
    if ended != expected:
        raise BenchmarkError(f"{path} ended {ended} tokens, not {expected}")
    return seconds
