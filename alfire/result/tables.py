"""The answer that a Solution gives, as tables. The terminal, the report and a notebook share them.

Nothing here is collective, so the caller passes in the `actuators` of a control field.
"""

from collections.abc import Sequence
from itertools import pairwise, product
from typing import TYPE_CHECKING, Any

import numpy as np

from alfire.result.actuators import Actuator, SolvedDevice
from alfire.result.reports import Reading, SolvedLimit
from alfire.result.text_table import TextTable
from alfire.result.uncertain import estimate_text
from alfire.statement.dimensions import LENGTH, READING, STRENGTH, TIME, VOLUME, of_effort
from alfire.support.wording import number, with_unit

if TYPE_CHECKING:
    from alfire.result.solution import Solution

ROUNDING = 1e-9  # a margin or a coordinate below this fraction of the values beside it is shown as 0
SHOWN_EXCESS = 1e-5  # a limit that holds says how closely, if it is passed by this fraction of its scale


def point_text(point: Sequence[float] | None) -> str:
    """Return a point's coordinates, with enough digits for those of a map."""
    if point is None:
        return ""
    size = max(map(abs, point), default=0.0)
    return f"({', '.join(number(x * (abs(x) > ROUNDING * size), 4) for x in point)})"


def parameter_table(solution: "Solution") -> TextTable:
    """Return the values that a fit found, with their standard errors."""
    rows = [
        {
            "Parameter": each.name,
            "Value": with_unit(each.value, each.unit, 6),
            "Standard error": with_unit(each.error, each.unit, 2) or "unknown",
        }
        for each in solution.parameters
    ]
    return TextTable.of("parameters", rows)


def design_table(solution: "Solution", actuators: Sequence[Actuator]) -> TextTable:
    """Return the devices that are on, with what must be installed; or the actuators of a control field."""
    units, words = solution.units, solution.units.words
    place = units.heading("Place", LENGTH)
    if not solution.devices:
        peak = solution.wording.control_unit
        total = units.symbol(STRENGTH) if peak and not solution.wording.control_is_state else ""
        rows = [
            {
                "Actuator": str(count),
                "Total": with_unit(actuator.sign * actuator.effort, total, 4),
                place: _actuator_place(solution, actuator),
                units.heading("Extent", LENGTH): _extent_text(actuator),
                "Size": with_unit(actuator.size, units.symbol(VOLUME / LENGTH if solution.on_boundary else VOLUME), 4),
                "Peak": with_unit(actuator.sign * actuator.peak, peak, 4),
            }
            for count, actuator in enumerate(actuators, 1)
        ]
        return TextTable.of("design", rows)
    varies = any(len(set(device.schedule)) > 1 for device in solution.devices)
    strength = f"{words.strength.capitalize()} to install" if varies else words.strength.capitalize()
    if solution.wording.any_sets_state:
        strength = words.state.capitalize() if solution.wording.control_is_state else "Setting"
        strength += " of greatest modulus" * varies
    rows = [
        {
            "Device": device.name,
            strength: with_unit(device.strength, device.unit),
            place: _device_place(solution, device),
        }
        for device in solution.devices
        if device.strength
    ]
    return TextTable.of("design", rows)


def _extent_text(actuator: Actuator) -> str:
    widths = np.ptp(actuator.extent, axis=1)
    return " by ".join(number(width, 3) for width in widths) if widths.any() else "one vertex"


def _is_revolved(solution: "Solution", centre: Sequence[float]) -> bool:
    return solution.units.dimension == 3 and len(centre) == 2


def _actuator_place(solution: "Solution", actuator: Actuator) -> str:
    if actuator.hollow and not _is_revolved(solution, actuator.centre):
        return f"a ring or an arc around {point_text(actuator.centre)}, through {point_text(actuator.place)}"
    return f"{'a ring through ' * _is_revolved(solution, actuator.centre)}{point_text(actuator.place)}"


def _device_place(solution: "Solution", device: SolvedDevice) -> str:
    """Return where a device is. Only a point or a ball is described by its centre."""
    if device.ends:
        return "a rod from {} to {}".format(*map(point_text, device.ends))
    if device.size and not device.radius and np.ptp(device.extent, axis=1).any():
        return "between {} and {}".format(*map(point_text, zip(*device.extent)))
    is_ring = _is_revolved(solution, device.centre) and device.centre[0] > device.radius
    return f"{'a ring through ' * is_ring}{point_text(device.centre)}"


def schedule_rows(solution: "Solution") -> list[tuple[tuple[str, ...], tuple[float, ...], tuple[float, ...]]]:
    """Return for each control interval its case, if each has its own control, its two ends, and all strengths."""
    intervals: list[tuple[float, ...]] = list(pairwise(solution.times)) or [()]
    strengths = list(zip(*(device.schedule for device in solution.devices)))
    cases = [(name,) for name in solution.cases] if len(strengths) > len(intervals) else [()]
    return [(case, interval, row) for (case, interval), row in zip(product(cases, intervals), strengths)]


