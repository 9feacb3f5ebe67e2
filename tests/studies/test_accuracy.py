"""The estimate of the mesh's error, and refinement until an accuracy."""

import os
import signal

import meshio
import numpy as np
import pytest
from firedrake import *  # noqa: F403
from helpers import ROOT, WORLD, in_process, long, peak, summary, write
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import ConvexHull, Delaunay

import alfire
from alfire.cli.main import main
from alfire.mesh import tags
from alfire.mesh.bisection import Bisection
from alfire.mesh.cell_kinds import distinct_rows, sides_of
from alfire.studies.listener import Listener
from alfire.support.parallel import on_root
from scripts.validation import answers as validate
from scripts.validation import estimates as validate_estimates

everywhere = pytest.mark.everywhere


def assert_covers(solution, truth, accuracy=np.inf):
    assert abs(solution.estimate.objective - truth) <= solution.estimate.uncertainty <= accuracy * truth


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_bisection_keeps_a_mesh_conforming(seed, d):
    rng = np.random.default_rng(seed)
    first = Delaunay(rng.random((12, d)))
    bisection, times = Bisection(first.points, d), rng.integers(0, 4, len(first.simplices))
    cells, ancestors = bisection.refine(first.simplices.astype(int), times)
    corners = bisection.points[cells]
    volume = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / (2 if d == 2 else 6)
    assert volume == pytest.approx(ConvexHull(first.points).volume) and (np.bincount(ancestors) >= 2**times).all()
    # A hanging vertex would leave an inner side with only one cell.
    sides = np.concatenate(sides_of("triangle" if d == 2 else "tetra", cells))
    places, _, counts = distinct_rows(sides)
    hull = bisection.split_facets(first.convex_hull.astype(int))
    assert set(map(frozenset, sides[places[counts == 1]].tolist())) == set(map(frozenset, hull.tolist()))


@pytest.mark.parametrize("name", ["`interval`", "l_shape", *long("`cube`", "wachsmuth", "mother", "casas_mateos")])
def test_the_true_optimum_lies_within_the_uncertainty(name):
    build, sizes, optimum = validate_estimates.CASES[name]
    assert_covers(alfire.solve(build(sizes[0]), estimate=True), optimum())


@everywhere
def test_a_dirichlet_control_is_estimated():
    solution = alfire.solve(validate.from_file("maurer_mittelmann_boundary")(25), estimate=True)
    assert_covers(solution, 0.2050, 0.02)
    assert abs(solution.estimate.objective - 0.2050) < abs(solution.objective - 0.2050) / 3


def test_a_mesh_that_resolves_nothing_gets_no_number():
    solution = alfire.solve(validate.from_file("mother")(4), estimate=True)
    assert solution.estimate is None and "too coarse" in solution.estimate_message
    assert "WARNING" in solution.estimate_message and "--accuracy" in solution.estimate_message


def test_a_breach_is_told_even_without_an_estimate(tmp_path, capsys):
    """The state of -y'' = 8 is 4 x (1 - x). It is 8/9 at the vertices, where the sensor wants it, and 1 between."""
    text = """
    mesh = { shape = "interval", resolution = 3 }
    equation.source = 8
    objective = { sensors.file = "a.csv", beta = 1e3 }
    state.upper = 0.9
    """
    write(tmp_path / "a.csv", "x,T\n0.5,0.8888")
    assert main(["solve", str(write(tmp_path / "a.toml", text)), "--no-plots", "--output", str(tmp_path)]) == 0
    last = capsys.readouterr().out.splitlines()[-1]
    assert last.startswith("WARNING") and "may break its limits" in last and "breaks a state bound by 0.1." in last


@everywhere
def test_an_exact_fit_gets_an_estimate():
    """A pump that takes out the recharge keeps the level."""
    mesh = UnitSquareMesh(12, 12)
    problem = alfire.Problem(mesh, 30.0, source=1 + SpatialCoordinate(mesh)[0], bcs=[], control_bounds=(-9, 0))
    estimate = alfire.solve(problem, estimate=True).estimate
    assert estimate.objective <= estimate.uncertainty < 1e-5 and len(alfire.solve(problem, accuracy=1e-2).levels) == 1


