"""Starts every setup, measures the setups in turn for several rounds, and prints the result."""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from . import load, report
from .process import BenchmarkError
from .report import Target
from .testbed import Setup, Testbed

SETUPS: dict[str, Callable[[Testbed], Setup]] = {
    "nginx": lambda testbed: testbed.nginx("nginx, no auth"),
    "loaded": lambda testbed: testbed.bailiff("Bailiff, loaded", 1),
    "empty": lambda testbed: testbed.bailiff("Bailiff, empty lists", 0),
    "tenfold": lambda testbed: testbed.bailiff(
        "Bailiff, 10 times loaded", 10, limits={"warrant_mib": 128}
    ),
    "envoy": lambda testbed: testbed.envoy("Envoy jwt_authn, cache", cache=True),
    "uncached": lambda testbed: testbed.bailiff(
        "Bailiff, empty lists, no cache", 0, tokens={"cache": 0}
    ),
    "haproxy": lambda testbed: testbed.haproxy("HAProxy jwt_verify"),
    "envoy-uncached": lambda testbed: testbed.envoy("Envoy jwt_authn, no cache"),
    "envoy-grpc": lambda testbed: testbed.envoy("Envoy ext_authz, gRPC", protocol="envoy-grpc"),
    "envoy-http": lambda testbed: testbed.envoy("Envoy ext_authz, HTTP", protocol="envoy-http"),
    "auth-request": lambda testbed: testbed.nginx("nginx auth_request", check=True),
}

TARGETS = [
    Target("envoy", "loaded", "cpu", "at least", 3),
    Target("loaded", "nginx", "cpu", "at most", 1.3),
    Target("loaded", "envoy", "p99", "at most", 1),
    Target("loaded", "empty", "cpu", "at most", 1.1),
    Target("haproxy", "uncached", "cpu", "at least", 1.4),
    Target("envoy-uncached", "uncached", "cpu", "at least", 1.4),
    Target("tenfold", "loaded", "cpu", "at most", 1),
    Target("tenfold", "loaded", "memory", "at most", 10),
]


def run(testbed: Testbed, arguments: argparse.Namespace) -> None:
    setups = {key: SETUPS[key](testbed) for key in arguments.only or SETUPS}
    # One second of load warms up each setup's caches and connection pools.
    for setup in setups.values():
        load.finish(load.start_wrk(testbed.root, setup.port, 1))
    for number in range(arguments.rounds):
        print(f"round {number + 1} of {arguments.rounds}", file=sys.stderr)
        order = list(setups.values())
        if number % 2 == 1:
            order.reverse()
        for setup in order:
            load.measure(testbed, setup, arguments.seconds)

    print(report.table(list(setups.values())), end="\n\n")
    print(report.ratios(setups, TARGETS), end="\n\n")
    if arguments.chart:
        single_process = [setup for setup in setups.values() if len(setup.servers) == 1]
        arguments.chart.write_text(report.chart(single_process))
    for key in ["empty", "loaded", "tenfold"]:
        if setup := setups.get(key):
            delay = load.time_small_file(testbed, setup)
            print(
                f"{setup.name}: a small warrant file is in force {delay:.0f} ms after it is saved"
            )
    if loaded := setups.get("loaded"):
        result, reloads = load.reload_under_load(testbed, loaded, 4 * arguments.seconds)
        # Give the gate time to free the old lists before its memory is read.
        time.sleep(3)
        gate = loaded.servers[0]
        print(
            f"{reloads} reloads under load: {result.failed} of {result.requests:,} requests failed,"
            f" p99 {result.p99_ms:.1f} ms, {gate.megabytes('VmHWM'):.0f} MB at the peak,"
            f" {gate.megabytes():.0f} MB after"
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seconds", type=int, default=3, help="for each setup in each round")
    parser.add_argument("--only", nargs="+", choices=SETUPS, help="measure only these")
    parser.add_argument("--chart", type=Path, help="also write an SVG chart to this file")
    parser.add_argument("--binary", type=Path, default=Path("target/release/bailiff"))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="bailiff-bench-") as root, ExitStack() as cleanup:
        try:
            run(Testbed(Path(root), arguments.binary.resolve(), cleanup), arguments)
        except BenchmarkError as error:
            sys.exit(f"scripts/bench: {error}")


main()
