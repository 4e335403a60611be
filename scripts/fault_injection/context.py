"""Holds the parts that every scenario uses, and runs the checks that end a scenario."""

import sys
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path

from benchmark.authority.figure import Figure

from .acknowledged_writes import AcknowledgedWrites
from .checker import PANIC, TOKEN, ResponseChecker, count_log_lines
from .fleet import Fleet
from .traffic import Traffic


def must_be_zero(name: str, count: float) -> Figure:
    """Returns a figure that fails the scenario unless the count is zero."""
    return Figure(name, count, 0, ("at most", 0))


class ScenarioContext:
    def __init__(
        self, root: Path, binary: Path, cleanup: ExitStack, brief: bool, soak: float
    ) -> None:
        self.root = root
        self.cleanup = cleanup
        self.brief = brief
        self.soak_seconds = soak
        self.fleet = Fleet(root, binary, cleanup)
        self.checker = ResponseChecker(self.fleet.upstream)
        self.writes = AcknowledgedWrites(self.fleet, self.checker)
        self.traffic = Traffic(self.fleet.gates, self.checker, self.writes)
        self.checks: list[Figure] = []

    def scaled(self, full: int, brief: int) -> int:
        """Chooses between the count for a full run and the count for `--brief`."""
        return brief if self.brief else full

    @asynccontextmanager
    async def under_load(self) -> AsyncIterator[None]:
        """Starts the fleet, and keeps traffic flowing while the block runs."""
        await self.fleet.start()
        await self.writes.write_one_of_each()
        async with self.traffic.running():
            yield

    async def check_invariants(self) -> None:
        """Checks the whole run, and stores the results in `checks`.

        First every gate is killed and started again, so that only stored writes remain. Then no
        acknowledged write may be lost, no request may have been wrongly allowed or wrongly failed,
        and no log may hold a panic or a token.
        """
        await self.fleet.crash()
        lost = await self.writes.count_lost()
        checker = self.checker
        gates = self.fleet.gates
        for gate in gates:
            gate.kill()
        allowed = checker.wrongly_allowed()
        for what, count in (checker.failed + allowed).items():
            print(f"  {what}: {count} wrong", file=sys.stderr)
        self.checks = [
            Figure("requests", checker.sent.total()),
            Figure("to be refused", checker.count_must_refuse()),
            must_be_zero("wrongly allowed", allowed.total()),
            must_be_zero("wrongly failed", checker.failed.total()),
            Figure("acknowledged", len(self.writes.entries)),
            must_be_zero("lost", lost),
            must_be_zero("panics", count_log_lines(gates, PANIC)),
            must_be_zero("tokens logged", count_log_lines(gates, TOKEN)),
        ]
