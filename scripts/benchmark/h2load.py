"""Sends HTTP/2 requests with h2load.

One h2load process sends the same headers in every request. So each connection has a process and a
token of its own.
"""

import re
import subprocess
from pathlib import Path

from . import tls
from .process import BenchmarkError
from .workload import Workload

CONNECTIONS = 8


def run(folder: Path, port: int, seconds: int, workload: Workload) -> int:
    """Returns the number of requests that were answered. Fails unless all of them succeeded."""
    streams = workload.concurrency // CONNECTIONS
    load = [f"--duration={seconds}", f"--max-concurrent-streams={streams}"]
    security = [f"--tls13-ciphers={tls.CIPHER}", f"--groups={tls.GROUP}"]
    command = ["h2load", *load, *security, workload.url(port), "--header"]
    tokens = (folder / workload.tokens_file).read_text().split()[:CONNECTIONS]
    clients = [
        subprocess.Popen(
            [*command, f"authorization: Bearer {token}"], stdout=subprocess.PIPE, text=True
        )
        for token in tokens
    ]
    outputs = [client.communicate()[0] for client in clients]
    return sum(_answered(output, workload) for output in outputs)


def _answered(output: str, workload: Workload) -> int:
    expected = [
        f"TLS Protocol: {tls.VERSION}\n",
        f"Cipher: {tls.CIPHER}\n",
        "Application protocol: h2\n",
        " 0 3xx, 0 4xx, 0 5xx\n",
    ]
    succeeded = re.search(r" (\d+) succeeded, 0 failed, 0 errored, 0 timeout", output)
    body_bytes = re.search(r"\((\d+)\) data", output)
    if not (succeeded and body_bytes and all(text in output for text in expected)):
        raise BenchmarkError(f"h2load met a failure, or another protocol:\n{output}")
    if int(body_bytes[1]) < int(succeeded[1]) * workload.body_bytes:
        raise BenchmarkError(f"h2load got bodies that are too short:\n{output}")
    return int(succeeded[1])
