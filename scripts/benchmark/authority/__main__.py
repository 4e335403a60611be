"""Measures the authority on both engines, and prints a table for docs/scaling.md."""

import argparse
import asyncio
import os
import resource
import sys
from collections.abc import Callable, Coroutine
from contextlib import ExitStack
from pathlib import Path

from ..process import BenchmarkError
from . import feeds, gates, snapshot, tokens, warrants
from .deployment import Deployment
from .figure import Figure, table

ENGINES = {"embedded": "embedded", "postgres": "PostgreSQL"}
PARTS: dict[
    str, Callable[[Deployment, argparse.Namespace], Coroutine[None, None, list[Figure]]]
] = {
    "tokens": lambda deployment, arguments: tokens.measure(deployment, arguments.tokens),
    "sessions": lambda deployment, _: tokens.sessions(deployment),
    "issuing": lambda deployment, _: warrants.issuing(deployment),
    "warrant": lambda deployment, _: warrants.one_more(deployment),
    "enforcement": lambda deployment, _: gates.enforcement(deployment),
    "snapshot": lambda deployment, _: snapshot.first_start(deployment),
    "feeds": lambda deployment, _: feeds.measure(deployment),
}


def run(arguments: argparse.Namespace) -> None:
    load = os.getloadavg()[0]
    figures: dict[str, list[Figure]] = {ENGINES[engine]: [] for engine in arguments.engines}
    for part in arguments.only:
        for engine in arguments.engines:
            with ExitStack() as cleanup:
                deployment = Deployment(arguments.binary.resolve(), engine == "postgres", cleanup)
                found = asyncio.run(PARTS[part](deployment, arguments))
            print(f"{part}, {engine}:", *(each.cell() for each in found), sep="  ", file=sys.stderr)
            figures[ENGINES[engine]] += found
    print(table(figures))
    print(f"{len(os.sched_getaffinity(0))} cores, load {load:.1f} at the start", file=sys.stderr)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench authority", description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=PARTS, default=PARTS, help="measure only these"
    )
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=ENGINES)
    parser.add_argument("--tokens", type=int, default=100_000, help="in the tree and the prefix")
    parser.add_argument("--binary", type=Path, default=Path("target/release/bailiff"))
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    try:
        run(parser.parse_args())
    except BenchmarkError as error:
        sys.exit(f"scripts/bench: {error}")


main()
