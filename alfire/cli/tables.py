"""Formats a Solution as the text summary that is printed at the end of a run."""

from collections.abc import Iterator, Sequence

from alfire.result.headline import headline
from alfire.result.solution import Solution
from alfire.result.tables import (
    balance_table,
    design_table,
    limit_table,
    parameter_table,
    reading_tables,
    schedule_tables,
)
from alfire.result.text_table import TextTable
from alfire.statement.dimensions import READING, STATE
from alfire.support.causes import Cause
from alfire.support.wording import with_unit

SHOWN_ROWS = 20  # per table; the result files have all rows
SCHEDULE_WIDTH = 8  # so many devices fit beside each other in a terminal
NO_ANSWER = "What follows is no answer: it is the design at which the search stopped."


def summary_lines(solution: Solution, *, verbose: bool) -> list[str]:
    """Return the lines of a solution's summary: the answer, its tables, and how it was found. Collective."""
    actuators = solution.actuators
    tables = [
        parameter_table(solution),
        design_table(solution, actuators),
        *schedule_tables(solution, SCHEDULE_WIDTH)[:1],
        limit_table(solution),
        *reading_tables(solution),
        balance_table(solution),
    ]
    lines = [headline(solution, actuators), *[solution.message] * (solution.status != "converged")]
    if solution.status == "infeasible":
        lines += ["", NO_ANSWER]
    lines += [line for table in tables if table.rows for line in ("", *table.lines(SHOWN_ROWS))]
    return [*lines, "", *_status_lines(solution, verbose)]


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> list[str]:
    """Return the lines of a table of numbers and texts. None is shown as an empty cell."""
    cells = [[f"{x:.7g}" if isinstance(x, float) else "" if x is None else str(x) for x in row] for row in rows]
    return TextTable("", list(header), cells).lines(len(rows))


def _status_lines(solution: Solution, verbose: bool) -> Iterator[str]:
    """Yield the lines on the state's range, the status, the objective, the estimate and the prices. Collective."""
    units, greatest = solution.units, solution.units.text(solution.state_max, READING, 6)
    infeasible, certified = solution.status == "infeasible", solution.cause != Cause.NO_USEFUL_GAP
    if solution.cause != Cause.NO_STATE or solution.state_min < solution.state_max:  # else no state was found at all
        yield f"the {units.words.state} lies between {solution.state_min:.6g} and {greatest}"
    yield from filter(None, [units.totals_remark, solution.message * (solution.status == "converged")])
    gap = f", gap {solution.gap:.2g}" if solution.gap is not None and certified else ", no certificate"
    gap = "" if infeasible or solution.has_given_design else gap
    violation = f", state violation {units.text(solution.state_violation, STATE, 2)}" * verbose
    if verbose or not solution.has_given_design or solution.objective:
        yield f"objective {with_unit(solution.objective, solution.wording.objective_unit, 9)}{gap}{violation}"
    yield from filter(None, [solution.internal.estimate_text])
    for name, price in () if infeasible else solution.prices.items():
        effect = f"one more unit of it changes the objective by {-price:.4g}" if price else "it does not bind"
        yield f"price of the {name}: {price:.4g}; {effect}"
    seconds = solution.seconds
    yield (
        f"{solution.linear_systems} linear systems; " * verbose
        + f"set-up {seconds['setup']:.1f} s, solve {seconds['solve']:.1f} s"
        + (f", estimate {seconds['estimate']:.1f} s" if seconds.get("estimate") else "")
    )
