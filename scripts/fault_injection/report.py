"""The two tables of docs/faults.md."""

from dataclasses import dataclass

from benchmark.authority.figure import Figure


@dataclass
class Result:
    scenario: str
    checks: list[Figure]
    figures: list[Figure]
    error: str = ""

    @property
    def passed(self) -> bool:
        return not self.error and not any(each.missed for each in self.checks + self.figures)


def tables(results: list[Result]) -> str:
    names = [each.name for each in max((result.checks for result in results), key=len)]
    rows = [row("scenario", *names, "result"), f"|---|{'--:|' * len(names)}---|"]
    for result in results:
        cells = [each.cell() for each in result.checks] or [""] * len(names)
        outcome = "passed" if result.passed else "**broke off**" if result.error else "**failed**"
        rows.append(row(f"`{result.scenario}`", *cells, outcome))
    rows += ["", row("scenario", "figure", "value", "wanted"), "|---|---|--:|---|"]
    for result in results:
        for at, figure in enumerate(result.figures):
            wanted = f"{figure.target[0]} {figure.target[1]:,g}" if figure.target else ""
            rows.append(
                row("" if at else f"`{result.scenario}`", figure.name, figure.cell(), wanted)
            )
    return "\n".join(rows)


def row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"
