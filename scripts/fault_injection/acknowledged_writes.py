"""Makes changes, remembers those that were acknowledged, and checks that they hold."""

import asyncio
import secrets
from dataclasses import dataclass

from .checker import PROPAGATING, REFUSALS, ResponseChecker
from .client import Client
from .fleet import INTERCEPTED_PATH, Fleet
from .service import Gate
from .tokens import PROVIDER
from .wait import FaultError, require


@dataclass
class AcknowledgedWrite:
    """A token that was good, and that some gates must now refuse."""

    kind: str
    token: str
    error: str
    enforcing: set[Gate]
    """The gates that have acknowledged or shown that they know."""
    starts_when_written: dict[Gate, int]
    """Those that must learn of it, and how often each had started by then."""

    def must_be_enforced_by(self, gate: Gate) -> bool:
        # A gate accepts no token until it has caught up, but its start may come before another
        # gate's report of an interception.
        restarted = self.kind != "interception" and gate.starts > self.starts_when_written[gate]
        return gate in self.enforcing or restarted


class AcknowledgedWrites:
    def __init__(self, fleet: Fleet, checker: ResponseChecker) -> None:
        self._fleet = fleet
        self._checker = checker
        self.entries: list[AcknowledgedWrite] = []
        self.by_gate: dict[Gate, list[AcknowledgedWrite]] = {gate: [] for gate in fleet.gates}

    def record(self, kind: str, token: str, error: str, by: Gate, shared: bool = False) -> None:
        gates = self._fleet.shared_state_gates if shared else [by]
        entry = AcknowledgedWrite(kind, token, error, {by}, {gate: gate.starts for gate in gates})
        self.entries.append(entry)
        for gate in gates:
            self.by_gate[gate].append(entry)

    async def revoke(self, **claims: object) -> bool:
        token = PROVIDER.mint(**claims)
        response = await self._fleet.try_call("POST", "/v1/revocations", {"token": token})
        return self._record_if_acknowledged(response.status, "revocation", token, "token_revoked")

    async def issue_warrant(self, expires: int | None = None) -> bool:
        name = secrets.token_hex(8)
        ends = {"exp": expires} if expires else {}
        warrant = {"action": "deny", "match": {"subject": name}, "expires": expires}
        response = await self._fleet.try_call("PUT", f"/v1/warrants/{name}", warrant)
        token = PROVIDER.mint(sub=name, **ends)
        return self._record_if_acknowledged(response.status, "warrant", token, "request_denied")

    async def intercept(self, gate: Gate, **claims: object) -> bool:
        token = PROVIDER.mint(**claims)
        with Client(gate) as client:
            caught = (
                await self._checker.send(client, INTERCEPTED_PATH, token)
            ).error == "token_revoked"
        if caught:
            self.record(
                "interception", token, "token_revoked", gate, gate in self._fleet.shared_state_gates
            )
        return caught

    async def write_one_of_each(self) -> None:
        interceptions = (self.intercept(gate) for gate in self._fleet.gates)
        done = await asyncio.gather(self.revoke(), self.issue_warrant(), *interceptions)
        require(all(done), "a change was not acknowledged")

    async def probe(self, client: Client, entry: AcknowledgedWrite) -> str:
        kind = entry.kind if entry.must_be_enforced_by(client.gate) else PROPAGATING
        response = await self._checker.send(client, kind, entry.token)
        if response.status in REFUSALS and response.error == entry.error:
            entry.enforcing.add(client.gate)
        return response.error

    async def count_lost(self) -> int:
        """The entries that some gate doesn't refuse for the right reason."""
        lost: set[str] = set()
        for gate, entries in self.by_gate.items():
            with Client(gate) as client:
                for entry in entries:
                    try:
                        # After one loss, waiting for each of the others would tell nothing more.
                        if not entry.must_be_enforced_by(gate) and not lost:
                            await self._checker.wait_for_answer(gate, entry.token, entry.error)
                    except FaultError:
                        lost.add(entry.token)
                    if await self.probe(client, entry) != entry.error:
                        lost.add(entry.token)
        return len(lost)

    def _record_if_acknowledged(self, status: int, kind: str, token: str, error: str) -> bool:
        require(status // 100 in (0, 2, 5), f"the authority answered a {kind} with {status}")
        if done := status // 100 == 2:
            self.record(kind, token, error, self._fleet.authority, shared=True)
        return done
