"""An HTTP client for one gate. The client reconnects after its connection breaks."""

import asyncio
import json
from typing import NamedTuple, Self

from benchmark.authority.client import Connection

from .service import Gate
from .wait import TIMEOUT_SECONDS, FaultError


class Response(NamedTuple):
    status: int
    """The status is 0 if the connection was refused or broke."""
    body: bytes = b""

    @property
    def error(self) -> str:
        """The gate's error code, or an empty string if the response is not an error."""
        if self.status < 400:
            return ""
        return str(json.loads(self.body).get("error"))


class Client:
    def __init__(self, gate: Gate, port: int | None = None) -> None:
        self.gate = gate
        self._port = port or gate.port
        self._connection: Connection | None = None
        self._starts = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def send(self, message: bytes) -> Response:
        # The gate has restarted, so the open connection leads to a dead process.
        if self._starts != self.gate.starts:
            self.close()
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                if not self._connection:
                    self._starts = self.gate.starts
                    self._connection = await Connection.to(self._port)
                return Response(*await self._connection.send(message))
        except TimeoutError:
            raise FaultError(f"{self.gate.name} left a request unanswered") from None
        except (OSError, asyncio.IncompleteReadError):
            self.close()
            return Response(0)

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None
