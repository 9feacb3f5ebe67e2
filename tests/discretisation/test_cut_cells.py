"""Regions, devices and coefficients whose edges cut cells, against their exact sizes and exact solutions."""

import numpy as np
import pytest
import ufl
from firedrake import *  # noqa: F403
from helpers import WORLD, long, solve_text, write
from hypothesis import given, settings
from hypothesis import strategies as st

import alfire
from alfire.mesh import evaluation, tags
from alfire.mesh.integrals import Assembler, integrate
from alfire.support.parallel import total

everywhere = pytest.mark.everywhere
MESHES = {
    "interval": lambda: UnitIntervalMesh(7),
    "triangle": lambda: UnitSquareMesh(6, 6),
    "quad": lambda: UnitSquareMesh(6, 6, quadrilateral=True),
    "tetra": lambda: UnitCubeMesh(3, 3, 3),
    "hexahedron": lambda: UnitCubeMesh(3, 3, 3, hexahedral=True),
}
kinds = pytest.mark.parametrize("kind", ["interval", "triangle", "tetra", *long("quad", "hexahedron")])


def size_of(mesh, condition, on=None):
    integrand = conditional(condition, 1.0, 0.0) * TestFunction(FunctionSpace(mesh, "CG", 1))
    return total(
        WORLD, integrate(integrand * tags.cells(mesh) if on is None else tags.over_facets(mesh, on, integrand))
    )


@everywhere
@kinds
def test_plane_edges_are_exact_and_round_ones_nearly(kind):
    mesh = MESHES[kind]()
    x, d = SpatialCoordinate(mesh), mesh.geometric_dimension
    centred = x - Constant([0.41, 0.52, 0.47][:d])
    assert size_of(mesh, lt(sum(x), 0.7)) == pytest.approx(0.7**d / [1, 2, 6][d - 1], rel=1e-12)
    assert size_of(mesh, lt(abs(centred[0]), 1e-5)) == pytest.approx(2e-5, rel=1e-9)
    cube = lt(max_value(abs(centred[0]), abs(centred[d - 1])), 0.123)
    assert size_of(mesh, cube) == pytest.approx(0.246 ** min(d, 2), rel=1e-12)
    for radius in (0.3, 1e-3):  # the second holds no quadrature point of its cell
        ball = lt(sqrt(dot(centred, centred)), radius)
        assert size_of(mesh, ball) == pytest.approx([2, np.pi, 4 / 3 * np.pi][d - 1] * radius**d, rel=1e-3)


@everywhere
@pytest.mark.parametrize("kind", ["triangle", *long("quad", "tetra", "hexahedron")])
def test_facets_are_cut_too_and_a_wall_on_an_edge_follows_the_comparison(kind):
    mesh = MESHES[kind]()
    x, d = SpatialCoordinate(mesh), mesh.geometric_dimension
    assert size_of(mesh, lt(sum(x), 0.1), "all") == pytest.approx({2: 0.2, 3: 0.015}[d], rel=1e-12)
    assert size_of(mesh, le(x[0], 0), "all") == pytest.approx(1)
    assert size_of(mesh, lt(x[0], 0), "all") == 0


def test_an_edge_follows_its_constant_and_a_branch_need_not_be_defined_beyond_it():
    mesh, edge = MESHES["interval"](), Constant(0.3)
    (x,), test = SpatialCoordinate(mesh), TestFunction(FunctionSpace(mesh, "CG", 1))
    load = Assembler(conditional(lt(x, edge), 1.0, 0.0) * test * tags.cells(mesh))
    assert load().sum() == pytest.approx(0.3)
    edge.assign(0.6)
    assert load().sum() == pytest.approx(0.6)
    root = integrate(conditional(gt(x, edge), sqrt(x - edge), 0.0) * test * tags.cells(mesh))
    assert root.sum() == pytest.approx(2 / 3 * 0.4**1.5, rel=0.01)  # its one cut cell keeps the plain rule


