"""Hexahedra, curved and thin cells; the edges of conditions; and the shapes of devices."""

import numpy as np
import pytest
from firedrake import *  # noqa: F403
from helpers import WORLD, from_cells, peak, solve_text

import alfire
from alfire import Device, Problem, Robin
from alfire.discretisation.forms import Forms
from alfire.discretisation.loads import Loads
from alfire.discretisation.model import Model
from alfire.discretisation.space import Space
from alfire.mesh.locator import Surface
from alfire.mesh.pointwise import Pointwise
from alfire.mesh.wall_patches import patches

pytestmark = pytest.mark.everywhere
INNER, SECTORS = 0.97, 16
# In VTK's order, as shares of a cell along the radius, the angle and the height.
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0], [1, 0.5], [0.5, 1], [0, 0.5]]
BRICK = [[*p, z] for part in (SQUARE[:4], SQUARE[4:]) for z in (0, 1) for p in part] + [[*p, 0.5] for p in SQUARE[:4]]


def pipe(folder, nodes, inner=INNER, **options):
    """A wall one curved cell thick, whose chords bulge by more than half of that."""
    shares = np.array(nodes)[None] + np.eye(len(nodes[0]))[1] * np.arange(SECTORS)[:, None, None]
    radii, angles = inner + (1 - inner) * shares[..., 0], 2 * np.pi * (shares[..., 1] % SECTORS) / SECTORS
    points = np.dstack([radii * np.cos(angles), radii * np.sin(angles), shares[..., 2:] / 4])
    points, cells = np.unique(points.reshape(-1, points.shape[2]), axis=0, return_inverse=True)
    return from_cells(
        folder, points, cells.reshape(SECTORS, -1), "quad8" if nodes is SQUARE else "hexahedron20", **options
    )


@pytest.mark.parametrize("nodes", [SQUARE, BRICK], ids=["quadrilaterals", "hexahedra"])
def test_thin_curved_cells_keep_their_size(folder, nodes):
    size = np.pi * (1 - INNER**2) / (1 if nodes is SQUARE else 4)
    sides = 2 * SECTORS
    polygon = sides / (2 * np.pi) * np.sin(2 * np.pi / sides)
    assert assemble(1 * dx(domain=pipe(folder, nodes, refine=1))) == pytest.approx(polygon * size, rel=1e-3)


def test_a_thin_curved_wall_is_refined_without_folds(folder):
    """The state is a parabola across the wall, as in a flat one."""
    mesh, inner = pipe(folder, SQUARE, 0.99), 0.99
    problem = Problem(mesh, 0.0, beta=1e6, bcs=Robin("all", 1e4), source=1e6)
    with pytest.raises(alfire.NotConverged, match="limit of 2000 vertices") as caught:
        alfire.solve(problem, accuracy=1e-3, max_vertices=2000)
    solution = caught.value.solution
    thickness = 1 - inner
    film, bow = 1e6 * thickness / 2e4, 1e6 * thickness**2 / 8
    exact = np.pi * (1 - inner**2) * (film**2 + 4 / 3 * film * bow + 8 / 15 * bow**2) / 2
    assert len(solution.levels) > 1 and solution.estimate.objective == pytest.approx(exact, rel=1e-2)


def basis_at(mesh, points):
    pointwise = Pointwise(mesh)
    return pointwise.values(FunctionSpace(mesh, "CG", 1), pointwise.find(points))


def test_a_sensor_in_a_thin_curved_wall_has_its_true_depth(folder):
    mesh, angle = pipe(folder, SQUARE), np.pi / SECTORS
    points = np.outer([0.973, 0.997], [np.cos(angle), np.sin(angle)])
    sensors = basis_at(mesh, points)
    radii = np.linalg.norm(mesh.coordinates.dat.data_ro, axis=1)
    assert WORLD.allreduce(sensors.T @ radii) == pytest.approx([0.973, 0.997])


def test_every_point_is_found_in_warped_hexahedra():
    mesh = UnitCubeMesh(3, 3, 3, hexahedral=True)
    corners = mesh.coordinates.dat.data
    corners += 0.09 * np.sin(corners @ [[17, 5, 29], [7, 31, 3], [23, 11, 19]]) * (np.abs(corners - 0.5) < 0.4)
    points = np.random.default_rng(0).random((2000, 3))
    sensors = basis_at(mesh, points)
    assert np.abs(WORLD.allreduce(sensors.T @ mesh.coordinates.dat.data_ro) - points).max() < 1e-9
    assert sensors.data.min(initial=0) > -1e-8


