"""Tables and switches put in their exact integrals, automatic steps resolve them, and given steps get a WARNING."""

import warnings

import numpy as np
import pytest
import scipy.linalg
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitIntervalMesh,
    conditional,
    dx,
    exp,
    grad,
    inner,
    lt,
    sqrt,
)
from helpers import in_process, solve_text, summary, write

import alfire
from alfire import Time
from alfire.statement.time_functions import breakpoints, means

everywhere = pytest.mark.everywhere
pytestmark = pytest.mark.filterwarnings("ignore:WARNING")
# An insulated rod of unit size and capacity: its mean state is the integral of all that was put in.
ROD = """
mesh = { shape = "interval", resolution = 4 }
equation.capacity = 1
parameters = { P = { file = "pulse.csv" }, F = { file = "field.csv" } }
probe = [{ take = "mean", when = "end" }]
"""
PULSE = "t,P\n0,1\n3.1,1\n3.2,101\n3.4,101\n3.4,1\n10,1"  # its integral is 10 + 25
FIELD = "t,x,q\n" + "".join(
    f"{t},{x},{q * (1 + x)}\n" for t, q in [(0, 0), (6, 0), (6.1, 8), (6.5, 0), (10, 0)] for x in (0, 1)
)
INSULATED = 'boundary = [{ on = "all", neumann = 0 }]\n'
LOADS = {
    "a table": (INSULATED + 'equation.source = "P"', 35),
    "its square": (INSULATED + 'equation.source = "P^2"', 9.7 + 0.2 * 101**2 + 0.1 * (101**2 + 101 + 1) / 3),
    "a table times a place": (INSULATED + 'equation.source = "(1 + x) * P / 3 + x"', 35 / 2 + 5),
    "on a wall": ('boundary = [{ on = "left", neumann = "2 * P" }]', 70),
    "a field": (INSULATED + 'equation.source = "F"', 3),
    "a field that is switched": (INSULATED + 'equation.source = "where(t < 6.1, F, 0)"', 0.6),
    "a switch": (INSULATED + 'equation.source = "where(t < 3.6, 5, 0)"', 18),
    "a switch in a place": (INSULATED + 'equation.source = "where(x < 0.5 and abs(t - 7) < 0.001, t, 0)"', 0.007),
    "a switch or a place": (INSULATED + 'equation.source = "where(x < 0.5 or not t < 9.9, 1, 0)"', 5.05),
    "a strength": (INSULATED + 'device = [{ at = [0.3], strength = "P + where(1 <= t <= 1.5, t, 0)" }]', 35.625),
}


def simulated(folder, text, **options):
    write(folder / "pulse.csv", PULSE)
    write(folder / "field.csv", FIELD)
    return alfire.simulate(alfire.read_problem(write(folder / "a.toml", text)), **options)


@everywhere
@pytest.mark.parametrize("name", LOADS)
def test_a_load_puts_in_its_integral_whatever_the_steps(folder, name):
    text, integral = LOADS[name]
    for steps in (1, 7):
        solution = simulated(folder, f"{ROD}{text}\ntime = {{ end = 10, steps = {steps}, intervals = 1 }}")
        assert solution.probes[0].mean == pytest.approx(integral, rel=1e-7)
        put_in = [flow.inflow for flow in solution.balance if flow.kind != "stored"]
        assert sum(put_in) == pytest.approx(integral, rel=1e-7) and "too long" in solution.warnings[0]


def test_a_narrow_smooth_peak_is_integrated_to_five_digits(folder):
    text = ROD + INSULATED + 'equation.source = "exp(-((t - 4.3) / 0.001)^2)"\ntime = { end = 10, steps = 3 }'
    assert simulated(folder, text).probes[0].mean == pytest.approx(0.001 * np.pi**0.5, rel=1e-5)


def test_a_form_of_ones_own_has_its_switch_integrated():
    def heated(state, test):
        return inner(grad(state), grad(test)) * dx - conditional(lt(Time.t, 0.3), 2.0, 0.0) * test * dx

    problem = alfire.Problem(UnitIntervalMesh(4), operator=heated, bcs=[], capacity=1, time=Time(1, steps=2))
    assert alfire.simulate(problem).state_max == pytest.approx(0.6)


