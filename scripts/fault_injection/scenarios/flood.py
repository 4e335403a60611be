"""Floods one gate with forged tokens from wrk, and measures the effect on valid requests."""

import asyncio

from benchmark import fixtures, load
from benchmark.authority.figure import Figure, percentile

from ..context import ScenarioContext
from ..tokens import FORGER
from ..wait import require

MAX_REQUESTS = 500_000
WRK_STOP_AT_MAX = f"""
local answered = 0
response = function()
  answered = answered + 1
  if answered == {MAX_REQUESTS} then wrk.thread:stop() end
end
"""


async def run(context: ScenarioContext) -> list[Figure]:
    gate = context.fleet.file_gate
    traffic = context.traffic
    seconds = context.scaled(10, 1)
    (context.root / "wrk.lua").write_text(fixtures.WRK_SCRIPT + WRK_STOP_AT_MAX)
    forged = (f"{FORGER.mint()}\n" for _ in range(context.scaled(10_000, 100)))
    (context.root / "tokens.txt").write_text("".join(forged))
    async with context.under_load():
        async with traffic.record_latencies(gate) as baseline:
            await traffic.wait_for_requests(50 * seconds)
        memory = gate.server.megabytes()
        wrk = context.cleanup.enter_context(load.start_wrk(context.root, gate.port, seconds))
        context.cleanup.callback(wrk.kill)
        async with traffic.record_latencies(gate) as during_flood:
            flood = await asyncio.to_thread(load.finish, wrk)
        grown = gate.server.megabytes() - memory
        checked = gate.metric("decisions_total", "token_invalid")
        require(checked >= flood.requests > 0, "the flood did not reach the signature check")
    context.checker.sent["forged"] += flood.requests
    await context.check_invariants()
    median = percentile(during_flood, 50) / percentile(baseline, 50)
    p99 = percentile(during_flood, 99) / percentile(baseline, 99)
    return [
        Figure("forged tokens refused a second", flood.requests / seconds),
        Figure("median latency of valid requests, relative to no flood", median, 1),
        Figure("the same for p99", p99, 1),
        Figure("growth of the gate's memory, MB", grown, 1),
    ]
