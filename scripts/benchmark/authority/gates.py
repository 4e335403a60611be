"""Measures how soon real gates enforce a change, while the lists are large and changing."""

import asyncio
import itertools
import os
import time
from typing import Literal

from ..process import BenchmarkError
from ..testbed import REVOCATIONS, WARRANTS
from .client import Connection, call, request
from .deployment import Deployment, Node
from .figure import Figure, percentile

GATES = 20
ROUNDS = 500
LOGOUTS_PER_SECOND = 50
TIMEOUT_SECONDS = 30

Kind = Literal["revocation", "warrant"]


async def enforcement(deployment: Deployment) -> list[Figure]:
    """On PostgreSQL, half of the gates follow a replica that did not receive the change."""
    if deployment.shared:
        deployment.add_authority()
    deployment.load_lists(REVOCATIONS, WARRANTS)
    gate_token = await deployment.token(policies=["gate"])
    gates = []
    for authority in itertools.islice(itertools.cycle(deployment.authorities), GATES):
        gates.append(deployment.start_gate(authority, gate_token))
        gates[-1].until_ready()
    await until_idle(gates)

    connections = [await Connection.to(gate.port) for gate in gates]
    delays: dict[Kind, list[float]] = {"revocation": [], "warrant": []}
    logged_out: list[str] = []
    async with asyncio.TaskGroup() as group:
        logouts = group.create_task(log_out_forever(deployment, logged_out))
        started = time.monotonic()
        for number in range(ROUNDS):
            for kind, samples in delays.items():
                samples.append(await time_change(deployment, connections, kind, f"{kind}-{number}"))
        rate = len(logged_out) / (time.monotonic() - started)
        logouts.cancel()
    ended = deployment.provider.sign(sub="ended", sid=logged_out[-1], iat=int(time.time()) - 60)
    await until_refused(connections, request("GET", "/orders", ended))
    for connection in connections:
        connection.close()

    figures = []
    for kind, samples in delays.items():
        name = f"a {kind} enforced at all {GATES} gates, median ms"
        figures.append(Figure(name, percentile(samples, 50), 1))
        figures.append(Figure("its p99, ms", percentile(samples, 99), 1, ("at most", 50)))
    return [*figures, Figure("logouts a second meanwhile", rate)]


async def time_change(
    deployment: Deployment, gates: list[Connection], kind: Kind, subject: str
) -> float:
    """Returns the milliseconds from asking for a change until every gate refuses its token."""
    token = deployment.provider.sign(sub=subject)
    probe = request("GET", "/orders", token)
    await asyncio.gather(*(gate.send_ok(probe) for gate in gates))
    started = time.monotonic()
    if kind == "revocation":
        await deployment.call("POST", "/v1/revocations", {"token": token})
    else:
        warrant = {"match": {"subject": subject}, "action": "deny"}
        await deployment.call("PUT", f"/v1/warrants/{subject}", warrant)
    await until_refused(gates, probe)
    return (time.monotonic() - started) * 1000


async def until_refused(gates: list[Connection], probe: bytes) -> None:
    """Polls the first gate before the others, or the polling would take the gates' CPU."""

    async def poll(gate: Connection) -> None:
        while (status := (await gate.send(probe))[0]) == 200:
            await asyncio.sleep(0.001)
        if status != 403:
            raise BenchmarkError(f"a gate answered {status}")

    async with asyncio.timeout(TIMEOUT_SECONDS):
        await poll(gates[0])
        await asyncio.gather(*map(poll, gates[1:]))


async def until_idle(nodes: list[Node]) -> None:
    """Waits until the nodes use under a tenth of a core each. A new gate first saves its state."""
    for node in nodes:
        before = -1.0
        while (used := node.server.cpu_seconds()) - before > 0.02:
            before = used
            await asyncio.sleep(0.2)
    await asyncio.to_thread(os.sync)


async def log_out_forever(deployment: Deployment, logged_out: list[str]) -> None:
    """Sends logouts on a fixed schedule, however long each takes, and lists their sessions."""

    async def log_out(sid: str) -> None:
        body = {"logout_token": deployment.provider.logout_token(sid)}
        await call(deployment.authorities[0].port, "POST", "/oauth/backchannel-logout", "", body)
        logged_out.append(sid)

    started = time.monotonic()
    async with asyncio.TaskGroup() as group:
        for number in itertools.count():
            await asyncio.sleep(started + number / LOGOUTS_PER_SECOND - time.monotonic())
            group.create_task(log_out(f"login-{number}"))
