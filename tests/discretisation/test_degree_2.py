"""Elements of degree 2: their order on curved cells, peaks between the nodes, and what they refuse."""

import numpy as np
import pytest
from firedrake import *  # noqa: F403
from helpers import in_process, long, order, solve_text, summary, write
from hypothesis import given, settings
from hypothesis import strategies as st

import alfire
from alfire.discretisation.quantities.peaks import greatest_value
from alfire.discretisation.space import Space

everywhere = pytest.mark.everywhere


def simulate_text(folder, text, **options):
    return alfire.simulate(alfire.read_problem(write(folder / "problem.toml", text)), **options)


@pytest.mark.ranks
@everywhere
def test_the_state_converges_with_third_order_on_the_disk(folder):
    """The Robin data hold on the true circle alone, so straight cells would give second order."""
    text = """
    mesh = {{ shape = "disk", resolution = {}, degree = 2 }}
    boundary = [{{ on = "all", robin = 1, neumann = "exp(x) * (cos(y) * (1 + x) - y * sin(y))" }}]
    exact.state = "exp(x) * cos(y)"
    """
    errors = [simulate_text(folder, text.format(rings)).errors["state_l2"] for rings in (3, 6, 12)]
    assert order([3, 6, 12], errors) > 2.9


@settings(max_examples=6)
@given(st.integers(0, 10**6))
@pytest.mark.parametrize("kind", ["interval", "triangle", "quad", "tetra", "hexahedron"])
def test_the_peak_of_a_quadratic_is_found_between_the_nodes(kind, seed):
    d = {"interval": 1, "triangle": 2, "quad": 2}.get(kind, 3)
    options = {"quad": {"quadrilateral": True}, "hexahedron": {"hexahedral": True}}.get(kind, {})
    mesh = [UnitIntervalMesh, UnitSquareMesh, UnitCubeMesh][d - 1](*[2] * d, **options)
    space, rng = Space(mesh, 2), np.random.default_rng(seed)
    apex, edge, x = rng.uniform(-0.2, 1.2, d), rng.uniform(0.1, 0.9), SpatialCoordinate(mesh)
    values = -((space.points - apex) ** 2).sum(axis=1)
    for region, corner in [(None, np.ones(d)), (le(x[0], Constant(edge)), np.array([edge, 1, 1])[:d])]:
        exact = -((np.clip(apex, 0, corner) - apex) ** 2).sum()
        assert greatest_value(space, region, values, -np.inf) == pytest.approx(exact, abs=1e-9)


# A uniform heater on a rod that is held at 0 and at `end` gives `q x (1 - x) / 2 + end x`, which degree 2 holds.
ROD = """
mesh = { shape = "interval", resolution = 3, degree = 2 }
boundary = [{ on = "left", dirichlet = 0 }, { on = "right", dirichlet = 0.3 }]
device = [{ region = "x < 2", lower = 0, upper = 100 }]
"""
MOST = 2 * (1 + np.sqrt(0.7)) ** 2  # the strength at which the peak is 1


@everywhere
def test_a_limit_holds_at_a_peak_between_the_nodes_and_the_gap_proves_it(folder):
    text = ROD + 'limit = [{ upper = 1 }]\ngoal = [{ maximise = "mean" }]\nprobe = [{ region = "x < 0.4" }]'
    solution = solve_text(folder, text, estimate=True)
    optimum = -(MOST / 12 + 0.15)
    assert solution.devices[0].strength == pytest.approx(MOST, rel=2e-6)
    assert solution.lower_bound <= optimum + 1e-12 and solution.objective == pytest.approx(optimum, rel=2e-6)
    assert solution.limits[0].at == pytest.approx([0.5 + 0.3 / MOST], rel=1e-5)
    assert solution.state_max == pytest.approx(1, rel=1e-6)
    assert solution.estimate.objective == pytest.approx(optimum, rel=2e-6)
    (probe,) = solution.probes
    assert (probe.max, probe.estimated_max) == pytest.approx([0.12 * MOST + 0.12] * 2, rel=2e-6)
    assert probe.mean == pytest.approx(MOST * (0.1 - 0.16 / 6) + 0.06, rel=2e-6)


def test_a_solve_that_runs_out_of_steps_is_not_repeated_with_more_places(folder):
    text = ROD + 'limit = [{ upper = 1 }]\ngoal = [{ maximise = "mean" }]'
    with pytest.raises(alfire.NotConverged, match="limit of 1 outer steps") as caught:
        solve_text(folder, text, max_steps=1, tol=1e-30)
    assert len(caught.value.solution.history) == 1


@everywhere
def test_a_spread_and_a_least_squares_goal_count_whole_cells(folder):
    spread = solve_text(folder, ROD + 'limit = [{ take = "spread", upper = 1 }]\ngoal = [{ maximise = "mean" }]')
    assert spread.devices[0].strength == pytest.approx(MOST, rel=2e-6)
    # On `x < 0.4` the best strength is the integral of `r (1 - 0.3 x)` over that of `r^2`, for the response `r`.
    response = np.polynomial.Polynomial([0, 0.5, -0.5])
    best = (response * [1, -0.3]).integ()(0.4) / (response**2).integ()(0.4)
    squares = solve_text(folder, ROD + 'objective = { target = 1, region = "x < 0.4" }')
    assert squares.devices[0].strength == pytest.approx(best, rel=1e-5)


