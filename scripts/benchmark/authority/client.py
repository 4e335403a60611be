"""A minimal HTTP/1.1 client. It uses little CPU, so that the servers keep the cores."""

import asyncio
import json
import re
from dataclasses import dataclass
from typing import Any, Self

from ..process import BenchmarkError

LENGTH = re.compile(rb"content-length: (\d+)", re.IGNORECASE)


def request(method: str, path: str, token: str, body: object = None) -> bytes:
    content = "" if body is None else json.dumps(body)
    return (
        f"{method} {path} HTTP/1.1\r\nhost: bailiff\r\nauthorization: Bearer {token}\r\n"
        f"content-type: application/json\r\ncontent-length: {len(content)}\r\n\r\n{content}"
    ).encode()


@dataclass
class Connection:
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    @classmethod
    async def to(cls, port: int) -> Self:
        return cls(*await asyncio.open_connection("127.0.0.1", port))

    async def send(self, message: bytes) -> tuple[int, bytes]:
        self.writer.write(message)
        head = await self.reader.readuntil(b"\r\n\r\n")
        status = int(head[9:12])
        length = LENGTH.search(head)
        body = await self.reader.readexactly(int(length[1]) if length else 0)
        return status, body

    async def send_ok(self, message: bytes) -> bytes:
        status, body = await self.send(message)
        if status >= 300:
            raise BenchmarkError(f"{message.split(b' HTTP')[0].decode()}: {status} {body!r}")
        return body

    def close(self) -> None:
        self.writer.close()


async def call(port: int, method: str, path: str, token: str, body: object = None) -> Any:
    """Sends one request on a new connection, and returns its JSON. The request must succeed."""
    connection = await Connection.to(port)
    try:
        return json.loads(await connection.send_ok(request(method, path, token, body)) or "null")
    finally:
        connection.close()
