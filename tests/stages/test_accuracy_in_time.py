"""The estimate and the accuracy for problems in time, against the eigenfunction series of a rod with cold ends."""

import numpy as np
import pytest
from helpers import long, solve_text

everywhere = pytest.mark.everywhere
ROD = """
mesh = {{ shape = "interval", resolution = 16, degree = {degree} }}
equation.capacity = 1
time = {{ end = 0.1, steps = 8, intervals = 2 }}
device = [{{ region = "0.11 <= x <= 0.23", lower = 0, upper = 200 }}]
probe = [{{ at = [0.4], when = "end" }}]
[[limit]]
name = "warm"
region = "0.13 <= x <= 0.31"
when = "end"
lower = 1
"""
RATE = '[[limit]]\nname = "rate"\nof = "rate"\nupper = 80\n'


def final_state(schedule, x):
    """The exact state at the end, for strengths that are constant on equal intervals."""
    k = np.pi * np.arange(1, 4000)
    load = 2 * (np.cos(k * 0.11) - np.cos(k * 0.23)) / (0.12 * k)
    decays = np.exp(-np.outer(np.linspace(0.1, 0, len(schedule) + 1), k**2))
    return np.sin(np.outer(x, k)) @ (load / k**2 * (np.array(schedule) @ np.diff(decays, axis=0)))


@everywhere
@pytest.mark.parametrize("degree", [1, *long(2)])
def test_an_accuracy_ends_with_a_design_that_keeps_its_limit_on_the_real_part(folder, degree):
    solution = solve_text(folder, ROD.format(degree=degree), accuracy=1e-3)
    (limit,), (probe,), schedule = solution.limits, solution.probes, solution.devices[0].schedule
    true_margin = final_state(schedule, np.linspace(0.13, 0.31, 400)).min() - 1
    assert limit.estimated_margin > -1e-5 and abs(true_margin - limit.estimated_margin) <= limit.uncertainty
    assert abs(final_state(schedule, [0.4])[0] - probe.estimated_mean) <= probe.uncertainty
    assert "WARNING" not in solution.estimate_message


def test_the_mesh_is_refined_where_the_error_is_and_a_resumed_run_finds_it_again(folder):
    text = ROD.format(degree=1).replace("steps = 8", "steps = 32").replace("end = 0.1", "end = 0.01")
    solution = solve_text(folder, text, accuracy=1e-3, checkpoint=folder / "out")
    x = np.sort(solution.mesh.coordinates.dat.data_ro.ravel())
    assert np.diff(x)[x[1:] < 0.35].min() <= np.diff(x)[x[:-1] > 0.7].min() / 4
    resumed = solve_text(folder, text, accuracy=1e-3, checkpoint=folder / "out", resume=True)
    assert resumed.levels[-1].vertices == len(x) and resumed.objective == pytest.approx(solution.objective)


@everywhere
def test_a_rate_after_a_switch_gets_no_estimate_but_a_warning(folder):
    solution = solve_text(folder, ROD.format(degree=1) + RATE, estimate=True)
    # The rate is the heater's density at the moment that it is switched on, which is far above its mean over a step.
    assert np.diff(solution.devices[0].schedule, prepend=0).max() / 0.12 > 80 > solution.limits[1].max
    assert solution.limits[1].estimated_margin is None and solution.limits[0].estimated_margin is not None
    assert "may break 'rate'" in solution.estimate_message


def test_a_probes_estimate_is_for_the_steps_at_which_it_was_read(folder):
    """The state rises from 0, so with shorter steps its first reading would be far lower."""
    text = ROD.format(degree=1).replace('at = [0.4], when = "end"', "at = [0.25]").replace("lower = 0,", "lower = 200,")
    (probe,) = solve_text(folder, text, estimate=True).probes
    assert abs(final_state([0] * 7 + [200], [0.25])[0] - probe.estimated_min) <= probe.uncertainty < probe.min / 10


def test_a_span_is_checked_from_its_very_start_and_a_mean_over_it_is_of_second_order(folder):
    """An insulated body with a source of 1 has the state t."""
    text = 'mesh = { shape = "interval", resolution = 2 }\nboundary = [{ on = "all", neumann = 0 }]\n'
    text += 'equation.capacity = 1\nobjective.beta = 1\ndevice = [{ region = "x < 2", lower = 1, upper = 1 }]\n'
    text += "limit = [{ lower = 0, when = [0.237, 1] }]\nprobe = [{ at = [0.5], when = [0.237, 1] }]\n"
    solution = solve_text(folder, text + "time = { end = 1, intervals = 1 }")
    assert solution.warnings == [] and solution.limits[0].margin == pytest.approx(0.237)
    assert solution.probes[0].mean == pytest.approx(1.237 / 2)
    with pytest.warns(UserWarning, match="has an end at t = 0.237, where no step ends"):
        solve_text(folder, text + "time = { end = 1, steps = 4 }")
