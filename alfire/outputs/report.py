"""Writes `report.html`, a self-contained page with the answer, its reliability, and the problem statement."""

import base64
from collections.abc import Callable
from importlib.resources import files
from io import BytesIO
from pathlib import Path
from typing import Any

from jinja2 import Environment, FunctionLoader, StrictUndefined
from matplotlib.figure import Figure

from alfire.outputs.comparison import comparison_figure
from alfire.outputs.interactive import interactive_view
from alfire.outputs.plots import design_figure, has_schedule
from alfire.outputs.schedules import schedule_figure
from alfire.outputs.view import PlotData
from alfire.result.headline import broken_limits, headline
from alfire.result.solution import Solution
from alfire.result.tables import (
    balance_table,
    design_table,
    limit_table,
    parameter_table,
    reading_tables,
    schedule_tables,
)
from alfire.result.text_table import TextTable
from alfire.statement import dimensions
from alfire.statement.units import Units
from alfire.support.causes import Cause
from alfire.support.wording import number, sentence, with_unit

MAX_ROWS = 200  # per table; summary.json has all rows
SCHEDULE_WIDTH = 6  # so many devices fit beside each other on paper
PICTURES = ("design", "solution", "schedule", "convergence", "fit")
PLAIN_NUMBERS = {
    "a coordinate": dimensions.LENGTH,
    "the diffusion": dimensions.DIFFUSION,
    "a source": dimensions.SOURCE,
    "a flux": dimensions.FLUX,
    "a film coefficient": dimensions.FILM,
    "a strength": dimensions.STRENGTH,
}


def render(template: str, **variables: Any) -> str:
    """Fill in one of this package's HTML templates. All texts are escaped."""
    loader = FunctionLoader(lambda name: files("alfire.outputs").joinpath(name).read_text("utf-8"))
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": number, "sentence": sentence}
    return environment.get_template(template).render(most=MAX_ROWS, **variables)


def embedded(picture: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(picture).decode()}"


def write_report(view: PlotData, summary: dict[str, Any], statement: dict[str, str], folder: Path) -> None:
    """Write `report.html`. Not collective: call on one rank.

    Args:
        view: the solution's plotting data.
        summary: the contents of `summary.json`.
        statement: the texts that define the problem, such as the command and the problem file, by title.
        folder: the destination, which must already hold the PNG files.
    """
    solution, units, paths = view.solution, view.solution.units, {name: folder / f"{name}.png" for name in PICTURES}
    narrow: dict[str, Callable[[], Figure]] = {"design": lambda: design_figure(view, narrow=True)}
    narrow |= {"schedule": lambda: schedule_figure(solution, "", narrow=True)} if has_schedule(solution) else {}
    narrow |= {"fit": lambda: comparison_figure(solution, narrow=True)} if solution.comparisons else {}
    warnings, is_broken = solution.all_warnings, bool(broken_limits(solution))
    state_range = (
        f"{number(summary['state_min'])} and {with_unit(summary['state_max'], units.symbol(dimensions.READING))}"
    )
    text = render(
        "report.html.jinja",
        s=summary,
        question=solution.wording.question,
        answer=headline(solution, view.actuators),
        tone="bad" if solution.status != "converged" or is_broken else "doubtful" if warnings else "good",
        facts=[f"the {units.words.state} lies between {state_range}", *filter(None, [units.totals_remark])],
        trust=_reliability_notes(solution),
        warnings=[text.removeprefix("WARNING: ") for text in warnings],
        notices=solution.notices,
        parameters=parameter_table(solution),
        design=design_table(solution, view.actuators),
        off=[device.name for device in solution.devices if not device.strength],
        schedules=schedule_tables(solution, SCHEDULE_WIDTH),
        limits=limit_table(solution),
        readings=reading_tables(solution),
        balance=balance_table(solution),
        levels=_level_table(solution),
        objective_unit=solution.wording.objective_unit,
        plain_numbers=_plain_numbers(units, in_time=bool(solution.times)),
        pictures={name: embedded(path.read_bytes()) for name, path in paths.items() if path.exists()},
        narrow={name: embedded(png(figure())) for name, figure in narrow.items()},
        statement=statement,
        part=view.solid and interactive_view(view),
    )
    (folder / "report.html").write_text(text, "utf-8")


def png(figure: Figure) -> bytes:
    figure.savefig(file := BytesIO(), format="png", dpi=150)
    return file.getvalue()


def _reliability_notes(solution: Solution) -> list[str]:
    """Return sentences on the result's reliability: its status, its duality gap and its discretisation error."""
    texts, unit = [solution.message] * (solution.message != "converged"), solution.wording.objective_unit
    if solution.cause in (Cause.OPTIMAL, Cause.PLACED) and solution.gap is not None:
        objective, gap = with_unit(solution.objective, unit, 6), with_unit(abs(solution.gap), unit, 2)
        texts.append(
            f"the objective is {objective}. On this mesh, no design is better by more than {gap}. That is proved"
        )
    return [*texts, solution.estimate_message.split("; WARNING: ")[0] or "the mesh's error was not estimated"]


def _level_table(solution: Solution) -> TextTable:
    unit = solution.wording.objective_unit
    rows = [
        {
            "Vertices": str(level.vertices),
            "Objective": with_unit(level.objective, unit, 6),
            "Without the error": with_unit(level.estimated_objective, unit, 6),
            "Uncertainty": with_unit(level.uncertainty, unit, 2),
        }
        for level in solution.levels
    ]
    return TextTable.of("levels", rows)


def _plain_numbers(units: Units, *, in_time: bool) -> list[str]:
    """Return phrases such as "a source in W/m³", which say what the plain numbers of the problem mean."""
    kinds = PLAIN_NUMBERS | ({"a time": dimensions.TIME, "the capacity": dimensions.CAPACITY} if in_time else {})
    return [f"{name} in {unit}" for name, dimension in kinds.items() if (unit := units.symbol(dimension))]
