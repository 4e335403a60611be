"""Formats the results as the two Markdown tables of docs/faults.md."""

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
    return f"{checks_table(results)}\n\n{figures_table(results)}"


def checks_table(results: list[Result]) -> str:
    """Has a row for each scenario, and a column for each check that all scenarios share."""
    # The control scenario has no checks, and neither has a scenario that broke off.
    all_checks = max((result.checks for result in results), key=len)
    names = [check.name for check in all_checks]
    rows = [row("scenario", *names, "result"), f"|---|{'--:|' * len(names)}---|"]
    for result in results:
        cells = [check.cell() for check in result.checks] or [""] * len(names)
        rows.append(row(f"`{result.scenario}`", *cells, outcome(result)))
    return "\n".join(rows)


def figures_table(results: list[Result]) -> str:
    """Has a row for each figure. Only the first row of a scenario names the scenario."""
    rows = [row("scenario", "figure", "value", "wanted"), "|---|---|--:|---|"]
    for result in results:
        scenario = f"`{result.scenario}`"
        for figure in result.figures:
            rows.append(row(scenario, figure.name, figure.cell(), figure.target_cell()))
            scenario = ""
    return "\n".join(rows)


def outcome(result: Result) -> str:
    if result.passed:
        return "passed"
    if result.error:
        return "**broke off**"
    return "**failed**"


def row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"
