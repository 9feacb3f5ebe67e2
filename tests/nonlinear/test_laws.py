"""Laws as tables, latent heat, and the state solve, against exact solutions."""

import math

import numpy as np
import pytest
from helpers import in_process, solve_text, write
from scipy.optimize import brentq
from scipy.special import erf, erfc

import alfire
from alfire.inputs.expressions import Scope
from alfire.mesh.evaluation import evaluate, lowered
from alfire.statement.equation import STATE
from alfire.statement.laws import MAX_KNOTS

CURVE = "E (mV);i (A/m²)\n1100;-0,17\n1000;-0,11\n850;-0,1\n700;-0,09\n600;0,4\n"
ANODE = """
physics = "electric"
mesh = { shape = "interval", resolution = 6 }
equation.diffusion = 0.5
boundary = [{ on = "right", neumann = { file = "curve.csv", of = "state" } }]
device = [{ boundary = "left", lower = 0 }]
limit = [{ boundary = "right", lower = BOUND }]
"""
WAX = """
mesh = { shape = "interval", extent = [[0, 0.08]], resolution = CELLS }
equation = { diffusion = 0.2, capacity = 1.6e6, latent = { heat = 1.6e8, from = 43.5, to = 44.5 } }
"""


def simulated(folder, text):
    return alfire.simulate(alfire.read_problem(write(folder / "problem.toml", text)))


def values_of(law, states):
    return evaluate(lowered(law(STATE)), np.array(states)[:, None], {STATE: np.array(states)})


@pytest.mark.everywhere
def test_an_anode_drives_the_current_of_the_polarisation_curve(folder):
    write(folder / "curve.csv", CURVE)
    solution = solve_text(folder, ANODE.replace("BOUND", "0.85"))
    assert [solution.devices[0].strength, solution.state_max] == pytest.approx([0.1, 1.05], rel=1e-5)
    assert solution.notices == []  # the water passes the table's end, but the steel does not


def test_a_state_beyond_a_table_gets_a_notice_and_the_last_slope(folder):
    write(folder / "curve.csv", CURVE)
    with pytest.warns(UserWarning, match="curve.csv has data from 0.6 to 1.1 V, but the potential reaches 1.2 V"):
        solution = solve_text(folder, ANODE.replace("BOUND", "1.2"))
    assert solution.objective == pytest.approx(0.23, rel=1e-5) and len(solution.notices) == 1


def test_a_table_is_joined_without_overshoot_and_a_coefficient_keeps_its_ends():
    law = alfire.TabulatedLaw([0, 1, 2, 2.1, 5], [1, 1, 1.2, 9, 9])
    values = values_of(law, np.linspace(-1, 6, 701))
    assert values_of(law, [-1, 0, 1, 2, 2.1, 5, 6]) == pytest.approx([1, 1, 1, 1.2, 9, 9, 9])
    assert (np.diff(values) >= -1e-12).all()


def test_a_long_table_is_thinned_to_a_close_curve():
    states = np.linspace(0, 3, 50 * MAX_KNOTS)
    law = alfire.TabulatedLaw(states, np.exp(states))
    assert np.abs(values_of(law, states) - np.exp(states)).max() == pytest.approx(law.deviation)
    assert 0 < law.deviation < 1e-4 * math.exp(3)


@pytest.mark.parametrize(
    ("key", "rows", "words"),
    [
        (
            "diffusion",
            "T,k\n1,2\n1,3\n2,3",
            "equation.diffusion: k.csv: is no function of the state: lines 2 and 3 give",
        ),
        ("capacity", "T,c\n1,2\n2,0", "equation.capacity: k.csv: line 3: the value must be positive"),
        ("source", "T,q\n1,2\n2,3", "equation.source: takes no table in the state"),
        ('capacity = "1 - state"', "", "equation.capacity: at the initial state it is not positive"),
        ('capacity = "exp(x * state)"', "", "a capacity that depends on the state does not take a function of both"),
        ('capacity = "state + t"', "", "a capacity that depends on the state does not take a dependence on t"),
        ("latent = { heat = 1, from = 2, to = 2 }", "", "equation.latent: its range must end above its start"),
    ],
)
def test_a_law_that_cannot_be_is_refused_with_its_key(folder, key, rows, words):
    write(folder / "k.csv", rows)
    law = key if "=" in key else key + ' = { file = "k.csv", of = "state" }'
    text = 'mesh = { shape = "interval", resolution = 4 }\ntime = { end = 1, steps = 1, initial = 2 }\n[equation]\n'
    write(folder / "a.toml", text + law + "\ncapacity = 1" * (not key.startswith("capacity")))
    result = in_process("simulate", "a.toml", "--no-plots", cwd=folder)
    assert result.returncode == 2 and words in result.stderr


@pytest.mark.parametrize("name", ["sinh", "cosh", "asinh", "log10", "erf"])
def test_each_function_is_the_same_for_a_number_and_for_the_state(name):
    scope, states = Scope([]), [0.3, 2.0] if name == "log10" else [-30.0, 0.3]
    scope.define(name, 1)  # as a released file may
    expected = [getattr(math, name)(state) for state in states]
    assert values_of(lambda state: scope.scalar(f"{name}(state)", state=state), states) == pytest.approx(expected)
    assert [scope.number(f"{name}({state})") for state in states] == pytest.approx(expected)


