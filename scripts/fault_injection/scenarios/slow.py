"""Opens connections of every kind of slow client.

The gate must close each connection when the right timeout expires, and not earlier.
"""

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
# The wait is counted in rounds of the background traffic, so a slow machine gets more time. All
# rounds together take at least 30 s.
MAX_ROUNDS = 150


async def run(context: ScenarioContext) -> list[Figure]:
    per_kind = context.scaled(50, 2)
    kinds = slow_client_kinds(PROVIDER.mint())
    # At `head_gate` only the `head` timeout is short, so no other timeout can close a connection in
    # its place. `other_gate` needs a short `head` timeout too, because that timeout is also the
    # grace period for a client that ignores GOAWAY.
    head_gate, other_gate = context.fleet.followers
    head_gate.config["timeouts"] = {"head": SHORT_TIMEOUT, "idle": "1h"}
    other_gate.config["timeouts"] = dict.fromkeys(
        ("head", "idle", "response", "stream_idle"), SHORT_TIMEOUT
    )
    # A body that drips is never silent, so only the minimum rate can end it.
    body_gate = context.fleet.file_gate
    body_gate.config["timeouts"] = dict.fromkeys(("head", "idle", "body"), SHORT_TIMEOUT)
    gates = {"head": head_gate, "body": body_gate}
    lifetimes: dict[SlowClient, list[float]] = {kind: [] for kind in kinds}
    async with context.under_load():
        connections_before = {
            gate: gate.metric("connections") for gate in (*gates.values(), other_gate)
        }
        # For each open socket: its kind, the gate's port and its own port, and when it connected.
        held: dict[socket.socket, tuple[SlowClient, tuple[int, int], float]] = {}
        for kind in kinds * per_kind:
            gate = gates.get(kind.timeout, other_gate)
            began = time.monotonic()
            client = connect(context, gate, kind)
            held[client] = kind, (gate.port, client.getsockname()[1]), began
            await asyncio.sleep(0)
        for _ in range(MAX_ROUNDS):
            if not held:
                break
            await context.traffic.wait_for_requests()
            # Read the table twice, because the kernel can skip a row while the table changes.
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
    figures = []
    early = 0
    for kind, found in lifetimes.items():
        name = f"{kind.name} closed, by `{kind.timeout}`"
        figures.append(Figure(name, len(found), 0, ("at least", per_kind)))
        early += sum(lifetime < SHORT_TIMEOUT for lifetime in found)
    return [*figures, must_be_zero("closed before their time", early)]


def connect(context: ScenarioContext, gate: Gate, kind: SlowClient) -> socket.socket:
    client = context.cleanup.enter_context(socket.socket())
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    client.connect(("127.0.0.1", gate.port))
    client.sendall(kind.opening)
    return client


def established() -> set[tuple[int, int]]:
    """Returns the local and the remote port of every established TCP socket.

    A client that does not read can't see that the gate has closed the connection. So the scenario
    looks for the gate's socket in the kernel's table.
    """
    established_state = "01"
    ports = set()
    for line in Path("/proc/net/tcp").read_text().splitlines()[1:]:
        _, local, remote, state, *_ = line.split()
        if state == established_state:
            ports.add((int(local[-4:], 16), int(remote[-4:], 16)))
    return ports


async def wait_for_connections_to_close(gate: Gate, connections_before: float) -> None:
    await gate.until(
        lambda: gate.metric("connections") <= connections_before, "let go of slow clients"
    )
