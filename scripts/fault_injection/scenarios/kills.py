"""Each process is killed in turn amid writes, between reloads and rotations."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial

from benchmark.authority.figure import Figure

from ..churn import Churn
from ..context import ScenarioContext
from ..service import Gate
from ..wait import repeating, require

BURST = 16


async def run(context: ScenarioContext) -> list[Figure]:
    fleet = context.fleet
    writes = context.writes
    churn = Churn(context)
    rounds = context.scaled(5, 1)
    steady_writes: list[Callable[[], Awaitable[bool]]] = [writes.revoke, writes.issue_warrant]
    steady_writes += [partial(writes.intercept, gate) for gate in fleet.gates]
    interrupted = 0

    async def keep_writing() -> None:
        for write in steady_writes:
            await write()
            await asyncio.sleep(0.02)

    async def kill_on_acknowledgement(gate: Gate) -> None:
        """Straight after one write of a burst, when a promise made too early would be broken."""
        nonlocal interrupted
        burst_writes: list[Callable[[], Awaitable[bool]]] = [partial(writes.intercept, gate)]
        if gate is fleet.authority:
            burst_writes += [writes.revoke, writes.issue_warrant]
        burst = [asyncio.ensure_future(burst_writes[n % len(burst_writes)]()) for n in range(BURST)]
        require(await next(asyncio.as_completed(burst)), f"{gate.name} acknowledged nothing")
        await churn.restart(gate)
        interrupted += (await asyncio.gather(*burst)).count(False)

    async with context.under_load(), repeating(keep_writing):
        for _ in range(rounds):
            await churn.run_all()
            await churn.restart(fleet.upstream)
            for gate in fleet.gates:
                await kill_on_acknowledgement(gate)
    await context.check_invariants()
    return [
        Figure("SIGKILLs under load", rounds * (len(fleet.gates) + 1)),
        Figure("writes that they cut off", interrupted),
        Figure("requests that met a dead process", context.checker.excused, 0, ("at least", 1)),
    ]
