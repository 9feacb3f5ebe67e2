"""Problems that once got a wrong or an empty verdict, and fields that try to."""

import dataclasses
import re

import meshio
import numpy as np
import pytest
from firedrake import *  # noqa: F403
from helpers import WORLD

import alfire
from alfire import examples
from alfire.discretisation.formulation import FIELDS, Formulation
from alfire.outputs import checkpoint
from alfire.solver.optimiser import Optimiser
from alfire.solver.verdict import judge
from alfire.statement.settings import Settings
from alfire.studies.execution import assemble as discretise
from alfire.support.parallel import on_root
from scripts.stress import trials as stress

pytestmark = pytest.mark.everywhere


def assert_certified(solution):
    assert solution.message == "converged" and abs(solution.gap) <= 1e-6 * solution.objective


def peltier(film, source=0.0):
    """A copper block should carry 100 K/m, which takes 400 W/m through each end."""
    mesh = RectangleMesh(30, 30, 0.01, 0.01)
    return alfire.Problem(
        mesh,
        293 + 100 * (SpatialCoordinate(mesh)[0] - 0.005),
        operator=alfire.Operator(diffusion=400.0),
        source=source,
        bcs=[alfire.Robin("all", film, film * 293)],
        beta=1e-10,
        control_region=alfire.Boundary(),
        control_bounds=(-1e5, 1e5),
    )


def test_a_nearly_insulated_block_is_no_harder_than_a_cooled_one():
    cooled, insulated = alfire.solve(peltier(50.0)), alfire.solve(peltier(0.005))
    assert_certified(insulated)
    assert insulated.objective == pytest.approx(8.87e-8, rel=1e-3)
    assert [a.effort for a in insulated.actuators] == pytest.approx([400, 400], rel=0.02)
    assert insulated.linear_systems <= cooled.linear_systems + 2


def test_units_that_are_far_off_are_chosen_again(monkeypatch):
    """Left alone, 10 W/m would heat the block by 50,000 K. The control takes them out, so 1 K is the true scale."""
    chosen, reopen = [], Optimiser.rescale
    monkeypatch.setattr(
        Optimiser, "rescale", lambda run, units, origin: (chosen.append(units), reopen(run, units, origin))
    )
    solution = alfire.solve(peltier(0.005, source=1e5))
    assert_certified(solution)
    assert 0.5 < chosen[-1].state < 100
    assert sum(a.sign * a.effort for a in solution.actuators) == pytest.approx(-10, rel=1e-4)


@pytest.mark.parametrize("power", [2, 3, 4, 5])
def test_a_graded_mesh_converges(power):
    mesh = UnitSquareMesh(40, 40)
    mesh.coordinates.dat.data[:] = 0.01 * mesh.coordinates.dat.data_ro**power
    x, y = SpatialCoordinate(mesh)
    problem = alfire.Problem(
        mesh,
        330.0,
        operator=alfire.Operator(diffusion=150.0),
        source=Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x * x + y * y < 1e-10, 3e13, 0)),
        bcs=[alfire.Dirichlet([2, 4], 300.0)],
        beta=1e-8,
        control_bounds=(-1e12, 1e9),
        state_bounds=(None, 335.0),
    )
    solution = alfire.solve(problem)
    assert_certified(solution)
    assert solution.state_violation <= 35e-6 and solution.linear_systems <= 28


@pytest.mark.parametrize(("excess", "most"), [(2e-4, None), (0.01, None), (0.3, None), (0.01, 1e9), (-0.01, None)])
def test_a_narrow_conflict_is_proved(excess, most):
    """By HiGHS, the patch can reach 344.97988 K while nothing passes 360 K."""
    mesh = RectangleMesh(40, 40, 0.1, 0.1)
    x, y = SpatialCoordinate(mesh)
    problem = alfire.Problem(
        mesh,
        300.0,
        operator=alfire.Operator(diffusion=16.0),
        bcs=[alfire.Robin("all", 40.0, 40 * 293.0)],
        beta=1e-4,
        control_region=Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x < 0.03, 1.0, 0.0)) > 0.5,
        control_bounds=(0, most),
        state_bounds=(conditional(And(x >= 0.07, abs(y - 0.05) <= 0.02), Constant(344.97988 + excess), 0.0), 360.0),
    )
    if excess < 0:
        return assert_certified(alfire.solve(problem))
    with pytest.raises(alfire.Infeasible) as caught:
        alfire.solve(problem)
    least, found = map(float, re.search(r"at least (\S+)\. .* by (\S+), at \(", str(caught.value)).groups())
    # The state above 293 K is linear in the control, so scaling it shares the excess between the two bounds.
    exact = excess * 67 / (67 + 51.97988)
    assert 0.8 * exact < least <= exact + 1e-5 and exact - 1e-5 <= found < 1.25 * exact


def test_a_resume_tells_the_two_sides_of_a_slit_apart(folder):
    index = np.arange(25).reshape(5, 5)
    square = np.stack(np.meshgrid(np.linspace(0, 0.5, 5), np.linspace(0, 1, 5), [0], indexing="ij"), -1).reshape(-1, 3)
    quads = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], -1).reshape(-1, 4)
    cells = np.concatenate([quads[:, :3], quads[:, [0, 2, 3]]])
    halves = meshio.Mesh(np.vstack([square, square + [0.5, 0, 0]]), [("triangle", np.vstack([cells, cells + 25]))])
    on_root(WORLD, lambda: halves.write(folder / "halves.vtu"))
    mesh = alfire.read_mesh(folder / "halves.vtu", notify=lambda _: None)
    target = conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, -1)
    problem = alfire.Problem(
        mesh, target, operator=alfire.Operator(reaction=1), bcs=[], beta=1e-3, state_bounds=(-0.5, 0.5)
    )
    first, again = (alfire.solve(problem, checkpoint=folder, resume=True) for _ in range(2))
    assert again.objective == pytest.approx(0.5 * 0.5**2 + 1e-3 * 0.5, rel=1e-6)
    assert again.linear_systems == first.linear_systems


