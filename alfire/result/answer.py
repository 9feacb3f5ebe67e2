"""The answer that a Solution gives, as a sentence and as tables. The terminal, the report and a notebook share them.

Nothing here is collective, so the caller passes in the `actuators` of a control field.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise, product
from typing import TYPE_CHECKING, Any

import numpy as np

from alfire.result.actuators import Actuator, SolvedDevice
from alfire.result.reports import Reading, SolvedLimit
from alfire.result.uncertain import estimate_text
from alfire.statement.dimensions import LENGTH, READING, STRENGTH, TIME, VOLUME
from alfire.support.causes import Cause
from alfire.support.wording import counted, listed, number

if TYPE_CHECKING:
    from alfire.result.solution import Solution

ROUNDING = 1e-9  # a margin or a coordinate below this fraction of the values beside it is shown as 0
SHOWN_EXCESS = 1e-5  # a limit that holds says how closely, if it is passed by this fraction of its scale


@dataclass(frozen=True)
class Table:
    """A table of texts.

    Attributes:
        key: identifies its kind, such as "limits".
        header: the heading of each column.
        rows: the cells.
        bad: the indices of the rows that show a fault.
    """

    key: str
    header: list[str]
    rows: list[list[str]]
    bad: list[int] = field(default_factory=list)

    @classmethod
    def of(cls, key: str, rows: Sequence[dict[str, str]], bad: Sequence[int] = ()) -> "Table":
        """Return the table of rows that map headings to cells, without the columns that no row fills."""
        header = [name for name in (rows[0] if rows else ()) if any(row[name] for row in rows)]
        return cls(key, header, [[row[name] for name in header] for row in rows], list(bad))

    def lines(self, most: int) -> list[str]:
        """Return the table as aligned text, with at most `most` rows. Those with a fault are kept."""
        kept = sorted(sorted(range(len(self.rows)), key=lambda row: row not in self.bad)[:most])
        cells = [[name.lower()[:1] + name[1:] for name in self.header], *(self.rows[row] for row in kept)]
        widths = [max(map(len, column)) for column in zip(*cells)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in cells]
        return lines + [f"and {len(self.rows) - most} more in summary.json"] * (len(self.rows) > most)


def with_unit(value: float | None, unit: str | None, digits: int = 5) -> str:
    return "" if value is None else f"{number(value, digits)} {unit or ''}".rstrip()


def all_limits(solution: "Solution") -> list[SolvedLimit]:
    """Return a Solution's `limits`, preceded by its `state_limit` if it has one."""
    return solution.limits if solution.state_limit is None else [solution.state_limit, *solution.limits]


def broken_limits(solution: "Solution") -> list[SolvedLimit]:
    """Return the limits that are broken, on the mesh or by the estimate."""
    return [limit for limit in all_limits(solution) if not limit.is_kept]


def headline(solution: "Solution", actuators: Sequence[Actuator] | None) -> str:
    """Return the answer in a sentence or two, such as "Ready in 435 s, with these five heaters."."""
    if solution.status == "infeasible":
        return "No design keeps all the limits."
    if solution.status != "converged":
        return "This run did not converge, so what follows is no answer."
    broken = [repr(limit.name) for limit in broken_limits(solution)]
    if solution.cause == Cause.SIMULATED:
        if not all_limits(solution):
            return "The given design was simulated."
        return f"The given design breaks {listed(broken)}." if broken else "The given design keeps its limits."
    outcome = solution.wording.outcome or f"the objective is {number(solution.objective, 6)}"
    design = _design(solution, actuators)
    text = f"{outcome[0].upper()}{outcome[1:]}{f', with {design}' * bool(design)}."
    return text + f" But on the real part, this design breaks {listed(broken)}." * bool(broken)


def _design(solution: "Solution", actuators: Sequence[Actuator] | None) -> str:
    """Return what is to be built, such as "these five heaters", or "" if that is not known."""
    words = solution.units.words
    if not solution.devices:
        return "" if actuators is None else _these(len(actuators), "actuator")
    strengths = [strength for device in solution.devices for strength in device.schedule or [device.strength]]
    name = words.adding if min(strengths) >= 0 else words.removing if max(strengths) <= 0 else words.device
    count = sum(bool(device.strength) for device in solution.devices)
    return _these(count, name) + f" of the {len(solution.devices)}" * (0 < count < len(solution.devices))


def _these(count: int, noun: str) -> str:
    return f"no {noun}" if not count else f"this {noun}" if count == 1 else f"these {counted(count)} {noun}s"


def point_text(point: Sequence[float] | None) -> str:
    """Return a point's coordinates, with enough digits for those of a map."""
    if point is None:
        return ""
    size = max(map(abs, point), default=0.0)
    return f"({', '.join(number(x * (abs(x) > ROUNDING * size), 4) for x in point)})"