def schedule_tables(solution: "Solution", width: int) -> list[TextTable]:
    """Return the strengths in each interval and each case, in tables of at most `width` devices that are on."""
    schedule = schedule_rows(solution)
    on = [index for index, device in enumerate(solution.devices) if device.strength and len(schedule) > 1]
    spans = [solution.units.heading(name, TIME) for name in ("From", "To")] * bool(solution.times)
    tables = []
    for part in (on[start : start + width] for start in range(0, len(on), width)):
        devices = [solution.devices[index] for index in part]
        header = ["Case"] * len(schedule[0][0]) + spans + [d.name + f" ({d.unit})" * bool(d.unit) for d in devices]
        rows = [
            [*case, *(number(time, 5) for time in interval), *(number(strengths[index], 4) for index in part)]
            for case, interval, strengths in schedule
        ]
        tables.append(TextTable("schedule", header, rows, has_user_headings=True))
    return tables


def limit_table(solution: "Solution") -> TextTable:
    """Return each limit's verdict, bound and value, and where it is tightest."""
    limits, units = solution.all_limits, solution.units
    has_prices = solution.status != "infeasible" and not solution.has_given_design
    rows = [
        {
            "Limit": units.words.state if limit is solution.state_limit else limit.name,
            "Verdict": _verdict(limit),
            "Bound": _bounds(limit),
            "Value": with_unit(limit.value, limit.unit) or f"{number(limit.min)} to {number(limit.max)}",
            "Margin": with_unit(rounded_margin(limit), limit.margin_unit, 4),
            "Real margin": _estimate(limit, limit.margin_unit),
            "Price": number(limit.price, 4) if has_prices else "",
            "Case": limit.case or "",
            "Time": with_unit(limit.time, units.symbol(TIME)),
            units.heading("Tightest at", LENGTH): point_text(limit.at),
        }
        for limit in limits
    ]
    return TextTable.of("limits", rows, [row for row, limit in enumerate(limits) if not limit.is_kept])


def _verdict(limit: SolvedLimit) -> str:
    """Return "holds" or "broken". A limit that holds only within the tolerance says how closely."""
    if not limit.is_kept:
        return "broken"
    excess = -(limit.margin if limit.estimated_margin is None else limit.estimated_margin)
    is_passed = excess > SHOWN_EXCESS * (limit.scale or np.inf)
    return f"holds within {with_unit(excess, limit.margin_unit, 1)}" if is_passed else "holds"


def _bounds(limit: SolvedLimit) -> str:
    lower, upper = limit.lower, limit.upper
    if upper is None:
        return "" if lower is None else f"≥ {with_unit(lower, limit.unit)}"
    before = "≤" if lower is None else "=" if lower == upper else f"{number(lower)} to"
    return f"{before} {with_unit(upper, limit.unit)}"


def rounded_margin(limit: SolvedLimit) -> float:
    return limit.margin if abs(limit.margin) > ROUNDING * max(abs(limit.min), abs(limit.max), limit.scale or 0) else 0.0


def _estimate(entry: SolvedLimit | Reading, unit: str | None) -> str:
    text = estimate_text(entry)
    return with_unit(text and text.replace("+-", "±"), unit)


def reading_tables(solution: "Solution") -> list[TextTable]:
    """Return the tables of the goals, the probes and the regions. Some may have no rows."""

    def values(entry: Any, unit: str | None) -> dict[str, str]:
        names = {"Least": entry.min, "Mean": entry.mean, "Greatest": entry.max}
        return {name: with_unit(value, unit, 6) for name, value in names.items()}

    objective, units = solution.wording.objective_unit, solution.units
    goals = [
        {"Goal": goal.name, **values(goal, goal.unit), "Part of the objective": with_unit(goal.value, objective, 6)}
        for goal in solution.goals
    ]
    probes = [{"Probe": p.name, **values(p, p.unit), "Real value": _estimate(p, p.unit)} for p in solution.probes]
    regions = [
        {f"{units.words.state.capitalize()} in the region": region.name, **values(region, units.symbol(READING))}
        for region in solution.regions
    ]
    return [TextTable.of(key, rows) for key, rows in {"goals": goals, "probes": probes, "regions": regions}.items()]


def balance_table(solution: "Solution") -> TextTable:
    """Return what each source and boundary puts in, and each device that is on."""
    unit = solution.units.symbol(of_effort(in_time=bool(solution.times)))
    rows = [
        {"Balance": flow.name, "Kind": flow.kind, "Case": flow.case or "", "Puts in": with_unit(flow.inflow, unit, 6)}
        for flow in solution.balance
        if flow.inflow or flow.kind != "device"
    ]
    return TextTable.of("balance", rows)
