"""Runs one workload through nginx, Bailiff and Envoy, which are started afresh for it."""

from collections.abc import Callable, Collection
from dataclasses import replace

from . import cpu, memory
from .testbed import Setup, Testbed
from .workload import PLAIN, Workload

PROXIES: dict[str, Callable[[Testbed, Workload], Setup]] = {
    "nginx": lambda testbed, workload: testbed.nginx("nginx", workload=workload),
    "loaded": lambda testbed, workload: testbed.bailiff("Bailiff", 1, workload),
    "envoy": lambda testbed, workload: testbed.envoy("Envoy", cache=True, workload=workload),
}

ALLOWED = "allowed"
"""The key of the same gate's allowed requests, which are measured beside its refusals."""


def run(
    testbed: Testbed, workload: Workload, proxies: Collection[str], rounds: int, seconds: int
) -> dict[str, Setup]:
    """Returns the setups by their keys in `PROXIES`, with samples of `cpu` or of `kibibytes`."""
    setups = {key: start(testbed, workload) for key, start in PROXIES.items() if key in proxies}
    if workload.held_connections:
        for setup in setups.values():
            setup.record(kibibytes=memory.measure(testbed, setup, workload))
        measured = setups
    else:
        trials = _trials(setups, workload)
        _measure_cpu(testbed, list(trials.values()), rounds, seconds)
        measured = {key: setup for key, (setup, _) in trials.items()}
    for setup in setups.values():
        setup.remove()
    return measured


def _trials(setups: dict[str, Setup], workload: Workload) -> dict[str, tuple[Setup, Workload]]:
    trials = {key: (setup, workload) for key, setup in setups.items()}
    if workload.refusal:
        # This nginx checks no tokens, so its proxied request is the baseline.
        if "nginx" in setups:
            trials["nginx"] = (setups["nginx"], PLAIN)
        if "loaded" in setups:
            trials[ALLOWED] = (replace(setups["loaded"], samples={}), PLAIN)
        if workload.refusal.needs_lists:
            trials.pop("envoy", None)
    return trials


def _measure_cpu(
    testbed: Testbed, trials: list[tuple[Setup, Workload]], rounds: int, seconds: int
) -> None:
    for setup, workload in trials:
        cpu.verify_reply(testbed, setup, workload)
        # One second of load warms up the setup's caches and connection pools.
        cpu.measure(testbed, setup, workload, 1)
    for number in range(rounds):
        for setup, workload in trials if number % 2 == 0 else reversed(trials):
            setup.record(cpu=cpu.measure(testbed, setup, workload, seconds))
