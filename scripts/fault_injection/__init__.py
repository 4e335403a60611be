"""Fault injection tests, which `scripts/faults` runs and docs/faults.md describes.

Each scenario in `scenarios/` starts a fleet of real processes on loopback (`fleet`), sends steady
traffic to every gate (`traffic`), and causes one kind of fault. `checker` checks every response.
`acknowledged_writes` checks that no acknowledged change is lost. `context` holds these parts
together and runs the final checks.

To add a scenario, write a module with `async def run(context)` and list it in
`scenarios/__init__.py`.
"""