@everywhere
def test_a_result_is_saved_and_resumed_and_only_with_its_own_degree(folder):
    path = write(
        folder / "rod.toml", ROD.replace(", degree = 2", "") + 'limit = [{ upper = 1 }]\ngoal = [{ maximise = "mean" }]'
    )
    words = ["solve", path, "--output", folder / "out", "--no-plots", "--no-estimate"]
    for more in ([], ["--resume"]):
        assert in_process(*words, "--degree", 2, *more).returncode == 0
        assert summary(folder / "out")["state_max"] == pytest.approx(1, rel=1e-6)
    loaded = alfire.load(folder / "out")
    assert loaded.degree == 2 and loaded.state_max == pytest.approx(1, rel=1e-6)
    refused = in_process(*words, "--resume")
    assert refused.returncode == 2 and "differs in its degree" in refused.stderr


FLOW = 'equation = { diffusion = 1e-3, convection = [1], stabilise = "SCHEME" }\nlimit = [{ upper = 1 }]\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('mesh = { shape = "interval", degree = 2 }\nobjective.target = 1', "degree 2 does not take a control field"),
        ('mesh = { shape = "interval", degree = 3 }\nobjective.target = 1', "mesh.degree: must be 1 or 2, not 3"),
        *(
            pytest.param(ROD + FLOW.replace("SCHEME", scheme), words, marks=pytest.mark.long)
            for scheme, words in [("upwind", "does not take upwinding"), ("streamline", "does not take limits on")]
        ),
    ],
)
def test_what_degree_2_cannot_do_is_refused_by_name(folder, text, words):
    with pytest.raises(alfire.InputError, match=words):
        solve_text(folder, text)


@pytest.mark.long
@everywhere
def test_a_curved_region_has_its_exact_peak(folder):
    text = """
    mesh = { shape = "rectangle", extent = [[0, 20], [0, 20]], resolution = 10, degree = 2 }
    equation.source = -4
    boundary = [{ on = "all", dirichlet = "x^2 + y^2" }]
    probe = [{ region = "sqrt(x^2 + y^2) <= 8" }, { of = "gradient", region = "sqrt(x^2 + y^2) <= 8" }]
    """
    state, gradient = simulate_text(folder, text).probes
    assert (state.max, state.mean, gradient.max) == pytest.approx((64, 32, 16), rel=1e-4)


@everywhere
@pytest.mark.parametrize("cooled", long(False, True))
def test_place_ends_with_a_solve_of_degree_2(folder, cooled):
    """A point source at the middle of a rod with cold ends needs a strength of 4 for a peak of 1."""
    text = 'mesh = { shape = "interval", resolution = 8, degree = 2 }\ncontrol.lower = 0\n'
    text += "limit = [{ at = [0.5], lower = 1 }]\n"
    text += 'boundary = [{ on = "all", robin = 2 }]' * cooled
    solution = alfire.place(alfire.read_problem(write(folder / "rod.toml", text)), 1)
    assert solution.degree == 2 and solution.lower_bound is None
    assert solution.objective == pytest.approx(2 if cooled else 4, rel=1e-4)


@everywhere
def test_an_equality_is_shifted_until_the_real_part_meets_it(folder):
    """The source gives itself over `(3 pi)^2`, and the device `x (1 - x) / 2` times its strength."""
    text = (
        'mesh = { shape = "interval", resolution = 9, degree = 2 }\nlimit = [{ at = [0.025], lower = 1, upper = 1 }]\n'
    )
    text += 'equation.source = "100 * sin(3 * pi * x)"\ndevice = [{ region = "x > -1" }]\nobjective.beta = 1'
    solution = solve_text(folder, text, accuracy=0.05)
    strength, (limit,) = solution.devices[0].strength, solution.limits
    state = 100 * np.sin(0.075 * np.pi) / (3 * np.pi) ** 2 + strength * 0.025 * 0.975 / 2
    assert limit.margin < -1e-6 and abs(state - 1) < -limit.margin / 2


def test_the_error_bar_covers_a_singularity():
    """The state is `r^(1/2) sin(theta / 2)` where a cold wall meets an insulated one."""
    mesh = RectangleMesh(8, 4, 1, 1, originX=-1)
    x, y = SpatialCoordinate(mesh)
    exact = sqrt(max_value(sqrt(x**2 + y**2) - x, 0) / 2)
    problem = alfire.Problem(
        mesh,
        bcs=[alfire.Dirichlet([1, 2, 4], exact), alfire.Robin(3, conditional(x > 0, 1e9, 0))],
        devices=[alfire.Device(at=[0.5, 0.5], lower=0, upper=0)],
        goals=[alfire.Goal(at=[0.0, 0.5], minimise="mean")],
        degree=2,
    )
    estimate = alfire.solve(problem, estimate=True).estimate
    assert estimate.uncertainty / 5 < abs(estimate.objective - 0.5) < estimate.uncertainty


@everywhere
def test_a_bound_that_varies_in_time_holds_between_the_nodes_at_each_step(folder):
    """The capacity is so small that each step is steady, and its strength brings the peak up to that step's bound."""
    text = ROD + 'limit = [{ upper = "where(t < 1, 1, 1 + t)" }]\ngoal = [{ maximise = "mean" }]\n'
    solution = solve_text(folder, text + "equation.capacity = 1e-9\ntime = { end = 2, steps = 4, intervals = 4 }")
    bounds = np.array([1, 2, 2.5, 3])
    assert solution.devices[0].schedule == pytest.approx(2 * (np.sqrt(bounds) + np.sqrt(bounds - 0.3)) ** 2, rel=1e-5)
