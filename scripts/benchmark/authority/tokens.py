"""Measures how fast the authority makes tokens, and how long a revocation delays others."""

import asyncio
import itertools
import time
from collections.abc import Awaitable
from dataclasses import dataclass
from typing import Self

from ..process import BenchmarkError
from .client import Connection, call, request
from .deployment import Deployment
from .figure import Figure, percentile

CLIENTS = 64
BRANCHES = 100
SESSIONS = 50_000
LOGOUTS = 10
EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange"


async def measure(deployment: Deployment, count: int) -> list[Figure]:
    port = deployment.authorities[0].port
    ttl = {"ttl": "1h"}
    top = await deployment.token(**ttl)
    made = [await call(port, "POST", "/v1/auth/token/create", top, ttl) for _ in range(BRANCHES)]
    leaf = {"policies": ["default"], **ttl}
    parents = (branch["auth"]["client_token"] for branch in made)
    leaves = [request("POST", "/v1/auth/token/create", parent, leaf) for parent in parents]
    rate, p99 = await create(port, leaves, count)
    tree, tree_wait = await revoke(
        deployment, "/v1/auth/token/revoke", {"token": top}, count + BRANCHES + 1
    )

    orphan = request("POST", "/v1/auth/token/create-orphan", deployment.root_token, leaf)
    await create(port, [orphan], count)
    prefix, prefix_wait = await revoke(
        deployment, "/v1/sys/leases/revoke-prefix/auth/token/create-orphan", {}, count
    )
    return [
        Figure(f"durable creations a second, {CLIENTS} clients", rate, 0, ("at least", 2000)),
        Figure("their p99, ms", p99 * 1000),
        Figure(f"revoking a tree of {count:,} tokens, s", tree, 2, ("at most", 2)),
        Figure("a bystander's longest write meanwhile, s", tree_wait, 2, ("at most", 1)),
        Figure(f"revoking a prefix of {count:,} tokens, s", prefix, 2, ("at most", 2)),
        Figure("a bystander's longest write meanwhile, s", prefix_wait, 2, ("at most", 1)),
    ]


async def sessions(deployment: Deployment) -> list[Figure]:
    """Opens many sessions, and times a refresh behind logouts that name only a session's id."""
    port = deployment.authorities[0].port
    bodies = ({"sub": f"user-{number}"} for number in range(SESSIONS))
    logins = [request("POST", "/tokens", deployment.root_token, body) for body in bodies]
    login_rate, _ = await create(port, logins, SESSIONS)

    def exchange(number: int) -> bytes:
        claims = {"sub": f"user-{number}", "sid": f"login-{number}", "iat": int(time.time()) - 60}
        token = deployment.provider.sign(**claims)
        return request("POST", "/oauth/token", "", {"grant_type": EXCHANGE, "subject_token": token})

    exchange_rate, _ = await create(port, list(map(exchange, range(SESSIONS))), SESSIONS)

    bystander = await Bystander.log_in(deployment)
    logouts = [deployment.provider.logout_token(f"login-{number}") for number in range(LOGOUTS)]
    path = "/oauth/backchannel-logout"
    calls = (call(port, "POST", path, "", {"logout_token": token}) for token in logouts)
    wait = await bystander.longest_refresh_during(asyncio.gather(*calls))
    left = (await deployment.call("GET", "/v1/sys/leases/search?kind=session&limit=1"))["total"]
    if left != 2 * SESSIONS + 1 - LOGOUTS:
        raise BenchmarkError(f"{LOGOUTS} logouts left {left} sessions")
    return [
        Figure(f"sessions opened a second, {CLIENTS} clients", login_rate),
        Figure("outside tokens exchanged a second", exchange_rate),
        Figure(f"a refresh behind {LOGOUTS} logouts at {SESSIONS:,} sessions, ms", wait * 1000, 1),
    ]


@dataclass
class Bystander:
    """A user whom no revocation is about."""

    port: int
    refresh_token: str

    @classmethod
    async def log_in(cls, deployment: Deployment) -> Self:
        session = await deployment.call("POST", "/tokens", {"sub": "bystander"})
        return cls(deployment.authorities[0].port, session["refreshToken"])

    async def longest_refresh_during(self, work: Awaitable[object]) -> float:
        """Refreshes again and again until `work` is done. Returns the longest time in seconds."""
        task = asyncio.ensure_future(work)
        longest = 0.0
        while not task.done():
            body = {"tokenTransport": "body", "refreshToken": self.refresh_token}
            sent = time.monotonic()
            session = await call(self.port, "POST", "/authn/refresh", "", body)
            longest = max(longest, time.monotonic() - sent)
            self.refresh_token = session["refreshToken"]
        await task
        return longest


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


async def revoke(
    deployment: Deployment, path: str, body: object, expected: int
) -> tuple[float, float]:
    """Times a revocation that must end `expected` tokens, and the longest write beside it."""

    async def tokens() -> int:
        return len((await deployment.call("LIST", "/v1/auth/token/accessors"))["data"]["keys"])

    before = await tokens()
    bystander = await Bystander.log_in(deployment)
    started = time.monotonic()
    wait = await bystander.longest_refresh_during(deployment.call("POST", path, body))
    seconds = time.monotonic() - started
    ended = before - await tokens()
    if ended != expected:
        raise BenchmarkError(f"{path} ended {ended} tokens, not {expected}")
    return seconds, wait
