"""Checks every request against its response, and against what the upstream received.

Each request has a kind, which is the first segment of its path. So the upstream's record of paths
shows which kinds of request passed a gate, even if the response was lost. These invariants must
hold:

- A `VALID` request gets a 200.
- A `PROPAGATING` request gets a 200, a 401 or a 403.
- A request of any other kind gets a 401 or a 403, and never reaches the upstream.

A request is excused if its gate was down at some time during the request, and it got a 503 or no
response. A request that may pass is also excused a 502 while the upstream was down. Nothing excuses
a request that was wrongly allowed.
"""

import re
from collections import Counter

from .client import Client, Response
from .service import Gate, Upstream
from .tokens import SPOOFED_ADDRESS
from .wait import poll, require

VALID = "valid"
# A write that ends the token is on its way to the gate, so the gate may allow or refuse the token.
PROPAGATING = "propagating"
REFUSALS = (401, 403)
UNAVAILABLE = (0, 503)

PANIC = re.compile(r"panicked|fatal runtime error|memory allocation of")
# This pattern matches a JWT, a service token or a batch token.
TOKEN = re.compile(r"eyJ[\w-]+\.eyJ|\b[sb]\.[\w-]{20}")


class ResponseChecker:
    """Sends requests and counts their outcomes. `ScenarioContext` reads the counts at the end."""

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
        # A 502 means that the gate allowed the request, so it is wrong for a request that must be
        # refused.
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
        """Waits until the gate refuses the token with `error`, or allows it if `error` is empty."""
        with Client(gate) as client:
            async for _ in poll(f"{gate.name} to answer {error or 200}"):
                response = await self.send(client, PROPAGATING, token)
                if error and response.error == error:
                    return
                if not error and response.status == 200:
                    return

    def count_must_refuse(self) -> int:
        return self.sent.total() - self.sent[VALID] - self.sent[PROPAGATING]

    def wrongly_forwarded(self) -> Counter[str]:
        """Counts, by kind, the requests that reached the upstream and should have been refused."""
        arrived = Counter(path.split("/")[1] for path in self._upstream.arrivals())
        # An empty or partial record would make this check pass for the wrong reason.
        require(arrived[VALID] >= self.passed[VALID] > 0, "the upstream's record is incomplete")
        for kind in (VALID, PROPAGATING, "ready"):
            del arrived[kind]
        return arrived

    def wrongly_allowed(self) -> Counter[str]:
        """Counts, by kind, the requests that were wrongly forwarded or wrongly got a 200."""
        got_200 = self.passed.copy()
        del got_200[VALID]
        del got_200[PROPAGATING]
        # The union takes the larger count of each kind, since most requests are in both.
        return self.wrongly_forwarded() | got_200


def count_log_lines(gates: list[Gate], pattern: re.Pattern[str]) -> int:
    """Counts the lines of the gates' standard output and error that match the pattern."""
    count = 0
    for gate in gates:
        for file in (gate.stdout, gate.stderr):
            with file.open(errors="replace") as lines:
                count += sum(1 for line in lines if pattern.search(line))
    return count
