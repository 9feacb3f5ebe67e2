"""Writes the table and plots that compare the Solutions of a sweep over `beta`, or of several device counts."""

from pathlib import Path

from alfire.outputs.folder import atomic_write
from alfire.outputs.results import write_csv
from alfire.result.solution import Solution
from alfire.support.parallel import on_root

COLUMNS = [
    *("beta", "status", "objective", "tracking_error"),
    *("actuated_area", "support_fraction", "actuators", "linear_systems"),
]
COUNT_COLUMNS = ["count", "status", "devices_on", "objective", "lower_bound", "gap", "effort"]


def write_sweep(solutions: list[Solution], folder: Path, *, plots: bool) -> list[list[object]]:
    """Write `sweep.csv` and, with `plots`, the sweep's figures. Return the table's rows. Collective."""
    comm = solutions[0].mesh.comm
    rows: list[list[object]] = [
        [
            *(s.beta, s.status, s.objective, s.tracking_error),
            *(float(sum(a.size for a in s.actuators)), s.support_fraction, len(s.actuators), s.linear_systems),
        ]
        for s in solutions
    ]
    with atomic_write(comm, folder) as scratch:
        on_root(comm, lambda: write_csv(scratch / "sweep.csv", COLUMNS, rows))
        if plots:
            from alfire.outputs.plots import sweep_figures
            from alfire.outputs.view import PlotData

            views = [PlotData(solution) for solution in solutions]
            on_root(comm, lambda: [figure.savefig(scratch / name) for name, figure in sweep_figures(views).items()])
    return rows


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
