"""A kind of quantity that is added from outside the package, through one class and one registry entry.

Each new kind here is a function of the state that can be inverted. So a problem in it has a twin in the state itself,
which `test_uses.py` and `stages/` hold against Clarabel.
"""

import numpy as np
import pytest
from firedrake import Function, FunctionSpace, SpatialCoordinate, UnitIntervalMesh, conditional, pi, sin

import alfire
from alfire import Case, Device, Goal, Limit, Probe, Problem, Time
from alfire.statement.observables import OBSERVABLES, Observable

everywhere = pytest.mark.everywhere


class Heat(Observable):
    def expression(self, equation, state):
        return 3 * state + 2


class Cube(Observable):
    def expression(self, equation, state):
        return state**3 + state


class StoredHeat(Observable):
    """It jumps between two materials."""

    def expression(self, equation, state):
        mesh = equation.problem.mesh
        capacity = Function(FunctionSpace(mesh, "DG", 0)).interpolate(
            conditional(SpatialCoordinate(mesh)[0] < 0.5, 4, 1)
        )
        return capacity * state


class WallHeat(Heat):
    is_total = True


@pytest.fixture(autouse=True)
def new_kinds(monkeypatch):
    for name, kind in {"heat": Heat, "cube": Cube, "stored": StoredHeat, "wall": WallHeat}.items():
        monkeypatch.setitem(OBSERVABLES, name, kind())


STAGES = {
    "steady": {},
    "cases": {"cases": [Case("cold", {"source": -1.0}), Case("warm", {"source": 1.0}, weight=3)]},
    "time": {"capacity": 1.0, "time": Time(0.5, steps=4, intervals=2)},
}
CONTROLS = {
    "field": {"control_bounds": (-30, 30)},
    "devices": {"devices": [Device(at=[x], lower=-9, upper=9) for x in (0.2, 0.5, 0.7)]},
}


def rod(stages, control, entry):
    mesh = UnitIntervalMesh(20)
    x = SpatialCoordinate(mesh)[0]
    entry = entry(x)
    listed = {Goal: "goals", Limit: "limits", Probe: "probes"}[type(entry)]
    return Problem(mesh, 2 * x * sin(pi * x), beta=1e-3, **{listed: entry}, **STAGES[stages], **CONTROLS[control])


def middle(x):
    return abs(x - 0.5) < 0.251


# Each use, stated for the quantity `of`, which is `a * state + b`. A goal's weight makes up for the factor.
USES = {
    "limit at each point": lambda of, a, b, x: Limit(of=of, upper=0.5 * a + b),
    "limit in a region": lambda of, a, b, x: Limit(of=of, region=middle(x), upper=(0.2 + x / 2) * a + b),
    "limit at points": lambda of, a, b, x: Limit(of=of, at=[[0.33], [0.61]], upper=[0.2 * a + b, 0.5 * a + b]),
    "limit on the mean": lambda of, a, b, x: Limit(of=of, take="mean", upper=0.3 * a + b),
    "limit on the spread": lambda of, a, b, x: Limit(of=of, take="spread", region=middle(x), upper=0.1 * a),
    "squares": lambda of, a, b, x: Goal(of=of, target=0.2 * a + b, weight=2 / a**2),
    "squares at points": lambda of, a, b, x: Goal(of=of, at=[[0.33], [0.61]], target=0.2 * a + b, weight=2 / a**2),
    "least max": lambda of, a, b, x: Goal(of=of, minimise="max", weight=0.1 / a),
    "least spread": lambda of, a, b, x: Goal(of=of, minimise="spread", region=middle(x), weight=0.05 / a),
    "least mean": lambda of, a, b, x: Goal(of=of, minimise="mean", weight=0.1 / a),
    "greatest min": lambda of, a, b, x: Goal(of=of, maximise="min", region=middle(x), weight=0.1 / a),
    "least max distance": lambda of, a, b, x: Goal(of=of, minimise="max", target=0.2 * a + b, weight=0.1 / a),
    "least mean distance": lambda of, a, b, x: Goal(of=of, minimise="mean", target=0.2 * a + b, weight=0.1 / a),
}
# What the offset of the heat adds to the objective.
OFFSETS = {"least max": 0.2 / 3, "least mean": 0.2 / 3, "greatest min": -0.2 / 3}


@pytest.mark.parametrize("stages", ["steady", "cases", pytest.param("time", marks=everywhere)])
@pytest.mark.parametrize("use", USES)
def test_a_multiple_of_the_state_is_right_in_every_use(use, stages):
    control = list(CONTROLS)[(list(USES).index(use) + list(STAGES).index(stages)) % 2]
    heat = alfire.solve(rod(stages, control, lambda x: USES[use]("heat", 3, 2, x)))
    state = alfire.solve(rod(stages, control, lambda x: USES[use]("state", 1, 0, x)))
    assert heat.objective - OFFSETS.get(use, 0) == pytest.approx(state.objective, rel=1e-5, abs=1e-6)
    assert heat.objective - OFFSETS.get(use, 0) != pytest.approx(unlimited(stages, control), rel=1e-3)
    for found, expected in zip(heat.limits, state.limits, strict=True):
        assert found.margin == pytest.approx(3 * expected.margin, abs=1e-4)
        assert found.price == pytest.approx(expected.price / 3, rel=1e-2)


def unlimited(stages, control):
    return alfire.solve(rod(stages, control, lambda x: Probe())).objective


@everywhere
@pytest.mark.parametrize("stages", STAGES)
def test_a_nonlinear_kind_is_limited_and_read(stages):
    cube = alfire.solve(rod(stages, "field", lambda x: Limit(of="cube", upper=0.5**3 + 0.5)))
    state = alfire.solve(rod(stages, "field", lambda x: Limit(upper=0.5)))
    assert cube.objective == pytest.approx(state.objective, rel=1e-5)
    assert cube.limits[0].max == pytest.approx(0.625, rel=1e-5)


@everywhere
@pytest.mark.parametrize("stages", STAGES)
def test_a_kind_that_jumps_between_cells_holds_on_both_sides(stages):
    stored = alfire.solve(rod(stages, "devices", lambda x: Limit(of="stored", upper=0.8)))
    state = alfire.solve(rod(stages, "devices", lambda x: Limit(upper=conditional(x < 0.5, 0.2, 0.8))))
    assert stored.objective == pytest.approx(state.objective, rel=1e-5)


@everywhere
def test_a_total_is_integrated_over_its_boundary():
    """The state is x, so the heat is 2 at one end and 5 at the other."""
    ends, probe = [alfire.Dirichlet(1, 0.0), alfire.Dirichlet(2, 1.0)], Probe(of="wall", boundary="all")
    assert alfire.simulate(Problem(UnitIntervalMesh(20), bcs=ends, probes=probe)).probes[0].mean == pytest.approx(7)


@everywhere
def test_its_error_is_estimated_as_that_of_the_state_is():
    heat, state = (
        alfire.solve(rod("steady", "field", lambda x, kind=kind: USES["limit in a region"](*kind, x)), estimate=True)
        for kind in [("heat", 3, 2), ("state", 1, 0)]
    )
    assert abs(heat.estimate.objective - state.estimate.objective) < state.estimate.uncertainty
    assert np.isclose(heat.limits[0].estimated_margin, 3 * state.limits[0].estimated_margin, atol=1e-4)
