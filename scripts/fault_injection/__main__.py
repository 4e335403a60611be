"""Runs each scenario on a fresh fleet, and prints the tables of docs/faults.md."""

import argparse
import asyncio
import os
import resource
import shutil
import signal
import sys
import tempfile
import time
import traceback
from contextlib import ExitStack
from pathlib import Path

from .context import ScenarioContext
from .report import Result, tables
from .scenarios import SCENARIOS
from .wait import FaultError


def run(name: str, arguments: argparse.Namespace) -> Result:
    root = Path(tempfile.mkdtemp(prefix=f"bailiff-{name}-"))
    started = time.monotonic()
    try:
        with ExitStack() as cleanup:
            binary = arguments.binary.resolve()
            context = ScenarioContext(
                root, binary, cleanup, arguments.brief, arguments.soak_seconds
            )
            figures = asyncio.run(SCENARIOS[name](context))
        result = Result(name, context.checks, figures)
    except Exception as error:
        result = Result(name, [], [], describe_error(error))
    outcome = "passed" if result.passed else f"FAILED, see {root}\n{result.error}".strip()
    print(f"{name}, {time.monotonic() - started:.0f} s: {outcome}", file=sys.stderr)
    if result.passed:
        shutil.rmtree(root)
    return result


def describe_error(error: Exception) -> str:
    while isinstance(error, ExceptionGroup):
        error = error.exceptions[0]
    if isinstance(error, FaultError):
        return str(error)
    return "".join(traceback.format_exception(error))


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/faults", description=__doc__)
    parser.add_argument(
        "scenarios", nargs="*", metavar="SCENARIO", help=f"by default all: {', '.join(SCENARIOS)}"
    )
    parser.add_argument("--soak-seconds", type=int, default=600)
    parser.add_argument("--brief", action="store_true", help="small counts, to try the script")
    binary = os.environ.get("BAILIFF_BIN") or "target/release/bailiff"
    parser.set_defaults(binary=Path(binary))
    arguments = parser.parse_args()
    if unknown := set(arguments.scenarios) - set(SCENARIOS):
        parser.error(f"no such scenario: {', '.join(sorted(unknown))}")
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    # The servers are in sessions of their own, and end only if this process unwinds.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)

    load = os.getloadavg()[0]
    results = [run(name, arguments) for name in arguments.scenarios or SCENARIOS]
    print(tables(results))
    print(f"{len(os.sched_getaffinity(0))} cores, load {load:.1f} at the start", file=sys.stderr)
    sys.exit(not all(result.passed for result in results))


main()
