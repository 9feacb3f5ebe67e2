"""Outflows, weights, bounds and the end of the time, where they differ between the moments or the cases."""

import numpy as np
import pytest
from helpers import in_process, solve_text, write

import alfire
from alfire.discretisation.stages import stages

everywhere = pytest.mark.everywhere
pytestmark = pytest.mark.filterwarnings("ignore:WARNING")
ROD = 'mesh = { shape = "interval", resolution = 16 }\n'
IN_TIME = ROD + "equation.capacity = 1\ntime = { end = 1, steps = 8, intervals = 1 }\n"
HEATER = "device = [{ at = [0.5], lower = 0, upper = 10 }]\n"


@everywhere
@pytest.mark.parametrize(("film", "last"), [("10 - 9 * t", 1), ("1 + 9 * t", 10)])
def test_an_outflow_has_the_film_of_its_own_time(folder, film, last):
    text = f"""boundary = [{{ on = "right", robin = "{film}" }}]
    device = [{{ region = "x <= 0.5", lower = 0 }}]
    limit = [{{ of = "outflow", boundary = "right", when = "end", lower = 1 }}]
    probe = [{{ at = [1], when = "end" }}]
    """
    assert last * solve_text(folder, IN_TIME + text).probes[0].mean == pytest.approx(1)


@everywhere
def test_an_outflow_includes_what_its_wall_stores(folder):
    """A ramp on a half-space takes in `2 sqrt(capacity t / pi)`, and in all two thirds of that."""
    text = """mesh = { shape = "interval", resolution = 64 }
    equation.capacity = 100
    time = { end = 1, steps = 40 }
    boundary = [{ on = "left", dirichlet = "t" }]
    probe = [{ of = "outflow", boundary = "left", when = "end" }]
    """
    solution, exact = alfire.simulate(alfire.read_problem(write(folder / "a.toml", text))), 2 * (100 / np.pi) ** 0.5
    assert solution.probes[0].mean == pytest.approx(-exact, rel=3e-3)
    flows = {flow.name: flow.inflow for flow in solution.balance}
    assert flows == pytest.approx({"left": 2 / 3 * exact, "stored": -2 / 3 * exact}, rel=6e-3)


WEIGHED = ROD + HEATER + "parameters.w = 1\nobjective.beta = 0.2\n"


@pytest.mark.parametrize("weights", [(1, 9), (9, 1), (0, 10)])
@pytest.mark.parametrize(
    ("goal", "strength"),
    [
        ("at = [0.5], target = 1", 4 - 3.2 / 5),  # the state there is a quarter of the strength
        ('take = "mean", target = 1', 8 - 12.8 / 5),  # and its mean an eighth
        ('maximise = "mean"', 10),  # a mean weight of 5 pays for the effort, and one of 1 would not
    ],
)
def test_a_goal_has_the_weight_of_each_case(folder, goal, strength, weights):
    cases = ", ".join(f"{{ parameters.w = {weight} }}" for weight in weights)
    solution = solve_text(folder, WEIGHED + f'goal = [{{ {goal}, weight = "w" }}]\ncase = [{cases}]')
    assert solution.devices[0].strength == pytest.approx(strength)


def test_the_worst_of_the_cases_has_one_weight(folder):
    text = WEIGHED + 'goal = [{ minimise = "max", weight = "w" }]\ncase = [{}, { parameters.w = 2 }]'
    with pytest.raises(alfire.InputError, match=r"goal\[1\]: weight: .* differs between the cases"):
        solve_text(folder, text)


