"""Opens many connections whose transfers stall, so that bytes pile up in a gate."""

import asyncio
import socket
import ssl
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress

from .slow_clients import DATA, HTTP2_PREFACE, WINDOW_UPDATE, frame

STREAMS_PER_CONNECTION = 1024
FRAME_SIZE = 16_384
FIRST_WINDOW = 65_535
# The gate lets each upload send this much before it has read any of it.
STREAM_WINDOW = 512 << 10
# Small buffers keep the flood from using up the kernel's memory for sockets.
SOCKET_BUFFER = 16_384

Behaviour = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]


def sends(opening: bytes, body_size: int = 0) -> Behaviour:
    """Sends `opening` and then a body of zeros, and reads nothing."""

    async def behave(_: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.write(opening)
        for _chunk in range(body_size // FRAME_SIZE):
            writer.write(bytes(FRAME_SIZE))
            await writer.drain()

    return behave


def on_every_stream(head: Callable[[int], bytes]) -> bytes:
    """Encodes an HTTP/2 connection with as many requests as the gate allows."""
    return HTTP2_PREFACE + b"".join(map(head, stream_ids()))


def uploads_on_every_stream(head: Callable[[int], bytes]) -> Behaviour:
    """Fills the window of each stream in turn, as far as the connection's window allows."""

    async def behave(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.write(on_every_stream(head))
        window = FIRST_WINDOW
        for stream in sorted([*stream_ids()] * (STREAM_WINDOW // FRAME_SIZE)):
            while window < FRAME_SIZE:
                window += await read_window_update(reader)
            writer.write(frame(DATA, 0, stream, bytes(FRAME_SIZE)))
            window -= FRAME_SIZE
            await writer.drain()

    return behave


def stream_ids() -> range:
    return range(1, 2 * STREAMS_PER_CONNECTION, 2)


async def read_window_update(reader: asyncio.StreamReader) -> int:
    """Reads one frame, and returns what it adds to the connection's window."""
    header = await reader.readexactly(9)
    payload = await reader.readexactly(int.from_bytes(header[:3]))
    is_for_connection = header[3] == WINDOW_UPDATE and not any(header[5:])
    return int.from_bytes(payload) if is_for_connection else 0


async def connect(
    port: int, behave: Behaviour, tls: ssl.SSLContext | None, cleanup: ExitStack
) -> None:
    """Opens one connection, which stays open until `cleanup` ends."""
    client = socket.socket()
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BUFFER)
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, SOCKET_BUFFER)
    client.connect(("127.0.0.1", port))
    name = "localhost" if tls else None
    reader, writer = await asyncio.open_connection(
        sock=client, ssl=tls, server_hostname=name, limit=SOCKET_BUFFER
    )

    async def run() -> None:
        # The gate may refuse a connection, or close it.
        with suppress(OSError, asyncio.IncompleteReadError):
            await behave(reader, writer)

    # A writer closes its connection when it is freed, so the callback must refer to the writer.
    cleanup.callback(lambda: writer.transport.abort())
    cleanup.callback(asyncio.create_task(run()).cancel)
