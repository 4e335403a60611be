"""Keeps thousands of idle connections open, and measures what they cost.

Then the token that the connections used is revoked. The next request on each connection must be
refused.
"""

import asyncio
import resource
import statistics
from contextlib import ExitStack

from benchmark.authority.figure import Figure

from ..checker import VALID
from ..client import Client
from ..context import ScenarioContext
from ..tokens import PROVIDER
from ..wait import require

BATCH_SIZE = 50


async def run(context: ScenarioContext) -> list[Figure]:
    gate = context.fleet.authority
    traffic = context.traffic
    count = context.scaled(10_000, 200)
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    require(files > count + 1000, f"{count} connections need more than {files} open files")
    gate.config["timeouts"] = {"idle": "1h"}
    token = PROVIDER.mint()
    requests = context.scaled(300, 20)

    async def send_on_each(kind: str) -> None:
        for start in range(0, count, BATCH_SIZE):
            batch = clients[start : start + BATCH_SIZE]
            await asyncio.gather(*(context.checker.send(client, kind, token) for client in batch))

    async with context.under_load():
        async with traffic.record_latencies(gate) as baseline:
            await traffic.wait_for_requests(requests)
        connections_before = gate.metric("connections")
        memory = gate.server.megabytes()
        with ExitStack() as stack:
            clients = [stack.enter_context(Client(gate)) for _ in range(count)]
            await send_on_each(VALID)
            async with traffic.record_latencies(gate) as with_idle:
                await traffic.wait_for_requests(requests)
            held = gate.metric("connections") - connections_before
            grown = gate.server.megabytes() - memory
            await context.fleet.call("POST", "/v1/revocations", {"token": token})
            context.writes.record("revocation", token, "token_revoked", gate, shared=True)
            await send_on_each("revocation")
        await gate.until(
            lambda: gate.metric("connections") <= connections_before, "let go of the connections"
        )
    await context.check_invariants()
    slowdown = statistics.median(with_idle) / statistics.median(baseline)
    return [
        Figure("idle connections held", held, 0, ("at least", count)),
        Figure("memory for each, kB", grown * 1000 / count, 1),
        Figure("median latency of valid requests, relative to no idle connections", slowdown, 2),
    ]
