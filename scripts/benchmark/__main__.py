"""Measures every setup with plain HTTP/1.1, then three of them under each other workload."""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from . import comparison, load, report
from .process import BenchmarkError
from .report import Target
from .testbed import Setup, Testbed
from .workload import WORKLOADS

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
    Target("loaded", "nginx", "cpu", "at most", 1.15),
    Target("loaded", "envoy", "p99", "at most", 1),
    Target("loaded", "empty", "cpu", "at most", 1.1),
    Target("haproxy", "uncached", "cpu", "at least", 1.4),
    Target("envoy-uncached", "uncached", "cpu", "at least", 1.4),
    Target("tenfold", "loaded", "cpu", "at most", 1),
    Target("tenfold", "loaded", "memory", "at most", 10),
]
# Under every other workload, a loaded gate may use this many times the CPU of nginx.
WORKLOAD_TARGET = 1.2


def compare_setups(testbed: Testbed, arguments: argparse.Namespace) -> None:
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
    if loaded := setups.get("loaded"):
        result, reloads = load.reload_under_load(testbed, loaded, 4 * arguments.seconds)
        # Give the gate time to free the old lists before its memory is read.
        time.sleep(3)
        gate = loaded.servers[0]
        print(
            f"{reloads} reloads under load: {result.failed} of {result.requests:,} requests failed,"
            f" p99 {result.p99_ms:.1f} ms, {gate.megabytes('VmHWM'):.0f} MB at the peak,"
            f" {gate.megabytes():.0f} MB after",
            end="\n\n",
        )
    # These saves come last, because `reload_under_load` counts every reload of the gate.
    for key, setup in setups.items():
        if key in ["empty", "loaded", "tenfold"]:
            delay = load.time_small_file(testbed, setup)
            finding = f"a small warrant file is in force {delay:.0f} ms after it is saved"
            print(f"{setup.name}: {finding}", end="\n\n")
    for setup in setups.values():
        setup.remove()


def compare_workloads(testbed: Testbed, arguments: argparse.Namespace) -> None:
    proxies = arguments.only or comparison.PROXIES
    cpu = {}
    refusals = {}
    memory = {}
    for key in arguments.workloads or WORKLOADS:
        print(f"workload {key}", file=sys.stderr)
        workload = WORKLOADS[key]
        setups = comparison.run(
            testbed, workload, proxies, arguments.rounds, arguments.workload_seconds
        )
        if workload.held_connections:
            memory[workload.title] = setups
        else:
            cpu[workload.title] = setups
        if comparison.ALLOWED in setups:
            refusals[workload.title] = setups

    if cpu:
        print(report.workload_cpu(cpu, WORKLOAD_TARGET), end="\n\n")
    if refusals:
        print(report.refusals(refusals), end="\n\n")
    if memory:
        print(report.workload_memory(memory), end="\n\n")


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seconds", type=int, default=3, help="for each setup in each round")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=SETUPS,
        help="measure only these setups, and no other workload unless --workloads is given",
    )
    parser.add_argument(
        "--workloads",
        nargs="*",
        choices=WORKLOADS,
        help="skip plain HTTP/1.1, and measure these workloads, or all if none is named",
    )
    parser.add_argument(
        "--workload-seconds", type=int, default=1, help="--seconds for the other workloads"
    )
    parser.add_argument("--chart", type=Path, help="also write an SVG chart to this file")
    parser.add_argument("--binary", type=Path, default=Path("target/release/bailiff"))
    arguments = parser.parse_args()
    only_workloads = arguments.workloads is not None
    if only_workloads and set(arguments.only or []) - set(comparison.PROXIES):
        parser.error(f"with --workloads, --only takes {', '.join(comparison.PROXIES)}")
    if only_workloads and arguments.chart:
        parser.error("the chart shows plain HTTP/1.1, which --workloads leaves out")
    with tempfile.TemporaryDirectory(prefix="bailiff-bench-") as root, ExitStack() as cleanup:
        try:
            testbed = Testbed(Path(root), arguments.binary.resolve(), cleanup)
            if not only_workloads:
                compare_setups(testbed, arguments)
            if only_workloads or not arguments.only:
                compare_workloads(testbed, arguments)
        except BenchmarkError as error:
            sys.exit(f"scripts/bench: {error}")


main()
