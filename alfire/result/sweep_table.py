"""The Solutions of a sweep side by side: a column of numbers for the objective, the effort and each quantity."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from alfire.result.headline import broken_limits
from alfire.result.reports import SolvedLimit
from alfire.result.solution import Solution
from alfire.result.tables import rounded_margin
from alfire.result.text_table import TextTable
from alfire.statement.dimensions import TIME, of_effort
from alfire.statement.problem import Problem
from alfire.support.wording import VALUE_DIGITS, number


@dataclass(frozen=True)
class Column:
    """One result over all values of a sweep.

    Attributes:
        name: its heading, without the unit.
        kind: "parameter", "objective", "effort", "goal", "probe" or "margin".
        unit: its unit as it is printed, or "".
        values: its number for each value, or None where it has none.
        scale: for a margin, the typical size of its limit's changes. Otherwise 0.
    """

    name: str
    kind: str
    unit: str
    values: list[float | None]
    scale: float = 0.0

    @property
    def heading(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


class SweepTable:
    """The results of a sweep. Nothing here is collective.

    An infeasible value has no design, so it has only margins, which show how far the limits are from being kept.

    Args:
        parameter: the parameter's name, its unit, and its values.
        problems, solutions: the problem and the result of each value.
        reserved: further names that no column may have.

    Attributes:
        columns: the results, each with another name.
    """

    def __init__(
        self,
        parameter: Column,
        problems: Sequence[Problem],
        solutions: Sequence[Solution],
        reserved: Sequence[str] = (),
    ) -> None:
        self.parameter, self.solutions = parameter, solutions
        by_key: dict[tuple[str, str, int], Column] = {}
        for row, (problem, solution) in enumerate(zip(problems, solutions)):
            seen: dict[tuple[str, str], int] = {}
            for name, kind, unit, value in _results(problem, solution):
                count = seen[name, kind] = seen.get((name, kind), 0) + 1
                column = by_key.setdefault((name, kind, count), Column(name, kind, unit or "", [None] * len(solutions)))
                if value is not None and np.isfinite(value) and (kind == "margin" or solution.status != "infeasible"):
                    column.values[row] = value + 0.0
        self.columns: list[Column] = []
        scales = {_margin_name(s, limit): limit.scale or 0.0 for s in solutions for limit in s.all_limits}
        taken = {parameter.name, "status", *reserved}
        for column in by_key.values():
            name = column.name
            while name in taken:
                name = f"{name} ({column.kind})"
            taken.add(name)
            self.columns.append(replace(column, name=name, scale=scales.get(column.name, 0.0)))

    def of_kind(self, *kinds: str) -> list[Column]:
        return [column for column in self.columns if column.kind in kinds]

    def labels(self) -> list[str]:
        """Return each value as a text, without its unit."""
        return [number(value or 0.0, VALUE_DIGITS) for value in self.parameter.values]

    def verdicts(self) -> list[str]:
        """Return each value's status in words. A design that the estimate finds to break a limit says so."""
        return [
            "breaks a limit" if s.status == "converged" and broken_limits(s) else s.status.replace("_", " ")
            for s in self.solutions
        ]

    def table(self, most: int) -> TextTable:
        """Return a row for each value, with at most `most` of the columns."""
        columns, verdicts = self.columns[:most], self.verdicts()
        rows = [
            [label, verdict, *("" if (value := c.values[row]) is None else number(value, 6) for c in columns)]
            for row, (label, verdict) in enumerate(zip(self.labels(), verdicts))
        ]
        header = [self.parameter.heading, "status", *(column.heading for column in columns)]
        return TextTable(
            "sweep",
            header,
            rows,
            [row for row, text in enumerate(verdicts) if text != "converged"],
            has_user_headings=True,
        )


def _margin_name(solution: Solution, limit: SolvedLimit) -> str:
    return f"{solution.units.words.state if limit is solution.state_limit else limit.name} margin"


def _results(problem: Problem, solution: Solution) -> Iterator[tuple[str, str, str | None, float | None]]:
    """Yield the name, the kind, the unit and the value of each of a Solution's results."""
    units, wording = solution.units, solution.wording
    yield "objective", "objective", wording.objective_unit, solution.objective
    effort_unit = "" if wording.any_sets_state else units.symbol(of_effort(in_time=bool(solution.times)))
    yield "effort", "effort", effort_unit, solution.effort
    if problem.time is not None and problem.time.shortest:
        yield "shortest time", "goal", units.symbol(TIME), solution.end
    if solution.total_yield is not None:
        yield "yield", "goal", wording.objective_unit, solution.total_yield
    if problem.target is not None:
        yield "tracking error", "goal", "", solution.tracking_error
    for stated, goal in zip(problem.goals, solution.goals):
        if stated.is_squares:
            yield goal.name, "goal", wording.objective_unit, goal.value
        else:
            weight = float(np.max(stated.weight)) * (-1 if stated.maximise else 1)
            yield goal.name, "goal", units.symbol(stated.statistic_dimension), goal.value / weight if weight else None
    for limit in solution.all_limits:
        yield _margin_name(solution, limit), "margin", limit.margin_unit, rounded_margin(limit)
    has_ranges = problem.has_stages or any(p.at is None and p.take == "each" for p in problem.probes)
    for probe in solution.probes:
        yield probe.name, "probe", probe.unit, probe.mean
        if has_ranges:
            yield f"{probe.name} min", "probe", probe.unit, probe.min
            yield f"{probe.name} max", "probe", probe.unit, probe.max
