"""A result as the lines that end a run."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from alfire.mesh.vertices import vertex_points
from alfire.result.amendments import all_limits
from alfire.result.solution import Solution
from alfire.support.causes import Cause
from alfire.support.parallel import bounding_box
from alfire.support.places import place_texts

SHOWN_ROWS = 20


def described(solution: Solution) -> list[str]:
    """Every rank must call it."""
    return [*_verdict(solution), *_reports(solution), *_actuators(solution)]


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> list[str]:
    cells = [
        [f"{x:.7g}" if isinstance(x, float) else "" if x is None else str(x) for x in row] for row in [header, *rows]
    ]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return ["  ".join(cell.rjust(width) for cell, width in zip(row, widths)) for row in cells]


def _verdict(solution: Solution) -> Iterator[str]:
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


def _reports(solution: Solution) -> Iterator[str]:
    yield f"the state lies between {solution.state_min:.6g} and {solution.state_max:.6g}"
    kinds: dict[str, list[Any]] = {
        "limit": all_limits(solution),
        "goal": solution.goals,
        "probe": solution.probes,
        "region": solution.regions,
        "balance": solution.balance,
    }
    untold = ["at", *["price"] * (solution.status == "infeasible")]  # there is no objective to gain
    for kind, entries in kinds.items():
        hidden = max(len(entries) - SHOWN_ROWS, 0)
        if shown := sorted(entries, key=lambda e: getattr(e, "margin", 0))[:SHOWN_ROWS] if hidden else entries:
            names = [
                name for name in vars(shown[0]) if name not in untold and any(vars(e)[name] is not None for e in shown)
            ]
            yield ""
            yield from table(
                [kind, *(name.replace("_", " ") for name in names[1:])], [[getattr(e, n) for n in names] for e in shown]
            )
        if hidden:
            yield f"and {hidden} more in summary.json"


def _actuators(solution: Solution) -> Iterator[str]:
    pieces = solution.actuators
    if solution.devices:
        yield f"\n{len(pieces)} of {len(solution.devices)} device(s) are on"
    else:
        yield f"\n{len(pieces)} actuator(s) on {solution.support_fraction:.1%} of the control region"
    extent = np.ptp(bounding_box(solution.mesh.comm, vertex_points(solution.mesh)), axis=1).max()
    places = place_texts([a.place for a in pieces[:SHOWN_ROWS]], extent)
    rows = [
        (
            f"{number} {a.name}" if a.name else number,
            place + "*" * a.hollow,
            " x ".join(f"{(high - low) * (high - low > 1e-12 * extent):.3g}" for low, high in a.extent),
            f"{a.size:.4g}",
            f"{a.sign:+d}",
            f"{a.effort:.4g}",
        )
        for number, (a, place) in enumerate(zip(pieces, places), 1)
    ]
    if rows:
        yield from table(["actuator", "centre", "extent", "size", "sign", "effort"], rows)
    if any(a.hollow for a in pieces[:SHOWN_ROWS]):
        yield "* a ring or an arc, listed by its strongest point; `alfire place` turns it into a few devices"
    if len(pieces) > len(rows):
        yield f"and {len(pieces) - len(rows)} weaker ones in actuators.csv"
