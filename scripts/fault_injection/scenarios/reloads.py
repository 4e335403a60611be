"""Edits and breaks a gate's files, and rotates keys. No valid request may fail."""

from benchmark.authority.figure import Figure

from ..churn import Churn
from ..context import ScenarioContext


async def run(context: ScenarioContext) -> list[Figure]:
    churn = Churn(context)
    gate = context.fleet.file_gate
    rounds = context.scaled(12, 3)
    async with context.under_load():
        for _ in range(rounds):
            await churn.run_all()
    applied = gate.metric("reloads_total")
    refused = gate.metric("reload_failures_total")
    await context.check_invariants()
    return [
        Figure("reloads applied", applied),
        Figure("bad files refused", refused, 0, ("at least", rounds)),
        Figure("key rotations", 2 * rounds),
    ]
