"""Writes `sweep.html`, a self-contained page that plots a sweep's results against its parameter, and links its runs."""

from pathlib import Path
from urllib.parse import quote

import numpy as np

from alfire.outputs.report import embedded, png, render
from alfire.outputs.sweep_plots import (
    LEVEL,
    against_parameter,
)
from alfire.result.sweep_table import Column, SweepTable
from alfire.support.wording import WARNING, listed, with_unit

MAX_PANELS = 12  # of each kind; sweep.csv has all columns
MAX_COLUMNS = 40  # of the table
SECTIONS = {"Goals and effort": ("goal", "effort", "objective"), "Margins": ("margin",), "Probes": ("probe",)}


def write_sweep_page(results: SweepTable, links: list[str], statement: dict[str, str], folder: Path) -> None:
    """Write `sweep.html` into a folder that has `controls.png`. `links` has each value's subfolder. Not collective."""
    solutions, parameter = results.solutions, results.parameter
    by_verdict: dict[str, list[str]] = {}
    for label, verdict in zip(results.labels(), results.verdicts()):
        by_verdict.setdefault(verdict, []).append(label)
    good = len(by_verdict.pop("converged", []))
    warnings: dict[str, list[str]] = {}
    for label, solution in zip(results.labels(), solutions):
        for text in solution.all_warnings:
            warnings.setdefault(text.removeprefix(WARNING), []).append(label)

    def at(labels: list[str]) -> str:
        return f"{parameter.name} = {with_unit(listed(labels), parameter.unit)}"

    sections = {
        title: [
            column
            for kind in kinds
            for column in results.of_kind(kind)[:MAX_PANELS]
            if _is_worth_a_panel(column, results)
        ]
        for title, kinds in SECTIONS.items()
    }
    of_limits = " that keeps all the limits" * bool(solutions[0].all_limits)
    text = render(
        "sweep.html.jinja",
        title=f"{good} of {len(solutions)} values of {parameter.name!r} gave a design{of_limits}.",
        question=solutions[0].wording.question,
        tone="bad" if not good else "doubtful" if by_verdict or warnings else "good",
        faults={verdict: at(labels) for verdict, labels in by_verdict.items()},
        warnings={text: at(labels) for text, labels in warnings.items()},
        name=parameter.name,
        content=results.table(MAX_COLUMNS),
        links=[f"{quote(link)}/report.html" for link in links],
        sections={
            title: [(column.heading, embedded(png(against_parameter(results, column)))) for column in columns]
            for title, columns in sections.items()
        },
        is_cut=len(results.columns) > MAX_COLUMNS
        or any(len(results.of_kind(kind)) > MAX_PANELS for kinds in SECTIONS.values() for kind in kinds),
        pictures={path.stem: embedded(path.read_bytes()) for path in folder.glob("*.png")},
        statement=statement,
    )
    (folder / "sweep.html").write_text(text, "utf-8")


def _is_worth_a_panel(column: Column, results: SweepTable) -> bool:
    """Return whether a column has any number, and is not an objective that only repeats the effort or a goal."""
    values = np.array(column.values, float)
    others = results.of_kind("effort", "goal") if column.kind == "objective" else []
    is_repeat = any(np.allclose(np.array(c.values, float), values, LEVEL, 0, equal_nan=True) for c in others)
    return not (is_repeat or np.isnan(values).all())
