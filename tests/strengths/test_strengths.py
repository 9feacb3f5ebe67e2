"""Values, gains and patterns of devices, sums of strengths, differences, and failures."""

import numpy as np
import pytest
from helpers import in_process, solve_text, summary, write
from scipy.optimize import linprog

import alfire

ROD = 'mesh = { shape = "interval", resolution = 8 }\n'
WELLS = (
    ROD
    + """
device = [{ name = "a", at = 0.25, lower = 0, value = 1 }, { name = "b", at = 0.75, lower = 0, value = 2 }]
[[limit]]
at = [0.25, 0.75]
upper = 1
"""
)
PLACES = np.array([0.125, 0.375, 0.5, 0.75])
HEATERS = (
    ROD + "device = [" + ", ".join(f'{{ name = "H{n}", at = {x}, lower = 0 }}' for n, x in enumerate(PLACES)) + "]\n"
)


def green(x, sources):
    """The state at the points `x` for a unit strength at each of the `sources`, with both ends at 0."""
    return np.minimum.outer(x, sources) * (1 - np.maximum.outer(x, sources))


def strengths(solution):
    return [device.strength for device in solution.devices]


@pytest.mark.everywhere
def test_the_greatest_yield_is_positive_and_named(folder):
    solution = solve_text(folder, WELLS, estimate=True)
    assert strengths(solution) == pytest.approx([4, 4]) and solution.total_yield == pytest.approx(12)
    assert solution.cause == "optimal" and solution.estimate.objective == pytest.approx(-12)
    alfire.save(solution, folder / "out", plots=False)
    assert summary(folder / "out")["answer"] == "The yield is 12, with these two devices."
    assert alfire.load(folder / "out").total_yield == solution.total_yield


@pytest.mark.everywhere
def test_a_sum_of_strengths_is_a_limit_with_a_price(folder):
    """With `a + b = c` and `a + 3 b = 16`, the yield is `8 + c / 2`."""
    solution = solve_text(folder, WELLS + '[[limit]]\nname = "pipe"\nof = "strength"\nupper = 6', estimate=True)
    assert [*strengths(solution), solution.total_yield] == pytest.approx([1, 5, 11])
    assert [solution.limits[-1].value, solution.limits[-1].price] == pytest.approx([6, 0.5])


def test_a_table_of_devices_gives_values_and_gains(folder):
    """The second well must pump twice as much for the same effect."""
    write(folder / "wells.csv", "name,x,value,gain\na,0.25,1,\nb,0.75,1,0.5")
    text = ROD + 'device = [{ file = "wells.csv", lower = 0 }]\nlimit = [{ at = [0.25, 0.75], upper = 1 }]'
    assert strengths(solve_text(folder, text)) == pytest.approx([4, 8])


def test_chosen_strengths_are_goals_and_probes_too(folder):
    text = WELLS.replace(", value = 1", "").replace(", value = 2", "")
    text += '[[goal]]\nname = "pumped"\nof = "strength"\ndevices = { a = 1, b = 2 }\nmaximise = "mean"\n'
    solution = solve_text(folder, text + '[[probe]]\nof = "strength"\ndevices = "b"')
    assert solution.probes[0].mean == pytest.approx(4) and repr(solution).startswith("'pumped' is 12")


def test_the_strength_of_a_field_is_its_integral(folder):
    text = ROD + 'control.lower = 0\ngoal = [{ at = 0.5, maximise = "mean" }]\nlimit = [{ of = "strength", upper = 2 }]'
    solution = solve_text(folder, text)
    assert [solution.objective, solution.limits[0].price] == pytest.approx([-0.5, 0.25], rel=1e-5)


@pytest.mark.everywhere
@pytest.mark.parametrize(
    ("place", "weights"),
    [
        ("at = [0.375, 0.5], minus = { at = 0.75 }", [[0, 1, 0, -1], [0, 0, 1, -1]]),
        ('take = "mean", at = [0.125, 0.375], minus = { at = [0.5, 0.75] }', [[0.5, 0.5, -0.5, -0.5]]),
        ('take = "mean", region = "0.375 < x < 0.5", minus = { at = 0.75 }', [[0, 0.5, 0.5, -1]]),
    ],
)
def test_a_difference_between_two_places_is_a_limit(folder, place, weights):
    rows = np.array(weights) @ green(PLACES, PLACES)
    expected = linprog(np.ones(4), -rows, -np.ones(len(rows)))
    solution = solve_text(folder, HEATERS + f"limit = [{{ {place}, lower = 1 }}]", estimate=True)
    assert [solution.objective, solution.estimate.objective] == pytest.approx([expected.fun] * 2)
    assert sum(limit.price for limit in solution.limits) == pytest.approx(expected.fun)


def survivors(ambients=(0,)):
    """The least effort that holds the middle at 1, less an ambient, if any one heater fails."""
    rows = green(np.array([0.5]), PLACES) * (1 - np.eye(4))
    return linprog(np.ones(4), -rows, np.full(4, min(ambients) - 1.0))


