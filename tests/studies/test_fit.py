"""Fits of parameters, against exact solutions; and their derivatives, against differences of simulations."""

import os
import signal
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, in_process, long, summary, write
from scipy.optimize import curve_fit

import alfire
from alfire.discretisation.space import Space
from alfire.statement.settings import Settings
from alfire.studies.fitting.misfit import Misfit
from alfire.studies.fitting.readings import Readings
from alfire.studies.fitting.unknowns import Unknowns
from alfire.studies.listener import Listener
from alfire.studies.simulate import as_simulation

# With k y'' = 0 on (0, 1), y(0) = w and the film h to 0 at the other end, y = w (1 - h x / (k + h)), on any mesh.
WALL = """
parameters = {{ k = 2, h = {h}, w = 1, idle = 1, length = 1, spot = 0.5, edge = 0.5, off = 0, m = 1, field = "x" }}
mesh = {{ shape = "interval", extent = [[0, "length"]], resolution = 8 }}
boundary = [{{ on = 1, dirichlet = "w * m" }}, {{ on = 2, film = "h", ambient = 0 }}]
objective.sensors = {{ file = "readings.csv" }}
{more}
[equation]
diffusion = "k"
"""
PLACES = np.array([0.05, 0.35, 0.65, 0.95])


def table(folder, header, *columns):
    write(folder / "readings.csv", "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns))]))


def wall(folder, h=1, more="", end="", readings=3 * (1 - 0.75 * PLACES)):
    """By default, the readings are those of w = 3 and h = 3 k."""
    table(folder, "x,value", PLACES, readings)
    return write(folder / "wall.toml", WALL.format(h=h, more=more) + end)


def values(solution):
    return [parameter.value for parameter in solution.parameters]


@pytest.mark.parametrize("mesh", ["--degree 1 --resolution 1000", *long("")])  # degree 2 needs kernels of its own
def test_the_fin_gives_its_film_coefficient_and_a_file_with_it(folder, mesh):
    def exact(x, h):
        m = np.sqrt(4 * h / 0.006 / 167)
        return 22 + 78 * np.cosh(m * (0.2 - x)) / np.cosh(m * 0.2)

    _, covariance = curve_fit(exact, [0.03, 0.07, 0.12, 0.19], [81.5, 64.3, 51.4, 44.6], [20])
    options = "--unknown", "h", "--no-estimate", "--output", folder, *mesh.split()
    done = in_process("fit", ROOT / "examples" / "fin.toml", *options)
    (h,) = summary(folder)["parameters"]
    assert done.returncode == 0 and "The readings are fitted best by h = 22.973 ± " in done.stdout
    assert h["value"] == pytest.approx(22.9727, abs=1e-4) and h["unit"].startswith("W/")
    assert h["error"] == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-3)
    assert "The fitted values" in (folder / "report.html").read_text() and (folder / "fit.png").exists()
    assert tomllib.loads((folder / "fitted.toml").read_text())["parameters"]["h"].endswith("[W/(m^2*K)]")
    assert alfire.read_problem(folder / "fitted.toml").file_parameters["h"].value == pytest.approx(22.9727, abs=1e-4)
    assert alfire.load(folder).parameters[0].value == h["value"]


@pytest.mark.parametrize("guess", [1e-3, 300])
def test_a_film_stays_positive_from_a_far_start_and_the_problem_is_left_as_it_was(folder, guess):
    problem = alfire.read_problem(wall(folder, guess))
    assert values(alfire.fit(problem, ["h", "w"])) == pytest.approx([6, 3], rel=1e-7)
    assert alfire.simulate(problem).state_min == pytest.approx(2 / (2 + guess))


@pytest.mark.everywhere
def test_readings_count_in_their_own_cases(folder):
    path = wall(folder, more='case = [{ name = "low" }, { name = "high", parameters = { m = 2 } }]')
    table(folder, "x,value,case", PLACES, [3, 6, 6, 3] * (1 - 0.75 * PLACES), ["low", "high", "high", "low"])
    solution = alfire.fit(problem := alfire.read_problem(path), ["h", "w"])
    assert values(solution) == pytest.approx([6, 3], rel=1e-7) and solution.cause == "fitted"
    assert [each.case for each in solution.comparisons] == ["low", "low", "high", "high"]
    with pytest.raises(alfire.InputError, match="parameters.m: cannot be fitted: it is set by a case"):
        alfire.fit(problem, "m")


