"""Goals, limits and probes on problems whose answers are known."""

import numpy as np
import pytest
from firedrake import *  # noqa: F403
from helpers import ROOT, WORLD, order, solve_text, write

import alfire
from alfire import Device, Goal, Limit, Probe

everywhere = pytest.mark.everywhere
ROD = """
mesh = { shape = "interval", resolution = 20 }
boundary = [{ on = [1, 2], dirichlet = 0 }]
"""


def test_the_problem_with_a_gradient_limit_converges_to_half_pi():
    from alfire.inputs.problem_file import read_file

    path, sizes = ROOT / "examples" / "validation" / "gradient_limit.toml", [8, 16, 32]
    found = [alfire.solve(read_file(path, WORLD, size, print)[0], estimate=size == 16) for size in sizes]
    errors = [abs(solution.objective - np.pi / 2) for solution in found]
    assert order(sizes, errors) > 0.9 and 2 * found[2].objective - found[1].objective == pytest.approx(
        np.pi / 2, rel=0.01
    )
    assert abs(found[1].estimate.objective - np.pi / 2) <= found[1].estimate.uncertainty


@everywhere
def test_a_limit_reports_its_margin_and_its_price(folder):
    """A source s in the middle of the rod gives the peak s/4 there, and the slopes s/2."""
    write(folder / "points.csv", "name,x,upper\nleft,0.25,\nright,0.9,7")
    text = """
device = [{ at = 0.5, lower = 0, upper = 20 }]
goal = [{ at = 0.5, maximise = "mean", weight = 2 }]
limit = [{ name = "steep", of = "gradient", upper = 3 }, { file = "points.csv", upper = 1 }, { upper = 2 }]
probe = [{ of = "outflow", boundary = 1 }, { name = "all" },
    { of = "flux", along = -1, region = "x < 0.5", take = "mean" }]
"""
    solution = solve_text(folder, ROD + text)
    assert solution.objective == pytest.approx(-3) and solution.lower_bound == pytest.approx(-3)
    assert [limit.name for limit in solution.limits] == ["steep", "left", "right", "limit 3"]
    figures = [[limit.min, limit.max, limit.margin, limit.price] for limit in solution.limits]
    assert np.allclose(figures, [[3, 3, 0, 1], [0.75, 0.75, 0.25, 0], [0.3, 0.3, 6.7, 0], [0, 1.5, 0.5, 0]], atol=1e-5)
    assert np.allclose([[p.min, p.mean, p.max] for p in solution.probes], [[3, 3, 3], [0, 0.75, 1.5], [3, 3, 3]])
    assert (solution.goals[0].value, solution.state_min, solution.state_max) == pytest.approx((-3, 0, 1.5))


@everywhere
@pytest.mark.parametrize("control", ["device = [{ at = 0.5 }]", "control = { lower = 0 }"])
def test_a_conflict_names_its_limits_and_an_easing_that_does(folder, control):
    """A slope of 1 lifts the middle to 0.5 at most."""

    def text(warm=1.0, steep=1.0):
        limits = [f'name = "warm", at = 0.5, lower = {warm}', f'name = "steep", of = "gradient", upper = {steep}']
        return f"{ROD}{control}\nlimit = [{{ {limits[0]} }}, {{ {limits[1]} }}, {{ name = 'idle', upper = 9 }}]"

    with pytest.raises(
        alfire.Infeasible, match="'warm' and 'steep' cannot all be kept. It would be enough to ease"
    ) as caught:
        solve_text(folder, text())
    solution = caught.value.solution
    warm, steep, _ = (max(-limit.margin, 0) for limit in solution.limits)
    assert solution.conflict == ["warm", "steep"] and 0.5 <= (warm + steep / 2) * (1 + 1e-6) <= 0.6
    assert solve_text(folder, text(1 - 1.001 * warm, 1 + 1.001 * steep)).status == "converged"


@everywhere
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('goal = [{ maximise = "mean" }]', "control.upper: is missing, and the problem is unbounded"),
        (
            'goal = [{ minimise = "mean" }]\ndevice = [{ at = 0.3, lower = 0 }, { at = 0.5 }]',
            r"device\[2\].lower: is missing",
        ),
        ('limit = [{ region = "x > 2", upper = 1 }]', r"limit\[1\]: is empty"),
        ('goal = [{ of = "gradient", region = "x > 2", minimise = "max" }]', r"goal\[1\]: is empty"),
        ("limit = [{ at = 2, upper = 1 }]", r"limit\[1\]: 1 lie outside the mesh"),
        ('limit = [{ of = "outflow", upper = 1 }]', r"limit\[1\]: boundary: the outflow needs"),
        ('limit = [{ of = "gradient", lower = 1 }]', "lower: a lower limit on a length is not convex"),
        ('limit = [{ take = "spread", lower = 1 }]', "lower: a lower limit on a spread is not convex"),
        ('goal = [{ of = "flux", maximise = "mean" }]', "maximise: to maximise a vector's length is not convex"),
        ('goal = [{ maximise = "spread" }]', "maximise: to maximise the spread is not convex"),
        ('goal = [{ minimise = "spread", target = 1 }]', "the spread of a distance from a target is not convex"),
        ("goal = [{ weight = 2 }]", "needs a `target`, `minimise` or `maximise`"),
        ('limit = [{ of = "gradeint", upper = 1 }]', "of: must be one of .*did you mean 'gradient'"),
        ("limit = [{ along = 1, upper = 1 }]", "along: is for a gradient or a flux"),
        ('limit = [{ take = "mean", upper = "x" }]', "upper: must be a number"),
        ("limit = [{ at = 0.5, boundary = 1, upper = 1 }]", "boundary, at: only one of them"),
    ],
)
def test_bad_input_is_named(folder, text, message):
    with pytest.raises(alfire.InputError, match=message):
        solve_text(folder, ROD + text)