@everywhere
def test_the_shortest_time_is_found_though_the_longest_is_infeasible(folder):
    """A cooled lump, `y' = u - y`, must reach 1. The last of four intervals is the cheapest way, and needs the energy
    `h / (1 - exp(-h))`: too much at the end 10. At the full strength 10 the time is `-log(0.9)`.
    """
    text = """mesh = { shape = "interval", resolution = 4 }
    equation = { capacity = 1, reaction = 1 }
    boundary = [{ on = "all", neumann = 0 }]
    time = { end = 10, steps = 4, shortest = true }
    device = [{ region = "all", lower = 0, upper = 10 }]
    limit = [{ name = "warm", lower = 1, when = "end" }]
    """
    assert solve_text(folder, text + "control.energy = 1.1").end == pytest.approx(-np.log(0.9), rel=2e-3)
    with pytest.raises(alfire.Infeasible, match="comes closest of the .* that were tried from"):
        solve_text(folder, text + "control.energy = 0.9")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            'device = [{ at = [0.5], upper = 20, strength = "100 * t" }]',
            r"device\[1\]: strength: .* between -inf and 20, at t",
        ),
        ('device = [{ at = [0.5], upper = "where(abs(t - 0.3) < 1e-3, 0, 2)", strength = 1 }]', "and 0, at t = 0.299"),
        ('device = [{ at = [0.5], strength = "sqrt(0.5 - t)" }]', "strength: is NaN or infinite at t = 0.5"),
        ('device = [{ at = [0.5], strength = "exp(1000 * t)" }]', "strength: is NaN or infinite at t = 0.7"),
        ('device = [{ at = [0.5], upper = "sqrt(0.4 - t)" }]', r"device\[1\]: lower, upper: .* nan, at t = 0.5"),
        ('limit = [{ take = "mean", upper = "sqrt(0.5 - t)" }]', r"limit\[1\], at t = 0.53.*NaN"),
        ('limit = [{ take = "mean", upper = "sqrt(t - 0.5)" }]', r"limit\[1\]: upper: must be a number"),
        ('control.budget = "sqrt(0.4 - t)"', "budget: must be finite"),
        ('control.budget = "sqrt(t - 0.4)"', "budget: must be a finite number"),
        ('control.net = "log(t)"', "net: must be a finite number"),
        ('equation.source = "sqrt(0.5 - t)"', "source: is NaN or infinite .* at t = 0.5"),
        ("goal = [{ target = 1, when = [0.3, 0.3000000000001] }]", "when: holds no step"),
        ('goal = [{ minimise = "mean", when = [0.3, 0.3000000000001] }]', "when: holds no step"),
    ],
)
def test_a_value_that_goes_wrong_later_is_bad_input(folder, text, words):
    with pytest.raises(alfire.InputError, match=words):
        solve_text(folder, f"{IN_TIME}objective.target = 1\n{text}")


@pytest.mark.parametrize(
    "text",
    [
        'boundary = [{ on = "all", robin = "1e9 * (1 + x)", neumann = "(1 + x) * q" }]',
        'equation.source = "q * sin(t)"\ncase = [{}, {}]',
        'equation = { reaction = "q * x", nonlinearity = "q * state^2" }',
        'limit = [{ take = "spread", lower = 0 }]',
        'limit = [{ take = "spread", upper = "where(t < 0.5, inf, 9)" }]',
        'limit = [{ take = "mean", lower = "q * t" }]',
    ],
)
def test_what_adds_nothing_changes_nothing(folder, text):
    plain = ROD + HEATER + "time = { end = 1, steps = 8, intervals = 1 }\nobjective.target = 1\nparameters.q = 0\n"
    text = (
        text.replace("equation = {", "equation = { capacity = 1,")
        if "equation =" in text
        else f"equation.capacity = 1\n{text}"
    )
    expected = solve_text(folder, plain + "equation.capacity = 1").objective
    assert solve_text(folder, plain + text).objective == pytest.approx(expected)


def test_a_device_that_is_shut_at_first_still_pays_its_fixed_cost(folder):
    text = IN_TIME + 'objective.target = 1\ndevice = [{ at = [0.5], lower = 0, upper = "10 * t", fixed_cost = 9 }]'
    assert solve_text(folder, text).devices[0].strength == 0


def test_too_many_strengths_are_refused_before_any_assembly(folder, monkeypatch):
    monkeypatch.setattr(stages, "Stage", None)
    text = ROD + "equation.capacity = 1\ntime = { end = 1, steps = 10000 }\ndevice = [{ at = [0.3] }, { at = [0.6] }]\n"
    result = in_process("solve", write(folder / "a.toml", text + "objective.target = 1"), cwd=folder)
    assert result.returncode == 2 and "more than the limit of 6000" in result.stderr
