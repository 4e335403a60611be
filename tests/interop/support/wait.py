"""Waits for a condition, with a deadline."""

import time

# The deadline is in seconds. Only a failing test waits this long, so the value can suit the slowest
# machine.
DEADLINE = 30


def until(condition, what):
    """Returns the condition's first true result."""
    end = time.monotonic() + DEADLINE
    while not (result := condition()):
        assert time.monotonic() < end, f"gave up waiting for {what}"
        time.sleep(0.01)
    return result
