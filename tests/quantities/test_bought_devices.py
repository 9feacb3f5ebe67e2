"""Devices with costs, least strengths, groups and a spacing, against enumeration. Set values, and snapping."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
from firedrake import UnitIntervalMesh, UnitSquareMesh
from helpers import solve_text, write
from scipy.optimize import minimize

import alfire
from alfire import Device, Goal, Limit

everywhere = pytest.mark.everywhere
N, BETA = 20, 2e-3
X = np.linspace(0, 1, N + 1)
MASS = np.where((X > 0) & (X < 1), 1, 0.5) / N


def green(at):
    """Linear elements have it exactly, for a source at a vertex."""
    return np.minimum(X, at) * (1 - np.maximum(X, at))


def enumerated(devices, count, spacing):
    """The least objective for the target 0.3, over each group being off, positive or negative."""
    groups = [[d for d in devices if d.group == name] for name in dict.fromkeys(d.group for d in devices)]
    best = np.inf
    for signs in product((0, 1, -1), repeat=len(groups)):
        on = [(sign, group) for sign, group in zip(signs, groups) if sign]
        near = any(abs(a.at[0] - b.at[0]) < spacing - 1e-9 for g, h in combinations(on, 2) for a in g[1] for b in h[1])
        box = [(max(d.least for d in group), min(sign * d.bounds[sign > 0] for d in group)) for sign, group in on]
        if len(on) > count or near or any(low > high for low, high in box):
            continue
        Z = np.reshape([sign * sum(green(d.at[0]) for d in group) for sign, group in on], (-1, N + 1))
        costs = np.array([BETA * sum(d.cost for d in group) for _, group in on])

        def objective(s, Z=Z, costs=costs):
            return MASS @ (s @ Z - 0.3) ** 2 / 2 + costs @ s, Z @ (MASS * (s @ Z - 0.3)) + costs

        options = {"ftol": 1e-15, "gtol": 1e-12}
        value = minimize(objective, np.ones(len(on)), jac=True, bounds=box, options=options).fun if on else 0.045
        best = min(best, value + sum(d.fixed_cost for _, group in on for d in group))
    return best


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[everywhere] * (seed in (7, 13))) for seed in range(16)])
def test_a_choice_agrees_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    fixed, least, spacing, count = (seed >> bit & 1 for bit in range(4))
    devices = [
        Device(
            at=[at],
            lower=[0, -3][n % 2],
            upper=[4, np.inf][n % 3 == 0],
            cost=rng.uniform(0.2, 2),
            fixed_cost=fixed * rng.uniform(0, 3e-3),
            least=least * rng.uniform(0.5, 2),
            group=min(n, 4),
        )
        for n, at in enumerate(rng.choice(X[1:-1], 6, replace=False))
    ]
    rules = {"spacing": 0.3 * spacing, "count": 2 if count else None}
    solution = alfire.solve(alfire.Problem(UnitIntervalMesh(N), 0.3, beta=BETA, devices=devices, **rules))
    best = enumerated(devices, rules["count"] or 5, rules["spacing"])
    assert solution.objective == pytest.approx(best, rel=2e-6) and abs(solution.gap) <= 1e-6 * best
    assert solution.devices[4].strength == solution.devices[5].strength
    assert all(not own.strength or abs(own.strength) >= device.least for own, device in zip(solution.devices, devices))


@everywhere
def test_a_device_sets_the_states_value():
    """Between the values a and 2 b the state is straight, and 2 b - a leaves on the left."""
    devices = [Device(boundary=1, enters="dirichlet", lower=1), Device(boundary=2, enters="dirichlet", profile=2.0)]
    limit = Limit(of="outflow", boundary=1, upper=3)
    problem = alfire.Problem(
        UnitSquareMesh(4, 4), bcs=[], devices=devices, goals=Goal(boundary=2, target=9.0), beta=0.5
    )
    solution = alfire.solve(replace(problem, limits=limit), estimate=True)
    # The objective is (v - 9)^2 / 2 + (v - 3 + v / 2) / 2 for the value v on the right.
    assert [device.strength for device in solution.devices] == pytest.approx([5.25, 4.125])
    assert solution.estimate.objective == pytest.approx(solution.objective)
    assert solution.limits[0].price == pytest.approx(0.5)


@everywhere
def test_a_table_of_devices_has_a_column_for_each_key(folder):
    rows = [
        "name,x,y,snap,group,cost,fixed_cost,least,strength",
        "A,1.2,0.5,2,g,2,,,",
        "B,0.5,-1,all,g,,0.5,3,",
        "C,0.5,0.5,,,,,,1",
    ]
    write(folder / "a.csv", "\n".join(rows))
    text = """
mesh = { shape = "rectangle", resolution = 4 }
boundary = [{ on = 1, dirichlet = 0 }]
device = [{ file = "a.csv", radius = 0.1 }]
limit = [{ of = "outflow", boundary = 1, lower = 2 }]
"""
    solution = solve_text(folder, text)
    assert np.allclose([[*d.centre, d.strength] for d in solution.devices], [[1, 0.5, 3], [0.5, 0, 3], [0.5, 0.5, 1]])
    assert solution.objective == pytest.approx(2 * 3 + 3 + 1 + 0.5)