def test_parameters_that_the_readings_do_not_determine_are_named(folder):
    readings = 3 * (1 - 0.75 * PLACES) + [0.01, -0.01, -0.01, 0.01]  # the noise is orthogonal to any line
    solution = alfire.fit(alfire.read_problem(wall(folder, readings=readings)), ["k", "h", "w", "idle"])
    k, h, w, idle = solution.parameters
    assert (h.value / k.value, w.value, idle.value) == pytest.approx((3, 3, 1), rel=1e-6)
    assert k.error is h.error is idle.error is None
    assert w.error == pytest.approx(np.polyfit(PLACES, readings, 1, cov=True)[1][1, 1] ** 0.5, rel=1e-5)
    assert "no sensor feels 'idle'" in solution.warnings[0] and "tell 'k' and 'h' apart" in solution.warnings[1]


def test_a_fit_that_does_not_converge_is_exit_4(folder):
    options = "--unknown", "h", "--no-plots", "--no-fields", "--output", folder / "out"
    done = in_process("fit", wall(folder, readings=1 + PLACES), *options)  # these would need a negative film
    assert done.returncode == 4 and "drive 'h' to 0" in done.stdout
    assert in_process("fit", wall(folder), "--max-steps", 2, *options).returncode == 4
    assert (
        summary(folder / "out")["cause"] == "step_limit" and summary(folder / "out")["parameters"][0]["error"] is None
    )


def test_a_signal_ends_a_fit_with_its_best_values(folder):
    class Interrupting(Listener):
        def searching(self, progress):
            os.kill(os.getpid(), signal.SIGTERM)

    with pytest.raises(alfire.NotConverged, match="SIGTERM"):
        alfire.fit(alfire.read_problem(wall(folder)), ["h", "w"], callback=Interrupting(), checkpoint=folder / "out")
    assert alfire.load(folder / "out").cause == "interrupted"


def test_what_cannot_be_fitted_is_refused_by_name(folder):
    more = 'device = [{ at = ["spot"], strength = 1 }]'
    problem = alfire.read_problem(path := wall(folder, more=more, end='source = "off + (x < edge)"'))
    reasons = {"hh": "did you mean 'h'", "length": "the mesh", "spot": "a position", "edge": "a region"}
    for name, reason in (reasons | {"off": "is 0", "field": "is no number"}).items():
        with pytest.raises(alfire.InputError, match=f"parameters.{name}: .*{reason}"):
            alfire.fit(problem, name)
    with pytest.raises(alfire.InputError, match="`fit` does not take an accuracy"):
        alfire.fit(problem, "h", accuracy=0.01)
    write(path, path.read_text().replace("objective.sensors", "# "))
    done = in_process("fit", path, "--unknown", "h", "--output", folder / "out")
    assert done.returncode == 2 and "objective.sensors: a fit needs readings" in done.stderr


def test_dated_readings_between_the_steps_give_a_source_and_a_start_in_their_units(folder):
    """An insulated, uniform body warms by 0.01 K/s from 50 °F, which the steps and their interpolation give exactly."""
    text = """
    physics = "heat"
    parameters = { power = "3[kW/m^3]", first = "70[degF]" }
    mesh = { shape = "interval", resolution = 8 }
    boundary = [{ on = 1, neumann = 0 }]
    equation = { diffusion = 1, capacity = 1e6, source = "power" }
    time = { end = "10[min]", steps = 3, initial = "first", start = 2030-03-01T08:00:00 }
    objective.sensors = { file = "readings.csv" }
    """
    minutes = np.array([1, 9, 4, 4, 11])
    times = [f"2030-03-01 08:{minute:02}:00" for minute in minutes]
    table(folder, "time,x [mm],T [K]", times, [100, 100, 100, 700, 700], 283.15 + 0.6 * minutes)
    with pytest.warns(UserWarning) as said:
        solution = alfire.fit(problem := alfire.read_problem(write(folder / "a.toml", text)), ["power", "first"])
    assert values(solution) == pytest.approx([10, 50], rel=1e-7) and solution.parameters[1].unit == "°F"
    assert solution.comparisons[0].times == pytest.approx([60, 240, 540])
    assert any("1 of the sensors' readings lie outside" in str(each.message) for each in said)
    with pytest.raises(alfire.InputError, match="sensors: .* does not take sensors with a column `t`"):
        alfire.solve(problem)
    with pytest.raises(alfire.InputError, match="sensors: a fit in time needs a column `t`"):
        alfire.fit(replace(problem, sensors=alfire.Sensors([0.5], [1.0])), "power")