@pytest.mark.parametrize("switch", [0.5, 4.9, 9.99])
def test_a_film_that_switches_keeps_a_body_at_its_ambient(folder, switch):
    """Its coefficient and its load have to be averaged alike, and the coefficient must stay positive."""
    film = f"where({switch} < t < {switch} + 0.3, 1e4, 0)"
    text = ROD + f'boundary = [{{ on = "all", robin = "{film}", neumann = "{film} * 300" }}]\n'
    kept = simulated(folder, text + "time = { end = 10, steps = 2, initial = 300 }")
    assert (kept.state_min, kept.state_max) == pytest.approx((300, 300), abs=1e-8)
    assert 250 < simulated(folder, text + "time = { end = 10, steps = 2, initial = 400 }").probes[0].mean < 330


def test_switches_are_found_to_rounding():
    t = Time.t
    pulse = conditional(lt(abs(t - 10), 1e-3), 1.0, 0.0) + conditional(lt(sqrt(t), Constant(6.0)), 1.0, 0.0)
    assert {9.999, 10.001, 36.0} <= set(breakpoints(pulse, 600.0))
    assert means(pulse, np.array([0, 30, 600.0])) == pytest.approx([30.002 / 30, 6 / 570], rel=1e-12)


SPREADER = """
mesh = { shape = "interval", extent = [[0, 0.005]], resolution = 10 }
parameters.P = { file = "load.csv" }
equation = { diffusion = 390, capacity = 3.45e6 }
boundary = [{ on = "left", robin = 500, neumann = "500 * 40" }, { on = "right", neumann = "P / 0.0025" }]
time = { end = 600, initial = "steady" }
limit = [{ name = "junction", upper = 125 }]
"""
OVERLOAD = np.array([[0, 20], [100, 20], [100.1, 2000], [103, 2000], [103.1, 20], [600, 20]])


def spreaders_peak():
    """By finite volumes on 41 nodes, exact in time for a load that is constant over each millisecond."""
    sizes = np.r_[0.5, np.ones(39), 0.5] * 0.005 / 40
    K = 390 / sizes[1] * (np.diag(2 * sizes / sizes[1]) - np.eye(41, k=1) - np.eye(41, k=-1)) + np.diag(
        np.eye(41)[0] * 500
    )
    decay, unit = scipy.linalg.expm(-1e-3 * K / (3.45e6 * sizes[:, None])), np.linalg.solve(K, np.eye(41)[-1] / 0.0025)
    state, peak = 20 * unit, 0.0
    for power in np.interp(np.arange(100.0005, 103.2, 1e-3), *OVERLOAD.T):
        state = power * unit + decay @ (state - power * unit)
        peak = max(peak, 40 + state[-1])
    return peak


@everywhere
def test_automatic_steps_see_a_short_overload(folder):
    write(folder / "load.csv", "t,P\n" + "".join(f"{t},{power}\n" for t, power in OVERLOAD))
    write(folder / "a.toml", SPREADER)
    result = in_process(
        "simulate", "a.toml", "--no-plots", "--no-estimate", "--no-fields", "--output", "out", cwd=folder
    )
    found = summary(folder / "out")
    assert found["state_max"] == pytest.approx(spreaders_peak(), abs=0.2) and len(found["courses"][0]["times"]) < 200
    assert result.returncode == 0 and result.stdout.splitlines()[-1].startswith(
        "WARNING: this design breaks 'junction' by 65"
    )
    assert {flow["name"]: flow["inflow"] for flow in found["balance"]}["right"] == pytest.approx(7_176_000)
    assert "too long" not in result.stdout


