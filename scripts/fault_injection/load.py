"""Sends many requests, as fast as a gate accepts them."""

import asyncio
from collections import Counter
from collections.abc import Iterable

from .checker import ResponseChecker
from .client import Client
from .service import Gate

CONNECTIONS = 64


async def send_each(
    checker: ResponseChecker, gate: Gate, kind: str, tokens: Iterable[str]
) -> Counter[str]:
    """Sends each token once, and counts the responses by their error code."""
    # All connections share this iterator, so each token is sent exactly once.
    work = iter(tokens)
    errors = Counter[str]()

    async def send() -> None:
        with Client(gate) as client:
            for token in work:
                error = (await checker.send(client, kind, token)).error
                errors[error] += 1

    await asyncio.gather(*(send() for _ in range(CONNECTIONS)))
    return errors
