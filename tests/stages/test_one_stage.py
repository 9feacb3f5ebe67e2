"""A steady problem is a model of one stage, so it equals a problem with one case, and one with two equal cases."""

from dataclasses import astuple, replace

import pytest
from firedrake import SpatialCoordinate, UnitSquareMesh, pi, sin

import alfire
from alfire import Case, Device, Goal, Limit, Probe, Problem

pytestmark = pytest.mark.everywhere
CONTROLS = {
    "field": {"control_bounds": (-40, 40)},
    "devices": {"devices": [Device(at=at, lower=-9, upper=9) for at in ([0.3, 0.3], [0.5, 0.6], [0.8, 0.4])]},
}


def plate(control):
    mesh = UnitSquareMesh(8, 8)
    x, y = SpatialCoordinate(mesh)
    return Problem(
        mesh,
        2 * x * sin(pi * x) * sin(pi * y),
        beta=1e-3,
        alpha=1e-5,
        state_bounds=(None, 0.4),
        budget=3.0,
        goals=Goal(minimise="spread", region=abs(y - 0.5) < 0.2, weight=0.01),
        limits=Limit(of="outflow", boundary=2, upper=0.7),
        probes=Probe(at=[0.4, 0.4]),
        **CONTROLS[control],
    )


@pytest.mark.parametrize("control", CONTROLS)
def test_a_steady_problem_equals_one_case(control):
    problem = plate(control)
    steady, case = alfire.solve(problem), alfire.solve(replace(problem, cases=Case("only")))
    for name in ("objective", "lower_bound", "prices", "linear_systems", "goals", "probes", "history"):
        assert getattr(case, name) == getattr(steady, name)
    assert (case.state.dat.data_ro == steady.state.dat.data_ro).all()
    assert case.limits == [replace(steady.limits[0], case="only")] and steady.limits[0].price > 0


@pytest.mark.parametrize("control", CONTROLS)
def test_a_steady_problem_equals_two_equal_cases(control):
    problem = plate(control)
    steady, cases = alfire.solve(problem), alfire.solve(replace(problem, cases=[Case("a"), Case("b", weight=2)]))
    assert cases.objective == pytest.approx(steady.objective, rel=2e-6)
    assert astuple(cases.probes[0])[1:4] == pytest.approx(astuple(steady.probes[0])[1:4], rel=1e-2)
    assert cases.limits[0].price == pytest.approx(steady.limits[0].price, rel=1e-2)