@pytest.mark.everywhere
def test_a_design_survives_any_one_failure_and_names_the_one_that_decides(folder):
    text = HEATERS + "control.failures = 1\nlimit = [{ at = 0.5, lower = 1 }]"
    solution, expected = solve_text(folder, text, estimate=True), survivors()
    assert solution.cause == "optimal" and strengths(solution) == pytest.approx(expected.x, abs=1e-6)
    assert solution.limits[0].case == f"H{np.argmin(expected.ineqlin.marginals)} fails"
    assert (
        solution.estimate.objective == pytest.approx(expected.fun)
        and "any one device fails" in solution.wording.question
    )


def test_failures_combine_with_cases_and_a_choice_and_leave_the_goals_alone(folder):
    """Of two heaters, each must do it alone. The goal is the state of the mild case, in which both work."""
    text = (
        HEATERS
        + """
    parameters.ambient = 0
    control = { failures = 1, count = 2 }
    boundary = [{ on = "all", dirichlet = "ambient" }]
    case = [{ name = "mild" }, { name = "cold", parameters.ambient = -1 }]
    limit = [{ at = 0.5, lower = 1 }]
    goal = [{ at = 0.5, minimise = "mean", cases = "mild" }]
    """
    )
    solution = solve_text(folder, text)
    assert solution.objective == pytest.approx(4) and solution.limits[0].case.startswith("cold, H")


@pytest.mark.everywhere
def test_cases_with_gains_are_the_same_as_failures(folder):
    text = ROD + "parameters.dead = -1\nlimit = [{ at = 0.5, lower = 1 }]\n"
    text += "".join(f'[[device]]\nat = {x}\nlower = 0\ngain = "dead != {n}"\n' for n, x in enumerate(PLACES))
    text += "".join(f"[[case]]\nparameters.dead = {n}\n" for n in range(-1, 4))
    assert solve_text(folder, text).objective == pytest.approx(survivors().fun)


def test_a_failure_under_a_nonlinear_law_is_solved_for(folder):
    """The wall draws the square of its state, so either of two sources must give 4 alone."""
    text = (
        ROD
        + """
    boundary = [{ on = "right", neumann = "-state * abs(state) - 1e-9 * state" }]
    device = [{ at = 0, lower = 0 }, { at = 0.5, lower = 0 }]
    control.failures = 1
    limit = [{ boundary = "right", lower = 2 }]
    """
    )
    assert strengths(solve_text(folder, text)) == pytest.approx([4, 4], rel=1e-5)


TANK = (
    ROD
    + """
equation = { diffusion = 1e6, capacity = 1 }
boundary = [{ on = "all", neumann = 0 }]
limit = [{ when = "end", lower = 6 }]
"""
)


@pytest.mark.everywhere
@pytest.mark.parametrize(("intervals", "schedule"), [(4, [1, 3, 2, 0]), (2, [2, 1])])
def test_a_pattern_has_one_strength_for_the_whole_span(folder, intervals, schedule):
    """All the heat stays, and the pattern's integral is 6. After one step, the tank has had 1 of that."""
    text = TANK + f"time = {{ end = 4, steps = 4, intervals = {intervals}, initial = 0 }}\n"
    text += 'device = [{ at = 0.5, lower = 0, pattern = "(t < 1) + 3 * (1 <= t < 2) + 2 * (2 <= t < 3)" }]\n'
    solution = solve_text(folder, text + "probe = [{ at = 0.5, when = [1, 1] }]")
    assert solution.devices[0].schedule == pytest.approx(schedule, rel=1e-5)
    assert [solution.objective, solution.probes[0].mean] == pytest.approx([6, 1], rel=1e-5)


def test_a_gain_in_time_decides_when_to_heat_and_a_value_counts_over_time(folder):
    text = TANK + "time = { end = 4, steps = 2, initial = 0 }\nobjective.beta = 1\n"
    solution = solve_text(
        folder, text + 'device = [{ at = 0.5, lower = 0, value = 0.25, gain = "where(t < 2, 0.5, 0.75)" }]'
    )
    assert solution.devices[0].schedule == pytest.approx([0, 4], abs=1e-4)
    assert [solution.objective, solution.total_yield] == pytest.approx([6, 2], rel=1e-5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            ROD + "device = [{ at = 0.5, lower = 0, value = 1 }]",
            "device[1].upper: is missing, and the problem is unbounded",
        ),
        (
            WELLS + '[[limit]]\nof = "strength"\ndevices = ["aa"]\nupper = 1',
            "limit[2]: devices: no device is named 'aa'",
        ),
        (WELLS + "[[probe]]\nminus = { at = 0.5 }", "probe[1]: minus: is for a quantity at points, or for one with"),
        (WELLS + "[control]\nfailures = 2", "control.failures: must be 0 or 1"),
        (WELLS.replace("value = 1", "pattern = 2"), "device[1]: pattern: needs a span of `time`"),
    ],
)
def test_a_mistake_is_named_by_its_key(folder, text, words):
    result = in_process("solve", write(folder / "a.toml", text), "--no-plots", "--output", folder / "out")
    assert result.returncode == 2 and words in result.stderr


