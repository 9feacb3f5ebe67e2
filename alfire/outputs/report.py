"""`report.html`: the answer, how far it can be trusted, and all that it rests on, in one file that needs no other."""

import base64
import json
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from alfire.outputs.solid import Solid
from alfire.outputs.view import View
from alfire.result.amendments import all_limits
from alfire.result.reports import SolvedLimit
from alfire.result.solution import Solution
from alfire.support.causes import Cause

MOST_ROWS = 200  # of a table; summary.json has all
BROKEN = 1e-5  # a limit is shown as broken if its margin is below minus this share of its values
ROUNDING = 1e-10  # and a margin within this share is shown as 0
PICTURES = ("design", "solution", "schedule", "convergence")


def write_report(view: View, summary: dict[str, Any], statement: dict[str, str], folder: Path) -> None:
    """On one rank. The pictures are in the folder already. `statement` has texts by their titles."""
    solution, paths = view.solution, {name: folder / f"{name}.png" for name in PICTURES}
    pages = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    pages.filters["number"] = number
    unpriced = {"price": None} if solution.status == "infeasible" else {}
    text = pages.from_string(files("alfire.outputs").joinpath("report.html.jinja").read_text("utf-8")).render(
        s=summary,
        answer=answer(solution, summary),
        trust=trust(solution),
        limits=[vars(own) | {"margin": _rounded(own)} | unpriced for own in all_limits(solution)],
        broken=_broken(solution),
        actuators=view.actuators,
        pictures={name: base64.b64encode(path.read_bytes()).decode() for name, path in paths.items() if path.exists()},
        statement=statement,
        most=MOST_ROWS,
        part=view.solid and _part(view.solid),
    )
    (folder / "report.html").write_text(text, "utf-8")


def number(value: Any, digits: int = 5) -> str:
    """Or a point."""
    if isinstance(value, list | tuple):
        size = max(map(abs, value), default=0)
        return f"({', '.join(number(x * (abs(x) > 1e-9 * size) + 0.0, 4) for x in value)})"
    return "" if value is None else f"{value:.{digits}g}".replace("-", "\u2212")


def _rounded(limit: SolvedLimit) -> float:
    return limit.margin if abs(limit.margin) > ROUNDING * max(abs(limit.min), abs(limit.max)) else 0.0


def _broken(solution: Solution) -> list[str]:
    return [own.name for own in all_limits(solution) if own.margin < -BROKEN * max(abs(own.min), abs(own.max))]


def answer(solution: Solution, summary: dict[str, Any]) -> str:
    if solution.status == "infeasible":
        return "No design keeps all the limits."
    if solution.status != "converged":
        return "This run did not converge, so what follows is no answer."
    span = f"the state lies between {number(summary['state_min'])} and {number(summary['state_max'])}"
    if solution.cause == Cause.SIMULATED:
        limits = len(all_limits(solution))
        broken = f", and {len(_broken(solution))} of the {limits} limits are broken" * bool(limits)
        return f"With the given strengths {span}{broken}."
    count = len(summary["actuators"])
    design = (
        f"{count} actuator{'s' * (count != 1)}, on {summary['support_fraction']:.1%} of the room that they may take"
    )
    design = f"{count} of the {len(solution.devices)} devices on" if solution.devices else design
    design = f"{count} device{'s' * (count != 1)}" if solution.cause == Cause.PLACED else design
    kind = "The best design" if solution.cause == Cause.OPTIMAL else "The design that was found"
    until = f" up to t = {number(solution.end)}" * bool(solution.end) + f" in {len(solution.cases)} cases" * bool(
        solution.cases
    )
    return f"{kind} has {design}. Its objective is {number(solution.objective, 6)}, and{until} {span}."


def trust(solution: Solution) -> list[str]:
    """Sentences: the verdict, the gap, and the estimate."""
    found = [solution.message] * (solution.message != "converged")
    if solution.cause in (Cause.OPTIMAL, Cause.PLACED) and solution.gap is not None:
        found.append(f"on this mesh, no design is better by more than {number(abs(solution.gap), 2)}. That is proved")
    found += (
        solution.estimate_message.split("; WARNING: ")[:1]
        if solution.estimate_message
        else ["the mesh's error was not estimated"]
    )
    found += [f"warning: {text}" for text in solution.estimate_message.split("; WARNING: ")[1:]]
    found += [f"warning: {text.removeprefix('WARNING: ')}" for text in solution.warnings]
    return [text[:1].upper() + text[1:] + "." for text in found]


def _part(solid: Solid) -> dict[str, Any]:
    """Plotly's own bundle draws it. Its Python module is slow to import, and is not needed."""
    home = find_spec("plotly")
    assert home is not None and home.origin is not None
    library = (Path(home.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")
    arrays = {"points": solid.points.T, **solid.fields}
    data = {name: [float(f"{x:.7g}") for x in np.ravel(values)] for name, values in arrays.items()}
    script = files("alfire.outputs").joinpath("part.js").read_text("utf-8")
    numbers = json.dumps(data | {"cells": solid.cells.ravel().tolist()}, separators=(",", ":"))
    return {
        "plotly": Markup(library),
        "script": Markup(f"const PART = {numbers};\n{script}"),
        "coarsened": solid.coarsened,
    }
