"""Writes the result files of a run: `summary.json`, the CSV tables, the fields, the plots and the report."""

import csv
import json
import math
import resource
from dataclasses import asdict, astuple
from dataclasses import fields as dataclass_fields
from importlib.metadata import version
from itertools import zip_longest
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

from firedrake.petsc import PETSc

from alfire.mesh.elements import vertex_space
from alfire.outputs import checkpoint
from alfire.outputs.fields import write_fields
from alfire.outputs.folder import atomic_write, locked_output_folder
from alfire.result.headline import headline
from alfire.result.solution import Solution, Step
from alfire.result.tables import schedule_rows
from alfire.statement.dimensions import of_effort
from alfire.support.annotation import untaped
from alfire.support.parallel import on_root, total
from alfire.support.version import VERSION

FORMAT = 1
FORMULA_PREFIXES = ("=", "+", "-", "@")  # a spreadsheet evaluates a cell that starts with one of these
# The attributes of a Solution that are copied unchanged to `summary.json`.
PLAIN_KEYS = (
    *("status", "message", "objective", "lower_bound", "gap", "kkt_residual", "state_violation", "tracking_error"),
    *("beta", "schedule", "final_alpha", "final_rho", "steps", "newton_steps", "interior_steps", "gradient_steps"),
    *("linear_systems", "linear_iterations", "linear_solver", "support_fraction", "errors"),
    *("cause", "state_min", "state_max", "conflict", "cases", "end", "times", "degree", "effort", "total_yield"),
)


@untaped
def save(solution: Solution, folder: str | PathLike[str], *, plots: bool = True, fields: bool = True) -> None:
    """Write the files that `alfire solve` writes, replacing any earlier results in the folder. Collective.

    The checkpoint can be read with `load`, but only a checkpoint from `solve(checkpoint=)` can be resumed.

    Args:
        solution: the result to write.
        folder: the output folder, which is created if necessary.
        plots: whether to write the PNG files and `report.html`.
        fields: whether to write `solution.pvd` and its VTK files, for ParaView.

    Raises:
        InputError: if the folder cannot be written, the disk is full, or another run is writing to the folder.
    """
    with locked_output_folder(solution.mesh.comm, Path(folder)):
        checkpoint.write(Path(folder), solution, {}, {})
        write_results(solution, Path(folder), plots=plots, fields=fields)


def write_results(
    solution: Solution,
    folder: Path,
    *,
    plots: bool,
    fields: bool,
    since: float | None = None,
    texts: dict[str, str] | None = None,
    statement: dict[str, str] | None = None,
) -> None:
    """Replace the results in `folder`, except for the checkpoint. Collective.

    Args:
        solution: the result to write.
        folder: the output folder.
        plots: whether to write the PNG files and the report.
        fields: whether to write the VTK files.
        since: the `perf_counter` value from which the output time is measured. The default is now.
        texts: the contents of additional files, by file name.
        statement: the texts that define the problem, by title, for the report.
    """
    comm, since = solution.mesh.comm, since or perf_counter()
    with atomic_write(comm, folder, last="summary.json") as scratch:
        if fields:
            write_fields(solution, scratch / "solution.pvd")
        content = summary(solution)
        if plots:
            from alfire.outputs.plots import write_plots
            from alfire.outputs.report import write_report

            view = write_plots(solution, scratch)
            on_root(comm, lambda: write_report(view, content, statement or {}, scratch))
        content["seconds"]["output"] = perf_counter() - since

        def write_tables() -> None:
            (scratch / "summary.json").write_text(
                json.dumps(_without_nonfinite(content), indent=2, allow_nan=False) + "\n"
            )
            write_csv(scratch / "history.csv", [f.name for f in dataclass_fields(Step)], map(astuple, solution.history))
            write_csv(scratch / "actuators.csv", *actuator_table(solution))
            if solution.devices and solution.internal.frames:
                write_csv(scratch / "schedule.csv", *schedule_table(solution))
            if solution.courses:
                write_csv(scratch / "courses.csv", *trajectory_table(solution))
            if solution.comparisons:
                write_csv(scratch / "fit.csv", *comparison_table(solution))
            for name, text in (texts or {}).items():
                (scratch / name).write_text(text, "utf-8")

        comm.barrier()
        on_root(comm, write_tables)


