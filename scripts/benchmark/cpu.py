"""Measures a setup's CPU time under a workload, and verifies that the workload really happened."""

import subprocess
from pathlib import Path

from . import h2load, load, tls
from .process import BenchmarkError
from .testbed import Setup, Testbed
from .workload import Refusal, Workload


def verify_reply(testbed: Testbed, setup: Setup, workload: Workload) -> None:
    """Looks at one reply closely. The load generators only count replies and bytes."""
    token = (testbed.root / workload.tokens_file).read_text().split()[0]
    command = ["curl", "--silent", "--verbose", "--noproxy", "*", "--max-time", "10"]
    command += ["--cacert", str(testbed.root / tls.CERTIFICATE), "--oauth2-bearer", token]
    command += ["--http2" if workload.http2 else "--http1.1", workload.url(setup.port)]
    if workload.reconnect:
        command += ["--header", "Connection: close"]
    environment = tls.client_environment(testbed.root)
    curl = subprocess.run(command, env=environment, capture_output=True, text=True)

    version = "2" if workload.http2 else "1.1"
    status = workload.refusal.status if workload.refusal else 200
    checks = {
        "status or HTTP version": f"< HTTP/{version} {status}" in curl.stderr,
        "Connection header": ("< connection: close" in curl.stderr.lower()) == workload.reconnect,
        "cipher": not workload.tls or f"{tls.VERSION} / {tls.CIPHER}" in curl.stderr,
        "body size": workload.refusal is not None or len(curl.stdout) == workload.body_bytes,
    }
    for subject, passed in checks.items():
        if not passed:
            raise BenchmarkError(f"{setup.name} answers with the wrong {subject}:\n{curl.stderr}")


def measure(testbed: Testbed, setup: Setup, workload: Workload, seconds: int) -> float:
    """Returns the microseconds of CPU time for each request."""
    server = setup.servers[0]
    if setup.audit_log:
        setup.audit_log.write_bytes(b"")
    accepted_before = _accepted_connections()
    threads_before = server.thread_ticks()
    cpu_before = server.cpu_seconds()

    if workload.http2:
        requests = h2load.run(testbed.root, setup.port, seconds, workload)
    else:
        requests = _run_wrk(testbed, setup, workload, seconds)
    if not requests:
        raise BenchmarkError(f"{setup.name} answered no request")
    if workload.refusal and setup.audit_log:
        _wait_for_audit_lines(setup, setup.audit_log, workload.refusal, requests)
    spent = server.cpu_seconds() - cpu_before

    if workload.reconnect and _accepted_connections() - accepted_before < requests:
        raise BenchmarkError(f"{setup.name} got fewer connections than requests")
    ticks = [now - threads_before.get(thread, 0) for thread, now in server.thread_ticks().items()]
    busy_threads = sum(used > sum(ticks) / 10 for used in ticks)
    if busy_threads < workload.workers:
        raise BenchmarkError(f"{setup.name} used {busy_threads} of {workload.workers} workers")
    return spent / requests * 1e6


def _run_wrk(testbed: Testbed, setup: Setup, workload: Workload, seconds: int) -> int:
    run = load.finish(load.start_wrk(testbed.root, setup.port, seconds, workload))
    expected_refusals = run.requests if workload.refusal else 0
    if run.failed != expected_refusals or run.refused != expected_refusals:
        raise BenchmarkError(f"{setup.name} gave unexpected answers: {run}")
    if not workload.refusal and run.received_bytes < run.requests * workload.body_bytes:
        raise BenchmarkError(f"{setup.name} sent bodies that are too short: {run}")
    return run.requests


def _wait_for_audit_lines(setup: Setup, log: Path, refusal: Refusal, requests: int) -> None:
    """A gate drops the lines that it can't write in time, and that would make a refusal cheaper."""
    field = f'"reason":"{refusal.reason}"'.encode()
    try:
        setup.servers[0].wait_until(lambda: log.read_bytes().count(field) >= requests, seconds=5)
    except BenchmarkError as error:
        raise BenchmarkError(f"{setup.name} did not log all {requests} refusals") from error


def _accepted_connections() -> int:
    """Returns the number of TCP connections that this machine has accepted."""
    lines = Path("/proc/net/snmp").read_text().splitlines()
    names, values = (line.split() for line in lines if line.startswith("Tcp:"))
    return int(values[names.index("PassiveOpens")])
