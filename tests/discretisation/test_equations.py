"""Insulated bodies, walls and materials that depend on the state, and bodies of revolution."""

import dataclasses

import numpy as np
import pytest
from firedrake import *  # noqa: F403
from helpers import ROOT, from_cells, order, peak, solve_text
from scipy.spatial import Delaunay

import alfire
from alfire import Device, Dirichlet, Operator, Problem, Sensors

everywhere = pytest.mark.everywhere
IDLE = {"beta": 1e6}  # no control is worth its cost


def manufactured(kind, n):
    """The order that the state should have, and a problem whose state is known."""
    mesh = UnitSquareMesh(n, n)
    x, y = SpatialCoordinate(mesh)
    s = cos(pi * x) * cos(pi * y)
    if kind in ("fast flow", "upwind", "slow flow"):
        k, rate = 1 if kind == "slow flow" else 1e-5, 1 if kind == "upwind" else 2
        s = sin(x + y)
        bcs = Dirichlet("all" if kind == "slow flow" else [1, 3], s)
        return rate, Problem(
            mesh,
            0.0,
            operator=Operator(diffusion=k, convection=[1, 0.5], stabilise="upwind" if kind == "upwind" else True),
            source=1.5 * cos(x + y) + 2 * k * s,
            bcs=bcs,
            exact_state=s,
            **IDLE,
        )
    if kind == "insulated":  # the control 2 pi^2 s is optimal for this target
        return 2, Problem(mesh, 5 + s * (1 + 4e-3 * pi**4), alpha=1e-3, bcs=[], exact_state=5 + s)
    if kind == "laws":
        s = 500 + 100 * sin(x + 2 * y)
        flux = dot((10 + s / 50) * grad(s), FacetNormal(mesh))
        bcs = [
            alfire.Neumann([1, 2], lambda T: flux - 5e-8 * (T**4 - s**4)),
            alfire.Robin([3, 4], lambda T: T / 100, flux + s**2 / 100),
        ]
        return 2, Problem(
            mesh,
            400.0,
            operator=Operator(diffusion=lambda T: 10 + T / 50),
            source=-div((10 + s / 50) * grad(s)),
            bcs=bcs,
            exact_state=s,
            beta=1e9,
        )
    s = (1 - x**2) * sin(pi * y)
    return 2, Problem(mesh, 0.0, source=4 * sin(pi * y) + pi**2 * s, axisymmetric=True, exact_state=s, **IDLE)


@pytest.mark.parametrize("kind", ["fast flow", "upwind", "slow flow", "insulated", "laws", "revolved"])
def test_the_order_of_convergence(kind):
    (expected, coarse), (_, fine) = (manufactured(kind, n) for n in (16, 32))
    assert order((16, 32), [alfire.solve(problem).errors["state_l2"] for problem in (coarse, fine)]) > expected - 0.15


@everywhere
@pytest.mark.parametrize(
    ("kind", "optimum"),
    [
        ("insulated", 2e-3 * np.pi**4 * (1 + 4e-3 * np.pi**4) / 4),
        ("revolved", np.pi / 12),
        ("laws", 5e3 * (1.5 + 4 * np.sin(0.5) * np.sin(1) * np.sin(1.5) - np.sin(1) * np.sin(2) * np.cos(3) / 4)),
    ],
)
@pytest.mark.long
def test_the_estimate_covers_the_optimum(kind, optimum):
    estimate = alfire.solve(manufactured(kind, 8)[1], accuracy=1e-3).estimate
    assert abs(estimate.objective - optimum) <= estimate.uncertainty <= 1e-3 * optimum


def body(film, devices, flow=None, **more):
    mesh = UnitSquareMesh(12, 12)
    x, y = SpatialCoordinate(mesh)
    spots = [Device(at=(a, b), lower=-3, upper=3) for a in (0.1, 0.5, 0.9) for b in (0.2, 0.7)]
    acting = {"devices": spots} if devices else {"control_region": alfire.Boundary(), "control_bounds": (-4, None)}
    given = {
        "target": 300 + x * y,
        "observation_region": y > 0.25,
        "state_bounds": (None, 300.6),
        "source": 1 + x,
    } | acting
    return Problem(
        mesh, beta=1e-3, operator=Operator(convection=flow), bcs=alfire.Robin("all", film, film * 300), **given | more
    )


@everywhere
@pytest.mark.parametrize(("devices", "flow"), [(False, None), (True, None), (False, [1, 0.5]), (True, [1, 0.5])])
def test_an_insulated_body_is_the_limit_of_nearly_insulated_ones(devices, flow):
    insulated, near = (alfire.solve(body(film, devices, flow)) for film in (0.0, 1e-5))
    assert insulated.message == "converged" and insulated.objective == pytest.approx(near.objective, rel=1e-4)
    if flow is None:
        assert sum(a.sign * a.effort for a in insulated.actuators) == pytest.approx(-1.5)


