"""Measures how soon real gates enforce a change."""

import asyncio
import time

from ..process import BenchmarkError
from .client import Connection, request
from .deployment import Deployment
from .figure import Figure, percentile

GATES = 50
ROUNDS = 200
TIMEOUT_SECONDS = 30


async def enforcement(deployment: Deployment) -> list[Figure]:
    """Times each change from the authority's acknowledgement until every gate refuses the token.

    On PostgreSQL, half of the gates follow a replica that did not receive the change.
    """
    if deployment.shared:
        deployment.add_authority()
    gate_token = await deployment.token(policies=["gate"])
    replicas = deployment.authorities
    gates = [deployment.start_gate(replicas[n % len(replicas)], gate_token) for n in range(GATES)]
    for gate in gates:
        gate.until_ready()
    connections = [await Connection.to(gate.port) for gate in gates]

    async def until_refused(connection: Connection, probe: bytes) -> None:
        while (status := (await connection.send(probe))[0]) == 200:
            await asyncio.sleep(0.001)
        if status != 403:
            raise BenchmarkError(f"a gate answered {status}")

    delays: dict[str, list[float]] = {"revocation": [], "warrant": []}
    for number in range(ROUNDS):
        for kind, samples in delays.items():
            subject = f"{kind}-{number}"
            token = (await deployment.call("POST", "/tokens", {"sub": subject}))["accessToken"]
            probe = request("GET", "/orders", token)
            await asyncio.gather(*(connection.send_ok(probe) for connection in connections))
            if kind == "revocation":
                await deployment.call("POST", "/v1/revocations", {"token": token})
            else:
                warrant = {"match": {"subject": subject}, "action": "deny"}
                await deployment.call("PUT", f"/v1/warrants/{subject}", warrant)
            acknowledged = time.monotonic()
            async with asyncio.timeout(TIMEOUT_SECONDS):
                await asyncio.gather(*(until_refused(each, probe) for each in connections))
            samples.append((time.monotonic() - acknowledged) * 1000)
    for connection in connections:
        connection.close()
    figures = []
    for kind, samples in delays.items():
        name = f"a {kind} enforced at all {GATES} gates, median ms"
        figures.append(Figure(name, percentile(samples, 50), 1))
        figures.append(Figure("its p99, ms", percentile(samples, 99), 1, ("at most", 100)))
    return figures