def neumanns_solution():
    """Return the temperature at 5 mm after an hour, and the heat taken in, of wax at a wall of 70 °C."""
    ratio = brentq(lambda r: np.exp(-(r**2)) * (0.26 / erf(r) - 0.24 / erfc(r)) - r * np.sqrt(np.pi), 0.01, 2)
    reach = 2 * np.sqrt(0.2 / 1.6e6 * 3600)
    return 70 - 26 * erf(0.005 / reach) / erf(ratio), 4 * 0.2 * 26 * 3600 / (np.sqrt(np.pi) * reach * erf(ratio))


@pytest.mark.everywhere
def test_wax_melts_as_in_neumanns_solution(folder):
    text = """
    boundary = [{ on = "left", dirichlet = 70 }]
    time = { end = 3600, steps = 40, initial = 20 }
    probe = [{ at = 0.005, when = "end" }]
    """
    solution, (temperature, heat) = simulated(folder, WAX.replace("CELLS", "320") + text), neumanns_solution()
    assert [temperature, heat] == pytest.approx([58.554, 3.3118e6], rel=1e-4)
    assert solution.probes[0].mean == pytest.approx(temperature, abs=0.1)
    assert solution.balance[0].inflow == pytest.approx(heat, rel=0.01)


@pytest.mark.everywhere
def test_one_step_across_the_melting_range_conserves_energy(folder):
    """From 20 to 60 takes 1.6e6 * 40 + 1.6e8 for each unit of volume, however long the steps are."""
    text = """
    boundary = [{ on = "all", neumann = 0 }]
    device = [{ region = "x < 1", lower = 0 }]
    time = { end = 100, steps = 1, initial = 20 }
    limit = [{ when = "end", lower = 60 }]
    """
    assert solve_text(folder, WAX.replace("CELLS", "6") + text).objective == pytest.approx(2.24e8 * 0.08, rel=1e-5)


def test_a_capacity_in_the_state_stores_its_integral(folder):
    """With the capacity `2 state`, a source of 8 for a time of 1 lifts the square of the state from 1 to 9."""
    write(folder / "c.csv", "T,c\n1,2\n4,8\n")
    for capacity in ('"2 * state"', '{ file = "c.csv", of = "state" }'):
        text = f"""
        mesh = {{ shape = "interval", resolution = 4 }}
        equation = {{ source = 8, capacity = {capacity} }}
        boundary = [{{ on = "all", neumann = 0 }}]
        time = {{ end = 1, steps = 1, initial = 1 }}
        probe = [{{ when = "end" }}]
        """
        probe = simulated(folder, text).probes[0]
        assert [probe.min, probe.max] == pytest.approx([3, 3], rel=1e-6)


@pytest.mark.everywhere
def test_a_diffusion_that_jumps_with_the_state_gives_kirchhoffs_solution(folder):
    """Its integral is linear in x: from 0 to 1 + 0.01 * 1 + 1, so a quarter of the way the state is 0.5025."""
    text = """
    mesh = { shape = "interval", resolution = 8 }
    equation.diffusion = "where(1 < state < 2, 0.01, 1)"
    boundary = [{ on = "left", dirichlet = 0 }, { on = "right", dirichlet = 3 }]
    probe = [{ at = 0.25 }, { at = 0.5 }]
    """
    assert [probe.mean for probe in simulated(folder, text).probes] == pytest.approx([0.5025, 1.5], rel=1e-7)


def test_a_state_is_found_across_a_flat_stretch(folder):
    """From 0 to 1 the wall draws nothing, so the Jacobian is singular at every guess."""
    text = """
    mesh = { shape = "interval", resolution = 4 }
    boundary = [{ on = "left", neumann = 2 }, { on = "right", neumann = "-max(state - 9, 0) - min(state + 9, 0)" }]
    time = { end = 1, steps = 1, initial = "steady" }
    equation.capacity = 1
    """
    solution = simulated(folder, text)
    assert [solution.state_min, solution.state_max] == pytest.approx([11, 13])


def test_a_well_that_runs_dry_names_the_diffusion(folder):
    """Half the square of the head would have to fall from 2 by 10 / 4."""
    text = """
    mesh = { shape = "interval", resolution = 8 }
    equation.diffusion = "state"
    boundary = [{ on = "all", dirichlet = 2 }]
    device = [{ at = 0.5, strength = -10 }]
    """
    with pytest.raises(alfire.NotConverged, match="the diffusion is not positive near") as caught:
        simulated(folder, text)
    assert caught.value.solution.cause == "no_state"


BOILING = "T,q\n100,0\n105,-1\n110,-10\n120,-70\n130,-110\n160,-40\n220,-2.5\n400,-6\n1000,-30"


@pytest.mark.parametrize("more", ["", "limit = [{ upper = 300 }]", "case = [{}, {}]"])
def test_a_boiling_wall_settles_before_the_peak_of_its_curve(folder, more):
    """A flux of 10 boils off at 110, and again under a film of steam, near 520."""
    write(folder / "q.csv", BOILING)
    text = 'mesh = { shape = "interval", resolution = 8 }\ndevice = [{ at = 0, strength = 10 }]\n'
    text += 'boundary = [{ on = "right", neumann = { file = "q.csv", of = "state" } }]\n'
    solution = alfire.simulate(alfire.read_problem(write(folder / "a.toml", text + more)))
    assert [solution.state_min, solution.state_max] == pytest.approx([110, 120])