@pytest.mark.parametrize("spoilt", ["control", "state"])
def test_a_checkpoint_that_claims_convergence_is_judged_again(folder, spoilt):
    problem = examples.build("square", 8)
    objective = alfire.solve(problem, checkpoint=folder).objective
    saved, extra, arrays = checkpoint.read(folder / checkpoint.NAME, WORLD)
    getattr(saved, spoilt).dat.data[:] *= 0.9
    checkpoint.write(folder, saved, extra, arrays)
    resumed = alfire.solve(problem, checkpoint=folder, resume=True)
    assert resumed.objective == pytest.approx(objective, rel=1e-6) and len(resumed.history) > len(saved.history)


@pytest.mark.parametrize("factor", [1e-7, 1.0, 1e7])
def test_no_choice_of_units_changes_a_verdict(factor):
    problem = examples.build("square", 8)
    solutions = {
        "converged": alfire.solve(problem),
        "not_converged": alfire.solve(dataclasses.replace(problem, beta=1.1e-3)),
    }
    assembled = discretise(problem, Settings())
    units = assembled.initial_scaling
    formulation = Formulation(
        assembled,
        dataclasses.replace(
            units, state=units.state * factor, control=units.control / factor, objective=units.objective * factor**3
        ),
    )
    for status, solution in solutions.items():
        iterate = formulation.iterate({name: getattr(solution, name).dat.data_ro for name in FIELDS})
        assert judge(formulation.discrete, iterate, Settings()).status == status


def test_small_units_do_not_fool_the_paper_schedule():
    """The paper's own test passes at the first step here, since every number is below the tolerance."""
    mesh = UnitIntervalMesh(16)
    problem = alfire.Problem(mesh, 1e-8, beta=1e-11, control_bounds=(-1e-7, 1e-7))
    assert alfire.solve(problem, schedule="paper").objective == pytest.approx(
        alfire.solve(problem).objective, rel=1e-4, abs=0
    )


def test_without_a_cost_or_a_bound_the_message_says_what_was_shown():
    mesh = UnitSquareMesh(12, 12)
    x, y = SpatialCoordinate(mesh)
    problem = alfire.Problem(mesh, sin(5 * x), observation_region=x < 0.5, control_region=y > 0.3)
    solution = alfire.solve(problem)
    assert re.match("converged without a useful gap.*no control with an effort of up to", solution.message)


def test_a_stall_says_what_fails_where_and_what_to_try():
    with pytest.raises(alfire.NotConverged) as caught:
        alfire.solve(
            examples.build("square", 8),
            schedule="paper",
            paper=alfire.PaperParameters(alpha0=1e-3, rho0=1),
            max_steps=3,
        )
    assert re.match(
        r"not converged: the state breaks a bound by \S+ at \(0.5, 0.5\), where \S+ is allowed; the limit",
        str(caught.value),
    )
    with pytest.raises(alfire.NotConverged, match=r"at \(.*\), where .* Try a tolerance of 1e-\d\d"):
        alfire.solve(examples.build("disk", 6), tol=1e-30)


def test_a_bound_that_is_nan_in_one_region_is_refused():
    mesh = UnitSquareMesh(4, 4)
    x, _ = SpatialCoordinate(mesh)
    left = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x < 0.5, 1, 0))
    for bounds in ("state_bounds", "control_bounds"):
        problem = alfire.Problem(mesh, 1.0, **{bounds: (None, conditional(left > 0.5, sqrt(x - 0.6), 0.2))})
        with pytest.raises(alfire.InputError, match=f"{bounds}: a bound is NaN"):
            alfire.solve(problem)


CHOICE = ("devices", "count")
RANDOM = {
    **{str(seed): (seed, ()) for seed in range(4, 12)},
    "an insulated body whose adjoint has a large constant": (282, ()),
    "newton's sets creep": (505, ()),
    "a goal with an offset beside a small one": (1050, ()),
    "responses that are nearly one": (253, CHOICE),
    "a conflict's adjoint is 0 but for rounding": (277, CHOICE),
    "a simulation with goals has no gap to meet": (1308, ()),
    "an epigraph variable far from unit size": (1629, ()),
}


@pytest.mark.parametrize("name", RANDOM)
def test_a_random_problem_in_awkward_units(name):
    trial = stress.trial(RANDOM[name][0], WORLD, RANDOM[name][1])
    assert trial.status != "not_converged" and not trial.fault and trial.systems <= stress.MOST_SYSTEMS


@pytest.mark.long
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(2059, id="a few devices are chosen although all together stall"),
        pytest.param(2062, id="a choice is proved although a peak's rows are dear"),
    ],
)
def test_a_stalled_iteration_can_end_with_a_verdict(seed):
    trial = stress.trial(seed, WORLD)
    assert trial.status == "converged" and not trial.fault


@pytest.mark.long
@pytest.mark.parametrize(
    ("seed", "status"),
    [
        pytest.param(1096, "converged", id="the best interior iterate is judged"),
        pytest.param(413, "impossible", id="a state far below absolute zero need not be accurate"),
    ],
)
def test_an_iteration_at_rounding_level_has_the_right_verdict_or_none(seed, status):
    """The order of the sums decides whether these reach one. On one rank they do, as in `make stress`."""
    trial = stress.trial(seed, WORLD)
    assert not trial.fault
    assert trial.status == status or (WORLD.size > 1 and trial.status == "not_converged")
