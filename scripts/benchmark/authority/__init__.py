"""The benchmarks behind docs/scaling.md. Run them with `scripts/bench authority`.

Each part gets a fresh store for each engine, and commits are synced to disk. A part checks that the
work it timed was really done, and raises `BenchmarkError` otherwise.
"""
