"""Formats the samples as the tables, the ratios and the chart of docs/performance.md."""

import statistics
from html import escape
from typing import Literal, NamedTuple

from .comparison import ALLOWED, PROXIES
from .testbed import Setup

Side = Literal["at least", "at most"]


class Target(NamedTuple):
    """A bound on the ratio of one setup's figure to the same figure of another setup."""

    numerator: str
    denominator: str
    figure: str
    side: Side
    bound: float


def table(setups: list[Setup]) -> str:
    rows = [
        "| | CPU µs per request | range | requests/s | p99 ms | memory MB | ready s |",
        "|---|--:|--:|--:|--:|--:|--:|",
    ]
    for setup in setups:
        cpu = f"{setup.median('cpu'):.1f}"
        samples = setup.samples["cpu"]
        if len(setup.servers) > 1:
            cpu += f" (gate {setup.median('own_cpu'):.1f})"
        cells = [
            setup.name,
            cpu,
            f"{min(samples):.1f} to {max(samples):.1f}",
            f"{setup.median('rate'):,.0f}",
            f"{setup.median('p99'):.1f}",
            f"{setup.median('memory'):.0f}",
            f"{setup.ready_seconds:.2f}" if setup.ready_seconds else "",
        ]
        rows.append(f"| {' | '.join(cells)} |")
    return "\n".join(rows)


def ratios(setups: dict[str, Setup], targets: list[Target]) -> str:
    rows = ["| figure | of | over | ratio | target | result |", "|---|---|---|--:|---|---|"]
    for numerator, denominator, figure, side, bound in targets:
        if numerator in setups and denominator in setups:
            found = round(ratio(setups[numerator], setups[denominator], figure), 2)
            result = verdict(found, side, bound)
            names = f"{setups[numerator].name} | {setups[denominator].name}"
            rows.append(f"| {figure} | {names} | {found:.2f} | {side} {bound:g} | {result} |")
    return "\n".join(rows)


def verdict(found: float, side: Side, bound: float) -> str:
    excess = found - bound if side == "at most" else bound - found
    return f"missed by {excess / bound:.1%}" if excess > 0 else "met"


def workload_cpu(results: dict[str, dict[str, Setup]], bound: float) -> str:
    """Has a row for each workload's title. `bound` is the target for Bailiff over nginx."""
    rows = [
        "| CPU µs per request | nginx | Bailiff | Envoy | Bailiff over nginx | range |"
        f" at most {bound:g} |",
        "|---|--:|--:|--:|--:|--:|---|",
    ]
    for title, setups in results.items():
        comparison = ["", "", ""]
        if "loaded" in setups and "nginx" in setups:
            each_round = round_ratios(setups["loaded"], setups["nginx"], "cpu")
            found = round(statistics.median(each_round), 2)
            spread = f"{min(each_round):.2f} to {max(each_round):.2f}"
            comparison = [f"{found:.2f}", spread, verdict(found, "at most", bound)]
        rows.append(f"| {' | '.join([title, *medians(setups, 'cpu'), *comparison])} |")
    return "\n".join(rows)


def refusals(results: dict[str, dict[str, Setup]]) -> str:
    rows = [
        "| Bailiff's CPU µs per request | refused | allowed | refused over allowed |",
        "|---|--:|--:|--:|",
    ]
    for title, setups in results.items():
        refused = setups["loaded"]
        allowed = setups[ALLOWED]
        figures = f"{refused.median('cpu'):.1f} | {allowed.median('cpu'):.1f}"
        rows.append(f"| {title} | {figures} | {ratio(refused, allowed):.2f} |")
    return "\n".join(rows)


def workload_memory(results: dict[str, dict[str, Setup]]) -> str:
    rows = ["| KiB of memory | nginx | Bailiff | Envoy |", "|---|--:|--:|--:|"]
    for title, setups in results.items():
        rows.append(f"| {' | '.join([title, *medians(setups, 'kibibytes')])} |")
    return "\n".join(rows)


def medians(setups: dict[str, Setup], figure: str) -> list[str]:
    """Returns a cell for each proxy. The cell is empty if the proxy was not measured."""
    return [f"{setups[key].median(figure):.1f}" if key in setups else "" for key in PROXIES]


def ratio(numerator: Setup, denominator: Setup, figure: str = "cpu") -> float:
    """Returns the median of each round's ratio, so that slow periods of the machine cancel out."""
    return statistics.median(round_ratios(numerator, denominator, figure))


def round_ratios(numerator: Setup, denominator: Setup, figure: str) -> list[float]:
    pairs = zip(numerator.samples[figure], denominator.samples[figure], strict=True)
    return [a / b for a, b in pairs]


def chart(setups: list[Setup]) -> str:
    """Draws CPU per request as SVG bars. The white background suits light and dark pages."""
    labels = 250
    width = 400
    row = 26
    height = row * len(setups) + 50
    scale = width / max(setup.median("cpu") for setup in setups)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="720" height="{height}" role="img"'
        ' font-family="sans-serif" font-size="13" fill="#24292f">',
        f'<rect width="720" height="{height}" rx="6" fill="white"/>',
        f'<text x="{labels}" y="24" font-weight="bold">CPU per request, in µs</text>',
    ]
    for at, setup in enumerate(sorted(setups, key=lambda setup: setup.median("cpu"))):
        top = 38 + at * row
        cpu = setup.median("cpu")
        name = escape(setup.name)
        colour = "#0969da" if setup.name.startswith("Bailiff") else "#afb8c1"
        parts += [
            f'<text x="{labels - 10}" y="{top + 14}" text-anchor="end">{name}</text>',
            f'<rect x="{labels}" y="{top}" width="{cpu * scale:.0f}" height="18" fill="{colour}"/>',
            f'<text x="{labels + cpu * scale + 6:.0f}" y="{top + 14}">{cpu:.1f}</text>',
        ]
    return "\n".join([*parts, "</svg>", ""])
