"""Detects which features a problem and its settings use, and rejects unsupported combinations."""

from collections.abc import Callable

from alfire.mesh.record import mesh_record
from alfire.mesh.vertices import has_discontinuous_coordinates
from alfire.statement import refusals
from alfire.statement.devices import Device
from alfire.statement.equation import Boundary
from alfire.statement.problem import Problem
from alfire.statement.quantities import Quantity
from alfire.statement.settings import Settings
from alfire.support.errors import InputError


def _has_points(problem: Problem) -> bool:
    """Return True if a sensor, device, goal, limit or probe is located by coordinates."""
    entries: list[Device | Quantity] = [*problem.devices, *problem.goals, *problem.limits, *problem.probes]
    return problem.sensors is not None or any(entry.at is not None for entry in entries)


def _exceeds_paper_formulation(problem: Problem) -> bool:
    """Return True unless the problem has Karl and Pörner's form: a steady control field, tracking and nodal bounds."""
    quantities, totals = [*problem.all_goals, *problem.all_limits], (problem.budget, problem.net)
    nodal_only = all(quantity.is_at_nodes and getattr(quantity, "is_squares", True) for quantity in quantities)
    return bool(problem.devices) or problem.has_stages or totals != (None, None) or not nodal_only


def _has_delayed_time_window(problem: Problem) -> bool:
    """Return True if the time window `when` of a goal, limit or probe starts after t = 0."""
    spans = [entry.when for entry in (*problem.goals, *problem.limits, *problem.probes)]
    return any(span[0] for span in spans if span is not None and not isinstance(span, str))


# For each feature's name, the test of whether a problem and its settings use that feature.
FEATURES: dict[str, Callable[[Problem, Settings], bool]] = {
    refusals.GRADIENT: lambda problem, settings: settings.start == "gradient",
    refusals.ACCURACY: lambda problem, settings: settings.accuracy is not None,
    refusals.PERIODIC_MESH: lambda problem, settings: has_discontinuous_coordinates(problem.mesh),
    refusals.CONTACT: lambda problem, settings: bool(mesh_record(problem.mesh).interfaces),
    refusals.POINTS: lambda problem, settings: _has_points(problem),
    refusals.SHORTEST: lambda problem, settings: bool(
        problem.time and problem.time.shortest and not problem.is_simulation
    ),
    refusals.OPTIMISATION: lambda problem, settings: not problem.is_simulation,
    refusals.SENSOR_LOG: lambda problem, settings: problem.sensors is not None and problem.sensors.are_only_for_fit,
    refusals.LATE_SPAN: lambda problem, settings: _has_delayed_time_window(problem),
    refusals.SEVERAL_CONTROLS: lambda problem, settings: (
        problem.per_case or bool(problem.time and problem.time.counts[1] > 1)
    ),
    refusals.LEAST: lambda problem, settings: any(device.least for device in problem.devices),
    refusals.FIELD_SIZING: lambda problem, settings: bool(problem.sizing and not problem.devices),
    refusals.DEGREE_2: lambda problem, settings: problem.degree > 1,
    refusals.CONTROL_FIELD: lambda problem, settings: not (problem.devices or problem.is_simulation),
    refusals.DEVICES: lambda problem, settings: bool(problem.devices),
    refusals.DIRICHLET_CONTROL: lambda problem, settings: (
        isinstance(problem.control_region, Boundary) and problem.control_region.enters == "dirichlet"
    ),
    refusals.BEYOND_THE_PAPER: lambda problem, settings: _exceeds_paper_formulation(problem),
}


def check_features(problem: Problem, settings: Settings, *extra_features: str) -> None:
    """Raise an InputError that lists each unsupported pair of features in use.

    `extra_features` names features that cannot be detected from the problem or the settings, such as `refusals.PLACE`.
    """
    present = {*extra_features, *(name for name, is_used in FEATURES.items() if is_used(problem, settings))}
    if refused := [refusal for refusal in refusals.REFUSALS if {refusal.first, refusal.second} <= present]:
        raise InputError(*(refusal.message() for refusal in refused))
