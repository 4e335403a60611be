"""Causes the changes that a fleet sees every day: file edits, key rotations and restarts.

Each method returns only after it has seen its change take effect.
"""

import itertools
import json
import secrets

from .context import ScenarioContext
from .fleet import WARRANTS
from .service import Service
from .tokens import PROVIDER, Key

FILES = "revoked.txt", "warrants.yaml", "jwks.json", "bailiff.yaml"


class Churn:
    def __init__(self, context: ScenarioContext) -> None:
        self._fleet = context.fleet
        self._checker = context.checker
        self._writes = context.writes
        self._traffic = context.traffic
        self._gate = context.fleet.file_gate
        self._warrants = list(WARRANTS)
        self._keys: list[Key] = []
        self._sessions: list[str] = []
        self._damage = itertools.cycle(
            (name, how) for how in ("garbled", "empty", "missing") for name in FILES
        )

    async def run_all(self) -> None:
        await self.edit_files()
        await self.damage_a_file()
        await self.rotate_file_key()
        await self.rotate_signing_key()

    async def edit_files(self) -> None:
        """Edits a file in each of three ways: append, rename into place, and overwrite."""
        gate = self._gate
        name = secrets.token_hex(8)
        reloads = gate.metric("reloads_total", "config")
        with (gate.folder / "revoked.txt").open("a") as file:
            file.write(f"{name}\n")
        self._warrants.append({"id": name, "action": "deny", "match": {"subject": name}})
        gate.write("warrants.yaml", {"warrants": self._warrants})
        gate.config["forward_claims"] = {f"x-auth-{name}": "sub"}
        (gate.folder / "bailiff.yaml").write_text(json.dumps(gate.config))
        await self._until_refused("file-revocation", PROVIDER.mint(jti=name), "token_revoked")
        await self._until_refused("file-warrant", PROVIDER.mint(sub=name), "request_denied")
        await gate.until(lambda: gate.metric("reloads_total", "config") > reloads, "reload")

    async def damage_a_file(self) -> None:
        """Breaks the next file of the file gate, lets traffic pass, and repairs the file."""
        gate = self._gate
        name, how = next(self._damage)
        file = gate.folder / name
        good = file.read_text()
        if how == "missing":
            file.unlink()
        else:
            file.write_text('{"cut off' if how == "garbled" else "")
        await gate.until(lambda: gate.metric("reload_failing"), f"notice that {name} is {how}")
        await self._traffic.wait_for_requests()
        gate.write(name, good)
        await gate.until(lambda: not gate.metric("reload_failing"), f"take {name} again")

    async def rotate_file_key(self) -> None:
        """Publishes a new key of the provider, and then withdraws the key of the last call."""
        gate = self._gate
        old = self._keys
        new = Key(secrets.token_hex(4))
        self._keys = [new]
        token = new.mint()
        retired = self._traffic.cached_tokens.get(gate)
        gate.write("jwks.json", {"keys": [key.jwk() for key in (PROVIDER, *old, new)]})
        await self._checker.wait_for_answer(gate, token)
        self._traffic.cached_tokens[gate] = token
        # Requests with a token of the old key may still be in flight. Let those requests finish.
        await self._traffic.wait_for_requests(1)
        gate.write("jwks.json", {"keys": [PROVIDER.jwk(), new.jwk()]})
        if retired:
            await self._until_refused("retired-key", retired, "token_invalid")

    async def rotate_signing_key(self) -> None:
        """Rotates the authority's signing key.

        A key still verifies tokens for one rotation after it stops signing. So the gates must
        refuse the token that was issued two rotations ago.
        """
        fleet = self._fleet
        await fleet.call("POST", "/v1/keys/rotate", {})
        if len(self._sessions) == 2:
            retired = self._sessions.pop(0)
            self._writes.record(
                "retired-key", retired, "token_invalid", fleet.authority, shared=True
            )
        token = await fleet.log_in()
        self._sessions.append(token)
        for gate in fleet.shared_state_gates:
            await self._checker.wait_for_answer(gate, token)
            self._traffic.cached_tokens[gate] = token
        await self._traffic.wait_for_requests(1)

    async def restart(self, service: Service) -> None:
        service.kill()
        await self._traffic.wait_for_requests(5)
        await service.start()

    async def _until_refused(self, kind: str, token: str, error: str) -> None:
        await self._checker.wait_for_answer(self._gate, token, error)
        self._writes.record(kind, token, error, self._gate)
