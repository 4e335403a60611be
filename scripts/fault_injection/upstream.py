"""The service behind the gates. `service.Upstream` runs this file as a separate process.

The service writes the path of each request to an unbuffered file before it answers. So the file
lists every request that got a response, even after SIGKILL.
"""

import asyncio
import re
import sys
from contextlib import suppress
from pathlib import Path

LENGTH = re.compile(rb"content-length: (\d+)", re.IGNORECASE)
# A response of this size overflows all buffers between this service and a client that does not
# read.
LARGE = 64 << 20


async def main(port: int) -> None:
    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.IncompleteReadError):
            while head := await reader.readuntil(b"\r\n\r\n"):
                path = head.split(b" ", 2)[1]
                arrivals.write(path + b"\n")
                if length := LENGTH.search(head):
                    await reader.readexactly(int(length[1]))
                size = LARGE if path.endswith(b"/large") else 0
                writer.write(b"HTTP/1.1 200 OK\r\ncontent-length: %d\r\n\r\n" % size)
                for _ in range(size >> 16):
                    writer.write(bytes(1 << 16))
                    await writer.drain()
        writer.close()

    with Path("arrivals.txt").open("ab", buffering=0) as arrivals:
        server = await asyncio.start_server(serve, "127.0.0.1", port, backlog=1024)
        await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1])))