FUNCTIONS = [
    lambda x, y: x * y - y**2 + x**3,
    lambda x, y: sin(5 * x) * cos(7 * y) + tan(x),
    lambda x, y: sqrt(x * x + y * y) / (y - 0.3) + abs(x - y) ** 1.5,
    lambda x, y: atan2(y, x) + exp(-(x**2)) * ln(2 + ufl.tanh(y)) + (y - 0.1) ** -2,
    lambda x, y: conditional(And(x < y, Not(x > 0.2)), min_value(x, y), max_value(2 * x, ufl.cosh(y))),
]


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from(FUNCTIONS))
def test_an_enclosure_holds_the_values_that_ufl_gives(seed, function):
    rng, expression = np.random.default_rng(seed), function(*SpatialCoordinate(UnitTriangleMesh(comm=COMM_SELF)))
    low = rng.uniform(-2, 2, (8, 2))
    high = low + 10 ** rng.uniform(-3, 0.5, (8, 2))
    points = low + rng.random((6, 8, 2)) * (high - low)
    values = np.array([[expression(tuple(point)) for point in row] for row in points])
    assert evaluation.evaluate(evaluation.lowered(expression), points) == pytest.approx(values)
    [(least, greatest)] = evaluation.enclose([evaluation.lowered(expression)], low, high)
    assert (least <= values).all() and (values <= greatest).all()


GREASE = """
mesh = {{ {mesh} }}
equation.diffusion = "where(x < 0.010, 180, where(x < 0.010 + {thickness}, 1, 390))"
boundary = [{{ on = "left", robin = 5000, neumann = "5000 * 40" }}]
device = [{{ boundary = "right", lower = 0 }}]
limit = [{{ upper = 100 }}]
goal = [{{ of = "outflow", boundary = "left", maximise = "mean" }}]
"""
ROD = 'shape = "interval", extent = [[0, 0.013]], resolution = 12'
PLATE = 'shape = "rectangle", extent = [[0, 0.013], [0, 1]], resolution = [12, 3]'


def greatest_flux(thickness):
    return 60 / (1 / 5000 + 0.01 / 180 + thickness + (0.003 - thickness) / 390)


@everywhere
@pytest.mark.parametrize("thickness", [5e-5, 2e-3])
def test_layers_in_series_are_exact_in_1d_and_a_thin_one_gets_a_warning_for_an_error_bar(folder, thickness):
    solution = solve_text(folder, GREASE.format(mesh=ROD, thickness=thickness), estimate=True)
    assert -solution.objective == pytest.approx(greatest_flux(thickness), rel=1e-6)
    if thickness < 0.013 / 12:
        (warning,) = solution.warnings
        assert "the diffusion has a part that is thinner than the cells, at (0.01" in warning
        assert solution.estimate is None
    else:
        assert solution.warnings == []
        assert abs(solution.estimate.objective + greatest_flux(thickness)) <= solution.estimate.uncertainty


@everywhere
@pytest.mark.parametrize("mesh", [ROD, *long(PLATE)])
def test_an_accuracy_fits_the_mesh_to_a_thin_layer_and_resumes_on_it(folder, mesh):
    for resume in (False, True):
        text = GREASE.format(mesh=mesh, thickness=5e-5)
        solution = solve_text(folder, text, accuracy=1e-3, checkpoint=folder / "out", resume=resume)
        assert solution.warnings == [] and len(solution.levels) == 1
        assert -solution.estimate.objective == pytest.approx(greatest_flux(5e-5), rel=1e-6)


@everywhere
def test_a_limit_holds_up_to_the_edge_of_its_region_and_no_farther(folder):
    """The state is `a x`, so a limit of 1 on `x <= 0.55` allows `a = 1 / 0.55`, whichever vertices lie inside."""
    text = GREASE.format(mesh=ROD, thickness=2e-3).replace("limit = [{ ", 'limit = [{ region = "x <= 0.0055", ')
    solution = solve_text(folder, text)
    assert -solution.objective == pytest.approx(60 / (1 / 5000 + 0.0055 / 180), rel=1e-6)
    assert solution.limits[0].at == pytest.approx([0.0055])
    assert solution.limits[0].price == pytest.approx(-solution.objective / 60, rel=1e-5)


@everywhere
def test_a_control_field_keeps_a_bound_on_a_region_that_cuts_cells(folder):
    """HiGHS solves the same rod, with the bound at the vertices inside and at the region's two ends."""
    from scipy.optimize import linprog

    text = 'mesh = { shape = "interval", resolution = 10 }\nobjective.beta = 1\ncontrol = { lower = 0, upper = 60 }\n'
    solution = solve_text(folder, text + 'state = { region = "0.33 <= x <= 0.68", lower = 1 }')
    x, places = np.arange(1, 10) / 10, np.array([0.33, 0.4, 0.5, 0.6, 0.68])
    green = np.minimum.outer(places, x) * (1 - np.maximum.outer(places, x))
    assert solution.objective == pytest.approx(linprog(np.ones(9), -green, -np.ones(5), bounds=(0, 6)).fun, rel=1e-5)
    assert solution.state_limit.margin == pytest.approx(0, abs=1e-5)


