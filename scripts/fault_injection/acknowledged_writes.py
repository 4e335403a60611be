"""Makes writes, records each write that was acknowledged, and checks that no write is lost.

A write is a revocation, a warrant, an interception or the retirement of a key. Each write makes the
gates refuse one token that was valid before. These invariants must hold:

- The gate that acknowledged a write refuses the token from then on, also after SIGKILL.
- Another gate may allow the token while the write propagates. After that gate has refused the token
  once, the gate never allows the token again.
- A gate that starts after the write refuses the token at once, because a gate accepts no token
  until it has caught up. Interceptions are the exception: the gate that intercepted a token reports
  it later, perhaps after the other gate's start.
- In the end, every gate that the write concerns refuses the token with the right error code.

A write that got a 5xx or no response may or may not be stored, so nothing is checked for it.
"""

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
    """A token that was valid, and that some gates must refuse with `error`."""

    kind: str
    token: str
    error: str
    enforcing: set[Gate]
    """The gates that acknowledged the write, or have refused the token since."""
    starts_when_written: dict[Gate, int]
    """Each gate that must learn of the write, and how often it had started before the write."""

    def must_be_enforced_by(self, gate: Gate) -> bool:
        if gate in self.enforcing:
            return True
        if self.kind == "interception":
            return False
        return gate.starts > self.starts_when_written[gate]


class AcknowledgedWrites:
    """The methods that make a write return whether the write was acknowledged."""

    def __init__(self, fleet: Fleet, checker: ResponseChecker) -> None:
        self._fleet = fleet
        self._checker = checker
        self.entries: list[AcknowledgedWrite] = []
        self.by_gate: dict[Gate, list[AcknowledgedWrite]] = {gate: [] for gate in fleet.gates}

    def record(self, kind: str, token: str, error: str, by: Gate, shared: bool = False) -> None:
        """Records a write that the gate `by` acknowledged. A shared write reaches other gates."""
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
        warrant = {"action": "deny", "match": {"subject": name}, "expires": expires}
        response = await self._fleet.try_call("PUT", f"/v1/warrants/{name}", warrant)
        token = PROVIDER.mint(sub=name, exp=expires) if expires else PROVIDER.mint(sub=name)
        return self._record_if_acknowledged(response.status, "warrant", token, "request_denied")

    async def intercept(self, gate: Gate, **claims: object) -> bool:
        token = PROVIDER.mint(**claims)
        with Client(gate) as client:
            response = await self._checker.send(client, INTERCEPTED_PATH, token)
        if response.error != "token_revoked":
            return False
        shared = gate in self._fleet.shared_state_gates
        self.record("interception", token, "token_revoked", gate, shared)
        return True

    async def write_one_of_each(self) -> None:
        interceptions = (self.intercept(gate) for gate in self._fleet.gates)
        done = await asyncio.gather(self.revoke(), self.issue_warrant(), *interceptions)
        require(all(done), "a change was not acknowledged")

    async def probe(self, client: Client, entry: AcknowledgedWrite) -> str:
        """Sends the token of a write to the client's gate, and returns the error code."""
        kind = entry.kind if entry.must_be_enforced_by(client.gate) else PROPAGATING
        response = await self._checker.send(client, kind, entry.token)
        if response.status in REFUSALS and response.error == entry.error:
            entry.enforcing.add(client.gate)
        return response.error

    async def count_lost(self) -> int:
        """Counts the writes whose token some gate does not refuse with the right error code."""
        lost: set[str] = set()
        for gate, entries in self.by_gate.items():
            with Client(gate) as client:
                for entry in entries:
                    try:
                        # After the first loss the scenario has failed, so the other writes are
                        # checked without waiting.
                        if not entry.must_be_enforced_by(gate) and not lost:
                            await self._checker.wait_for_answer(gate, entry.token, entry.error)
                    except FaultError:
                        lost.add(entry.token)
                    if await self.probe(client, entry) != entry.error:
                        lost.add(entry.token)
        return len(lost)

    def _record_if_acknowledged(self, status: int, kind: str, token: str, error: str) -> bool:
        if status == 0 or 500 <= status < 600:
            return False
        require(200 <= status < 300, f"the authority answered a {kind} with {status}")
        self.record(kind, token, error, self._fleet.authority, shared=True)
        return True