def test_a_sweep_over_cases_and_failures_gives_each_value_its_own_optimum(folder):
    text = HEATERS + 'parameters = { least = 1, ambient = 0 }\nboundary = [{ on = "all", dirichlet = "ambient" }]\n'
    text += 'case = [{}, { parameters.ambient = -1 }]\ncontrol.failures = 1\nlimit = [{ at = 0.5, lower = "least" }]'
    solutions = alfire.sweep_parameter(write(folder / "a.toml", text), "least", [1, 3, 0])
    assert [each.objective for each in solutions] == pytest.approx(survivors().fun * np.array([2, 4, 1]))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('upper = 9, profile = "where(dead == 2, 1e-6, 1)"', "its changes of size have no effect. `gain` weakens"),
        ('upper = "9 * (dead != 2)"', "the bounds of one case hold 'a' at 0 in all. `gain` weakens"),
    ],
)
def test_a_failure_that_is_stated_by_a_profile_or_a_bound_gets_a_notice(folder, keys, words):
    text = ROD + "parameters.dead = 0\nlimit = [{ at = 0.5, lower = 1 }]\n"
    text += f'device = [{{ name = "a", region = "x < 0.5", lower = 0, {keys} }}, {{ at = 0.75 }}]\n'
    solution = solve_text(folder, text + "".join(f"[[case]]\nparameters.dead = {n}\n" for n in range(5)))
    assert solution.cause == "optimal" and any(words in notice for notice in solution.notices)


def test_a_checkpoint_of_other_values_is_refused(folder):
    solve_text(folder, WELLS, checkpoint=folder / "out")
    with pytest.raises(alfire.InputError, match="differs in its sums of strengths"):
        solve_text(folder, WELLS.replace("value = 2", "value = 3"), checkpoint=folder / "out", resume=True)


def test_a_simulation_and_a_fit_take_a_file_with_failures_and_cases(folder):
    """A strength of 4 in the middle gives 1 there, over the diffusion."""
    write(folder / "read.csv", "x,T\n0.5,0.5\n0.25,0.25")
    text = ROD + 'parameters.k = 1\nequation.diffusion = "k"\ncontrol.failures = 1\ncase = [{}, {}]\n'
    text += 'device = [{ at = 0.5, strength = 4 }]\nobjective.sensors.file = "read.csv"\n'
    text += "limit = [{ at = 0.5, lower = 1 }]"
    problem = alfire.read_problem(write(folder / "a.toml", text))
    assert alfire.simulate(problem).limits[0].margin == pytest.approx(-1)
    assert alfire.fit(problem, "k").parameters[0].value == pytest.approx(2)


def test_a_sum_of_strengths_binds_only_within_its_span(folder):
    text = TANK.replace("lower = 6 }", 'lower = -1 }, { of = "strength", lower = 3, when = [1, 2] }')
    text += "time = { end = 4, steps = 4, initial = 0 }\ndevice = [{ at = 0.5, lower = 0 }]"
    assert solve_text(folder, text).devices[0].schedule == pytest.approx([0, 3, 0, 0], abs=1e-6)


def test_a_sum_follows_a_pattern_within_an_interval_and_the_result_has_its_one_strength(folder):
    text = TANK.replace("lower = 6 }", 'lower = 0 }, { of = "strength", upper = 6 }')
    text += "time = { end = 4, steps = 4, intervals = 1, initial = 0 }\n"
    solution = solve_text(folder, text + 'device = [{ at = 0.5, value = 1, pattern = "1 + 2 * (t > 2)" }]')
    assert [solution.devices[0].strength, solution.total_yield] == pytest.approx([2, 16])


@pytest.mark.filterwarnings("ignore:.*differences")
@pytest.mark.parametrize("keys", ['strength = "p"', 'strength = 1, gain = "p"'])
def test_a_fit_finds_the_strength_or_the_gain_of_a_device_with_a_pattern(folder, keys):
    """The tank reads `p` and `2 p`. Least squares give `(1 + 2 * 2.5) / 5`, with the residuals 0.2 and 0.1."""
    write(folder / "read.csv", "t,x,T\n1,0.5,1\n4,0.5,2.5")
    text = TANK.partition("limit")[0] + 'parameters.p = 3\nobjective.sensors.file = "read.csv"\n'
    text += f'time = {{ end = 4, steps = 4, initial = 0 }}\ndevice = [{{ at = 0.5, pattern = "t < 2", {keys} }}]'
    (fitted,) = alfire.fit(alfire.read_problem(write(folder / "a.toml", text)), "p").parameters
    assert [fitted.value, fitted.error] == pytest.approx([1.2, 0.1], rel=1e-4)