def actuator_table(solution: Solution) -> tuple[list[str], list[list[object]]]:
    """Return the header and rows of `actuators.csv`. The columns `x`, `y` and `z` give a point inside the actuator."""
    axes = "xyz"[: solution.mesh.geometric_dimension]
    header = ["number", "name", *axes, "sign", "effort", "size", "peak", *(f"peak_{x}" for x in axes)]
    header += [f"{x}_{end}" for x in axes for end in ("min", "max")]
    return header, [
        [
            number,
            a.name or "",
            *a.place,
            a.sign,
            a.effort,
            a.size,
            a.peak,
            *a.peak_at,
            *(x for side in a.extent for x in side),
        ]
        for number, a in enumerate(solution.actuators, 1)
    ]


def schedule_table(solution: Solution) -> tuple[list[str], list[list[object]]]:
    """Return the header and rows of `schedule.csv`: a row per control interval, and per case with its own control."""
    rows = schedule_rows(solution)
    header = ["case"] * len(rows[0][0]) + ["from", "to"] * bool(solution.times) + [d.name for d in solution.devices]
    return header, [[*case, *interval, *strengths] for case, interval, strengths in rows]


def trajectory_table(solution: Solution) -> tuple[list[str], list[list[object]]]:
    """Return the header and rows of `courses.csv`: each limit, goal and probe, by load case and time step."""
    return ["kind", "name", "case", "t", "min", "mean", "max", "margin"], [
        [trajectory.kind, trajectory.name, trajectory.case, *row]
        for trajectory in solution.courses
        for row in zip_longest(
            trajectory.times if solution.times else [],
            trajectory.min,
            trajectory.mean,
            trajectory.max,
            trajectory.margin or [],
        )
    ]


def comparison_table(solution: Solution) -> tuple[list[str], list[list[object]]]:
    """Return the header and rows of `fit.csv`, with a row for each reading."""
    return ["case", *"xyz"[: solution.mesh.geometric_dimension], "t", "reading", "model"], [
        [each.case, *each.at, *row]
        for each in solution.comparisons
        for row in zip_longest(each.times, each.readings, each.model)
    ]


def write_csv(path: Path, header: list[str], rows: Any) -> None:
    """Write a CSV file, escaping any text in the header or the rows that a spreadsheet would evaluate as a formula."""
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(map(_escape_formula, row) for row in [header, *rows])


def _escape_formula(cell: object) -> object:
    """Return the cell, prefixed with an apostrophe if it is text that a spreadsheet would evaluate as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(FORMULA_PREFIXES) else cell


def summary(solution: Solution) -> dict[str, Any]:
    """Return the contents of `summary.json`. Collective."""
    mesh, comm = solution.mesh, solution.mesh.comm
    return {
        "format": FORMAT,
        **{key: getattr(solution, key) for key in PLAIN_KEYS},
        **{name: (value := getattr(solution, name)) and asdict(value) for name in checkpoint.OPTIONAL_ATTRIBUTES},
        "estimate_message": solution.estimate_message,
        "warnings": solution.warnings,
        "notices": [*solution.notices, *solution.all_warnings],
        "question": solution.wording.question or None,
        "answer": headline(solution, solution.actuators),
        "units": _units_record(solution) if solution.units else None,
        **{name: [asdict(entry) for entry in getattr(solution, name)] for name in checkpoint.LIST_ATTRIBUTES},
        "vertices": vertex_space(mesh).dim(),
        "cells": int(total(comm, mesh.cell_set.size)),
        "ranks": comm.size,
        "seconds": dict(solution.seconds),
        "peak_memory_mb": total(comm, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024),
        "actuators": [asdict(actuator) for actuator in solution.actuators],
        "devices": [
            {"name": d.name, "centre": d.centre, "strength": d.strength, "schedule": d.schedule, "unit": d.unit}
            for d in solution.devices
        ],
        "prices": {} if solution.status == "infeasible" else solution.prices,
        "versions": {
            "alfire": VERSION,
            "firedrake": version("firedrake"),
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        },
    }


def _units_record(solution: Solution) -> dict[str, str | None]:
    """Return the problem's units, with the printed ones of the objective and of the terms of the balance."""
    balance = solution.units.symbol(of_effort(in_time=bool(solution.times)))
    return solution.units.record() | {"objective": solution.wording.objective_unit or None, "balance": balance or None}


def _without_nonfinite(value: Any) -> Any:
    """Return `value` with each NaN and infinity, which JSON cannot represent, replaced by None."""
    if isinstance(value, dict):
        return {key: _without_nonfinite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_without_nonfinite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
