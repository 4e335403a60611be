"""Runs scripts/faults with small counts, so that the script keeps working between full runs."""

import os
import subprocess

from support.gate import BINARY, ROOT


def test_the_checker_catches_a_lax_gate_and_passes_a_fleet_that_is_killed():
    # `dragnet` is an alias of `broad-warrant`, so this run also tests the alias.
    run = subprocess.run(
        [ROOT / "scripts/faults", "--brief", "control", "kills", "clock", "dragnet"],
        env=os.environ | {"BAILIFF_BIN": str(BINARY)},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.count("| passed |") == 4
    assert "| `broad-warrant` |" in run.stdout
