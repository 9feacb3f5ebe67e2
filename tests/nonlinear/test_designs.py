"""Devices under a nonlinear equation: stability, choices, the shortest time and the worked examples."""

import signal
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from firedrake import Constant, UnitIntervalMesh, exp
from helpers import ROOT, solve_text
from scipy.optimize import brentq

import alfire
from alfire.studies.listener import Listener

# With a film of 1 at both ends and a huge diffusion, the rod has one temperature, and `2 state + law = strength`.
ROD = {"bcs": [alfire.Film("all", 1.0, 0.0)], "devices": [alfire.Device(at=[0.5], lower=0, upper=50)]}


def lumped(heat, limit, damping=0.0):
    """Return a rod that gives off `heat * exp(state / (1 + damping * state))`."""
    factor, damping = Constant(heat), Constant(damping)
    operator = alfire.Operator(diffusion=1e6, nonlinearity=lambda s: -factor * exp(s / (1 + damping * s)))
    return alfire.Problem(UnitIntervalMesh(6), operator=operator, limits=[limit], **ROD)


@pytest.mark.everywhere
def test_a_stable_state_is_a_design_and_is_what_a_simulation_gives():
    """Runaway begins where `0.2 exp(state)` is 2, at 2.3."""
    problem = lumped(0.2, alfire.Limit(at=[0.5], lower=2))
    strength = alfire.solve(problem).devices[0].strength
    assert strength == pytest.approx(4 - 0.2 * np.exp(2), rel=1e-5)
    again = alfire.simulate(replace(problem, devices=[replace(problem.devices[0], strength=strength)]))
    assert again.state_max == pytest.approx(2, rel=1e-5)


@pytest.mark.everywhere
def test_a_state_on_the_runaway_branch_is_no_design():
    with pytest.raises(alfire.NotConverged, match="is unstable: a small disturbance grows, under the nonlin") as caught:
        alfire.solve(lumped(0.2, alfire.Limit(at=[0.5], lower=2.8, upper=3)))
    assert caught.value.solution.cause == "unstable"


def test_a_stable_state_that_a_simulation_does_not_reach_is_no_design():
    """This law ignites, and burns stably at about 31. But with the heater off, the rod also stays cold."""
    hot = brentq(lambda state: 2 * state - 0.4 * np.exp(state / (1 + 0.165 * state)), 20, 200)
    problem = lumped(0.4, alfire.Limit(at=[0.5], lower=hot + 0.05, upper=hot + 0.1), 0.165)
    with pytest.raises(alfire.NotConverged, match="a simulation settles in another") as caught:
        alfire.solve(problem)
    assert caught.value.solution.cause == "unstable"


def test_a_tafel_law_does_not_overflow(folder, recwarn):
    """The wall is at one potential, so the least current is what it draws at the bound."""
    text = """
    mesh = { shape = "interval", resolution = 4 }
    boundary = [{ on = "right", neumann = "1e-2 * 10^((0.7 - state) / 0.06) - 0.1 - 1e-2 * 10^((state - 1) / 0.12)" }]
    device = [{ at = 0, lower = 0 }]
    limit = [{ boundary = "right", lower = 0.85, upper = 1.25 }]
    """
    assert solve_text(folder, text).objective == pytest.approx(0.1 - 1e-2 * 10**-2.5 + 1e-2 * 10**-1.25, rel=1e-5)
    assert not recwarn


@pytest.mark.everywhere
def test_a_choice_of_devices_is_the_best_on_the_true_equation():
    operator = alfire.Operator(diffusion=0.3, nonlinearity=lambda s: Constant(1.0) * s**3 + Constant(0.1) * s)
    devices = [alfire.Device(at=[x], lower=0) for x in (0.125, 0.25, 0.5, 0.625, 0.875)]
    options = {"operator": operator, "bcs": [alfire.Neumann("all")], "state_bounds": (0.5, None)}
    mesh = UnitIntervalMesh(8)
    solution = alfire.solve(alfire.Problem(mesh, devices=devices, count=2, **options))
    each = [alfire.solve(alfire.Problem(mesh, devices=pair, **options)).objective for pair in combinations(devices, 2)]
    assert (
        solution.objective == pytest.approx(min(each), rel=1e-4) and "solved on the true equation" in solution.message
    )