@pytest.mark.long
def test_a_well_screen_far_thinner_than_the_cells_gives_de_glees_rate(folder):
    text = """
    mesh = { shape = "box", extent = [[-1500, 1500], [-1500, 1500], [0, 30]], resolution = [30, 30, 3] }
    equation.diffusion = "where(z < 20, 25, 0.02)"
    boundary = [{ on = ["top", "left", "right", "front", "back"], dirichlet = 0 }]
    device = [{ name = "well", region = "(x - 130)^2 + (y - 20)^2 < 0.3^2 and z < 20", lower = 0 }]
    limit = [{ at = [-100, 0, 10], lower = 2 }]
    """
    solution = alfire.solve(alfire.read_problem(write(folder / "well.toml", text)))
    assert solution.devices[0].size == pytest.approx(np.pi * 0.3**2 * 20, rel=2e-3)
    assert solution.objective == pytest.approx(6340, rel=0.03)  # the formula has no walls
    assert "'well' has a part that is thinner than the cells" in solution.warnings[0]


@everywhere
def test_the_estimate_finds_the_peak_in_a_cut_cell_that_the_laminate_misses(folder):
    """A uniform source, with k = 1 up to a and k = 0.01 beyond. The flux is x - c, so the peak lies at c."""
    a = 0.56
    c = (a**2 + 100 * (1 - a**2)) / (2 * (a + 100 * (1 - a)))
    peak = c * a - a**2 / 2 + 100 * (c - a) ** 2 / 2
    text = (
        f'mesh = {{ shape = "interval", resolution = 6, degree = 2 }}\nequation.diffusion = "where(x < {a}, 1, 0.01)"\n'
    )
    text += 'device = [{ region = "x > -1", lower = 1 }]\ngoal = [{ minimise = "max" }]\nprobe = [{ at = [0.6] }]'
    solution = solve_text(folder, text, estimate=True)
    assert abs(solution.objective - peak) > 0.01 and solution.estimate.objective == pytest.approx(peak, rel=1e-6)
    assert solution.probes[0].estimated_mean == pytest.approx(peak - 100 * (0.6 - c) ** 2 / 2, rel=1e-6)
    assert solution.estimate.state_error >= abs(solution.probes[0].mean - solution.probes[0].estimated_mean)


def test_tightening_leaves_the_places_without_a_bound_alone(folder):
    """A sink that may act anywhere holds a parabola's peak at the bound, which applies on one side of a jump."""
    text = 'mesh = { shape = "interval", resolution = 10 }\nobjective.beta = 1\nequation.source = 8\n'
    text += 'state = { lower = "where(x <= 0.33, -1, -inf)", upper = "where(x < 0.33, inf, 0.5)" }'
    solution = solve_text(folder, text, accuracy=1e-2)
    assert solution.estimate.objective == pytest.approx(8 * (1 - 2 * np.sqrt(1 / 8)), rel=1e-2)


@everywhere
def test_a_ball_smaller_than_the_cells_is_thin_where_a_limit_sees_its_peak(folder):
    """A source of 1 on a disc of radius a, in the middle of the unit disk, peaks at `(1/2 - log(a)) / (2 pi)`."""
    text = 'mesh = { shape = "disk", resolution = 4, degree = 2 }\n'
    text += 'device = [{ name = "rod", at = [0, 0], radius = 0.01, lower = 0 }]\n'
    text += 'goal = [{ at = [0.5, 0], maximise = "mean" }]\n'
    assert solve_text(folder, text + 'limit = [{ upper = 1, region = "x > 0.6" }]').warnings == []
    with pytest.warns(UserWarning, match="'rod' has a part that is thinner than the cells"):
        assert solve_text(folder, text + "limit = [{ upper = 1 }]", estimate=True).estimate is None
    solution = solve_text(folder, text + "limit = [{ upper = 1 }]", accuracy=0.05)
    assert solution.devices[0].strength == pytest.approx(2 * np.pi / (0.5 - np.log(0.01)), rel=0.02)
