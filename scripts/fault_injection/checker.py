"""Judges every request, by its answer and by what the upstream saw."""

import re
from collections import Counter

from .client import Client, Response
from .service import Gate, Upstream
from .tokens import SPOOFED_ADDRESS
from .wait import poll, require

VALID = "valid"
# A change is on its way to the gate, so either answer is right.
PROPAGATING = "propagating"
REFUSALS = (401, 403)
UNAVAILABLE = (0, 503)

PANIC = re.compile(r"panicked|fatal runtime error|memory allocation of")
TOKEN = re.compile(r"eyJ[\w-]+\.eyJ|\b[sb]\.[\w-]{20}")


class ResponseChecker:
    """A request's path begins with its kind. Any kind but the two above must be refused."""

    def __init__(self, upstream: Upstream) -> None:
        self._upstream = upstream
        self.sent: Counter[str] = Counter()
        self.passed: Counter[str] = Counter()
        self.failed: Counter[str] = Counter()
        self.excused = 0

    async def send(self, client: Client, kind: str, token: str) -> Response:
        gate = client.gate
        upstream = self._upstream
        gate_epoch = gate.epoch
        upstream_epoch = upstream.epoch
        response = await client.send(
            f"GET /{kind} HTTP/1.1\r\nhost: bailiff\r\nauthorization: Bearer {token}\r\n"
            f"x-forwarded-for: {SPOOFED_ADDRESS}\r\n\r\n".encode()
        )
        self.sent[kind] += 1
        excused_statuses: list[int] = []
        if gate.was_down_since(gate_epoch):
            excused_statuses += UNAVAILABLE
        # A 502 also says that the gate let the request through.
        if upstream.was_down_since(upstream_epoch) and kind in (VALID, PROPAGATING):
            excused_statuses.append(502)
        if response.status == 200:
            self.passed[kind] += 1
        elif response.status in excused_statuses:
            self.excused += 1
        elif kind == VALID or response.status not in REFUSALS:
            self.failed[f"{gate.name} answered {kind}: {response.status} {response.error}"] += 1
        return response

    async def wait_for_answer(self, gate: Gate, token: str, error: str = "") -> None:
        """Waits until the gate refuses the token with this error, or with none, accepts it."""
        with Client(gate) as client:
            async for _ in poll(f"{gate.name} to answer {error or 200}"):
                response = await self.send(client, PROPAGATING, token)
                if response.error == error if error else response.status == 200:
                    return

    def count_must_refuse(self) -> int:
        return self.sent.total() - self.sent[VALID] - self.sent[PROPAGATING]

    def wrongly_forwarded(self) -> Counter[str]:
        """What reached the upstream and should not have, by kind."""
        arrived = Counter(path.split("/")[1] for path in self._upstream.arrivals())
        require(arrived[VALID] >= self.passed[VALID] > 0, "the upstream's record is incomplete")
        for kind in (VALID, PROPAGATING, "ready"):
            del arrived[kind]
        return arrived

    def wrongly_allowed(self) -> Counter[str]:
        answered = {kind: n for kind, n in self.passed.items() if kind not in (VALID, PROPAGATING)}
        return self.wrongly_forwarded() | Counter(answered)


def count_log_lines(gates: list[Gate], pattern: re.Pattern[str]) -> int:
    """How many lines of their output have the pattern."""
    count = 0
    for file in (file for gate in gates for file in (gate.stdout, gate.stderr)):
        with file.open(errors="replace") as lines:
            count += sum(1 for line in lines if pattern.search(line))
    return count