@pytest.mark.long
def test_steps_that_are_left_open_are_halved_until_they_do_not_matter(folder):
    text = """
    parameters = { rate = 5 }
    mesh = { shape = "interval", resolution = 4 }
    boundary = [{ on = 1, neumann = 0 }]
    equation = { capacity = 1, reaction = "rate" }
    time = { end = 1, initial = 1 }
    objective.sensors = { file = "readings.csv" }
    """
    table(folder, "x,t,value", [0.5] * 4, PLACES / 3, np.exp(-8 * PLACES / 3))
    solution = alfire.fit(alfire.read_problem(write(folder / "a.toml", text)), "rate")
    assert values(solution) == pytest.approx([8], rel=1e-3) and len(solution.step_times) > 21


ROD = """
parameters = {{ k = 1.3, q = 2, w = 0.7, h = 3, s = 1.5, c = 2, i = 0.3, b = 0.2, g = 5, square = "w * w" }}
mesh = {{ shape = "interval", resolution = 8, degree = {degree} }}
boundary = [{{ on = 1, dirichlet = "square * ({wave})" }}, {{ on = 2, film = "h", ambient = 0.4 }}]
device = [{{ at = [0.3], strength = "s * ({wave})" }}]
objective.sensors = {{ file = "readings.csv" }}
equation = {{ source = "q * x", {equation} }}
{more}
"""
LAWS = 'diffusion = "k * (1 + b * state)", nonlinearity = "g * state^3"'
STEPS = 'time = {{ end = 1, steps = 3, initial = "{}" }}\n'.format
CONTACT = 'contact = [{ between = ["x < 0.5", "x > 0.5"], conductance = "g" }]'
LATENT = 'capacity = "c * (1 + b * state)", latent = { heat = "g", from = 0.4, to = "0.4 + i" }'
USES = {  # the equation, further tables, a factor in time, the degree, the unknowns, and those without a tangent
    "laws": (LAWS, "", "1", 1, "k q w h s b g", ""),
    "time": ('diffusion = "k", capacity = "c"', STEPS("i * x") + CONTACT, "cos(b * t)", 1, "k q w h s c i b g", ""),
    "steady start": (f'{LAWS}, capacity = "c * (1 + t)"', STEPS("steady"), "1 + i * t", 2, "k q w h s c i b g", ""),
    "periodic": ('diffusion = "k * (1 + b * t)", capacity = "c"', STEPS("periodic"), "sin(g * t)", 1, "k w c b g", ""),
    "enthalpy": (f"{LAWS}, {LATENT}", STEPS("i"), "1", 1, "k w s c i b g", ""),
    "flow": ('diffusion = "k / 100", convection = ["g"]', "", "1", 1, "k q w h s g", "k g"),
    "layers": ('diffusion = "where(x < 0.43, k, g)"', "", "1", 1, "k q w g", "k g"),
    "switch": ('capacity = "c"', STEPS("i"), "t < b", 1, "w s b", "b"),
}


def value_at(state, x):
    """The polynomial through the nodes of the cell around x, of eight equal ones."""
    degree = state.ufl_element().degree()
    nodes = Space(state.function_space().mesh(), degree).points[:, 0]
    in_cell = np.abs(8 * nodes - int(8 * x) - 0.5) < 0.51
    return np.polyval(np.polyfit(nodes[in_cell], state.dat.data_ro[in_cell], degree), x)


@pytest.mark.filterwarnings("ignore:.*the time steps are too long")
@pytest.mark.filterwarnings("ignore:the cell Peclet number", "ignore:.*differences of two simulations")
@pytest.mark.parametrize("use", ["time", *long(*(use for use in USES if use != "time"))])
def test_the_jacobian_agrees_with_differences_of_the_file_read_again(folder, use):
    equation, more, wave, degree, names, inexact = USES[use]
    path = write(folder / "a.toml", ROD.format(equation=equation, more=more, wave=wave, degree=degree))
    times = [0.1, 0.45, 1, 0.8] if "time" in more else [None] * 4
    table(folder, "x,value" + ",t" * ("time" in more), PLACES, PLACES, *[times] * ("time" in more))
    problem, listener = alfire.read_problem(path), Listener()
    unknowns = Unknowns(simulation := as_simulation(problem), names.split(), 1.0)
    jacobian = Misfit(simulation, unknowns, Readings(problem), Settings(), listener).jacobian(unknowns.start)
    assert [text.split("'")[1] for text in listener.said] == inexact.split()

    def simulated(values):
        solution = alfire.simulate(
            replace(alfire.read_problem(path, parameters=unknowns.by_name(values)), sensors=None)
        )
        return np.array([value_at(solution.state_at(time), x) for x, time in zip(PLACES, times)])

    # One direction moves all unknowns, each by another share, so an error in any column shows.
    shift = 1e-4 * unknowns.start * np.cos(np.arange(len(unknowns.start)))
    expected = (simulated(unknowns.start + shift) - simulated(unknowns.start - shift)) / 2
    assert jacobian @ shift == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())
