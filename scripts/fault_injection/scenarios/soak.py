"""Looks for memory leaks under a steady load of new tokens, reloads, rotations and restarts."""

import asyncio
import sqlite3
import statistics
import time
from contextlib import closing
from typing import Final

from benchmark.authority.figure import Figure

from ..checker import VALID
from ..churn import Churn
from ..client import Client
from ..context import ScenarioContext
from ..service import Gate
from ..wait import TIMEOUT_SECONDS, repeating, require

# The token cache must fill in the first quarter of the soak. A cache that is still filling looks
# like a leak.
CACHE_ENTRIES = 1000
MAX_GROWTH: Final = "at most", 2
CHURN_INTERVAL_SECONDS = 10


async def run(context: ScenarioContext) -> list[Figure]:
    fleet = context.fleet
    churn = Churn(context)
    cache = context.scaled(CACHE_ENTRIES, 10)
    for gate in fleet.gates:
        gate.config["tokens"] = {"cache": cache}
    samples: dict[Gate, list[float]] = {gate: [] for gate in fleet.gates}

    stored: list[float] = []

    async def sample() -> None:
        stored.append(store_megabytes(fleet.authority))
        for gate, taken in samples.items():
            taken.append(gate.server.megabytes("RssAnon"))
        await asyncio.sleep(context.soak_seconds / 200)

    async def log_in() -> None:
        """Opens a short session, so that sessions expire at the rate at which they begin."""
        with Client(fleet.authority) as client:
            await context.checker.send(client, VALID, await fleet.log_in("brief"))
        await asyncio.sleep(0.2)

    rounds = 0
    async with context.under_load(), repeating(sample, log_in):
        end = time.monotonic() + context.soak_seconds
        while (left := end - time.monotonic()) > 0:
            pause = asyncio.create_task(asyncio.sleep(min(CHURN_INTERVAL_SECONDS, left)))
            await churn.run_all()
            await churn.restart(fleet.upstream)
            await context.writes.write_one_of_each()
            await pause
            rounds += 1
    for gate in fleet.gates:
        new = gate.metric("token_cache_misses_total")
        require(new >= 4 * cache, f"the soak was too short to fill the cache of {gate.name} early")
    await context.check_invariants()
    figures = [
        Figure("seconds", context.soak_seconds),
        Figure("rounds of reloads, rotations and an upstream restart", rounds),
    ]
    for gate, taken in samples.items():
        early, grown = trend(taken)
        figures.append(Figure(f"{gate.name}: memory in the second quarter, MB", early, 1))
        if gate is fleet.authority:
            # The authority keeps its events for longer than any soak, and SQLite caches what it
            # writes. So the authority's memory may grow by as much as its store.
            store = trend(stored)[1]
            figures += [
                Figure("growth by the last quarter, MB", grown, 1),
                Figure("growth of its store, MB", store, 1),
                Figure("growth minus the store's growth, MB", grown - store, 1, MAX_GROWTH),
            ]
        else:
            figures.append(Figure("growth by the last quarter, MB", grown, 1, MAX_GROWTH))
    return figures


def store_megabytes(gate: Gate) -> float:
    """Measures the store by its page count, because the file grows only at a checkpoint."""
    size = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
    uri = f"{(gate.folder / 'state/bailiff.db').as_uri()}?mode=ro"
    with closing(sqlite3.connect(uri, uri=True, timeout=TIMEOUT_SECONDS)) as store:
        return float(store.execute(size).fetchone()[0]) / 1e6


def trend(samples: list[float]) -> tuple[float, float]:
    """Returns the median of the second quarter, and how much higher the last quarter's median is.

    The first quarter is the warm-up, and is ignored.
    """
    quarter = len(samples) // 4
    early = statistics.median(samples[quarter : 2 * quarter])
    return early, statistics.median(samples[-quarter:]) - early
