"""Formats a Solution as the text summary that is printed at the end of a run."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from alfire.mesh.vertices import vertex_points
from alfire.outputs.uncertain import estimate_text
from alfire.result.amendments import all_limits
from alfire.result.reports import Reading, SolvedLimit
from alfire.result.solution import Solution
from alfire.support.causes import Cause
from alfire.support.parallel import bounding_box
from alfire.support.places import place_texts

SHOWN_ROWS = 20  # per table; the result files have all rows
EXTENT_TOLERANCE = 1e-12  # an actuator's extent below this fraction of the domain's size is shown as 0


def summary_lines(solution: Solution) -> list[str]:
    """Return the lines of a solution's summary. Collective."""
    return [*_status_lines(solution), *_quantity_lines(solution), *_actuator_lines(solution)]


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> list[str]:
    """Return the lines of a table with right-aligned columns. None is shown as an empty cell."""
    cells = [
        [f"{x:.7g}" if isinstance(x, float) else "" if x is None else str(x) for x in row] for row in [header, *rows]
    ]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return ["  ".join(cell.rjust(width) for cell, width in zip(row, widths)) for row in cells]


def _status_lines(solution: Solution) -> Iterator[str]:
    """Yield the lines on the status, objective, gap, error estimate, timings and shadow prices."""
    infeasible, certified = solution.status == "infeasible", solution.cause != Cause.NO_USEFUL_GAP
    gap = f"gap {solution.gap:.2g}, " if solution.gap is not None and certified else "no certificate, "
    gap = "" if infeasible or solution.cause == Cause.SIMULATED else gap
    yield f"\n{solution.message}"
    yield f"objective {solution.objective:.9g}, {gap}state violation {solution.state_violation:.2g}"
    yield from filter(None, [solution.internal.estimate_text])
    seconds = solution.seconds
    yield (
        f"{solution.linear_systems} linear systems; set-up {seconds['setup']:.1f} s, solve {seconds['solve']:.1f} s"
        + (f", estimate {seconds['estimate']:.1f} s" if seconds.get("estimate") else "")
    )
    for name, price in () if infeasible else solution.prices.items():
        yield f"price of the {name}: {price:.4g}; one more unit of it changes the objective by {-price + 0.0:.4g}"


def _quantity_lines(solution: Solution) -> Iterator[str]:
    """Yield the state's range, and the tables of limits, goals, probes, regions and the flux balance."""
    yield f"the state lies between {solution.state_min:.6g} and {solution.state_max:.6g}"
    kinds: dict[str, list[Any]] = {
        "limit": all_limits(solution),
        "goal": solution.goals,
        "probe": solution.probes,
        "region": solution.regions,
        "balance": solution.balance,
    }
    omitted_columns = ["at", *["price"] * (solution.status == "infeasible")]  # no optimum, so no shadow prices
    for kind, entries in kinds.items():
        hidden = max(len(entries) - SHOWN_ROWS, 0)
        if shown := sorted(entries, key=lambda entry: getattr(entry, "margin", 0))[:SHOWN_ROWS] if hidden else entries:
            rows = list(map(_row, shown))
            names = [n for n in rows[0] if n not in omitted_columns and any(row[n] is not None for row in rows)]
            yield ""
            yield from table(
                [kind, *(name.replace("_", " ") for name in names[1:])], [[row[n] for n in names] for row in rows]
            )
        if hidden:
            yield f"and {hidden} more in summary.json"


def _row(entry: object) -> dict[str, Any]:
    """Return an entry's cells by column. Estimated values share one cell with their uncertainty."""
    row = {name: value for name, value in vars(entry).items() if name != "uncertainty"}
    if isinstance(entry, SolvedLimit):
        return row | {"estimated_margin": estimate_text(entry)}
    if isinstance(entry, Reading):
        return {name: row[name] for name in ("name", "min", "mean", "max")} | {"estimated": estimate_text(entry)}
    return row


def _actuator_lines(solution: Solution) -> Iterator[str]:
    """Yield the number of actuators and the table of the strongest ones. Collective."""
    actuators = solution.actuators
    if solution.devices:
        yield f"\n{len(actuators)} of {len(solution.devices)} device(s) are on"
    else:
        yield f"\n{len(actuators)} actuator(s) on {solution.support_fraction:.1%} of the control region"
    domain_size = np.ptp(bounding_box(solution.mesh.comm, vertex_points(solution.mesh)), axis=1).max()
    places = place_texts([a.place for a in actuators[:SHOWN_ROWS]], domain_size)
    rows = [
        (
            f"{number} {a.name}" if a.name else number,
            place + "*" * a.hollow,
            " x ".join(f"{(high - low) * (high - low > EXTENT_TOLERANCE * domain_size):.3g}" for low, high in a.extent),
            f"{a.size:.4g}",
            f"{a.sign:+d}",
            f"{a.effort:.4g}",
        )
        for number, (a, place) in enumerate(zip(actuators, places), 1)
    ]
    if rows:
        yield from table(["actuator", "centre", "extent", "size", "sign", "effort"], rows)
    if any(a.hollow for a in actuators[:SHOWN_ROWS]):
        yield "* a ring or an arc, listed by its strongest point; `alfire place` turns it into a few devices"
    if len(actuators) > len(rows):
        yield f"and {len(actuators) - len(rows)} weaker ones in actuators.csv"
