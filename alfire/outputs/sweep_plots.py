"""Plots a sweep's results against its parameter, and against each other."""

from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from alfire.result.sweep_table import Column, SweepTable
from alfire.support.wording import listed

PANEL_SIZE = (4.2, 3.0)  # inches, at which the letters can still be read on a phone
TITLE_WIDTH = 40  # so many letters fit above a panel
LOGARITHMIC_RATIO = 50.0  # positive values that span this factor get a logarithmic axis, unless evenly spaced
# Results that differ by less than this fraction of their size are drawn as level: ten times the default tolerance.
LEVEL = 1e-5
LEVEL_RANGE = 0.05  # the axis then spans this fraction of their size to either side
BAD = "#b71c1c"


def _panel(across: Column, up: Column, size: tuple[float, float]) -> tuple[Figure, Any]:
    figure = Figure(figsize=size, dpi=100, layout="constrained")
    axes = figure.subplots()
    axes.set_title(fill(up.heading, TITLE_WIDTH, max_lines=3), fontsize=11, parse_math=False)
    axes.set_xlabel(fill(across.heading, TITLE_WIDTH, max_lines=2), parse_math=False)
    axes.ticklabel_format(useOffset=False)
    axes.grid(alpha=0.3)
    return figure, axes


def against_parameter(results: SweepTable, column: Column) -> Figure:
    """Return the plot of one result. A value without an answer has a red line, and the curve has a gap there."""
    figure, axes = _panel(results.parameter, column, PANEL_SIZE)
    order = np.argsort(np.array(results.parameter.values, float))
    x, y = (np.array(each.values, float)[order] for each in (results.parameter, column))
    verdicts = np.array(results.verdicts())[order]
    is_solved = np.array([solution.status == "converged" for solution in results.solutions])[order]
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


def tradeoff_figure(results: SweepTable) -> Figure:
    """Return the plot of the first goal, or else the objective, against the effort, for the values that converged."""
    (effort,), goal = results.of_kind("effort"), (results.of_kind("goal") or results.of_kind("objective"))[0]
    figure, axes = _panel(effort, goal, (5.6, 4.0))
    rows = zip(results.parameter.values, effort.values, goal.values, results.solutions)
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
        axes.annotate(f"  {results.parameter.name} {listed(values)}  ", point, fontsize=9, ha=side, va="center")
    return figure