@everywhere
def test_devices_stay_apart_in_a_very_nearly_insulated_body():
    insulated, near = (alfire.solve(body(film, True, None)) for film in (0.0, 1e-7))
    assert near.objective == pytest.approx(insulated.objective, rel=1e-5)


@everywhere
@pytest.mark.parametrize(
    ("more", "message"),
    [
        (
            {"control_bounds": (0, 1)},
            "needs a total control of -1.5 to balance its sources, but the bounds allow 0 to 4",
        ),
        ({"budget": 1.0}, "budget of 1 is too small to balance"),
        ({"net": 0.0}, "needs a net of -1.5"),
        ({"state_bounds": (300, 300.05)}, "breaks a state bound by at least"),
    ],
)
def test_an_insulated_body_can_be_infeasible(more, message):
    with pytest.raises(alfire.Infeasible, match=message):
        alfire.solve(body(0.0, False, **more))


@everywhere
def test_each_piece_has_its_own_balance_and_constant(folder):
    points = np.array([[a, b] for a in np.linspace(0, 1, 5) for b in np.linspace(0, 1, 5)])
    cells = Delaunay(points).simplices
    mesh = from_cells(folder, np.vstack([points, points + [2, 0]]), np.vstack([cells, cells + 25]))
    x, _ = SpatialCoordinate(mesh)
    problem = Problem(
        mesh,
        bcs=[],
        source=conditional(x < 1.5, 1, -2),
        sensors=Sensors([[0.5, 0.5]], [7.0]),
        alpha=1.0,
        state_bounds=(3, None),
    )
    solution = alfire.solve(problem)
    assert solution.objective == pytest.approx((1 + 4) / 2) and "nothing fixes the state's constant" in solution.message
    assert peak(solution.state.dat.data_ro - np.where(mesh.coordinates.dat.data_ro[:, 0] < 1.5, 7, 3)) < 1e-5
    # The control cancels each source where it is, so the state is uniform whatever the law.
    nonlinear = alfire.solve(dataclasses.replace(problem, operator=Operator(diffusion=lambda s: 1 + s**2)))
    assert nonlinear.objective == pytest.approx((1 + 4) / 2, rel=1e-4)


@everywhere
def test_one_device_may_serve_several_insulated_pieces(folder):
    """Each piece loses 1. On the unit square with y'' = 1 - 2 [y < 1/2], the state's variance is 1/120."""
    points = np.array([[a, b] for a in np.linspace(0, 1, 3) for b in np.linspace(0, 1, 41)])
    cells = Delaunay(points).simplices
    mesh = from_cells(folder, np.vstack([points, points + [2, 0]]), np.vstack([cells, cells + len(points)]))
    x, y = SpatialCoordinate(mesh)

    def solve(source=-1.0, profile=None, **totals):
        heater = Device(region=y < 0.5, profile=profile, lower=0)
        return alfire.solve(Problem(mesh, 0.0, bcs=[], source=source, devices=heater, **totals))

    for totals in ({}, {"budget": 3.0}, {"budget": 5.0, "net": 2.0}):
        solution = solve(**totals)
        assert (solution.devices[0].strength, solution.objective) == pytest.approx((2, 1 / 120), rel=1e-3)
    # A pump takes from one piece what it gives to the other, so its strength is not the net of the sources.
    sign = conditional(x < 1.5, 1.0, -1.0)
    assert solve(-sign, sign, net=2.0, budget=2.5).devices[0].strength == pytest.approx(2)
    for source, totals, message in [
        (-1.0, {"budget": 1.9}, "budget of 1.9 is too small"),
        (-1.0, {"net": 3.0}, "needs a net of 2"),
        (-2 - sign, {}, "no strengths within their bounds balance the sources of each insulated piece"),
    ]:
        with pytest.raises(alfire.Infeasible, match=message):
            solve(source, **totals)


RADIATING = """
mesh = {{ shape = "interval", resolution = 10 }}
equation.source = {source}
boundary = [{{ on = "left", dirichlet = {ambient} }}, {{ on = "right", {law} }}]
objective = {{ target = {ambient}, beta = 1e-3 }}
control = {{ lower = 0, upper = {most} }}
"""


