"""Draws the readings of a fit beside the model's values."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from alfire.outputs.schedules import NARROW
from alfire.result.reports import Comparison
from alfire.result.solution import Solution
from alfire.result.tables import point_text
from alfire.statement.dimensions import LENGTH, READING, STATE, TIME

MAX_LABELS = 10  # the colours repeat beyond this many, so a legend would not tell the series apart
MANY_READINGS = 100  # more than these get small markers, which leave the model's curve visible
WIDTH, HEIGHT = 8.4, 5.6  # inches


def comparison_figure(solution: Solution, *, narrow: bool = False) -> Figure:
    """Return the figure of the readings and the model, above their differences. A `narrow` one is for a phone.

    In time, each sensor is a series over time. Otherwise each case is one: along the line on which the sensors lie if
    that follows an axis, and else with the readings against the model's values.
    """
    figure = Figure(figsize=(NARROW if narrow else WIDTH, HEIGHT), dpi=100, layout="constrained")
    values, misses = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    units, comparisons, state = solution.units, solution.comparisons, solution.units.words.state
    varying = np.flatnonzero(np.ptp([each.at for each in comparisons], axis=0))
    axis = int(varying[0]) if len(varying) == 1 else None
    series: dict[str, list[tuple[float, float, float]]] = {}
    for each in comparisons:
        places = each.times or (each.model if axis is None else [each.at[axis]] * len(each.model))
        series.setdefault(_label(each), []).extend(zip(places, each.readings, each.model))
    size = 2.5 if sum(map(len, series.values())) > MANY_READINGS else 6
    is_curve = bool(solution.times) or axis is None
    handles = []
    for number, rows in enumerate(series.values()):
        (places, readings, model), colour = np.array(sorted(rows)).T, f"C{number}"
        handles += values.plot(places, readings, "o", color=colour, markersize=size, fillstyle="none")
        values.plot(places, model, "-" if is_curve else "+:", color=colour, markersize=size)
        misses.plot(places, readings - model, "o", color=colour, markersize=size, fillstyle="none")
    misses.axhline(0, color="grey", linewidth=0.8)
    if solution.times:
        misses.set_xlabel(units.heading("t", TIME))
    else:
        against = (f"the model's {state}", READING) if axis is None else ("xyz"[axis], LENGTH)
        misses.set_xlabel(units.heading(*against))
    values.set_ylabel(units.heading(state, READING))
    misses.set_ylabel(units.heading("reading - model", STATE))
    status = "" if solution.status == "converged" else "NOT CONVERGED\n"
    values.set_title(f"{status}circles: readings; {'lines' if is_curve else 'crosses'}: model", fontsize=10)
    if any(series) and len(series) <= MAX_LABELS:
        _add_legend(values, handles, list(series))
    return figure


def _label(comparison: Comparison) -> str:
    """Return the name of the series to which a sensor belongs."""
    return ", ".join(filter(None, [comparison.case, f"at {point_text(comparison.at)}" * bool(comparison.times)]))


def _add_legend(axes: Axes, handles: list[Line2D], labels: list[str]) -> None:
    for text in axes.legend(handles, labels, fontsize=8).get_texts():
        text.set_parse_math(False)
