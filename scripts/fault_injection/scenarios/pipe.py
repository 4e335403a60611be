"""Blocks the authority's standard output and error, as a stuck log collector would.

The authority must keep serving and must count the audit lines that it drops. When the pipes are
read again, the authority must write the line of every interception.
"""

import asyncio
import fcntl
import itertools
import os
import select
from contextlib import ExitStack
from pathlib import Path

from benchmark.authority.figure import Figure

from ..context import ScenarioContext
from ..load import send_each
from ..tokens import INVALID_TOKENS
from ..wait import poll, require


class FullPipe:
    """A pipe that is full from the start, so that the first write to it blocks."""

    def __init__(self, file: Path, cleanup: ExitStack) -> None:
        self._file = file
        self._reader, self.writer = os.pipe()
        for end in (self._reader, self.writer):
            cleanup.callback(os.close, end)
        os.write(self.writer, b"\n" * fcntl.fcntl(self.writer, fcntl.F_GETPIPE_SZ))

    def is_full(self) -> bool:
        return not select.select([], [self.writer], [], 0)[1]

    def unblock(self) -> None:
        """Starts to copy everything from the pipe into the file."""

        def copy() -> None:
            with self._file.open("ab") as file:
                file.write(os.read(self._reader, 1 << 16))

        asyncio.get_running_loop().add_reader(self._reader, copy)


async def run(context: ScenarioContext) -> list[Figure]:
    gate = context.fleet.authority
    writes = context.writes
    rounds = context.scaled(50, 5)
    pipes = FullPipe(gate.stdout, context.cleanup), FullPipe(gate.stderr, context.cleanup)
    expired = INVALID_TOKENS["expired"]()

    def interceptions_logged() -> int:
        lines = gate.stdout.read_text().splitlines()
        return sum('"event":"interception"' in line and '"path":"/trap"' in line for line in lines)

    def starts_logged() -> int:
        return gate.stderr.read_text().count('"listener":"proxy"')

    async with context.under_load():
        gate.kill()
        logged_before = interceptions_logged()
        starts_before = starts_logged()
        await gate.start((pipes[0].writer, pipes[1].writer))
        memory = gate.server.megabytes()
        async for _ in poll("the audit queue to overflow", pause=0):
            await send_each(context.checker, gate, "expired", itertools.repeat(expired, 5000))
            if gate.metric("log_lines_dropped_total", "audit"):
                break
        for _ in range(rounds):
            await writes.write_one_of_each()
        await context.traffic.wait_for_requests(context.scaled(200, 20))
        require(all(pipe.is_full() for pipe in pipes), "a pipe was not full")
        dropped = gate.metric("log_lines_dropped_total", "audit")
        grown = gate.server.megabytes() - memory

        for pipe in pipes:
            pipe.unblock()
        await gate.until(lambda: starts_logged() > starts_before, "write its queued diagnostics")
        await gate.until(
            lambda: interceptions_logged() - logged_before >= rounds,
            "write every queued interception",
        )
    await context.check_invariants()
    return [
        Figure("audit lines dropped and counted", dropped),
        Figure(
            "interceptions logged after the reader resumed",
            interceptions_logged() - logged_before,
            0,
            ("at least", rounds),
        ),
        Figure("growth of memory, MB", grown, 1),
    ]
