"""Kills each process in turn during writes, between reloads and key rotations."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from itertools import cycle, islice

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
        """Kills the gate as soon as it acknowledges the first write of a burst.

        If the gate acknowledges a write before the write is stored, this kill loses the write.
        """
        nonlocal interrupted
        burst_writes: list[Callable[[], Awaitable[bool]]] = [partial(writes.intercept, gate)]
        if gate is fleet.authority:
            burst_writes += [writes.revoke, writes.issue_warrant]
        burst = [asyncio.ensure_future(write()) for write in islice(cycle(burst_writes), BURST)]
        first_acknowledged = await next(asyncio.as_completed(burst))
        require(first_acknowledged, f"{gate.name} acknowledged nothing")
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
