"""Waits for conditions with a timeout, and runs background tasks."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager

# Only a stuck process takes this long, even on a busy machine.
TIMEOUT_SECONDS = 60


class FaultError(Exception):
    """A scenario can't go on: a process is stuck or gone, or the fault did not happen."""


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise FaultError(otherwise)


async def poll(what: str, pause: float = 0.05) -> AsyncIterator[None]:
    """Yields until the caller leaves its loop. Raises `FaultError` after the timeout."""
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while time.monotonic() < deadline:
        yield
        await asyncio.sleep(pause)
    raise FaultError(f"gave up waiting for {what}")


@asynccontextmanager
async def repeating(*steps: Callable[[], Coroutine[None, None, object]]) -> AsyncIterator[None]:
    """Repeats each step in its own task while the block runs.

    A step that is running when the block ends is not cancelled, so its result is still checked.
    """
    running = True

    async def repeat(step: Callable[[], Coroutine[None, None, object]]) -> None:
        while running:
            await step()

    async with asyncio.TaskGroup() as group:
        for step in steps:
            group.create_task(repeat(step))
        yield
        running = False
