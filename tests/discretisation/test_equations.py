"""Fast flow, insulated bodies, walls and materials that depend on the state, and bodies of revolution."""

import dataclasses

import meshio
import numpy as np
import pytest
from firedrake import *  # noqa: F403
from helpers import ROOT, WORLD, order, peak, solve_text
from scipy.spatial import Delaunay

import alfire
from alfire import Device, Dirichlet, Operator, Problem, Sensors
from alfire.support.parallel import largest, on_root

everywhere = pytest.mark.everywhere
IDLE = {"beta": 1e6}  # no control is worth its cost


def from_cells(folder, points, cells):
    content = meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("triangle", cells)])
    on_root(WORLD, lambda: content.write(folder / "a.vtu"))
    return alfire.read_mesh(folder / "a.vtu", notify=lambda _: None)


@everywhere
@pytest.mark.filterwarnings("ignore:the cell Peclet")
def test_the_river_is_feasible(folder):
    text = """
    mesh = { shape = "rectangle", extent = [[0, 1000], [0, 100]], resolution = 100 }
    boundary = { on = "left", dirichlet = 0 }
    objective = { target = 0, region = "x > 800", beta = 0.1 }
    control = { region = "x > 300 and x < 600", upper = 0 }
    state.lower = 0
    [equation]
    diffusion = 0.05
    convection = [0.5, 0]
    source = "1e-4 * exp(-((x-100)^2 + (y-40)^2) / 50)"
    """
    state = solve_text(folder, text).state.dat.data_ro
    assert largest(WORLD, -state) <= 1e-6 * peak(state)
    with pytest.raises(alfire.Infeasible):
        solve_text(folder, text + "stabilise = false")


@pytest.mark.parametrize("peclet", [1, 100, 1e4])
def test_a_layer_stays_in_range_and_converges(folder, peclet):
    mesh = UnitIntervalMesh(10)
    operator = Operator(diffusion=1 / peclet, convection=[1.0])
    problem = Problem(mesh, 0.0, operator=operator, bcs=[Dirichlet(1, 1.0), Dirichlet(2, 0.0)], **IDLE)
    assert peak(alfire.solve(problem).state.dat.data_ro - 0.5) <= 0.5 + 1e-12
    tail = np.exp(-peclet)
    exact = (1 - 2 * (1 - tail) / peclet + (1 - tail**2) / (2 * peclet)) / (1 - tail) ** 2 / 2
    estimate = alfire.solve(problem, accuracy=1e-5).estimate
    assert abs(estimate.objective - exact) <= estimate.uncertainty <= 1e-5 * exact


def test_a_swirl_makes_no_new_extremes_on_an_unstructured_mesh(folder):
    points = np.random.default_rng(0).random((300, 2))
    mesh = from_cells(folder, points, Delaunay(points).simplices)
    x, y = SpatialCoordinate(mesh)
    operator = Operator(diffusion=1e-5, convection=[y + 0.1, 1 - x])
    state = alfire.solve(
        Problem(mesh, 0.0, operator=operator, bcs=Dirichlet("all", conditional(x + y < 0.5, 1, 0)), **IDLE)
    ).state
    assert peak(state.dat.data_ro - 0.5) <= 0.5 + 1e-12


@everywhere
def test_a_fast_flow_needs_a_condition_where_it_enters():
    operator = Operator(diffusion=1e-3, convection=[1.0])
    with pytest.raises(alfire.InputError, match=r"a fast flow enters at \(0\)"):
        alfire.solve(Problem(UnitIntervalMesh(10), 1.0, operator=operator, bcs=Dirichlet(2)))


def manufactured(kind, n):
    """The order that the state should have, and a problem whose state is known."""
    mesh = UnitSquareMesh(n, n)
    x, y = SpatialCoordinate(mesh)
    s = cos(pi * x) * cos(pi * y)
    if kind in ("fast flow", "slow flow"):
        k, rate = (1e-5, 1) if kind == "fast flow" else (1, 2)
        s = sin(x + y)
        bcs = Dirichlet([1, 3] if kind == "fast flow" else "all", s)
        return rate, Problem(
            mesh,
            0.0,
            operator=Operator(diffusion=k, convection=[1, 0.5]),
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


@pytest.mark.parametrize("kind", ["fast flow", "slow flow", "insulated", "laws", "revolved"])
@pytest.mark.long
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
    with pytest.raises(alfire.InputError, match="insulated body is supported only with a linear equation"):
        alfire.solve(dataclasses.replace(problem, operator=Operator(diffusion=lambda s: 1 + s**2)))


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


@pytest.mark.long
def test_the_tumour_is_hot_and_the_tissue_is_not():
    solution = alfire.solve(alfire.read_problem(ROOT / "examples" / "tissue.toml"))
    r, T = np.hypot(*(solution.mesh.coordinates.dat.data_ro / [1, 1.3]).T), solution.state.dat.data_ro
    assert T[r < 0.01].min() > 43 - 1e-4 and T[r > 0.012].max() == pytest.approx(41, abs=1e-4)
