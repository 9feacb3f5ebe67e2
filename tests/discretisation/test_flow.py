"""Flow that the mesh does not resolve."""

import numpy as np
import pytest
from firedrake import *  # noqa: F403
from helpers import WORLD, from_cells, order, peak, solve_text
from scipy.spatial import Delaunay

import alfire
from alfire import Device, Dirichlet, Operator, Problem
from alfire.discretisation.model import Model
from alfire.solver.tape import taylor_orders
from alfire.support.parallel import largest

everywhere = pytest.mark.everywhere
pytestmark = pytest.mark.filterwarnings("ignore:the cell Peclet")
IDLE = {"beta": 1e6}  # no control is worth its cost


def greatest(solution, where):
    return largest(WORLD, solution.state.dat.data_ro[where(*solution.mesh.coordinates.dat.data_ro.T)])


@everywhere
def test_a_heated_pipe_has_the_powers_of_graetzs_problem(folder):
    """They are from marching along the pipe by finite differences, with 101 nodes across it."""
    text = """
    mesh = { shape = "rectangle", extent = [[0, 0.01], [0, 2]], resolution = 1200, axisymmetric = true }
    equation = { diffusion = 0.14, convection = [0, "1.7e6 * 2 * 0.02 * (1 - (x / 0.01)^2)"] }
    boundary = { on = "bottom", dirichlet = 20 }
    objective = { target = 80, region = "y > 1.9" }
    state = { lower = 20, upper = 120 }
    """
    for start in (0.1, 0.5, 0.9, 1.3):
        text += f'[[device]]\nboundary = "right"\nprofile = "{start} < y < {start + 0.4}"\nlower = 0\nupper = 500\n'
    solution = solve_text(folder, text)
    assert [device.strength for device in solution.devices] == pytest.approx([123.7, 84.6, 67.3, 57.0], rel=0.02)
    # A profile counts in a device's size.
    assert solution.devices[1].size == pytest.approx(2 * np.pi * 0.01 * 0.4)
    assert solution.devices[1].extent[1] == pytest.approx((0.5, 0.9))


RIVER = """
mesh = { shape = "rectangle", extent = [[0, 1000], [0, 100]], resolution = 200 }
boundary = { on = "left", dirichlet = 0 }
objective = { target = 0, region = "x > 800", beta = 0.1 }
control = { region = "x > 300 and x < 600", upper = 0 }
state.lower = 0
[equation]
diffusion = 0.05
convection = [0.5, 0]
source = "1e-4 * exp(-((x-100)^2 + (y-40)^2) / 50)"
"""


@everywhere
def test_the_rivers_plume_is_sharp_and_its_undershoot_is_no_conflict(folder):
    idle = solve_text(folder, RIVER.replace("beta = 0.1", "beta = 1e6"))
    variance = 25 + 2 * 0.05 * 800 / 0.5
    exact = 1e-4 * 50 * np.pi / (0.5 * np.sqrt(2 * np.pi * variance))
    assert greatest(idle, lambda x, y: np.abs(x - 900) < 1) == pytest.approx(exact, rel=0.02)
    treated = solve_text(folder, RIVER)
    assert "undershoot" in treated.message and treated.state_violation == largest(WORLD, -treated.state.dat.data_ro)
    assert treated.objective < 0.6 * idle.objective
    # Where the water is treated, the bound holds.
    assert largest(WORLD, -treated.state.dat.data_ro[treated.mesh.coordinates.dat.data_ro[:, 0] > 200]) < 3e-3 * exact


def test_upwinding_makes_no_undershoot_and_plain_elements_do(folder):
    coarse = RIVER.replace("resolution = 200", "resolution = 100")
    state = solve_text(folder, coarse + 'stabilise = "upwind"').state.dat.data_ro
    assert -state.min() <= 1e-6 * state.max()
    with pytest.raises(alfire.Infeasible):
        solve_text(folder, coarse + "stabilise = false")
    with pytest.raises(alfire.InputError, match="equation.stabilise: must be one of streamline, upwind"):
        solve_text(folder, coarse + 'stabilise = "upwnd"')


