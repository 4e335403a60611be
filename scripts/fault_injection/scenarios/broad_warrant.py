"""One broad warrant intercepts all tokens of a tenant at one gate.

The tokens must stay revoked at every gate, after the warrant is lifted and after SIGKILL.
"""

import time

from benchmark.authority.figure import Figure

from ..checker import VALID
from ..context import ScenarioContext, must_be_zero
from ..load import send_each
from ..service import Gate
from ..tokens import PROVIDER

WARRANT_PATH = "/v1/warrants/broad"


async def run(context: ScenarioContext) -> list[Figure]:
    fleet = context.fleet
    checker = context.checker
    count = context.scaled(100_000, 300)
    intercepting_gate, other_gate = fleet.followers
    tokens = [PROVIDER.mint(tenant="breached") for _ in range(count)]

    async def revoked_at(gate: Gate) -> int:
        return (await send_each(checker, gate, "broad-warrant", tokens))["token_revoked"]

    def revocations_at_other_gate() -> float:
        return other_gate.metric("revocations", "authority")

    async def until_more_than(seen: float) -> None:
        await other_gate.until(
            lambda: revocations_at_other_gate() > seen, "learn of more interceptions"
        )

    async with context.under_load():
        # A tenth of the tokens are in the gate's cache when the warrant arrives.
        await send_each(checker, intercepting_gate, VALID, tokens[::10])
        await fleet.call("PUT", WARRANT_PATH, {"match": {"tenant": "breached"}})
        await checker.wait_for_answer(
            intercepting_gate, PROVIDER.mint(tenant="breached"), "token_revoked"
        )
        memory = intercepting_gate.server.megabytes()
        started = time.monotonic()
        caught = await revoked_at(intercepting_gate)
        seconds = time.monotonic() - started
        grown = intercepting_gate.server.megabytes() - memory
        # Kill the gate before it has reported its last interceptions, so that only the gate's own
        # store has them.
        intercepting_gate.kill()
        await fleet.call("DELETE", WARRANT_PATH)
        await intercepting_gate.start()
        await send_each(checker, intercepting_gate, VALID, [PROVIDER.mint(tenant="breached")])
        kept = await revoked_at(intercepting_gate)
        shared = sum(entry.error == "token_revoked" for entry in context.writes.by_gate[other_gate])
        # The 1 is the extra token that showed above that the warrant was in force.
        while (seen := revocations_at_other_gate()) < count + shared + 1:
            await until_more_than(seen)
        await fleet.crash()
        everywhere = await revoked_at(other_gate)
    await context.check_invariants()
    return [
        Figure("tokens intercepted", caught, 0, ("at least", count)),
        Figure("interceptions a second", count / seconds),
        Figure("growth of that gate's memory, MB", grown),
        must_be_zero("tokens that passed that gate after SIGKILL and a lift", count - kept),
        must_be_zero("tokens that passed another gate after SIGKILL of all", count - everywhere),
    ]
