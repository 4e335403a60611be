"""Holds a measured figure with its target, and formats figures as a Markdown table."""

import math
from typing import Literal, NamedTuple


class Figure(NamedTuple):
    name: str
    value: float
    decimals: int = 0
    target: tuple[Literal["at least", "at most"], float] | None = None

    @property
    def missed(self) -> bool:
        if self.target is None:
            return False
        side, bound = self.target
        if side == "at least":
            return self.value < bound
        return self.value > bound

    def target_cell(self) -> str:
        if self.target is None:
            return ""
        side, bound = self.target
        return f"{side} {bound:,g}"

    def cell(self) -> str:
        return f"{self.value:,.{self.decimals}f}" + (" (missed)" if self.missed else "")


def percentile(samples: list[float], percent: int) -> float:
    """Returns the percentile by the nearest-rank method."""
    return sorted(samples)[math.ceil(len(samples) * percent / 100) - 1]


def table(engines: dict[str, list[Figure]]) -> str:
    rows = [f"| | {' | '.join(engines)} | target |", f"|---|{'--:|' * len(engines)}---|"]
    for figures in zip(*engines.values(), strict=True):
        first = figures[0]
        cells = [first.name, *(figure.cell() for figure in figures), first.target_cell()]
        rows.append(f"| {' | '.join(cells)} |")
    return "\n".join(rows)
