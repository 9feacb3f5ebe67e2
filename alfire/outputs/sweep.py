"""Writes the table and plots that compare the Solutions of a sweep, or of several device counts."""

from pathlib import Path

import numpy as np

from alfire.outputs.folder import atomic_write
from alfire.outputs.results import write_csv
from alfire.result.comparison import Column, Comparison
from alfire.result.solution import Solution
from alfire.statement.problem import Problem
from alfire.support.parallel import on_root
from alfire.support.wording import with_unit

MAX_DESIGNS = 24  # `controls.png` shows at most so many values, evenly chosen, so that it stays a picture for a page
BETA_COLUMNS = [
    *("beta", "status", "objective", "tracking_error"),
    *("actuated_area", "support_fraction", "actuators", "linear_systems"),
]
COUNT_COLUMNS = ["count", "status", "devices_on", "objective", "lower_bound", "gap", "effort"]


def write_sweep(
    parameter: Column,
    problems: list[Problem],
    solutions: list[Solution],
    folder: Path,
    links: list[str],
    statement: dict[str, str] | None,
    *,
    of_beta: bool,
) -> Comparison:
    """Write `sweep.csv`, and with a `statement` the sweep's figures and its page. Collective.

    Args:
        parameter: the parameter's name, its unit, and its values.
        problems, solutions: the problem and the result of each value.
        folder: the output folder.
        links: the name of each value's subfolder.
        statement: the texts that define the problem, by title, or None for no pictures and no page.
        of_beta: whether the parameter is the weight of the L1 cost, whose table begins with the `BETA_COLUMNS`.
    """
    comm, reserved = solutions[0].mesh.comm, [name for name in BETA_COLUMNS if name != "objective"] * of_beta
    comparison = Comparison(parameter, problems, solutions, reserved)
    columns = [c for c in comparison.columns if not (of_beta and c.name in ("objective", "tracking error"))]
    header = [*(BETA_COLUMNS if of_beta else [parameter.name, "status"]), *(column.name for column in columns)]
    rows = [
        [*(_beta_row(s) if of_beta else [parameter.values[row], s.status]), *(c.values[row] for c in columns)]
        for row, s in enumerate(solutions)
    ]
    with atomic_write(comm, folder) as scratch:
        on_root(comm, lambda: write_csv(scratch / "sweep.csv", header, rows))
        if statement is not None:
            from alfire.outputs.sweep_page import write_sweep_page

            _write_figures(comparison, problems[0], scratch, of_beta=of_beta)
            on_root(comm, lambda: write_sweep_page(comparison, links, statement, scratch))
    return comparison


def _beta_row(s: Solution) -> list[object]:
    area = float(sum(actuator.size for actuator in s.actuators))
    return [
        s.beta,
        s.status,
        s.objective,
        s.tracking_error,
        area,
        s.support_fraction,
        len(s.actuators),
        s.linear_systems,
    ]


def _write_figures(comparison: Comparison, problem: Problem, folder: Path, *, of_beta: bool) -> None:
    """Write `controls.png`, and for a sweep of `beta` also `tradeoff.png`. Collective."""
    from alfire.outputs.plots import sweep_figures
    from alfire.outputs.sweep_page import tradeoff_figure
    from alfire.outputs.view import PlotData

    solutions, parameter, labels = comparison.solutions, comparison.parameter, comparison.labels()
    shown = np.unique(np.linspace(0, len(solutions) - 1, MAX_DESIGNS).round().astype(int))
    views = [PlotData(solutions[row]) for row in shown]
    titles = [f"{parameter.name} = {with_unit(labels[row], parameter.unit)}" for row in shown]

    def write() -> None:
        figures = sweep_figures(views, None if of_beta else titles)
        if not of_beta:
            del figures["tradeoff.png"]
        elif problem.goals or (problem.target is None and problem.sensors is None):
            figures["tradeoff.png"] = tradeoff_figure(comparison)
        for name, figure in figures.items():
            figure.savefig(folder / name)

    on_root(solutions[0].mesh.comm, write)


def write_counts(solutions: dict[int, Solution], folder: Path, *, plots: bool) -> list[list[object]]:
    """Write `counts.csv` and, with `plots`, `counts.png`. Return the table's rows. Collective."""
    comm = next(iter(solutions.values())).mesh.comm
    rows: list[list[object]] = [
        [
            count,
            s.status,
            len(s.actuators),
            s.objective,
            s.lower_bound,
            s.gap,
            float(sum(a.effort for a in s.actuators)),
        ]
        for count, s in sorted(solutions.items())
    ]
    with atomic_write(comm, folder) as scratch:
        on_root(comm, lambda: write_csv(scratch / "counts.csv", COUNT_COLUMNS, rows))
        if plots:
            from alfire.outputs.plots import counts_figure

            on_root(comm, lambda: counts_figure(solutions).savefig(scratch / "counts.png"))
    return rows