@everywhere
def test_a_design_on_unequal_steps_keeps_its_ramp_and_its_energy(folder):
    """A cooler has to take out all but 10 of the 35 that come in, and the pulse alone brings 25."""
    write(folder / "pulse.csv", PULSE)
    write(folder / "field.csv", FIELD)
    text = ROD + INSULATED + 'equation.source = "P"\ntime.end = 10\nlimit = [{ upper = 10 }]\n'
    solution = solve_text(folder, text + 'device = [{ region = "all", upper = 0, ramp = 4 }]\ncontrol.energy = 26')
    lengths, strengths = np.diff(solution.times), np.array(solution.devices[0].schedule)
    assert lengths.max() > 4 * lengths.min() and solution.warnings == []
    assert solution.objective == pytest.approx(25, rel=1e-6) == -strengths @ lengths
    assert (np.abs(np.diff(strengths)) <= 4 * (lengths[1:] + lengths[:-1]) / 2 + 1e-5).all()
    with pytest.raises(alfire.Infeasible, match="energy"):
        solve_text(folder, text + 'device = [{ region = "all", upper = 0 }]\ncontrol.energy = 24.9')


def test_hourly_data_get_a_step_for_each_row_and_few_intervals(folder):
    values = np.random.default_rng(0).random(801)
    write(folder / "hourly.csv", "t,q\n" + "".join(f"{hour},{value}\n" for hour, value in enumerate(values)))
    text = f"""{INSULATED}mesh = {{ shape = "interval", resolution = 2 }}
    equation = {{ capacity = 1, source = {{ file = "hourly.csv" }} }}
    time.end = 800
    device = [{{ region = "all", upper = 0 }}]
    limit = [{{ take = "mean", when = "end", upper = 0 }}]
    """
    solution = solve_text(folder, text)
    assert solution.step_times == pytest.approx(np.arange(801)) and len(solution.times) == 401
    assert solution.objective == pytest.approx(np.trapezoid(values), rel=1e-6) and solution.warnings == []


@pytest.mark.parametrize(
    ("text", "steps", "words"),
    [
        (
            'equation.source = "where(t < 3.6, 5, 0)"',
            5,
            "steps are too long for the source, which changes quickly between t = 2 and 4",
        ),
        ('equation.source = "where(t < 3.6, 5, 0)"', 25, None),  # they end at the switch
        ('equation.source = "where(t < 3.6, 5, 0)"', 64, None),  # the jump is rounded off within one of many steps
        ('equation.source = "sin(t)"', 3, "steps are too long for the source"),
        ('equation.source = "sin(t)"', 20, None),
        ('equation.source = "where(abs(t - 3.2 - 0.1 * x) < 0.01, 1, 0)"', 10, "steps are too long for the source"),
        ('equation.source = "where(abs(x - t / 10) < 0.1, 1, 0)"', 20, None),
        ('limit = [{ upper = "where(abs(t - 3.3) < 0.1, 1, inf)" }]', 10, "steps are too long for limit[1]"),
        (
            'device = [{ at = [0.5], upper = "where(abs(t - 3.3) < 0.1, 0, 1)" }]',
            10,
            "intervals are too long for device[1]",
        ),
    ],
)
def test_given_steps_that_are_too_long_get_a_warning(folder, text, steps, words):
    text = f'{INSULATED}{text}\nmesh = {{ shape = "interval", resolution = 8 }}\nequation.capacity = 1\n'
    with warnings.catch_warnings(record=True, action="always") as told:
        solution = solve_text(folder, text + f"time = {{ end = 10, steps = {steps} }}\ncontrol.budget = 0")
    assert [str(warning.message) for warning in told if "WARNING" in str(warning.message)] == solution.warnings
    assert [words in line for line in solution.warnings] == [True] if words else solution.warnings == []


def test_automatic_steps_follow_a_source_that_moves_quickly():
    """It crosses the rod in a tenth of the span. Each place gets the integral of a Gaussian over time."""
    mesh = UnitIntervalMesh(4)
    source = exp(-(((Time.t - 0.41 - 0.1 * SpatialCoordinate(mesh)[0]) / 0.004) ** 2))
    problem = alfire.Problem(mesh, source=source, bcs=[], capacity=1, time=Time(1), probes=alfire.Probe(take="mean"))
    assert alfire.simulate(problem).probes[0].max == pytest.approx(0.004 * np.pi**0.5, rel=5e-3)


