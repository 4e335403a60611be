"""Measures the memory that a setup needs for each idle connection or open WebSocket."""

import asyncio
import http.client
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack

from websockets.asyncio.client import connect
from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed, WebSocketException

from .process import BenchmarkError, Server
from .testbed import Setup, Testbed
from .workload import Workload

# The first connections also fill pools and the token cache, so their memory is not counted.
WARM_UP_CONNECTIONS = 1000
MESSAGE = "x" * 256

Exchange = Callable[[], Awaitable[None]]
"""Sends one request or message on an open connection, and verifies the answer."""


def measure(testbed: Testbed, setup: Setup, workload: Workload) -> float:
    """Returns the KiB by which the resident set grows for each connection."""
    try:
        return asyncio.run(_measure(testbed, setup, workload))
    except (OSError, http.client.HTTPException, WebSocketException) as error:
        raise BenchmarkError(f"{setup.name} did not hold a connection: {error!r}") from error


async def _measure(testbed: Testbed, setup: Setup, workload: Workload) -> float:
    tokens = (testbed.root / workload.tokens_file).read_text().split()
    open_connection = _open_websocket if workload.websocket else _open_http
    exchanges: list[Exchange] = []
    async with AsyncExitStack() as cleanup:

        async def megabytes_with(connections: int) -> float:
            while len(exchanges) < connections:
                headers = {"Authorization": f"Bearer {tokens[len(exchanges) % len(tokens)]}"}
                exchange = await open_connection(setup.port, workload, headers, cleanup)
                await exchange()
                exchanges.append(exchange)
            return _settled_megabytes(setup.servers[0])

        echo = serve(_echo, "127.0.0.1", testbed.echo_port, ping_interval=None)
        await cleanup.enter_async_context(echo)
        before = await megabytes_with(WARM_UP_CONNECTIONS)
        after = await megabytes_with(workload.held_connections)
        # A second answer proves that the connection was open while the memory was read.
        for exchange in exchanges:
            await exchange()
    return (after - before) * 1e6 / 1024 / (workload.held_connections - WARM_UP_CONNECTIONS)


async def _open_http(
    port: int, workload: Workload, headers: dict[str, str], cleanup: AsyncExitStack
) -> Exchange:
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=10)
    cleanup.callback(connection.close)
    connection.connect()
    # Otherwise the client would silently replace a connection that the proxy has closed.
    connection.auto_open = False

    async def exchange() -> None:
        connection.request("GET", workload.path, headers=headers)
        response = connection.getresponse()
        if response.status != 200 or len(response.read()) != workload.body_bytes:
            raise BenchmarkError(f"a held connection got a wrong reply, status {response.status}")

    return exchange


async def _open_websocket(
    port: int, workload: Workload, headers: dict[str, str], cleanup: AsyncExitStack
) -> Exchange:
    url = f"ws://127.0.0.1:{port}{workload.path}"
    websocket = await connect(
        url, additional_headers=headers, compression=None, ping_interval=None, proxy=None
    )
    cleanup.callback(websocket.transport.abort)

    async def exchange() -> None:
        async with asyncio.timeout(10):
            await websocket.send(MESSAGE)
            if await websocket.recv() != MESSAGE:
                raise BenchmarkError("a WebSocket's message came back changed")

    return exchange


async def _echo(websocket: ServerConnection) -> None:
    try:
        async for message in websocket:
            await websocket.send(message)
    except ConnectionClosed:
        # The client ends by dropping its connections, without a closing handshake.
        pass


def _settled_megabytes(server: Server) -> float:
    """Waits first, for idle connections to free their buffers and for the allocator to follow."""
    time.sleep(4)
    return server.megabytes()
