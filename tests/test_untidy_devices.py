"""Choices among unlike, duplicate or idle devices, and devices without a cost or a bound.

Expected values come from closed forms, or from enumeration with HiGHS on a model without Firedrake.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from firedrake import Constant, UnitIntervalMesh
from scipy.optimize import linprog

import alfire
from alfire import Device, Goal, Limit
from alfire.solver.certificate import Certificate
from alfire.solver.devices.dense import QuadraticProgram
from alfire.studies.run import Run
from scripts.reference.elements import Elements

everywhere = pytest.mark.everywhere
CELLS = 20
X = np.linspace(0, 1, CELLS + 1)


def green(at):
    """Return the state at the vertices of a unit point source at `at`, in a rod whose ends are held at 0."""
    return np.minimum(X, at) * (1 - np.maximum(X, at))


def rod(devices, **keys):
    return alfire.Problem(UnitIntervalMesh(CELLS), devices=devices, **{"beta": 0.0} | keys)


def assert_proved(solution, optimum):
    assert solution.cause == "optimal"
    assert solution.objective == pytest.approx(optimum, rel=1e-6)
    assert abs(solution.gap) <= 1e-6 * abs(optimum)
    assert solution.lower_bound <= optimum + 1e-9 * abs(optimum)


@everywhere
@pytest.mark.parametrize("spots", [(0.2, 0.45, 0.8), (0.2, 0.2, 0.45, 0.8, 0.8)])
def test_a_linear_program_with_free_devices_has_a_true_gap(spots):
    """With the state at most 1, it is greatest at 0.1 when it rises straight to 1 at the first device."""
    goal = Goal(of="state", at=[[0.1], [0.9]], maximise="mean")
    problem = rod([Device(at=at) for at in spots], goals=[goal], state_bounds=(None, 1.0))
    assert_proved(alfire.solve(problem), -0.5)


@everywhere
def test_free_devices_that_the_goal_does_not_see_have_a_true_gap():
    """Only the first device's state counts. The limits stop the others, but need not bind."""
    devices = [Device(at=at) for at in (0.2, 0.45, 0.6, 0.85)]
    goal = Goal(of="state", at=[[0.1]], maximise="mean")
    assert_proved(alfire.solve(rod(devices, goals=[goal], state_bounds=(-3.0, 1.0))), -0.5)


@everywhere
def test_the_least_peak_with_free_devices_has_a_true_gap():
    spots, heated = (0.15, 0.4, 0.75), 4 * X * (1 - X)
    Z, ones = np.transpose([green(at) for at in spots]), np.ones((len(X), 1))
    rows, right = np.block([[Z, -ones], [-Z, 0 * ones]]), np.append(-heated, heated + 0.01)
    optimum = linprog([0, 0, 0, 1], rows, right, bounds=(None, None)).fun
    keys = {"source": 8.0, "goals": [Goal(of="state", minimise="max")], "state_bounds": (-0.01, None)}
    assert_proved(alfire.solve(rod([Device(at=at) for at in spots], **keys)), optimum)


@everywhere
@pytest.mark.parametrize("walls", ["held", "insulated"])
def test_least_squares_with_free_devices_have_a_true_gap(walls):
    spots, points, readings = (0.2, 0.7), np.array([1, 6, 10, 15, 19]), np.array([1.0, 0.2, -0.4, 0.9, 0.3])
    columns = np.transpose([green(at) for at in spots])
    if walls == "insulated":  # the strengths sum to 0, and the state's constant is free
        columns = np.column_stack([np.clip(X, *spots), np.ones_like(X)])
    optimum = np.linalg.lstsq(columns[points], readings)[1][0] / 2
    keys = {"sensors": alfire.Sensors(X[points], readings)} | ({"bcs": []} if walls == "insulated" else {})
    assert_proved(alfire.solve(rod([Device(at=at) for at in spots], **keys)), optimum)


def test_the_correction_proves_nothing_of_a_poor_design(monkeypatch):
    """Half the optimum's strengths, with the optimum's multipliers, lie 0.25 above it."""
    runs, optimise = [], Run.optimise
    monkeypatch.setattr(Run, "optimise", lambda run: runs.append(run) or optimise(run))
    goal = Goal(of="state", at=[[0.1], [0.9]], maximise="mean")
    alfire.solve(rod([Device(at=at) for at in (0.2, 0.45, 0.8)], goals=[goal], state_bounds=(None, 1.0)))
    discrete, best = runs[-1].discrete, runs[-1].verdict().iterate
    poor = replace(best, y=(best.y + discrete.uncontrolled_state) / 2, u=best.u / 2)
    certificate = Certificate(discrete, poor, discrete.equation.assembled(poor.y) - discrete.load(poor.u))
    unit = discrete.scaling.objective
    assert certificate.corrected_gap(0.24 / unit) is None
    assert certificate.corrected_gap(0.26 / unit).value * unit == pytest.approx(0.25)