def test_a_pulse_that_a_function_times_is_seen():
    """It lasts 0.02 of the span, a little later at each place, and puts in 1 in all."""
    mesh = UnitIntervalMesh(4)
    delay = Function(FunctionSpace(mesh, "CG", 1)).interpolate(0.33 + 0.002 * SpatialCoordinate(mesh)[0])
    source = conditional(lt(abs(Time.t - delay), 0.01), 50.0, 0.0)
    stated = {"source": source, "bcs": [], "capacity": 1, "probes": alfire.Probe(take="mean")}
    assert "too long" in alfire.simulate(alfire.Problem(mesh, time=Time(1, steps=5), **stated)).warnings[0]
    assert alfire.simulate(alfire.Problem(mesh, time=Time(1), **stated)).probes[0].max == pytest.approx(1, rel=0.25)


@everywhere
def test_a_peak_that_moves_gets_a_warning_as_a_quotient_and_as_a_table(folder):
    rows = [(t / 4, x / 40, 1.0 * (x == t)) for t in range(41) for x in range(41)]
    write(folder / "spot.csv", "t,x,q\n" + "".join(f"{t},{x},{q}\n" for t, x, q in rows))
    for source in ('"1 / (1e-4 + (x - t / 10)^2)"', '{ file = "spot.csv" }'):
        text = f"{ROD}{INSULATED}equation.source = {source}\ntime = {{ end = 10, steps = 4 }}"
        assert "too long for the source" in simulated(folder, text).warnings[0]


@everywhere
def test_a_group_shares_the_pulse_that_one_of_its_devices_is_given(folder):
    write(folder / "pulse.csv", PULSE)
    write(folder / "field.csv", FIELD)
    text = ROD.replace('when = "end"', "when = [0, 4]") + INSULATED + "time = { end = 10, steps = 5, intervals = 1 }\n"
    text += 'device = [{ at = [0.3], group = "a", strength = "where(t < 4, 6, 0)" }, { at = [0.7], group = "a"%s }]'
    assert solve_text(folder, text % "").probes[0].max == pytest.approx(2 * 6 * 4)
    with pytest.raises(alfire.InputError, match=r"device\[2\]: strength: 6 does not lie between -inf and 5"):
        solve_text(folder, text % ", upper = 5")


@pytest.mark.parametrize(
    ("of", "switch", "warns"), [("outflow", 2.03, True), ("outflow", 2, False), ("state", 2.03, False)]
)
def test_a_coefficient_that_jumps_within_a_step_gets_a_warning_if_a_flow_is_limited(folder, of, switch, warns):
    text = f"""mesh = {{ shape = "interval", resolution = 4 }}
    equation = {{ capacity = 1, source = 1 }}
    boundary = [{{ on = "right", robin = "where(t < {switch}, 0.5, 4)" }}]
    time = {{ end = 4, steps = 40 }}
    limit = [{{ of = "{of}", boundary = "right", upper = 99 }}]
    """
    assert ["between t = 2 and 2.1" in line for line in simulated(folder, text).warnings] == [True] * warns


@everywhere
@pytest.mark.parametrize(
    "limit", ["state.upper = 1.5", "limit = [{ at = [1], upper = 1.5 }, { at = [0.5], upper = 3 }]"]
)
def test_a_simulation_warns_of_a_limit_that_only_its_initial_state_breaks(folder, limit):
    """The rod starts at 2, and has cooled to about 0.1 after one step."""
    text = f"""mesh = {{ shape = "interval", resolution = 4 }}
    equation.capacity = 0.01
    boundary = [{{ on = "all", robin = 4 }}]
    time = {{ end = 1, steps = 4, initial = 2 }}
    {limit}
    """
    solution = simulated(folder, text)
    row, *others = solution.limits or [solution.state_limit]
    assert (row.max, row.margin, row.time) == pytest.approx((2, -0.5, 0)) and all(other.margin > 2 for other in others)
    assert ["by 0.5 at t = 0" in line for line in solution.warnings] == [True]
