"""Tests the checks themselves. One gate is misconfigured on purpose, and the checks must notice.

The gate allows every kind of invalid token, loses its store, and has a panic and tokens in its log.
Without this scenario, a broken check would let all other scenarios pass.
"""

import shutil

from benchmark.authority.figure import Figure
from benchmark.fixtures import AUDIENCE, ISSUER

from ..checker import PANIC, TOKEN, count_log_lines
from ..context import ScenarioContext
from ..fleet import WARRANTS
from ..tokens import FORGER, INVALID_TOKENS, PROVIDER


async def run(context: ScenarioContext) -> list[Figure]:
    fleet = context.fleet
    gate = context.fleet.file_gate
    lax = {"issuer": ISSUER, "audiences": [AUDIENCE], "jwks_file": "jwks.json", "leeway": "1d"}
    gate.config |= {"issuers": [lax], "trusted_proxies": ["127.0.0.1"], "revocations": []}
    gate.write("jwks.json", {"keys": [PROVIDER.jwk(), FORGER.jwk()]})
    gate.write("warrants.yaml", {"warrants": WARRANTS[1:]})
    async with context.under_load():
        pass
    arrived = context.checker.wrongly_forwarded()

    gate.kill()
    shutil.rmtree(gate.folder / "state")
    with gate.stderr.open("a") as log:
        log.write(f"thread 'main' panicked\n{PROVIDER.mint()}\n")
        log.write((fleet.followers[0].folder / "gate.token").read_text() + "\n")
    await gate.start()
    planted = count_log_lines([gate], PANIC) + count_log_lines([gate], TOKEN)
    kinds = sum(kind in arrived for kind in INVALID_TOKENS)
    lost = await context.writes.count_lost()
    return [
        Figure(
            "kinds of bad token that passed the misconfigured gate",
            kinds,
            0,
            ("at least", len(INVALID_TOKENS)),
        ),
        Figure("interceptions lost when the store was deleted", lost, 0, ("at least", 1)),
        Figure("planted panics and tokens found in a log", planted, 0, ("at least", 3)),
    ]