@everywhere
def test_a_simulation_balances_and_reports_a_broken_limit():
    """With the flow 1, the state 1 + x takes the source 1, and a Robin wall that lets in the flux 1."""
    mesh = UnitSquareMesh(4, 4)
    problem = alfire.Problem(
        mesh,
        operator=alfire.Operator(convection=Constant([1.0, 0.0])),
        bcs=[alfire.Dirichlet(1, 1.0), alfire.Robin(2, 2.0, 4.5)],
        source=0.25,
        devices=[Device(region="all", strength=0.75), Device(boundary=2, lower=0.5, upper=0.5), Device(at=[0.3, 0.3])],
        limits=[Limit(boundary=2, upper=1.75)],
        probes=[Probe(of="outflow", boundary=tag) for tag in (1, 2, 3, "all")],
    )
    solution = alfire.simulate(problem, estimate=True)
    assert solution.status == "converged" and solution.limits[0].margin == pytest.approx(-0.25)
    assert [probe.mean for probe in solution.probes] == pytest.approx([0, 1, 0, 1], abs=1e-12)
    flows = {"source": 0.25, "device 1": 0.75, "device 2": 0.5, "device 3": 0, "boundary 2": -1.5}
    assert {flow.name: flow.inflow for flow in solution.balance} == pytest.approx(flows)
    assert solution.estimate.state_error < 1e-9 and solution.limits[0].estimated_margin == pytest.approx(-0.25)


@everywhere
def test_two_walls_with_values_share_their_corner_by_what_leaves():
    """The state x gives the flux 1 through the left wall, and none through the one below."""
    mesh = UnitSquareMesh(4, 4)
    probes = [Probe(of="outflow", boundary=tag) for tag in (1, 3)]
    problem = alfire.Problem(mesh, bcs=alfire.Dirichlet("all", SpatialCoordinate(mesh)[0]), probes=probes)
    assert [probe.mean for probe in alfire.simulate(problem).probes] == pytest.approx([1, 0], abs=1e-12)


@everywhere
@pytest.mark.parametrize("control", [{"devices": Device(region="all")}, {}])
def test_a_radiating_wall_limits_its_outflow(control):
    """All that is put in leaves, and the wall at 2 K gives off 15."""
    problem = alfire.Problem(
        UnitIntervalMesh(10),
        bcs=alfire.Neumann(2, lambda state: 1 - state**4),
        goals=Goal(boundary=2, target=3.0),
        limits=Limit(of="outflow", boundary=2, upper=15),
        beta=1e-3,
        **control,
    )
    solution = alfire.solve(problem)
    assert solution.objective == pytest.approx(0.5 + 15e-3, rel=1e-4)
    assert solution.limits[0].price == pytest.approx(1 / 32 - 1e-3, rel=1e-3)


@everywhere
def test_an_accuracy_covers_a_limit_on_the_gradient(folder):
    """A uniform source s has the slope s/2 at the ends, and the mean s/12."""
    text = """
device = [{ region = "all" }]
goal = [{ maximise = "mean" }]
limit = [{ of = "gradient", upper = 1 }]
"""
    solution = solve_text(folder, ROD + text, accuracy=1e-2)
    assert solution.devices[0].strength / 2 <= 1.01 and solution.limits[0].estimated_margin >= -0.01
    assert abs(solution.estimate.objective + 1 / 6) <= solution.estimate.uncertainty <= 1e-2 / 6


@everywhere
def test_a_limit_on_the_slope_alone_holds_a_free_control(folder):
    """The cone of the slope 1 over the unit disk has the mean 1/3."""
    text = 'goal = [{ maximise = "mean" }]\nlimit = [{ of = "gradient", upper = 1 }]'
    solution = solve_text(folder, 'mesh = { shape = "disk", resolution = 12 }\n' + text)
    assert solution.objective == pytest.approx(-1 / 3, rel=0.02) and solution.linear_systems < 30


def test_a_gradient_at_a_reentrant_corner_ends_the_refinement(folder):
    text = f'''
mesh = {{ file = "{ROOT}/meshes/l_shape.msh", refine = 2 }}
device = [{{ region = "all" }}]
goal = [{{ maximise = "mean" }}]
limit = [{{ name = "steep", of = "gradient", upper = 1 }}]
'''
    with pytest.raises(
        alfire.NotConverged, match=r"'steep' keeps growing at \(-?0(\.00\d*)?, -?0(\.00\d*)?\).*re-entrant"
    ) as caught:
        solve_text(folder, text, accuracy=1e-2, max_vertices=20_000)
    assert caught.value.solution.cause == "singular"


@pytest.mark.parametrize("control", ["device = [{ at = [0.1, 0.3], radius = 0.05, lower = 0 }]", "control.lower = 0"])
def test_an_outflow_through_opposite_walls(folder, control):
    """No ramp of the state changes it. All that is put in leaves there, so it is the least effort."""
    text = """
mesh = { shape = "rectangle", extent = [[0, 0.3], [0, 0.7]], resolution = 7 }
boundary = [{ on = ["left", "right"], dirichlet = 0 }, { on = ["bottom", "top"], neumann = 0 }]
limit = [{ of = "outflow", boundary = ["left", "right"], lower = 1.3, upper = 1.4 }]
objective.beta = 1
"""
    solution = solve_text(folder, text + control)
    assert solution.objective == pytest.approx(1.3) and solution.limits[0].price == pytest.approx(1, rel=1e-4)
