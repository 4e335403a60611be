"""Steps the wall clock of Bailiff's processes forward and back. No write may be lost.

A preloaded library (clock.c) shifts the time that each process sees. The machine's clock is never
set.
"""

import json
import subprocess
import time
from datetime import datetime
from pathlib import Path

from benchmark.authority.figure import Figure

from ..checker import VALID
from ..client import Client
from ..context import ScenarioContext
from ..service import Gate
from ..tokens import HOUR, PROVIDER
from ..wait import require

# The step passes the expiry of the writes below, and also the hour for which the authority keeps a
# write after its expiry.
STEP_SECONDS = 3 * HOUR
# This many requests on each connection take at least 12 s. The authority prunes every 10 s.
REQUESTS_UNTIL_PRUNED = 1200


def build_preload(folder: Path) -> Path:
    library = folder / "clock.so"
    source = Path(__file__).with_suffix(".c")
    subprocess.run(["cc", "-Wall", "-shared", "-fPIC", "-o", library, source], check=True)
    return library


def last_audit_time(gate: Gate) -> float:
    """Returns the time on the last complete line of the gate's audit log."""
    line = gate.stdout.read_text().split("\n")[-2]
    return datetime.fromisoformat(json.loads(line)["time"]).timestamp()


async def run(context: ScenarioContext) -> list[Figure]:
    fleet = context.fleet
    writes = context.writes
    checker = context.checker
    preload = build_preload(context.root)
    for gate in fleet.gates:
        gate.write("clock", "0")
        gate.command = ["env", f"LD_PRELOAD={preload}", *gate.command]
    soon = int(time.time()) + HOUR
    one_hour_token = PROVIDER.mint(exp=soon)
    steps = 0

    async def step(gate: Gate, offset: int) -> None:
        nonlocal steps
        gate.write("clock", str(offset))
        await gate.until(
            lambda: abs(last_audit_time(gate) - time.time() - offset) < 600, "see the step"
        )
        steps += 1
        with Client(gate) as client:
            await checker.send(client, "expired" if offset > 0 else VALID, one_hour_token)

    async with context.under_load():
        done = [await writes.revoke(exp=soon), await writes.issue_warrant(soon)]
        done += [await writes.intercept(gate, exp=soon) for gate in fleet.gates]
        require(all(done), "a change was not acknowledged")
        # First step all clocks together. Then step only the authority's clock.
        for gates in (fleet.gates, [fleet.authority]):
            for offset in (STEP_SECONDS, 0, -STEP_SECONDS, 0):
                for gate in gates:
                    await step(gate, offset)
                await writes.write_one_of_each()
                # To an authority whose clock is ahead, this token seems to have expired long ago.
                require(await writes.revoke(exp=soon), "a revocation was not acknowledged")
                requests = context.scaled(REQUESTS_UNTIL_PRUNED, 20) if offset > 0 else 50
                await context.traffic.wait_for_requests(requests)
    await context.check_invariants()
    return [Figure("steps of three hours, seen in the audit log", steps)]
