"""Slow clients must be closed by their timeout, and not before."""

import asyncio
import socket
import time
from contextlib import suppress
from pathlib import Path

from benchmark.authority.figure import Figure

from ..checker import VALID
from ..context import ScenarioContext, must_be_zero
from ..service import Gate
from ..slow_clients import SlowClient, slow_client_kinds
from ..tokens import PROVIDER
from ..wait import require

SHORT_TIMEOUT = 3
# In rounds of the honest traffic, which slow down with the machine: at least 30 s in all.
MAX_ROUNDS = 150


async def run(context: ScenarioContext) -> list[Figure]:
    per_kind = context.scaled(50, 2)
    kinds = slow_client_kinds(PROVIDER.mint())
    # At one gate only `head` is short, so no other timeout can do its work. The other needs a
    # short one too, because that is also its grace for a client that ignores GOAWAY.
    head_gate, other_gate = context.fleet.followers
    head_gate.config["timeouts"] = {"head": SHORT_TIMEOUT, "idle": "1h"}
    other_gate.config["timeouts"] = dict.fromkeys(
        ("head", "idle", "response", "stream_idle"), SHORT_TIMEOUT
    )
    lifetimes: dict[SlowClient, list[float]] = {kind: [] for kind in kinds}
    async with context.under_load():
        connections_before = {gate: gate.metric("connections") for gate in (head_gate, other_gate)}
        held: dict[socket.socket, tuple[SlowClient, tuple[int, int], float]] = {}
        for kind in kinds * per_kind:
            gate = head_gate if kind.timeout == "head" else other_gate
            began = time.monotonic()
            client = connect(context, gate, kind)
            held[client] = kind, (gate.port, client.getsockname()[1]), began
            await asyncio.sleep(0)
        for _ in range(MAX_ROUNDS):
            if not held:
                break
            await context.traffic.wait_for_requests()
            # Twice, because the kernel can skip a row while its table changes.
            open_ends = established() | established()
            for client, (kind, ports, began) in list(held.items()):
                if ports not in open_ends:
                    lifetimes[kind].append(time.monotonic() - began)
                    del held[client]
                elif kind.drip:
                    with suppress(OSError):
                        client.send(kind.drip)
        for client in held:
            client.close()
        for gate, count in connections_before.items():
            await wait_for_connections_to_close(gate, count)
    arrivals = context.fleet.upstream.arrivals()
    for path in ("first", "upload", "large"):
        arrived = arrivals.count(f"/{VALID}/{path}")
        require(arrived >= 2 * per_kind, f"only {arrived} slow requests for {path} were forwarded")
    await context.check_invariants()
    early = sum(lifetime < SHORT_TIMEOUT for found in lifetimes.values() for lifetime in found)
    return [
        *(
            Figure(
                f"{kind.name} closed, by `{kind.timeout}`", len(found), 0, ("at least", per_kind)
            )
            for kind, found in lifetimes.items()
        ),
        must_be_zero("closed before their time", early),
    ]


def connect(context: ScenarioContext, gate: Gate, kind: SlowClient) -> socket.socket:
    client = context.cleanup.enter_context(socket.socket())
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    client.connect(("127.0.0.1", gate.port))
    client.sendall(kind.opening)
    return client


def established() -> set[tuple[int, int]]:
    """Each open end's port and its peer's. A client that doesn't read can't see a close itself."""
    rows = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:])
    return {(int(row[1][-4:], 16), int(row[2][-4:], 16)) for row in rows if row[3] == "01"}


async def wait_for_connections_to_close(gate: Gate, connections_before: float) -> None:
    await gate.until(
        lambda: gate.metric("connections") <= connections_before, "let go of slow clients"
    )
