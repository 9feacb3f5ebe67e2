"""Writes `sweep.html`, a self-contained page that plots a sweep's results against its parameter, and links its runs."""

from pathlib import Path
from textwrap import fill
from typing import Any
from urllib.parse import quote

import numpy as np
from matplotlib.figure import Figure

from alfire.outputs.report import embedded, png, render
from alfire.result.comparison import Column, Comparison
from alfire.support.wording import listed, with_unit

MAX_PANELS = 12  # of each kind; sweep.csv has all columns
MAX_COLUMNS = 40  # of the table
PANEL_SIZE = (4.2, 3.0)  # inches, at which the letters can still be read on a phone
TITLE_WIDTH = 40  # so many letters fit above a panel
LOGARITHMIC_RATIO = 50.0  # positive values that span this factor get a logarithmic axis, unless evenly spaced
# Results that differ by less than this fraction of their size are drawn as level: ten times the default tolerance.
LEVEL = 1e-5
LEVEL_RANGE = 0.05  # the axis then spans this fraction of their size to either side
BAD = "#b71c1c"
SECTIONS = {"Goals and effort": ("goal", "effort", "objective"), "Margins": ("margin",), "Probes": ("probe",)}


def write_sweep_page(comparison: Comparison, links: list[str], statement: dict[str, str], folder: Path) -> None:
    """Write `sweep.html` into a folder that has `controls.png`. `links` has each value's subfolder. Not collective."""
    solutions, parameter = comparison.solutions, comparison.parameter
    by_verdict: dict[str, list[str]] = {}
    for label, verdict in zip(comparison.labels(), comparison.verdicts()):
        by_verdict.setdefault(verdict, []).append(label)
    good = len(by_verdict.pop("converged", []))
    warnings: dict[str, list[str]] = {}
    for label, solution in zip(comparison.labels(), solutions):
        for text in solution.all_warnings:
            warnings.setdefault(text.removeprefix("WARNING: "), []).append(label)

    def at(labels: list[str]) -> str:
        return f"{parameter.name} = {with_unit(listed(labels), parameter.unit)}"

    sections = {
        title: [
            column
            for kind in kinds
            for column in comparison.of_kind(kind)[:MAX_PANELS]
            if _is_worth_a_panel(column, comparison)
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
        content=comparison.table(MAX_COLUMNS),
        links=[f"{quote(link)}/report.html" for link in links],
        sections={
            title: [(column.heading, embedded(png(_against_parameter(comparison, column)))) for column in columns]
            for title, columns in sections.items()
        },
        is_cut=len(comparison.columns) > MAX_COLUMNS
        or any(len(comparison.of_kind(kind)) > MAX_PANELS for kinds in SECTIONS.values() for kind in kinds),
        pictures={path.stem: embedded(path.read_bytes()) for path in folder.glob("*.png")},
        statement=statement,
    )
    (folder / "sweep.html").write_text(text, "utf-8")


def _is_worth_a_panel(column: Column, comparison: Comparison) -> bool:
    """Return whether a column has any number, and is not an objective that only repeats the effort or a goal."""
    values = np.array(column.values, float)
    others = comparison.of_kind("effort", "goal") if column.kind == "objective" else []
    is_repeat = any(np.allclose(np.array(c.values, float), values, LEVEL, 0, equal_nan=True) for c in others)
    return not (is_repeat or np.isnan(values).all())


def _panel(across: Column, up: Column, size: tuple[float, float]) -> tuple[Figure, Any]:
    figure = Figure(figsize=size, dpi=100, layout="constrained")
    axes = figure.subplots()
    axes.set_title(fill(up.heading, TITLE_WIDTH, max_lines=3), fontsize=11, parse_math=False)
    axes.set_xlabel(fill(across.heading, TITLE_WIDTH, max_lines=2), parse_math=False)
    axes.ticklabel_format(useOffset=False)
    axes.grid(alpha=0.3)
    return figure, axes


def _against_parameter(comparison: Comparison, column: Column) -> Figure:
    """Return the plot of one result. A value without an answer has a red line, and the curve has a gap there."""
    figure, axes = _panel(comparison.parameter, column, PANEL_SIZE)
    order = np.argsort(np.array(comparison.parameter.values, float))
    x, y = (np.array(each.values, float)[order] for each in (comparison.parameter, column))
    verdicts = np.array(comparison.verdicts())[order]
    is_solved = np.array([solution.status == "converged" for solution in comparison.solutions])[order]
    axes.plot(x, np.where(is_solved, y, np.nan), "o-")
    for verdict, style in {"infeasible": "-", "not converged": ":"}.items():
        if (chosen := verdicts == verdict).any():
            lines = {"colors": BAD, "linestyles": style, "alpha": 0.5, "transform": axes.get_xaxis_transform()}
            axes.vlines(x[chosen], 0, 1, label=verdict, **lines)
            axes.plot(x[chosen], y[chosen], "x", color=BAD)
    if (chosen := verdicts == "breaks a limit").any():
        axes.plot(x[chosen], y[chosen], "o", color=BAD, label="breaks a limit")
    size = max(np.nanmax(np.abs(y)), column.scale)
    if column.kind == "margin":
        axes.axhline(0, color="black", linewidth=0.8)
    if np.nanmax(y) - np.nanmin(y) < LEVEL * size:
        axes.update_datalim([(x[0], np.nanmean(y) + side * LEVEL_RANGE * size) for side in (-1, 1)])
        axes.autoscale_view()
    if 0 < LOGARITHMIC_RATIO * x[0] <= x[-1] and not np.allclose(np.diff(x), x[1] - x[0], atol=0):
        axes.set_xscale("log")
    if (verdicts != "converged").any():
        axes.legend(fontsize=8)
    return figure


def tradeoff_figure(comparison: Comparison) -> Figure:
    """Return the plot of the first goal, or else the objective, against the effort, for the values that converged."""
    (effort,), goal = comparison.of_kind("effort"), (comparison.of_kind("goal") or comparison.of_kind("objective"))[0]
    figure, axes = _panel(effort, goal, (5.6, 4.0))
    rows = zip(comparison.parameter.values, effort.values, goal.values, comparison.solutions)
    points = np.reshape(
        sorted(row[:3] for row in rows if row[3].status == "converged" and None not in row[:3]), (-1, 3)
    )
    axes.plot(*points[:, 1:].T, "o-")
    axes.set_title("")
    axes.set_ylabel(fill(goal.heading, TITLE_WIDTH, max_lines=2), parse_math=False)
    labels: dict[tuple[str, str], tuple[Any, list[str]]] = {}
    for value, *point in points:  # values with the same design share a label
        labels.setdefault((f"{point[0]:.3g}", f"{point[1]:.3g}"), (point, []))[1].append(f"{value:g}")
    for point, values in labels.values():
        side = "right" if point[0] > np.mean(axes.get_xlim()) else "left"
        axes.annotate(f"  {comparison.parameter.name} {listed(values)}  ", point, fontsize=9, ha=side, va="center")
    return figure