@everywhere
@pytest.mark.parametrize("given_as", ["source", "field", "device", "ball"])
def test_a_plume_across_the_mesh_lines(given_as):
    """The cell Peclet number is 10. However the load is given, the plume is a Gaussian that widens."""
    n, way, start, width = 40, np.array([np.cos(0.5), np.sin(0.5)]), np.array([0.15, 0.2]), 0.05
    mesh, diffusion = UnitSquareMesh(n, n), 1 / (20 * n)
    x = SpatialCoordinate(mesh) - Constant(start)
    density = Function(FunctionSpace(mesh, "CG", 2)).interpolate(exp(-dot(x, x) / (2 * width**2)) / (2 * pi * width**2))
    given = {
        "source": {"source": density} | IDLE,
        "field": {"control_bounds": (density, density)},
        "device": {"devices": Device(region="all", profile=density, lower=1, upper=1)},
        "ball": {"devices": Device(at=start, radius=3 * width, profile=density, lower=1, upper=1)},
    }[given_as]
    operator = Operator(diffusion=diffusion, convection=Constant(way))
    state = alfire.solve(Problem(mesh, 0.0, operator=operator, bcs=Dirichlet([1, 3]), **given)).state
    along, across = np.array([way, [-way[1], way[0]]]) @ (mesh.coordinates.dat.data_ro - start).T
    variance, far = width**2 + 2 * diffusion * np.abs(along), along > 0.3
    exact = np.exp(-(across**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    assert peak((state.dat.data_ro - exact)[far]) < 0.05 * peak(exact[far])


def test_a_control_field_converges_with_the_second_order():
    def error(n):
        mesh = UnitSquareMesh(n, n)
        x, y = SpatialCoordinate(mesh)
        s, operator = sin(x + y), Operator(diffusion=1e-7, convection=[1, 0.5])
        given = {"bcs": Dirichlet([1, 3], s), "exact_state": s, "control_bounds": (1.5 * cos(x + y),) * 2}
        return alfire.solve(Problem(mesh, 0.0, operator=operator, **given)).errors["state_l2"]

    assert order((8, 16), [error(8), error(16)]) > 1.8


def test_the_adjoint_is_the_exact_transpose():
    mesh = UnitSquareMesh(6, 6)
    operator = Operator(diffusion=1e-3, convection=[1, 0.5], nonlinearity=lambda s: s**3)
    problem = Problem(
        mesh, 1.0, operator=operator, bcs=Dirichlet([1, 3], 0.5), control_region=SpatialCoordinate(mesh)[0] < 0.6
    )
    orders = taylor_orders(Model(problem))
    assert orders["gradient"] > 1.9 and orders["Hessian"] > 2.9


def stream(devices, **more):
    """Water comes in at 20. A strength of 1 warms it by 1, downstream of the device."""
    mesh, operator = UnitIntervalMesh(20), Operator(diffusion=1e-4, convection=[1.0])
    beyond = SpatialCoordinate(mesh)[0] > 0.7
    return Problem(mesh, operator=operator, bcs=Dirichlet(1, 20.0), devices=devices, observation_region=beyond, **more)


@everywhere
@pytest.mark.parametrize("lower", [20.0, 19.5])
def test_an_undershoot_does_not_keep_a_heater_off(lower):
    solution = alfire.solve(stream([Device(at=[0.445])], target=30.0, state_bounds=(lower, None)))
    assert solution.devices[0].strength == pytest.approx(10, rel=1e-3) and "undershoot" in solution.message


@everywhere
def test_a_bound_that_is_truly_in_the_way_is_kept():
    solution = alfire.solve(stream([Device(at=[0.445])], target=10.0, state_bounds=(20.0, None)))
    assert solution.devices[0].strength == pytest.approx(0, abs=0.01)
    with pytest.raises(alfire.Infeasible):
        alfire.solve(stream([Device(at=[0.445], upper=-1)], target=10.0, state_bounds=(20.0, None)))


@pytest.mark.parametrize("peclet", [1, 100, 1e4])
def test_a_layer_stays_in_range_and_converges(peclet):
    mesh = UnitIntervalMesh(10)
    operator = Operator(diffusion=1 / peclet, convection=[1.0])
    problem = Problem(mesh, 0.0, operator=operator, bcs=[Dirichlet(1, 1.0), Dirichlet(2, 0.0)], **IDLE)
    assert peak(alfire.solve(problem).state.dat.data_ro - 0.5) <= 0.5 + 1e-12
    tail = np.exp(-peclet)
    exact = (1 - 2 * (1 - tail) / peclet + (1 - tail**2) / (2 * peclet)) / (1 - tail) ** 2 / 2
    estimate = alfire.solve(problem, accuracy=1e-5).estimate
    assert abs(estimate.objective - exact) <= estimate.uncertainty <= 1e-5 * exact


def test_an_upwinded_swirl_makes_no_new_extremes_on_an_unstructured_mesh(folder):
    points = np.random.default_rng(0).random((300, 2))
    mesh = from_cells(folder, points, Delaunay(points).simplices)
    x, y = SpatialCoordinate(mesh)
    operator = Operator(diffusion=1e-5, convection=[y + 0.1, 1 - x], stabilise="upwind")
    problem = Problem(mesh, 0.0, operator=operator, bcs=Dirichlet("all", conditional(x + y < 0.5, 1, 0)), **IDLE)
    assert peak(alfire.solve(problem).state.dat.data_ro - 0.5) <= 0.5 + 1e-12


@everywhere
@pytest.mark.parametrize("scheme", ["streamline", "upwind"])
def test_a_fast_flow_needs_a_condition_where_it_enters(scheme):
    operator = Operator(diffusion=1e-3, convection=[1.0], stabilise=scheme)
    with pytest.raises(alfire.InputError, match=r"a fast flow enters at \(0\)"):
        alfire.solve(Problem(UnitIntervalMesh(10), 1.0, operator=operator, bcs=Dirichlet(2)))


def test_a_heated_inlet_above_its_limit_is_no_overshoot():
    """At the inlet, `flux = state / 2 + diffusion * slope`, and the sink makes the slope 0.2."""
    problem = alfire.Problem(
        UnitIntervalMesh(8),
        2.0,
        operator=alfire.Operator(diffusion=0.04, convection=[-1.0]),
        source=-0.2,
        bcs=alfire.Robin(2, 0.5),
        devices=[alfire.Device(boundary=2, lower=0)],
        state_bounds=(None, 1.3),
    )
    assert alfire.solve(problem).devices[0].strength == pytest.approx(1.3 / 2 + 0.04 * 0.2, rel=1e-4)