@everywhere
@pytest.mark.parametrize("conductivity", [1e-9, 1.0, 1e7])
def test_a_set_value_beside_heat_flows_of_any_size(conductivity):
    """The left end's value and three sources, of which two may be on, each at a fixed cost."""
    spots, fixed_costs = (0.3, 0.55, 0.8), np.array([0.01, 0.05, 0.02, 0.03])
    Z, most = np.column_stack([1 - X, *map(green, spots)]), np.array([2.0, 3.0, 4.0, 5.0])
    gains, optima = Z[[4, 14]].mean(axis=0), []
    for chosen in map(list, [*combinations(range(4), 1), *combinations(range(4), 2)]):
        found = linprog(-gains[chosen], Z[:, chosen], np.ones(len(X)), bounds=[(0, end) for end in most[chosen]])
        optima.append(found.fun + fixed_costs[chosen].sum())
    devices = [Device(boundary=1, enters="dirichlet", lower=0, upper=most[0], fixed_cost=fixed_costs[0])]
    devices += [
        Device(at=at, lower=0, upper=end * conductivity, fixed_cost=cost)
        for at, end, cost in zip(spots, most[1:], fixed_costs[1:])
    ]
    problem = rod(
        devices,
        operator=alfire.Operator(diffusion=conductivity),
        bcs=alfire.Dirichlet(2),
        goals=[Goal(of="state", at=[[0.2], [0.7]], maximise="mean")],
        limits=[Limit(of="state", upper=1.0)],
        count=2,
    )
    assert_proved(alfire.solve(problem), min(optima))


@everywhere
@pytest.mark.parametrize("conductivity", [1e-9, 1e7])
def test_a_weak_set_value_is_chosen_when_it_tracks_best(conductivity):
    """The left end's value alone meets the target of 1 as `1 - x` does, which no one source can match."""
    weights = np.where((X == 0) | (X == 1), 0.5, 1.0) / CELLS
    shapes = [1 - X, green(0.1), green(0.9)]
    optimum = min(1 - (weights @ shape) ** 2 / (weights @ shape**2) for shape in shapes) / 2
    devices = [Device(boundary=1, enters="dirichlet"), Device(at=0.1), Device(at=0.9)]
    keys = {"operator": alfire.Operator(diffusion=conductivity), "bcs": alfire.Dirichlet(2), "count": 1}
    assert_proved(alfire.solve(rod(devices, target=1.0, **keys)), optimum)


@everywhere
def test_duplicate_devices_with_nothing_to_do_stay_off(monkeypatch):
    """The dense program must answer by itself, as it must for a problem whose stages are streamed."""
    monkeypatch.setattr("alfire.solver.inner.Subproblem", None)
    devices = [Device(boundary=2, lower=0, upper=upper) for upper in (115.0, 49.0)]
    keys = {"bcs": alfire.Robin([1], 80.0, -440.0), "limits": [Limit(of="state", upper=9.0)], "beta": 0.1}
    solution = alfire.solve(rod(devices, **keys))
    assert solution.cause == "optimal" and solution.objective == 0


@everywhere
def test_booster_stations_in_a_fast_flow():
    """Each station's response is 1e-100 and less upstream of it, and most choices are infeasible."""
    cells, spots, flow = 40, np.arange(1, 10) / 10, np.array([4.0])
    points = np.linspace(0, 1, cells + 1)[:, None]
    elements, diffusion = Elements(points, np.arange(cells)[:, None] + [0, 1]), np.full(cells, 1e-4)
    K = elements.upwinded(elements.transport(diffusion, flow) + 16 * elements.mass(), diffusion, flow).astype(float)
    idle = np.linalg.solve(K[1:, 1:], -0.6 * K[1:, 0])
    Z = np.linalg.solve(K[1:, 1:], elements.hats(spots[:, None])[1:].astype(float))
    right = np.append(0.8 - idle, idle - 0.2)
    found = [linprog(np.ones(3), np.vstack([Z, -Z])[:, chosen], right) for chosen in combinations(range(9), 3)]
    problem = alfire.Problem(
        UnitIntervalMesh(cells),
        operator=alfire.Operator(diffusion=1e-4, convection=Constant(flow), reaction=16.0, stabilise="upwind"),
        bcs=alfire.Dirichlet(1, 0.6),
        devices=[Device(at=at, lower=0, upper=20) for at in spots],
        state_bounds=(0.2, 0.8),
        beta=1.0,
        count=3,
    )
    assert_proved(alfire.solve(problem), min(choice.fun for choice in found if choice.success))


def test_a_proof_of_infeasibility_bears_a_rounded_price_of_the_wrong_sign():
    """No x has both x <= -1 and x >= 1. The third row has no lower end."""
    rows, limits = np.array([[1.0], [-1.0], [1.0]]), np.array([[-np.inf] * 3, [-1.0, -1.0, 5.0]])
    box, ones, no_twins = np.array([[-9.0], [9.0]]), np.ones(1), np.zeros((2, 0), int)
    sizes = {"tolerance": 1e-7, "gap": 1e-7, "relative": 0.0, "typical": ones, "bending": ones}
    program = QuadraticProgram(
        np.zeros((1, 1)), ones, 0.0, box, rows, limits, np.ones(3), split_pairs=no_twins, **sizes
    )
    assert program.is_refuted_by(np.array([0.5, 0.5, -1e-14]))


@everywhere
def test_a_choice_whose_objective_is_small_beside_the_states_range():
    """The mean distance from a target takes many tangents, each of which must be as exact as the gap."""
    spots, weights = (0.25, 0.5, 0.75), np.where((X == 0) | (X == 1), 0.5, 1.0) / CELLS
    Z, heated, one, optima = np.transpose([green(at) for at in spots]), 4 * X * (1 - X), np.eye(len(X)), []
    for chosen in combinations(range(3), 2):
        rows = np.block([[Z[:, chosen], -one], [-Z[:, chosen], -one]])
        bounds = [(-9, 0)] * 2 + [(0, None)] * len(X)
        optima.append(linprog(np.append([-1e-3] * 2, weights), rows, np.append(-heated, heated), bounds=bounds).fun)
    devices = [Device(at=at, lower=-9, upper=0) for at in spots]
    goal = Goal(of="state", target=0.0, minimise="mean")
    assert_proved(alfire.solve(rod(devices, source=8.0, goals=[goal], beta=1e-3, count=2)), min(optima))
