"""Sends paced background traffic to every gate while a scenario runs.

Half of the requests are valid. The other half must be refused: they carry an invalid token, or the
token of an acknowledged write.
"""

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
# Each connection pauses after each response, so a gate gets at most 200 requests a second.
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
        """A valid token for each gate that is sent repeatedly, to exercise the token cache."""

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Sends traffic while the block runs, and also shortly before and after the block."""
        with ExitStack() as clients:
            steps = [partial(self._step, clients.enter_context(each)) for each in self._sent]
            async with repeating(*steps):
                await self.wait_for_requests()
                yield
                await self.wait_for_requests()

    async def wait_for_requests(self, requests: int = 20) -> None:
        """Waits until every connection has had this many more responses."""
        goals = {client: sent + requests for client, sent in self._sent.items()}
        for client, goal in goals.items():
            # The timeout starts again at each response, so only a stuck gate fails the wait.
            while (seen := self._sent[client]) < goal:
                async for _ in poll("traffic"):
                    if self._sent[client] > seen:
                        break

    @asynccontextmanager
    async def record_latencies(self, gate: Gate) -> AsyncIterator[list[float]]:
        """Collects the latencies of the valid requests to this gate while the block runs."""
        self._latencies[gate] = []
        yield self._latencies[gate]
        del self._latencies[gate]

    async def _step(self, client: Client) -> None:
        turn = self._sent[client]
        entries = self._writes.by_gate[client.gate]
        if turn % 2 == 0:
            await self._send_valid(client, reuse_token=turn % 8 == 0)
        elif turn % 4 == 1 and entries:
            # Half of the probes go to the newest writes, which are the likeliest to be mishandled.
            candidates = entries[-5:] if self._random.random() < 0.5 else entries
            await self._writes.probe(client, self._random.choice(candidates))
        else:
            kind = list(INVALID_TOKENS)[turn // 4 % len(INVALID_TOKENS)]
            await self._checker.send(client, kind, INVALID_TOKENS[kind]())
        self._sent[client] += 1
        await asyncio.sleep(PAUSE)

    async def _send_valid(self, client: Client, reuse_token: bool) -> None:
        gate = client.gate
        if reuse_token and gate in self.cached_tokens:
            token = self.cached_tokens[gate]
        else:
            token = PROVIDER.mint()
        started = time.monotonic()
        await self._checker.send(client, VALID, token)
        if gate in self._latencies:
            self._latencies[gate].append(time.monotonic() - started)
