"""A study with cases or in time is stopped, and goes on from its checkpoint."""

import os
import signal

import pytest
from helpers import solve_text

import alfire
from alfire.studies import checkpointer
from alfire.studies.listener import Listener

everywhere = pytest.mark.everywhere
ROD = 'mesh = { shape = "interval", resolution = 8 }\nequation.capacity = 1\nparameters.a = 1\nstate.upper = 0.6\n'
WISH = 'objective = { target = "a * sin(3 * x) * sin(9 * t)", beta = 1e-3 }\n'
FIELD = ROD + WISH + "control = { lower = -20, upper = 20 }\n"
HEATER = ROD + WISH + "device = [{ at = 0.5, lower = 0 }]\n"
CASES = "case = [{}, { parameters.a = 2 }]\n"


class Killed(Exception):
    """It ends a run as a crash would, without a last checkpoint."""


class Stopping(Listener):
    """At the first pulse at which `when` holds of it, it does `what`."""

    def __init__(self, when=lambda _: False, what=lambda: os.kill(os.getpid(), signal.SIGTERM)):
        super().__init__()
        self.when, self.what, self.levels, self.pulses, self.counts = when, what, [], 0, {}

    def refined(self, level, solution):
        self.levels.append((level.vertices, len(solution.step_times) - 1))

    def report_progress(self, counts):
        self.pulses, self.counts = self.pulses + 1, counts
        if self.when(self):
            self.when = lambda _: False
            self.what()


def kill():
    raise Killed


@everywhere
@pytest.mark.parametrize("crash", [False, True])
def test_a_field_goes_on_from_its_interior_iterate(folder, monkeypatch, crash):
    text, out = FIELD + CASES + "time = { end = 1, steps = 4 }", folder / "out"
    whole = solve_text(folder, text)
    monkeypatch.setattr(checkpointer, "FIRST_WAIT", (0, 0) if crash else (1e9, 0))
    monkeypatch.setattr(checkpointer, "CHECKPOINT_INTERVAL_FACTOR", 0)
    listener = Stopping(lambda own: own.counts["interior_steps"] >= whole.interior_steps - 2, *[kill] * crash)
    with pytest.raises(Killed if crash else alfire.NotConverged):
        solve_text(folder, text, checkpoint=out, callback=listener)
    stopped, again = alfire.load(out), solve_text(folder, text, checkpoint=out, resume=True)
    assert stopped.status == "not_converged" and again.objective == pytest.approx(whole.objective, rel=1e-6)
    assert 0 < again.interior_steps - stopped.interior_steps < whole.interior_steps - 2


@everywhere
def test_a_refinement_goes_on_from_the_grid_that_it_had_reached(folder):
    text, given = FIELD + "time = { end = 1, steps = 4, intervals = 4 }", {"accuracy": 5e-2}
    whole = solve_text(folder, text, callback=(all_levels := Stopping()), **given)
    last, given["checkpoint"] = all_levels.levels[-1], folder / "out"
    assert last[0] > 9 and last[1] > 4
    with pytest.raises(alfire.NotConverged, match="interrupted by SIGTERM"):
        solve_text(folder, text, callback=Stopping(lambda own: own.levels == all_levels.levels[:-1]), **given)
    with pytest.raises(alfire.InputError, match="resume it with an accuracy"):
        solve_text(folder, text, checkpoint=folder / "out", resume=True)
    again = solve_text(folder, text, callback=(rest := Stopping()), resume=True, **given)
    assert rest.levels == all_levels.levels[-2:] != all_levels.levels  # the last finished level, and the one after it
    assert again.objective == pytest.approx(whole.objective, rel=1e-6)
    assert [level.vertices for level in again.levels] == [level.vertices for level in whole.levels]


def test_the_search_for_the_steps_goes_on_and_is_not_made_twice(folder):
    text, given = (
        HEATER.replace("9 * t", "30 * t") + "time = { end = 1, intervals = 4 }",
        {"checkpoint": folder / "out"},
    )
    whole = solve_text(folder, text, callback=(counted := Stopping()))
    with pytest.raises(alfire.NotConverged, match="interrupted by SIGTERM"):
        solve_text(folder, text, callback=Stopping(lambda own: own.pulses == counted.pulses - 1), **given)
    assert 21 < len(alfire.load(folder / "out").step_times) < len(whole.step_times)
    for _ in range(2):
        assert solve_text(folder, text, resume=True, **given).step_times == whole.step_times


def test_the_shortest_time_is_sought_near_the_last_end(folder):
    text = HEATER.replace("lower = 0", "lower = 0, upper = 4") + 'limit = [{ at = 0.5, lower = 0.5, when = "end" }]\n'
    text, given = text + "time = { end = 9, steps = 4, shortest = true }", {"checkpoint": folder / "out"}
    whole = solve_text(folder, text, callback=(first := Stopping()), **given)
    again = solve_text(folder, text, callback=(second := Stopping()), resume=True, **given)
    assert again.end == pytest.approx(whole.end, rel=2e-3) and second.pulses < first.pulses
    with pytest.raises(alfire.NotConverged, match="^not converged: interrupted by SIGTERM; the limits can be kept"):
        solve_text(folder, text, callback=Stopping(lambda seen: seen.pulses == first.pulses // 2), **given)
