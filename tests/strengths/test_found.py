"""Faults that the random problems and the combinations of features have found."""

import pytest
from helpers import WORLD, solve_text

import alfire
from scripts.stress.strengths import NonlinearStrengthCase

ROD = 'mesh = { shape = "interval", resolution = 8 }\n'


@pytest.mark.everywhere
def test_cases_that_share_a_matrix_each_start_from_their_own_steady_state(folder):
    """A source `f` holds the middle at `f / 8`, so there is nothing to do."""
    text = """
    parameters.f = 8
    equation = { source = "f", capacity = 1 }
    time = { end = 0.01, steps = 1, initial = "steady" }
    case = [{ name = "low" }, { name = "high", parameters.f = 24 }]
    device = [{ at = 0.5, lower = 0 }]
    limit = [{ at = 0.5, upper = 10 }]
    probe = [{ at = 0.5, when = "end", cases = "high" }]
    """
    assert solve_text(folder, ROD + text).probes[0].mean == pytest.approx(3)


def test_a_device_with_a_pattern_may_have_no_gain(folder):
    """All the heat stays in the tank, and the second device must give it."""
    text = """
    equation = { diffusion = 1e6, capacity = 1 }
    boundary = [{ on = "all", neumann = 0 }]
    time = { end = 1, steps = 2, intervals = 1, initial = 0 }
    device = [{ at = 0.25, lower = 0, gain = 0, pattern = "1 + t" }, { at = 0.5, lower = 0 }]
    limit = [{ when = "end", lower = 6 }]
    """
    assert [device.strength for device in solve_text(folder, ROD + text).devices] == pytest.approx([0, 6], abs=1e-4)


@pytest.mark.everywhere
@pytest.mark.filterwarnings("ignore:WARNING")  # the steps are long
def test_a_local_minimum_of_the_violation_is_not_taken_for_a_conflict():
    """The body melts, and from no strengths every small change breaks a limit on a difference further."""
    case = NonlinearStrengthCase(2771)
    assert not case.finding(alfire.solve(case.problem(WORLD))).fault
