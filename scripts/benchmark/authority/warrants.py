"""Measures what issuing a warrant costs as the lists grow."""

import asyncio
import statistics
import time
from typing import NamedTuple

from ..process import BenchmarkError, get
from ..testbed import REVOCATIONS, WARRANTS
from .client import Connection, request
from .deployment import Deployment
from .figure import Figure
from .gates import time_change, until_idle, until_refused

CLIENTS = 200
# This is enough for the mean to include the merges of the smaller segments of the index.
ROUNDS = 1000


class Cost(NamedTuple):
    """The cost of one warrant, in milliseconds."""

    time: float
    gate_cpu: float
    authority_cpu: float


COST_NAMES = ["from the request to enforcement", "a gate's CPU", "the authority's CPU"]


async def issuing(deployment: Deployment) -> list[Figure]:
    """Issues all warrants through the API, until a following gate enforces the last of them."""
    deployment.load_lists(REVOCATIONS, 0)
    authority = deployment.authorities[0]
    gate = deployment.start_gate(authority, await deployment.token(policies=["gate"]))
    gate.until_ready()
    await until_idle([gate])
    numbers = iter(range(WARRANTS))

    async def issue(connection: Connection, subject: str) -> None:
        warrant = {"match": {"subject": subject}, "action": "deny"}
        path = f"/v1/warrants/{subject}"
        await connection.send_ok(request("PUT", path, deployment.root_token, warrant))

    async def client() -> None:
        connection = await Connection.to(authority.port)
        for number in numbers:
            await issue(connection, f"user-{number}")
        connection.close()

    last = request("GET", "/orders", deployment.provider.sign(sub=f"user-{WARRANTS - 1}"))
    started = time.monotonic()
    await asyncio.gather(*(client() for _ in range(CLIENTS)))
    connection = await Connection.to(gate.port)
    await until_refused([connection], last)
    seconds = time.monotonic() - started
    connection.close()
    await until_idle([gate])
    if f'warrants{{action="deny"}} {WARRANTS}\n' not in get(gate.ops_port, "/metrics")[1]:
        raise BenchmarkError("the gate does not have every warrant")
    name = f"issuing {WARRANTS:,} warrants, {CLIENTS} clients, s"
    return [Figure(name, seconds, 1, ("at most", 60))]


async def one_more(deployment: Deployment) -> list[Figure]:
    """Compares the cost of a warrant with empty lists, loaded, and ten times loaded."""
    empty = await cost_of_a_warrant(deployment, "empty")
    figures = [
        Figure(f"one more warrant, empty lists: {name}, ms", value, 2)
        for name, value in zip(COST_NAMES, empty, strict=True)
    ]
    for label, added_scale, bound in [("loaded", 1, 2), ("10 times loaded", 9, 3)]:
        deployment.load_lists(added_scale * REVOCATIONS, added_scale * WARRANTS)
        cost = await cost_of_a_warrant(deployment, f"scale-{added_scale}")
        for name, value, base in zip(COST_NAMES, cost, empty, strict=True):
            title = f"{label}, as a multiple of that: {name}"
            figures.append(Figure(title, value / base, 2, ("at most", bound)))
    return figures


async def cost_of_a_warrant(deployment: Deployment, prefix: str) -> Cost:
    authority = deployment.authorities[0]
    gate = deployment.start_gate(authority, await deployment.token(policies=["gate"]))
    gate.until_ready()
    await until_idle([gate, authority])
    connection = await Connection.to(gate.port)
    gate_before = gate.server.cpu_seconds()
    authority_before = authority.server.cpu_seconds()
    times = [
        await time_change(deployment, [connection], "warrant", f"{prefix}-{number}")
        for number in range(ROUNDS)
    ]
    cost = Cost(
        time=statistics.median(times),
        gate_cpu=(gate.server.cpu_seconds() - gate_before) * 1000 / ROUNDS,
        authority_cpu=(authority.server.cpu_seconds() - authority_before) * 1000 / ROUNDS,
    )
    connection.close()
    gate.server.stop()
    return cost