@everywhere
@pytest.mark.parametrize(
    ("ambient", "law"),
    [
        (300, 'neumann = "-4.5e-8 * (state^4 - 300^4)"'),
        (27, 'neumann = "4.5e-8 * (300^4 - (state + 273)^4)"'),
        (300, 'robin = "4.5e-8 * state^3", neumann = "4.5e-8 * 300^4"'),
    ],
)
def test_a_wall_below_absolute_zero_is_no_answer(folder, ambient, law):
    """With a net sink q, the wall's T solves T + 4.5e-8 (T^4 - 300^4) = 300 - q / 2. That is about -80 K."""
    with pytest.raises(alfire.NotConverged, match=r"cannot be real: the body radiates at \(1\), where it is [78]\d\."):
        solve_text(folder, RADIATING.format(source=-1500, ambient=ambient, law=law, most=10))


@everywhere
def test_heaters_rescue_a_body_that_has_no_state_without_them(folder):
    """The sink is more than any radiation could make up for."""
    text = RADIATING.format(source=-3e4, ambient=300, law='neumann = "-4.5e-8 * (state^4 - 300^4)"', most=4e4)
    assert peak(solve_text(folder, text).state.dat.data_ro - 300) < 0.2


def test_a_fourth_power_of_celsius_gets_a_notice(folder):
    text = RADIATING.format(source=0, ambient=800, law='neumann = "-4.5e-8 * (state^4 - 20^4)"', most=10)
    with pytest.warns(match="fourth power is taken of about 20, which looks like Celsius"):
        solve_text(folder, text)


@everywhere
def test_a_radiating_wall_from_a_file(folder):
    text = """
    mesh = { shape = "rectangle", extent = [[0, 0.2], [0, 0.1]], resolution = 16 }
    equation.diffusion = "30 * (900 / state)^0.2"
    boundary = { on = "all", neumann = "-0.8 * 5.67e-8 * (state^4 - 300^4)" }
    objective = { target = 900, beta = 1e-5 }
    control = { lower = 0, upper = 2e7 }
    """
    solution = solve_text(folder, text)
    assert sum(a.effort for a in solution.actuators) == pytest.approx(0.6 * 0.8 * 5.67e-8 * (900**4 - 300**4), rel=0.02)
    assert solution.linear_systems <= 30


@pytest.mark.long
def test_a_body_of_revolution_agrees_with_its_3d_mesh():
    """A ball, whose section is half a disk."""
    ball, half = UnitBallMesh(4), UnitSquareMesh(24, 48)
    u, v = half.coordinates.dat.data_ro.T * [[1], [2]] - [[0], [1]]
    half.coordinates.dat.data[:] = np.column_stack([u * np.sqrt(1 - v**2 / 2), v * np.sqrt(1 - u**2 / 2)])
    found = []
    for mesh in (ball, half):
        height = SpatialCoordinate(mesh)[mesh.geometric_dimension - 1]
        problem = Problem(
            mesh, 1 + height, beta=0.02, control_bounds=(0, 8), state_bounds=(None, 0.6), axisymmetric=mesh is half
        )
        found.append(alfire.solve(problem))
    assert found[0].objective == pytest.approx(found[1].objective, rel=0.02)
    assert sum(a.effort for a in found[0].actuators) == pytest.approx(
        sum(a.effort for a in found[1].actuators), rel=0.04
    )


@everywhere
def test_a_disc_becomes_a_ring():
    mesh = UnitSquareMesh(10, 10)
    ring = Device(at=(0.5, 0.6), radius=0.1, lower=3, upper=3)
    solution = alfire.solve(Problem(mesh, 0.0, bcs=Dirichlet(3), devices=ring, axisymmetric=True))
    assert solution.devices[0].size == pytest.approx(2 * np.pi * 0.5 * np.pi * 0.01)
    assert assemble(solution.state.dx(1) * 2 * pi * SpatialCoordinate(mesh)[0] * dx) == pytest.approx(3 * 0.6)
    with pytest.raises(alfire.InputError, match="lies on the axis"):
        alfire.solve(Problem(mesh, 0.0, bcs=Dirichlet(1), axisymmetric=True))


def test_the_electrodes_balance_within_their_limit():
    solution = alfire.solve(alfire.read_problem(ROOT / "examples" / "electrodes.toml"))
    currents = np.array([device.strength for device in solution.devices])
    assert (currents.sum(), np.abs(currents).sum()) == pytest.approx((0, 2e-3), abs=1e-8)
    assert currents.argmax() == 2 and solution.prices["budget"] > 0


def test_the_tumour_is_hot_and_the_tissue_is_not():
    solution = alfire.solve(alfire.read_problem(ROOT / "examples" / "tissue.toml"))
    r, T = np.hypot(*solution.mesh.coordinates.dat.data_ro.T), solution.state.dat.data_ro
    assert T[r < 0.01 + 1e-9].min() > 43 - 1e-4 and T[r > 0.0122 - 1e-9].max() < 41 + 1e-4
    assert solution.state_limit.margin == pytest.approx(0, abs=1e-4)