class Watcher(Listener):
    def __init__(self, stop_at=None):
        super().__init__()
        self.tasks, self.stop_at = [], stop_at

    def trying(self, text):
        self.tasks.append(text)
        if len(self.tasks) == self.stop_at:
            signal.raise_signal(signal.SIGTERM)


def radiant_rod():
    """A rod at one temperature with `s' = 2 - s^2` reaches 1 at `atanh(1 / sqrt 2) / sqrt 2`."""
    return alfire.Problem(
        UnitIntervalMesh(6),
        operator=alfire.Operator(diffusion=1e6, nonlinearity=lambda s: Constant(1.0) * s**2),
        capacity=1.0,
        bcs=[alfire.Neumann("all")],
        devices=[alfire.Device(at=[0.5], lower=0, upper=2)],
        time=alfire.Time(4, steps=8, intervals=2, initial=0.0, shortest=True),
        limits=[alfire.Limit(when="end", lower=1)],
    )


@pytest.mark.everywhere
def test_the_shortest_time_is_found_and_its_bracket_is_shown():
    solution = alfire.solve(radiant_rod(), callback=(watcher := Watcher()))
    assert solution.end == pytest.approx(np.arctanh(0.5**0.5) / 2**0.5, rel=2e-3)
    assert watcher.tasks[2] == "trying the end 1, between 0 and 2"


def test_a_signal_between_two_ends_keeps_the_best_design_and_says_the_bracket(folder):
    with pytest.raises(
        alfire.NotConverged, match="SIGTERM; the limits can be kept by the end 2, and no earlier"
    ) as caught:
        alfire.solve(radiant_rod(), callback=Watcher(stop_at=3), checkpoint=folder)
    assert caught.value.solution.end == 2 and caught.value.solution.limits[0].margin > -1e-5


@pytest.mark.everywhere
def test_an_aquifer_near_its_base_gets_an_estimate_and_an_accuracy(folder):
    """Half the square of the head is linear between the well and the ends, so 2 - 0.02 takes 4 times that."""
    text = """
    mesh = { shape = "interval", resolution = 9 }
    equation.diffusion = "state"
    boundary = [{ on = "all", dirichlet = 2 }]
    device = [{ region = "0.45 < x < 0.55", upper = 0 }]
    limit = [{ at = 0.5, upper = 0.2 }]
    """
    solution = solve_text(folder, text, accuracy=0.01)
    assert solution.objective == pytest.approx(1.98 / (0.25 - 0.1 / 8), rel=0.01)


def test_anodes_protect_a_polarised_quay():
    """At 0.85 V the curve draws 0.0995 A/m² over 80 m, and it draws more wherever the potential is higher."""
    problem = alfire.read_problem(ROOT / "examples" / "polarised.toml")
    solution = alfire.solve(problem)
    assert 80 * 0.0995 < solution.objective < 1.05 * 80 * 0.0995 and len(solution.actuators) == 4
    devices = [replace(stated, strength=solved.strength) for stated, solved in zip(problem.devices, solution.devices)]
    assert alfire.simulate(replace(problem, devices=devices)).limits[0].min == pytest.approx(0.85, abs=1e-5)


def test_two_mats_charge_a_store_of_wax():
    """The wax takes at least its latent heat and 27 K, in W h/m², and the losses are less than those at 65 °C."""
    solution = alfire.solve(alfire.read_problem(ROOT / "examples" / "store.toml"))
    least = 0.04 * (1.6e8 + 27 * 1.6e6) / 3600
    assert least < solution.objective < least + 2 * 1.5 * 45 * 4
    assert min(limit.margin for limit in solution.limits) > -1e-4
