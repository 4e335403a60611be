"""Runs wrk against a setup, and records what the setup used."""

import re
import statistics
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from . import tls
from .process import BenchmarkError, get
from .testbed import Setup, Testbed
from .workload import PLAIN, Workload

SAVES = 10


@dataclass(frozen=True)
class Run:
    requests: int
    failed: int
    p99_ms: float
    refused: int
    """The failed requests that got an answer, with a status of 400 or more."""
    received_bytes: int


def start_wrk(
    folder: Path, port: int, seconds: int, workload: Workload = PLAIN
) -> subprocess.Popen[str]:
    """Starts wrk. The folder must hold `wrk.lua` and the workload's tokens."""
    load = [
        "--threads",
        "1",
        "--connections",
        str(workload.concurrency),
        "--duration",
        str(seconds),
    ]
    if workload.reconnect:
        load += ["--header", "Connection: close"]
    script = ["--script", str(folder / "wrk.lua"), workload.url(port)]
    command = ["wrk", *load, *script, "--", str(folder / workload.tokens_file)]
    environment = tls.client_environment(folder) if workload.tls else None
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def finish(wrk: subprocess.Popen[str]) -> Run:
    requests, failed, p99, refused, received = wrk.communicate()[0].splitlines()[-1].split()
    return Run(int(requests), int(failed), float(p99) / 1000, int(refused), int(received))


def measure(testbed: Testbed, setup: Setup, seconds: int) -> None:
    """Adds one round's sample of each figure to the setup."""
    before = [server.cpu_seconds() for server in setup.servers]
    run = finish(start_wrk(testbed.root, setup.port, seconds))
    spent = [server.cpu_seconds() - was for server, was in zip(setup.servers, before, strict=True)]
    if run.failed or not run.requests:
        raise BenchmarkError(f"{setup.name} failed {run.failed} of {run.requests} requests")
    setup.record(
        cpu=sum(spent) / run.requests * 1e6,
        own_cpu=spent[-1] / run.requests * 1e6,
        rate=run.requests / seconds,
        p99=run.p99_ms,
        memory=setup.servers[-1].megabytes(),
    )


def reload_under_load(testbed: Testbed, setup: Setup, seconds: int) -> tuple[Run, int]:
    """Changes both lists under load, again and again. Returns the run and the number of reloads.

    Each change is made as soon as the gate has applied the previous change.
    """

    def applied() -> int:
        pattern = r'^bailiff_reloads_total\{source="(?:warrants|revocations)"\} (\d+)'
        return sum(map(int, re.findall(pattern, get(setup.ops_port, "/metrics")[1], re.MULTILINE)))

    wrk = start_wrk(testbed.root, setup.port, seconds)
    before = applied()
    rounds = 0
    while wrk.poll() is None:
        if applied() == before + 2 * rounds:
            rounds += 1
            with (setup.folder / "revoked.txt").open("a") as file:
                file.write(f"late-{rounds}\n")
            with (setup.folder / "warrants.yaml").open("a") as file:
                file.write(f"  - {{id: late-{rounds}, match: {{subject: late-{rounds}}}}}\n")
        time.sleep(0.1)
    during = applied() - before
    setup.servers[0].wait_until(lambda: applied() == before + 2 * rounds)
    return finish(wrk), during


def time_small_file(testbed: Testbed, setup: Setup) -> float:
    """Returns the median milliseconds from saving a small warrant file until a gate enforces it."""
    samples = []
    for _ in range(SAVES):
        for warrants, status in [
            ("[{id: i, action: deny, match: {subject: user-0}}]", 403),
            ("[]", 200),
        ]:
            (setup.folder / "incident.yaml").write_text(f"warrants: {warrants}\n")
            saved = time.monotonic()
            until_answered(setup, testbed.tokens.good, status)
            samples.append((time.monotonic() - saved) * 1000)
    return statistics.median(samples)


def until_answered(setup: Setup, token: str, status: int) -> None:
    setup.servers[0].wait_until(lambda: get(setup.port, "/orders/42", token)[0] == status)
