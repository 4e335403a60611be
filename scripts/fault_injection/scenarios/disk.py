"""Puts every store on a small tmpfs, and fills the tmpfs twice.

While the disk is full, the authority must refuse the writes that it can't store. A gate must keep
intercepting, and must save its interceptions when there is space again.
"""

import errno
import os
from pathlib import Path

from benchmark.authority.figure import Figure

from ..context import ScenarioContext
from ..service import Gate, Service
from ..wait import FaultError, poll, require

SIZE = 32 << 20


class Tmpfs(Service):
    """A process that holds a private mount namespace, so that the tmpfs outlives any gate."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.path = folder / "mount"
        self.path.mkdir()
        mount = f'mount -t tmpfs -o size={SIZE} faults "$0" && touch "$0/ready" && exec sleep 3600'
        self.command = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, self.path]

    def is_ready(self) -> bool:
        return self._inside("ready").exists()

    def hold_store_of(self, gate: Gate) -> None:
        """Makes the gate start in this mount namespace, with its state folder on the tmpfs."""
        enter = ["nsenter", f"--target={self.server.process.pid}", "--user", "--mount"]
        gate.command = [*enter, "--preserve-credentials", f"--wd={gate.folder}", *gate.command]
        gate.config["state_dir"] = str(self.path / gate.name)

    def fill(self) -> None:
        found = os.statvfs(self._inside("ready"))
        # This check keeps the scenario from filling a real disk.
        require(found.f_blocks * found.f_frsize == SIZE, "this is not the tmpfs")
        try:
            with self._inside("filler").open("ab") as filler:
                filler.write(bytes(SIZE))
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
        else:
            raise FaultError("the disk did not fill")

    def free(self) -> None:
        self._inside("filler").unlink()

    def _inside(self, name: str) -> Path:
        return Path(f"/proc/{self.server.process.pid}/root{self.path}/{name}")


async def run(context: ScenarioContext) -> list[Figure]:
    fleet = context.fleet
    writes = context.writes
    disk = Tmpfs(context.root / "disk")
    context.cleanup.callback(disk.stop)
    await disk.start()
    for gate in fleet.gates:
        disk.hold_store_of(gate)
    write_count = context.scaled(50, 5)
    refused = 0

    async def write_until_refused() -> None:
        """A store may have free space inside its files. Writes that fit there must last too."""
        nonlocal refused
        goal = refused + write_count
        async for _ in poll("the authority to refuse writes", pause=0):
            for write in (writes.revoke, writes.issue_warrant):
                if not await write():
                    refused += 1
            if refused >= goal:
                return

    async def intercept_until_unsaved(gate: Gate) -> None:
        async for _ in poll(f"{gate.name} to raise the alarm", pause=0.02):
            require(await writes.intercept(gate), f"{gate.name} stopped intercepting")
            if gate.metric("store_unsaved") >= write_count:
                break
        await gate.until(lambda: "disk is full" in gate.stderr.read_text(), "log the cause")

    async def until_saved(gate: Gate) -> None:
        await gate.until(lambda: not gate.metric("store_unsaved"), "save its interceptions")

    async with context.under_load():
        disk.fill()
        await write_until_refused()
        for gate in fleet.gates:
            await intercept_until_unsaved(gate)
        unsaved = sum(gate.metric("store_unsaved") for gate in fleet.gates)
        await context.traffic.wait_for_requests(context.scaled(200, 20))
        disk.free()
        for gate in fleet.gates:
            await until_saved(gate)
        await writes.write_one_of_each()

        # The second time, the authority is killed while the disk is still full.
        disk.fill()
        await write_until_refused()
        fleet.authority.kill()
        disk.free()
        await fleet.authority.start()
    await context.check_invariants()
    return [
        Figure("writes that the authority refused", refused),
        Figure("interceptions held in memory, and saved once there was room", unsaved),
    ]