def loads_of(problem):
    space = Space(problem.mesh)
    return Loads(Forms(problem, space), space)


def test_a_ball_in_a_thin_plate_is_a_disc():
    mesh = BoxMesh(10, 10, 1, 1, 1, 0.002)
    loads = loads_of(Problem(mesh, devices=Device(at=[0.5, 0.5, 0.002], radius=0.3)))
    x = mesh.coordinates.dat.data_ro[:, 0] - 0.5
    assert loads.shapes[0].size == pytest.approx(np.pi * 0.09 * 0.002, rel=0.01)
    # Each hat function adds h^2 / 6 to the variance.
    assert WORLD.allreduce(loads.devices.T @ x**2)[0] == pytest.approx(0.09 / 4 + 0.01 / 6, rel=0.02)


@pytest.mark.parametrize("at", [[0.0, 0.0], [0.05, 0.0], [0.5, 0.0]])
def test_a_patch_follows_the_wall_around_a_corner(at):
    mesh = UnitSquareMesh(16, 16)
    loads = loads_of(Problem(mesh, devices=Device(boundary="all", at=at, radius=0.25)))
    along, up = (at[0] + 0.25, np.sqrt(0.25**2 - at[0] ** 2)) if at[0] < 0.25 else (0.5, 0.0)
    assert loads.shapes[0].size == pytest.approx(along + up)
    assert WORLD.allreduce(loads.devices.T @ mesh.coordinates.dat.data_ro[:, 1])[0] == pytest.approx(
        up**2 / 2 / (along + up)
    )


def test_a_patch_on_a_cubes_corner_is_three_quarters_of_a_disc():
    halves = np.array([[[0, 0, 0], [1, 0, 0], [1, 1, 0]], [[0, 0, 0], [0, 1, 0], [1, 1, 0]]], float)
    wall = Surface(np.concatenate([np.roll(halves, turn, axis=2) for turn in range(3)]))
    found = patches(wall, np.array([[0, 0, 0], [0.5, 0.4, 0], [0.1, 0.5, 0]]), 0.3)
    cut_off, beyond = 0.09 * np.arccos(1 / 3) - 0.1 * np.sqrt(0.08), np.pi * 0.08 / 2
    exact = [0.75 * np.pi * 0.09, np.pi * 0.09, np.pi * 0.09 - cut_off + beyond]
    assert np.bincount(found.owners, found.weights) == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize("sign", [">", ">="])
@pytest.mark.parametrize("shift", [-1e-14, 1e-14, 4e-6])
def test_the_edge_of_a_condition_survives_rounding(sign, shift):
    """The last shift is that of single precision."""
    mesh = IntervalMesh(10, 0, 100)
    mesh.coordinates.dat.data[:] += shift
    x, edge = SpatialCoordinate(mesh)[0], np.abs(mesh.coordinates.dat.data_ro.ravel() - 80) < 1
    beyond = x > 80 if sign == ">" else x >= 80
    step = conditional(beyond, 1.0, 2.0)
    data = Model(Problem(mesh, 0.0, state_bounds=(None, step), control_bounds=(0, step))).data
    assert (data.state_bounds[1][edge] == 1).all() and (data.control_bounds[1][edge] == (2 if sign == ">" else 1)).all()
    assert Model(Problem(mesh, 0.0, state_bounds=(None, 1), state_region=beyond)).first.data.bounded[edge].all()


def test_a_wall_on_the_edge_of_a_condition(folder):
    """The right wall is at 0.30000000000000004. With its flux of 1, the state is x."""
    text = """
    mesh = { shape = "interval", extent = [[0, "3 * 0.1"]], resolution = 3 }
    boundary = [{ on = "left", dirichlet = 0 }, { on = "right", neumann = "where(x <= 0.3, 1, 0)" }]
    objective = { target = 0, beta = 1e6 }
    """
    assert peak(solve_text(folder, text).state.dat.data_ro) == pytest.approx(0.3)
