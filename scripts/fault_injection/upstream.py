"""The service behind the gates. `service.Upstream` runs this file as a separate process.

The service writes the path of each request to an unbuffered file before it answers. So the file
lists every request that got a response, even after SIGKILL.
"""

import asyncio
import re
import socket
import sys
from contextlib import suppress
from pathlib import Path

LENGTH = re.compile(rb"content-length: (\d+)", re.IGNORECASE)
# A response of this size overflows all buffers between this service and a client that does not
# read.
LARGE = 64 << 20
# Small buffers keep thousands of stalled transfers from using up the kernel's memory for sockets.
SOCKET_BUFFER = 16_384
CHUNK = bytes(SOCKET_BUFFER)
SWITCH = b"HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n"


async def main(port: int) -> None:
    # A task that waited for an event of its own would be freed, and its connection closed.
    never = asyncio.Event()

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.IncompleteReadError):
            while head := await reader.readuntil(b"\r\n\r\n"):
                path = head.split(b" ", 2)[1]
                arrivals.write(path + b"\n")
                if path.endswith(b"/unread"):
                    await never.wait()
                if length := LENGTH.search(head):
                    await reader.readexactly(int(length[1]))
                size = LARGE if path.endswith((b"/large", b"/socket")) else 0
                ok = b"HTTP/1.1 200 OK\r\ncontent-length: %d\r\n\r\n" % size
                writer.write(SWITCH if path.endswith(b"/socket") else ok)
                for _ in range(size // len(CHUNK)):
                    writer.write(CHUNK)
                    await writer.drain()
        writer.close()

    with Path("arrivals.txt").open("ab", buffering=0) as arrivals:
        listener = socket.create_server(("127.0.0.1", port))
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BUFFER)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, SOCKET_BUFFER)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        server = await asyncio.start_server(serve, sock=listener, backlog=4096, limit=SOCKET_BUFFER)
        await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1])))
