"""Lists the scenarios by the names that `scripts/faults` takes.

Each scenario causes one kind of fault, checks that the fault really happened, and returns its
figures.
"""

from collections.abc import Callable, Coroutine

from benchmark.authority.figure import Figure

from ..context import ScenarioContext
from . import (
    broad_warrant,
    clock,
    control,
    disk,
    flood,
    idle,
    kills,
    memory,
    pipe,
    reloads,
    slow,
    soak,
)

SCENARIOS: dict[str, Callable[[ScenarioContext], Coroutine[None, None, list[Figure]]]] = {
    "control": control.run,
    "reloads": reloads.run,
    "kills": kills.run,
    "slow": slow.run,
    "idle": idle.run,
    "flood": flood.run,
    "memory": memory.run,
    "broad-warrant": broad_warrant.run,
    "disk": disk.run,
    "pipe": pipe.run,
    "clock": clock.run,
    "soak": soak.run,
}

# The command line also accepts these names.
ALIASES = {"dragnet": "broad-warrant"}
