"""The features that do not combine, and why. The table in `docs/combinations.md` is made from this one."""

from collections.abc import Callable
from dataclasses import dataclass

from alfire.statement.devices import Device
from alfire.statement.equation import Boundary
from alfire.statement.problem import Problem
from alfire.statement.quantities import Quantity
from alfire.statement.settings import Settings
from alfire.support.errors import Mistakes


@dataclass(frozen=True)
class Refusal:
    """`first` does not take `second`. The error names the `key`."""

    first: str
    second: str
    key: str
    reason: str


def _is_periodic(problem: Problem) -> bool:
    return problem.mesh.coordinates.ufl_element().sobolev_space.name != "H1"


def _has_points(problem: Problem) -> bool:
    placed: list[Device | Quantity] = [*problem.devices, *problem.goals, *problem.limits, *problem.probes]
    return problem.sensors is not None or any(entry.at is not None for entry in placed)


def _has_more_than_the_paper(problem: Problem) -> bool:
    aims, totals = [*problem.all_goals, *problem.all_limits], (problem.budget, problem.net)
    plain = all(aim.is_at_vertices and getattr(aim, "is_squares", True) for aim in aims)
    return bool(problem.devices) or problem.has_stages or totals != (None, None) or not plain


PLACE, PERIODIC, GRADIENT = "`place`", "a periodic mesh", "the gradient start"
INSULATED, SHORTEST, SEVERAL = "an insulated body", "the shortest time", "a control for each case or interval"
MORE = "devices, totals, sensors, other quantities, cases or time"
FEATURES: dict[str, Callable[[Problem, Settings], bool]] = {
    GRADIENT: lambda problem, settings: settings.start == "gradient",
    "an accuracy": lambda problem, settings: settings.accuracy is not None,
    PERIODIC: lambda problem, settings: _is_periodic(problem),
    "points or balls": lambda problem, settings: _has_points(problem),
    SHORTEST: lambda problem, settings: bool(problem.time and problem.time.shortest),
    SEVERAL: lambda problem, settings: problem.per_case or bool(problem.time and problem.time.counts[1] > 1),
    "`least`": lambda problem, settings: any(device.least for device in problem.devices),
    "`sizing` of a field": lambda problem, settings: bool(problem.sizing and not problem.devices),
    "devices": lambda problem, settings: bool(problem.devices),
    "Dirichlet values as the control": lambda problem, settings: (
        isinstance(problem.control_region, Boundary) and problem.control_region.enters == "dirichlet"
    ),
    MORE: lambda problem, settings: _has_more_than_the_paper(problem),
}
REFUSALS = [
    Refusal(PLACE, "devices", "device", "it finds the devices itself; to choose among given ones, use `count`"),
    Refusal(
        PLACE,
        "Dirichlet values as the control",
        "control.enters",
        "a patch with a set value changes the operator as it moves, so no convex problem covers all layouts",
    ),
    Refusal(PLACE, PERIODIC, "mesh", "the cells at its seam have no one position, so a ball there has none"),
    Refusal(PERIODIC, "points or balls", "mesh", "the cells at its seam have no one position"),
    Refusal(
        PERIODIC, "an accuracy", "accuracy", "the two sides of its seam cannot be told apart when a cell is halved"
    ),
    Refusal(
        GRADIENT,
        MORE,
        "start",
        "it is the paper's, whose steps act on each vertex by itself",
    ),
    Refusal(
        PLACE,
        SHORTEST,
        "time.shortest",
        "its bisection needs a proof that no layout is quick enough, and a local search gives none",
    ),
    Refusal(
        SEVERAL, "`least`", "least", "being off or on would be a choice in each of them, which no search could prove"
    ),
    Refusal(SEVERAL, "`sizing` of a field", "sizing", "each vertex's greatest value would be one more dense unknown"),
    Refusal(GRADIENT, INSULATED, "start", "a control that does not balance the sources has no state, and no gradient"),
]


def check(problem: Problem, settings: Settings, *known: str) -> None:
    """`known` are the features that a problem does not show by itself."""
    present, mistakes = {*known, *(name for name, has in FEATURES.items() if has(problem, settings))}, Mistakes()
    for refusal in REFUSALS:
        if {refusal.first, refusal.second} <= present:
            mistakes.add(refusal.key, f"{refusal.first} does not take {refusal.second}: {refusal.reason}")
    mistakes.raise_any()


def table() -> str:
    rows = [f"| {refusal.first} | {refusal.second} | {refusal.reason} |" for refusal in REFUSALS]
    return "\n".join(["| This | does not take | because |", "|---|---|---|", *rows])