def design_table(solution: "Solution", actuators: Sequence[Actuator]) -> Table:
    """Return the devices that are on, with what must be installed; or the actuators of a control field."""
    units, words = solution.units, solution.units.words
    place = units.heading("Place", LENGTH)
    if not solution.devices:
        total, peak = units.symbol(solution.wording.control_unit and STRENGTH or None), solution.wording.control_unit
        rows = [
            {
                "Actuator": str(count),
                "Total": with_unit(actuator.sign * actuator.effort, total * (peak != units.symbol(READING)), 4),
                place: _actuator_place(solution, actuator),
                units.heading("Extent", LENGTH): " by ".join(number(width, 3) for width in widths)
                if widths.any()
                else "one vertex",
                "Size": with_unit(actuator.size, units.symbol(VOLUME / LENGTH if solution.on_boundary else VOLUME), 4),
                "Peak": with_unit(actuator.sign * actuator.peak, peak, 4),
            }
            for count, actuator in enumerate(actuators, 1)
            for widths in [np.ptp(actuator.extent, axis=1)]
        ]
        return Table.of("design", rows)
    varies = any(len(set(device.schedule)) > 1 for device in solution.devices)
    strength = f"{words.strength.capitalize()} to install" if varies else words.strength.capitalize()
    rows = [
        {
            "Device": device.name,
            strength: with_unit(device.strength, device.unit),
            place: _device_place(solution, device),
        }
        for device in solution.devices
        if device.strength
    ]
    return Table.of("design", rows)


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
    if device.size and not device.radius:
        return "between {} and {}".format(*map(point_text, zip(*device.extent)))
    is_ring = _is_revolved(solution, device.centre) and device.centre[0] > device.radius
    return f"{'a ring through ' * is_ring}{point_text(device.centre)}"


def schedule_rows(solution: "Solution") -> list[tuple[tuple[str, ...], tuple[float, ...], tuple[float, ...]]]:
    """Return for each control interval its case, if each has its own control, its two ends, and all strengths."""
    intervals: list[tuple[float, ...]] = list(pairwise(solution.times)) or [()]
    strengths = list(zip(*(device.schedule for device in solution.devices)))
    cases = [(name,) for name in solution.cases] if len(strengths) > len(intervals) else [()]
    return [(case, interval, row) for (case, interval), row in zip(product(cases, intervals), strengths)]


def schedule_tables(solution: "Solution", width: int) -> list[Table]:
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
        tables.append(Table("schedule", header, rows))
    return tables


def limit_table(solution: "Solution") -> Table:
    """Return each limit's verdict, bound and value, and where it is tightest."""
    limits, units = all_limits(solution), solution.units
    has_prices = solution.status != "infeasible" and solution.cause != Cause.SIMULATED
    rows = [
        {
            "Limit": units.words.state if limit is solution.state_limit else limit.name,
            "Verdict": _verdict(limit),
            "Bound": _bounds(limit),
            "Value": with_unit(limit.value, limit.unit) or f"{number(limit.min)} to {number(limit.max)}",
            "Margin": with_unit(_rounded_margin(limit), limit.margin_unit, 4),
            "Real margin": _estimate(limit, limit.margin_unit),
            "Price": number(limit.price, 4) if has_prices else "",
            "Case": limit.case or "",
            "Time": with_unit(limit.time, units.symbol(TIME)),
            units.heading("Tightest at", LENGTH): point_text(limit.at),
        }
        for limit in limits
    ]
    return Table.of("limits", rows, [row for row, limit in enumerate(limits) if not limit.is_kept])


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


def _rounded_margin(limit: SolvedLimit) -> float:
    return limit.margin if abs(limit.margin) > ROUNDING * max(abs(limit.min), abs(limit.max), limit.scale or 0) else 0.0


def _estimate(entry: SolvedLimit | Reading, unit: str | None) -> str:
    text = estimate_text(entry)
    return "" if text is None else f"{text.replace('+-', '±')} {unit or ''}".rstrip()


def reading_tables(solution: "Solution") -> list[Table]:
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
    return [Table.of(key, rows) for key, rows in {"goals": goals, "probes": probes, "regions": regions}.items()]


def balance_table(solution: "Solution") -> Table:
    """Return what each source and boundary puts in, and each device that is on."""
    unit = solution.units.symbol(STRENGTH * TIME if solution.times else STRENGTH)
    rows = [
        {"Balance": flow.name, "Kind": flow.kind, "Case": flow.case or "", "Puts in": with_unit(flow.inflow, unit, 6)}
        for flow in solution.balance
        if flow.inflow or flow.kind != "device"
    ]
    return Table.of("balance", rows)