@pytest.mark.long
def test_the_plate_keeps_its_limit():
    solution = alfire.solve(validate_estimates.refined(ROOT / "examples" / "plate.toml", 0), accuracy=1e-4)
    assert solution.estimate.uncertainty <= 1e-4 * solution.estimate.objective
    assert solution.levels[-1].vertices <= 40_000 and solution.linear_systems == solution.levels[-1].linear_systems
    # Plain Firedrake, with degree 3.
    space = FunctionSpace(solution.mesh, "CG", 3)
    T, v = Function(space), TestFunction(space)
    heat = inner(grad(T), grad(v))
    form = 200 * heat * dx(1) + 15 * heat * dx(2) + 25 * (T - 20) * v * ds(3) - solution.control * v * dx(1)
    solve(
        form == 0, T, bcs=DirichletBC(space, 20, 4), solver_parameters={"snes_type": "ksponly", "pc_type": "cholesky"}
    )
    assert 69.9 < T.dat.data_ro[T.cell_node_map().values[solution.mesh.cell_subset(2).indices]].max() < 70.01


@everywhere
def test_the_disk_stays_round_and_the_ranks_even():
    solution = alfire.solve(validate.from_file("dirac")(4), accuracy=1e-3)
    assert_covers(solution, 0.096156, 1e-3)
    mesh = solution.mesh
    rim = Function(FunctionSpace(mesh, "CG", 1)).interpolate(sqrt(inner(*[SpatialCoordinate(mesh)] * 2)))
    assert peak(rim.dat.data_ro[assemble(TestFunction(rim.function_space()) * ds).dat.data_ro > 1e-9] - 1) < 1e-12
    assert np.ptp(WORLD.allgather(mesh.cell_set.size)) <= 1 and len(solution.levels) > 1


def layer(mesh, **more):
    """With nothing worth driving, -y'' = 1 gives y = x (1 - x) / 2, and the objective 1/240."""
    return alfire.Problem(mesh, 0.0, beta=10.0, bcs=alfire.Dirichlet([1, 2]), **{"source": 1.0} | more)


@everywhere
@pytest.mark.parametrize("cells", ["tetrahedra", *long("intervals", "quadrilaterals")])
def test_functions_and_forms_follow_the_refinement(cells):
    mesh = {
        "intervals": lambda: UnitIntervalMesh(5),
        "quadrilaterals": lambda: UnitSquareMesh(4, 2, quadrilateral=True),
        "tetrahedra": lambda: UnitCubeMesh(4, 1, 1),
    }[cells]()
    x = SpatialCoordinate(mesh)[0]
    k = Function(FunctionSpace(mesh, "CG", 1)).interpolate(1 + x)
    problem = layer(mesh, source=0.5 + 2 * x, operator=lambda y, v: k * inner(grad(y), grad(v)) * dx(domain=mesh))
    solution = alfire.solve(problem, accuracy=0.02 if cells == "tetrahedra" else 2e-3)
    assert_covers(solution, 1 / 240)
    assert len(solution.levels) > 1


def test_measured_data_are_taken_anew(folder):
    """On the first mesh's vertices the bump is 0."""
    x = np.linspace(0, 1, 401)
    path = write(folder / "a.csv", "x,T\n" + "".join(f"{a},{np.sin(4 * np.pi * a)}\n" for a in x))
    mesh = UnitIntervalMesh(4)
    solution = alfire.solve(alfire.Problem(mesh, alfire.read_data(path, mesh), beta=10.0), accuracy=1e-3)
    assert solution.estimate.objective == pytest.approx(0.25, rel=1e-3)


@everywhere
@pytest.mark.parametrize("order", [1, 2])
def test_a_file_of_order_two_keeps_its_curve(folder, order):
    """A square whose top is the parabola y = 1 + x (1 - x) has the area 7/6."""
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0], [1, 0.5], [0.5, 0.5], [0.5, 1.25], [0, 0.5]])
    cells = np.array([[0, 1, 2, 4, 5, 6], [0, 2, 3, 6, 7, 8]])[:, : 3 * order]
    content = meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("triangle6" if order == 2 else "triangle", cells)])
    on_root(WORLD, lambda: content.write(folder / "a.vtu"))
    mesh = alfire.read_mesh(folder / "a.vtu", refine=2, notify=lambda _: None)
    assert assemble(1 * dx(domain=mesh)) == pytest.approx(1 + (order - 1) * (1 - 1 / 16) / 6)
    solution = alfire.solve(alfire.Problem(mesh, 1.0, beta=10.0), accuracy=1e-3)
    assert solution.estimate.objective == pytest.approx((1 + (order - 1) / 6) / 2)
    assert ("flat faces" in solution.estimate_message) == (order == 1)


