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
from .scenarios import ALIASES, SCENARIOS
from .wait import FaultError


def run(name: str, arguments: argparse.Namespace) -> Result:
    """Runs one scenario in a new temporary folder. A failure keeps the folder and its logs."""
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
    seconds = time.monotonic() - started
    if result.passed:
        print(f"{name}, {seconds:.0f} s: passed", file=sys.stderr)
        shutil.rmtree(root)
    else:
        failure = f"FAILED, see {root}\n{result.error}".strip()
        print(f"{name}, {seconds:.0f} s: {failure}", file=sys.stderr)
    return result


def describe_error(error: Exception) -> str:
    """Returns the message of a `FaultError`, or the traceback of an unexpected error."""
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
    names = [ALIASES.get(name, name) for name in arguments.scenarios]
    if unknown := set(names) - set(SCENARIOS):
        parser.error(f"no such scenario: {', '.join(sorted(unknown))}")
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    # Each server runs in its own session, so a signal to this process does not reach the servers.
    # These handlers raise KeyboardInterrupt, so that the cleanup code stops the servers.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)

    load = os.getloadavg()[0]
    results = [run(name, arguments) for name in names or SCENARIOS]
    print(tables(results))
    print(f"{len(os.sched_getaffinity(0))} cores, load {load:.1f} at the start", file=sys.stderr)
    if not all(result.passed for result in results):
        sys.exit(1)


main()
