"""Paced requests to every gate: half honest, and half that must be refused."""

import asyncio
import random
import time
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from functools import partial

from .acknowledged_writes import AcknowledgedWrites
from .checker import VALID, ResponseChecker
from .client import Client
from .service import Gate
from .tokens import INVALID_TOKENS, PROVIDER
from .wait import poll, repeating

CONNECTIONS = 2
# After each answer, so that a gate gets at most 200 requests a second.
PAUSE = 0.01


class Traffic:
    def __init__(
        self, gates: list[Gate], checker: ResponseChecker, writes: AcknowledgedWrites
    ) -> None:
        self._checker = checker
        self._writes = writes
        self._random = random.Random(1)
        self._sent = {Client(gate): 0 for gate in gates for _ in range(CONNECTIONS)}
        self._latencies: dict[Gate, list[float]] = {}
        self.cached_tokens: dict[Gate, str] = {}
        """An honest token that comes again and again, and so from the cache. The rest are new."""

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        with ExitStack() as clients:
            steps = [partial(self._step, clients.enter_context(each)) for each in self._sent]
            async with repeating(*steps):
                await self.wait_for_requests()
                yield
                await self.wait_for_requests()

    async def wait_for_requests(self, requests: int = 20) -> None:
        """Waits for so many more answers on every connection."""
        goals = {client: sent + requests for client, sent in self._sent.items()}
        for client, goal in goals.items():
            while (seen := self._sent[client]) < goal:
                async for _ in poll("traffic"):
                    if self._sent[client] > seen:
                        break

    @asynccontextmanager
    async def record_latencies(self, gate: Gate) -> AsyncIterator[list[float]]:
        """Collects the latencies of honest requests."""
        self._latencies[gate] = []
        yield self._latencies[gate]
        del self._latencies[gate]

    async def _step(self, client: Client) -> None:
        gate = client.gate
        turn = self._sent[client]
        rng = self._random
        entries = self._writes.by_gate[gate]
        if turn % 2 == 0:
            token = (turn % 8 == 0 and self.cached_tokens.get(gate)) or PROVIDER.mint()
            started = time.monotonic()
            await self._checker.send(client, VALID, token)
            self._latencies.get(gate, []).append(time.monotonic() - started)
        elif turn % 4 == 1 and entries:
            # The newest are the likeliest to be mishandled.
            among = entries[-5:] if rng.random() < 0.5 else entries
            await self._writes.probe(client, rng.choice(among))
        else:
            kind = list(INVALID_TOKENS)[turn // 4 % len(INVALID_TOKENS)]
            await self._checker.send(client, kind, INVALID_TOKENS[kind]())
        self._sent[client] += 1
        await asyncio.sleep(PAUSE)
