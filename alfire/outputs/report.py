"""Writes `report.html`, a self-contained page with the result, its reliability, and the problem statement."""

import base64
import json
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from alfire.outputs.solid import DisplayMesh
from alfire.outputs.uncertain import estimate_text
from alfire.outputs.view import PlotData
from alfire.result.amendments import all_limits
from alfire.result.reports import Reading, SolvedLimit
from alfire.result.solution import Solution
from alfire.support.causes import Cause

MAX_ROWS = 200  # per table; summary.json has all rows
VIOLATION_TOLERANCE = 1e-5  # a limit is shown as violated if its margin is below minus this fraction of its values
MARGIN_TOLERANCE = 1e-10  # a margin within this fraction of the values is shown as 0
COORDINATE_TOLERANCE = 1e-9  # a coordinate below this fraction of a point's largest coordinate is shown as 0
PICTURES = ("design", "solution", "schedule", "convergence")


def write_report(view: PlotData, summary: dict[str, Any], statement: dict[str, str], folder: Path) -> None:
    """Write `report.html`. Not collective: call on one rank.

    Args:
        view: the solution's plotting data.
        summary: the contents of `summary.json`.
        statement: the texts that define the problem, such as the command and the problem file, by title.
        folder: the destination, which must already hold the PNG files.
    """
    solution, paths = view.solution, {name: folder / f"{name}.png" for name in PICTURES}
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters["number"] = number
    price_override = {"price": None} if solution.status == "infeasible" else {}
    text = environment.from_string(files("alfire.outputs").joinpath("report.html.jinja").read_text("utf-8")).render(
        s=summary,
        answer=_headline(solution, summary),
        trust=_reliability_notes(solution),
        limits=[_row(limit) | {"margin": _displayed_margin(limit)} | price_override for limit in all_limits(solution)],
        probes=list(map(_row, solution.probes)),
        broken=_violated_limits(solution),
        actuators=view.actuators,
        pictures={name: base64.b64encode(path.read_bytes()).decode() for name, path in paths.items() if path.exists()},
        statement=statement,
        most=MAX_ROWS,
        part=view.solid and _interactive_view(view.solid),
    )
    (folder / "report.html").write_text(text, "utf-8")


def number(value: Any, digits: int = 5) -> str:
    """Format a number to `digits` significant digits, or a point to four. Return "" for None."""
    if isinstance(value, list | tuple):
        largest = max(map(abs, value), default=0)
        return f"({', '.join(number(x * (abs(x) > COORDINATE_TOLERANCE * largest) + 0.0, 4) for x in value)})"
    return "" if value is None else f"{value:.{digits}g}".replace("-", "\u2212")


def _row(entry: SolvedLimit | Reading) -> dict[str, Any]:
    """Return the table row of a limit or a probe, with its "estimate" as text, or None."""
    text = estimate_text(entry)
    return vars(entry) | {"estimate": text and text.replace("+-", "\u00b1").replace("-", "\u2212")}


def _displayed_margin(limit: SolvedLimit) -> float:
    """Return the limit's margin, or 0 if the margin is at the level of rounding errors."""
    return limit.margin if abs(limit.margin) > MARGIN_TOLERANCE * max(abs(limit.min), abs(limit.max)) else 0.0


def _violated_limits(solution: Solution) -> list[str]:
    """Return the names of the violated limits."""
    return [
        limit.name
        for limit in all_limits(solution)
        if limit.margin < -VIOLATION_TOLERANCE * max(abs(limit.min), abs(limit.max))
    ]


def _headline(solution: Solution, summary: dict[str, Any]) -> str:
    """Return the report's headline, which summarises the result in one or two sentences."""
    if solution.status == "infeasible":
        return "No design keeps all the limits."
    if solution.status != "converged":
        return "This run did not converge, so what follows is no answer."
    state_range = f"the state lies between {number(summary['state_min'])} and {number(summary['state_max'])}"
    if solution.cause == Cause.SIMULATED:
        limit_count = len(all_limits(solution))
        broken = f", and {len(_violated_limits(solution))} of the {limit_count} limits are broken" * bool(limit_count)
        return f"With the given strengths {state_range}{broken}."
    count = len(summary["actuators"])
    design = (
        f"{count} actuator{'s' * (count != 1)}, on {summary['support_fraction']:.1%} of the room that they may take"
    )
    design = f"{count} of the {len(solution.devices)} devices on" if solution.devices else design
    design = f"{count} device{'s' * (count != 1)}" if solution.cause == Cause.PLACED else design
    subject = "The best design" if solution.cause == Cause.OPTIMAL else "The design that was found"
    scope = f" up to t = {number(solution.end)}" * bool(solution.end)
    scope += f" in {len(solution.cases)} cases" * bool(solution.cases)
    return f"{subject} has {design}. Its objective is {number(solution.objective, 6)}, and{scope} {state_range}."


def _reliability_notes(solution: Solution) -> list[str]:
    """Return sentences on the result's reliability: status, duality gap, discretisation error and warnings."""
    sentences = [solution.message] * (solution.message != "converged")
    if solution.cause in (Cause.OPTIMAL, Cause.PLACED) and solution.gap is not None:
        sentences.append(
            f"on this mesh, no design is better by more than {number(abs(solution.gap), 2)}. That is proved"
        )
    sentences += (
        solution.estimate_message.split("; WARNING: ")[:1]
        if solution.estimate_message
        else ["the mesh's error was not estimated"]
    )
    sentences += [f"warning: {text}" for text in solution.estimate_message.split("; WARNING: ")[1:]]
    sentences += [f"warning: {text.removeprefix('WARNING: ')}" for text in solution.warnings]
    return [text[:1].upper() + text[1:] + "." for text in sentences]


def _interactive_view(solid: DisplayMesh) -> dict[str, Any]:
    """Return the template's variables for the interactive 3D view.

    Plotly's JavaScript bundle is read directly, since its Python module is slow to import and is not needed.
    """
    plotly_spec = find_spec("plotly")
    assert plotly_spec is not None and plotly_spec.origin is not None
    library = (Path(plotly_spec.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")
    arrays = {"points": solid.points.T, **solid.fields}
    data = {name: [float(f"{x:.7g}") for x in np.ravel(values)] for name, values in arrays.items()}
    script = files("alfire.outputs").joinpath("part.js").read_text("utf-8")
    data_json = json.dumps(data | {"cells": solid.cells.ravel().tolist()}, separators=(",", ":"))
    return {
        "plotly": Markup(library),
        "script": Markup(f"const PART = {data_json};\n{script}"),
        "coarsened": solid.coarsened,
    }
