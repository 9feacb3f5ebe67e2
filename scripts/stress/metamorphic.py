"""Other ways to state a random problem with cases or in time. Each must give the same answer."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

import alfire
from scripts.reference.refute import ALLOWED
from scripts.stress.stages import StageCase

UNITS = np.array([1e3, 1 / 3600, 0.3048])  # of the state, the time and the conductivity
Variant = Callable[[StageCase, alfire.Solution, MPI.Comm], tuple[alfire.Solution, float] | None]


def outcome(problem: alfire.Problem) -> alfire.Solution:
    """Return a problem's Solution, whatever its status."""
    try:
        return alfire.solve(problem)
    except alfire.NotConverged as error:
        return error.solution


def reordered(case: StageCase, solution: alfire.Solution, comm: MPI.Comm) -> tuple[alfire.Solution, float]:
    problem = case.problem(comm).map_cases(lambda own: replace(own, devices=own.devices[::-1]))
    return outcome(replace(problem, cases=problem.cases[::-1])), 1.0


def with_a_duplicate_case(case: StageCase, solution: alfire.Solution, comm: MPI.Comm) -> tuple[alfire.Solution, float]:
    """The first case's weight is shared out between it and its twin."""
    problem = case.problem(comm)
    first, *others = problem.cases or [alfire.Case("case 1")]
    cases = [replace(first, weight=0.3 * first.weight), *others, replace(first, name="twin", weight=0.7 * first.weight)]

    def in_twin_too(stated: dict[str, Any]) -> dict[str, Any]:
        return {
            kind: [
                replace(own, cases=[*own.cases, "twin"]) if "case 1" in (own.cases or ()) else own
                for own in stated[kind]
            ]
            for kind in ("goals", "limits")
            if kind in stated
        }

    cases = [replace(own, changes={**own.changes, **in_twin_too(dict(own.changes))}) for own in cases]
    return outcome(replace(problem, cases=cases, **in_twin_too(vars(problem)))), 1.0


def in_other_units(case: StageCase, solution: alfire.Solution, comm: MPI.Comm) -> tuple[alfire.Solution, float]:
    other = type(case)(case.seed, case.wanted, case.unwanted, UNITS)
    return outcome(other.problem(comm)), (case.size / other.size) ** 2 * case.end / other.end


def simulated(case: StageCase, solution: alfire.Solution, comm: MPI.Comm) -> tuple[alfire.Solution, float] | None:
    """The design's schedules are given back as strengths that switch.

    A control field cannot be given so. Nor can a steady start, which would then be that of the first strengths.
    """
    if solution.status != "converged" or not solution.devices or (case.in_time and case.start == "steady"):
        return None
    problem, schedules = case.problem(comm), np.array([device.schedule for device in solution.devices])
    by_case = iter(np.split(schedules, len(problem.cases), axis=1) + [schedules] if case.per_case else [])

    def given(own: alfire.Problem) -> alfire.Problem:
        strengths = (_switching(values[: case.intervals], solution.times) for values in next(by_case, schedules))
        devices = [
            device if device.strength is not None else replace(device, lower=None, upper=None, strength=strength)
            for device, strength in zip(own.devices, strengths)
        ]
        return replace(own, devices=devices)

    return alfire.simulate(problem.map_cases(given)), 1.0


def _switching(values: np.ndarray, edges: list[float]) -> Any:
    """Return the expression that has these values between the edges."""
    strength: Any = float(values[-1])
    for value, edge in zip(values[-2::-1], edges[-2:0:-1]):
        strength = fd.conditional(fd.lt(alfire.Time.t, edge), fd.Constant(value), strength)
    return strength


VARIANTS: dict[str, Variant] = {
    "reordered": reordered,
    "with a duplicate case": with_a_duplicate_case,
    "in other units": in_other_units,
    "simulated": simulated,
}


def disagreement(case: StageCase, solution: alfire.Solution, name: str, comm: MPI.Comm) -> str | None:
    """Return how the variant of this name differs from a `solution`: "" if it agrees, and None if nothing is known."""
    if (found := VARIANTS[name](case, solution, comm)) is None or "not_converged" in (found[0].status, solution.status):
        return None
    other, factor = found
    if other.status != solution.status:
        return f"{name}, it is {other.status}"
    allowed = 2 * ALLOWED * (case.size**2 * case.end + abs(solution.objective))
    if solution.status == "converged" and abs(factor * other.objective - solution.objective) > allowed:
        return f"{name}, its objective is {factor * other.objective:.9g}, not {solution.objective:.9g}"
    broken = [text for text in other.warnings if "breaks" in text and case.passing is None]
    return f"{name}, {broken[0]}" if broken else ""
