"""Builds `schedule.png`: the device strengths and each limit, goal and probe, over time or over the load cases."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from alfire.result.reports import Course
from alfire.result.solution import Solution
from alfire.statement.dimensions import TIME

MAX_PANELS, MAX_LEGEND_ENTRIES = 6, 12  # limits on the panels of quantities, and on a legend's entries
NARROW = 4.0  # the width in inches of a figure for a phone, on which its letters keep their size
LINE_STYLES = ("-", "--", ":", "-.")  # line styles that distinguish the load cases
ACTIVE_TOLERANCE = 1e-4  # a limit is marked as active where its margin is below this fraction of the quantity's range


def schedule_figure(solution: Solution, title: str, *, narrow: bool = False) -> Figure:
    """Return the figure: the devices' strengths, if any, then up to `MAX_PANELS` quantities, active limits first.

    A `narrow` figure is for a phone, and has its legends within the panels.
    """
    groups: dict[tuple[str, str], list[Course]] = {}
    for trajectory in sorted(solution.courses, key=lambda entry: not _active_mask(entry).any()):
        groups.setdefault((trajectory.kind, trajectory.name), []).append(trajectory)
    shown = list(groups.items())[:MAX_PANELS]
    rows = len(shown) + bool(solution.devices)
    figure = Figure(figsize=(NARROW if narrow else 9, 2.1 * rows + 1.1), dpi=100)
    panels = list(figure.subplots(rows, sharex=True, squeeze=False).flat)
    (left, right), gap = (0.17, 0.98) if narrow else (0.1, 0.78), 0.6 / figure.get_figheight()
    figure.subplots_adjust(left, gap, right, 1 - gap, hspace=0.3)
    kinds: dict[str, list[Any]] = {"limit": solution.all_limits, "goal": solution.goals, "probe": solution.probes}
    if solution.devices:
        _draw_strengths(panels[0], solution)
    for axes, ((kind, name), trajectories) in zip(panels[bool(solution.devices) :], shown):
        _draw_trajectories(axes, solution, trajectories)
        entry = next((entry for entry in kinds[kind] if entry.name == name), None)
        unit = entry and entry.unit
        axes.set_title(f"{kind}: {name}" + f" ({unit})" * bool(unit), fontsize=9, loc="left", parse_math=False)
    for axes in panels:
        axes.grid(alpha=0.3)
        if 0 < len(axes.get_legend_handles_labels()[1]) <= MAX_LEGEND_ENTRIES:
            beside = {"loc": "upper left", "bbox_to_anchor": (1.01, 1.05), "frameon": False}
            legend = axes.legend(fontsize=7, **({"ncols": 2, "framealpha": 0.6} if narrow else beside))
            for text in legend.get_texts():
                text.set_parse_math(False)
    if solution.times:
        panels[-1].set(xlabel=solution.units.heading("time", TIME), xlim=(0, 1.02 * solution.times[-1]))
    else:
        panels[-1].set_xticks(range(len(solution.cases)), solution.cases, parse_math=False)
    figure.suptitle(title)
    return figure


def _draw_strengths(axes: Any, solution: Solution) -> None:
    """Plot the strength of each device that is on, over time or over the load cases."""
    for number, device in enumerate(device for device in solution.devices if device.strength):
        colour = f"C{number}"
        if not solution.times:
            values = np.broadcast_to(device.schedule, len(solution.cases))
            axes.plot(values, "o-", color=colour, linewidth=0.6, label=device.name)
        for case, strengths in enumerate(
            np.reshape(device.schedule, (-1, len(solution.times) - 1)) if solution.times else ()
        ):
            label = None if case else device.name
            axes.stairs(
                strengths,
                solution.times,
                baseline=None,
                color=colour,
                linestyle=LINE_STYLES[case % 4],
                label=label,
                linewidth=1.4,
            )
    units = " or ".join(dict.fromkeys(device.unit for device in solution.devices if device.unit))
    axes.set_title(f"{solution.units.words.strength}s" + f" ({units})" * bool(units), fontsize=9, loc="left")


def _active_mask(trajectory: Course) -> np.ndarray:
    """Return a mask of the times at which a limit is active. For a goal or a probe, the mask is all False."""
    scale = max(trajectory.max, default=0) - min(trajectory.min, default=0) or max(map(abs, trajectory.max), default=0)
    return np.array(trajectory.margin or [np.inf] * len(trajectory.times)) <= ACTIVE_TOLERANCE * scale


def _draw_trajectories(axes: Any, solution: Solution, trajectories: list[Course]) -> None:
    """Plot the range of one quantity, from minimum to maximum, in each load case, and mark where a limit is active."""
    for number, trajectory in enumerate(trajectories):
        case = solution.cases.index(trajectory.case) if trajectory.case else 0
        positions, colour, active = (
            np.array(trajectory.times if solution.times else [case]),
            f"C{case}",
            _active_mask(trajectory),
        )
        if len(positions) == 1:
            axes.plot(
                [positions, positions], [trajectory.min, trajectory.max], "_-", color=colour, markersize=14, linewidth=3
            )
        else:
            axes.fill_between(positions, trajectory.min, trajectory.max, color=colour, alpha=0.2, linewidth=0)
            axes.plot(positions, trajectory.min, color=colour, linewidth=1)
            axes.plot(
                positions, trajectory.max, color=colour, linewidth=1, label=trajectory.case or "least and greatest"
            )
        needs_label = active.any() and not any(_active_mask(other).any() for other in trajectories[:number])
        top_transform = axes.get_xaxis_transform()
        axes.plot(
            positions[active],
            np.full(active.sum(), 0.97),
            "v",
            color="tab:red",
            markersize=4,
            transform=top_transform,
            label="it binds" if needs_label else None,
        )
    axes.margins(y=0.15)
