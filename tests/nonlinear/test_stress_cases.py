"""Random nonlinear problems that once went wrong, and faults that their check must find."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import WORLD

import alfire
from scripts.stress.nonlinear import NonlinearCase

pytestmark = pytest.mark.filterwarnings("ignore:WARNING", "ignore:a table has data")  # the steps are long, too
MELTING = 2351  # a quick problem of least cost


@pytest.mark.parametrize(
    ("seed", "most_systems"),
    [
        pytest.param(MELTING, 5, id="a device that is off has no strength of either sign"),
        pytest.param(2463, 60, id="the steps follow a narrow curved valley", marks=pytest.mark.long),
        pytest.param(3269, 40, id="the steps do not jump between two vertices"),
        pytest.param(2516, 10, id="the first guess is far up an exponential"),
        pytest.param(2720, 60, id="a law overflows at the first guess", marks=pytest.mark.everywhere),
        pytest.param(3026, 60, id="a law overflows at the first guess of each case"),
    ],
)
def test_the_trust_region_alone_finds_the_optimum(seed, most_systems):
    case = NonlinearCase(seed)
    solution = alfire.solve(case.problem(WORLD))
    assert not case.finding(solution).fault
    assert solution.interior_steps == 0 and solution.linear_systems <= most_systems


@pytest.mark.parametrize(
    ("widening", "dearer", "fault"),
    [(0.01, 1, "a limit is broken"), (0, 1.001, "the objective is"), (-0.01, 1, "from there SLSQP reaches")],
)
def test_the_check_refutes_the_answer_to_another_problem(widening, dearer, fault):
    case = NonlinearCase(MELTING)
    problem = case.problem(WORLD)
    (limit,) = problem.limits
    change = widening * np.subtract(limit.upper, limit.lower)
    limit = replace(limit, lower=list(limit.lower - change), upper=list(limit.upper + change))
    solution = alfire.solve(replace(problem, limits=[limit], beta=dearer * problem.beta))
    assert case.finding(solution).fault.startswith(fault)
