"""`schedule.png`: the devices' strengths, above the course of each limit, goal and probe."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from alfire.result.reports import Course
from alfire.result.solution import Solution

MOST_PANELS, MOST_NAMED = 6, 12  # of courses, and of the lines in a legend
STYLES = ("-", "--", ":", "-.")  # of the cases
BINDS = 1e-4  # a limit binds where its margin is below this share of its quantity's range


def schedule_figure(solution: Solution, title: str) -> Figure:
    """The limits that bind come first."""
    groups: dict[tuple[str, str], list[Course]] = {}
    for course in sorted(solution.courses, key=lambda own: not _binding(own).any()):
        groups.setdefault((course.kind, course.name), []).append(course)
    shown = list(groups.items())[:MOST_PANELS]
    rows = len(shown) + bool(solution.devices)
    figure = Figure(figsize=(9, 2.1 * rows + 1.1), dpi=100)
    panels = list(figure.subplots(rows, sharex=True, squeeze=False).flat)
    figure.subplots_adjust(0.1, 0.6 / figure.get_figheight(), 0.78, 1 - 0.6 / figure.get_figheight(), hspace=0.3)
    if solution.devices:
        _draw_strengths(panels[0], solution)
    for axes, ((kind, name), courses) in zip(panels[bool(solution.devices) :], shown):
        _draw_courses(axes, solution, courses)
        axes.set_title(f"{kind}: {name}", fontsize=9, loc="left", parse_math=False)
    for axes in panels:
        axes.grid(alpha=0.3)
        if 0 < len(axes.get_legend_handles_labels()[1]) <= MOST_NAMED:
            legend = axes.legend(fontsize=7, loc="upper left", bbox_to_anchor=(1.01, 1.05), frameon=False)
            for text in legend.get_texts():
                text.set_parse_math(False)
    if solution.times:
        panels[-1].set(xlabel="time", xlim=(0, 1.02 * solution.times[-1]))
    else:
        panels[-1].set_xticks(range(len(solution.cases)), solution.cases, parse_math=False)
    figure.suptitle(title)
    return figure


def _draw_strengths(axes: Any, solution: Solution) -> None:
    for number, device in enumerate(device for device in solution.devices if device.strength):
        colour = f"C{number}"
        if not solution.times:
            values = np.broadcast_to(device.schedule, len(solution.cases))
            axes.plot(values, "o-", color=colour, linewidth=0.6, label=device.name)
        for case, own in enumerate(
            np.reshape(device.schedule, (-1, len(solution.times) - 1)) if solution.times else ()
        ):
            name = None if case else device.name
            axes.stairs(
                own, solution.times, baseline=None, color=colour, linestyle=STYLES[case % 4], label=name, linewidth=1.4
            )
    axes.set_title("strengths", fontsize=9, loc="left")


def _binding(course: Course) -> np.ndarray:
    size = max(course.max, default=0) - min(course.min, default=0) or max(map(abs, course.max), default=0)
    return np.array(course.margin or [np.inf] * len(course.times)) <= BINDS * size


def _draw_courses(axes: Any, solution: Solution, courses: list[Course]) -> None:
    """From the least to the greatest value."""
    for number, course in enumerate(courses):
        case = solution.cases.index(course.case) if course.case else 0
        at, colour, binds = np.array(course.times if solution.times else [case]), f"C{case}", _binding(course)
        if len(at) == 1:
            axes.plot([at, at], [course.min, course.max], "_-", color=colour, markersize=14, linewidth=3)
        else:
            axes.fill_between(at, course.min, course.max, color=colour, alpha=0.2, linewidth=0)
            axes.plot(at, course.min, color=colour, linewidth=1)
            axes.plot(at, course.max, color=colour, linewidth=1, label=course.case or "least and greatest")
        first = binds.any() and not any(_binding(other).any() for other in courses[:number])
        along = axes.get_xaxis_transform()
        axes.plot(
            at[binds],
            np.full(binds.sum(), 0.97),
            "v",
            color="tab:red",
            markersize=4,
            transform=along,
            label="it binds" if first else None,
        )
    axes.margins(y=0.15)