def test_a_conflict_that_a_finer_mesh_resolves_is_not_final():
    """The state of -y'' + 400 y = 400 is below 1, but coarse cells overshoot."""
    problem = alfire.Problem(
        UnitIntervalMesh(4),
        0.0,
        operator=alfire.Operator(reaction=400),
        source=400,
        control_bounds=(0, 1),
        state_bounds=(None, 1.01),
    )
    with pytest.raises(alfire.Infeasible) as caught:
        alfire.solve(problem, estimate=True)
    assert "a finer mesh may overturn" in caught.value.solution.estimate_message
    assert alfire.solve(problem, accuracy=1e-2).estimate.objective == pytest.approx(0.5 * (1 - 3 / 20), rel=1e-2)
    with pytest.raises(alfire.Infeasible):
        alfire.solve(layer(UnitIntervalMesh(8), control_bounds=(0, 1), state_bounds=(None, 0.1)), accuracy=1e-2)


@everywhere
def test_a_limit_or_a_signal_ends_it_and_a_resume_goes_on(folder):
    def run(**options):
        return alfire.solve(validate.from_file("dirac")(4), accuracy=1e-4, checkpoint=folder, resume=True, **options)

    class Signalling(Listener):
        def refined(self, level, solution):
            if WORLD.rank == 0:
                os.kill(os.getpid(), signal.SIGTERM)

    with pytest.raises(alfire.NotConverged, match="limit of 200 vertices.*accuracy reached is 0.0") as caught:
        run(max_vertices=200)
    assert 61 < alfire.load(folder).levels[-1].vertices == caught.value.solution.levels[-1].vertices <= 200
    with pytest.raises(alfire.NotConverged, match="interrupted by SIGTERM"):
        run(callback=Signalling())
    with pytest.raises(alfire.InputError, match="resume it with an accuracy"):
        alfire.solve(validate.from_file("dirac")(4), checkpoint=folder, resume=True)
    solution = run()
    assert_covers(solution, 0.096156, 1e-4)
    assert [level.vertices for level in solution.levels[:2]] == [n.vertices for n in caught.value.solution.levels[:2]]


@everywhere
def test_tags_and_names_follow_the_refinement():
    solution = alfire.solve(validate_estimates.refined(ROOT / "examples" / "plate.toml", 0), accuracy=2e-3)
    mesh = solution.mesh
    sizes = assemble(tags.indicator(mesh, "steel") * dx), assemble(tags.over_facets(mesh, "outer edge", Constant(1)))
    assert sizes == pytest.approx((0.06 * 0.07, 0.92)) and len(solution.levels) > 1


def test_the_command_line(tmp_path):
    words = [ROOT / "examples" / "validation" / "dirac.toml", "--resolution", 4, "--no-fields", "--output", tmp_path]
    result = in_process("sweep", *words, "--beta", 0, "--accuracy", "1e-4", "--max-vertices", 200, "--verbose")
    content = summary(tmp_path / "beta_0")
    assert result.returncode == 4 and "uncertainty" in result.stdout and "without the mesh's error" in result.stdout
    assert set(content["estimate"]) == {"objective", "uncertainty", "state_violation", "state_error"}
    assert content["seconds"]["estimate"] > 0
    assert content["levels"][-1]["vertices"] == content["vertices"] > content["levels"][0]["vertices"] == 61


def test_refinement_confirms_a_conflict_in_which_no_state_bound_takes_part():
    """Between the values 0 and 1, the slope is at least 1 somewhere."""
    ends, gentle = [alfire.Dirichlet(1, 0.0), alfire.Dirichlet(2, 1.0)], alfire.Limit(of="gradient", upper=0.5)
    problem = alfire.Problem(UnitIntervalMesh(10), 0.0, beta=1.0, control_bounds=(-1, 1), bcs=ends, limits=gentle)
    with pytest.raises(alfire.Infeasible) as caught:
        alfire.solve(problem, accuracy=1e-2)
    assert caught.value.solution.limits[0].margin < -0.49
