"""Every pair of a quantity and a use, against Clarabel. And the limits' prices, against finite differences."""

from dataclasses import replace

import pytest
from helpers import WORLD

import alfire
from scripts.reference import refute
from scripts.stress.quantities import PAIRS, WishCase, of_wishes, optimum

# One kind of cell, so that the pairs share their kernels; and bodies that Clarabel can solve.
AWKWARD = {"other dimensions", "quadrilaterals", "revolved", "thin", "graded", "contrast", "nearly insulated", "count"}


def case_of(number, devices):
    return WishCase(number, ["devices"] * devices, AWKWARD | (set() if devices else {"devices"}))


def solved(number, devices):
    """A seed whose problem has no solution must have none for Clarabel either. The pair's next seed then stands in."""
    case = case_of(number, devices)
    try:
        return case, case.solve(WORLD)
    except alfire.Infeasible:
        assert not any(optimum(choice, case.requirements) for choice in case.program.choices())
        return solved(number + len(PAIRS), devices)


def marks(number, devices):
    """Each pair is tried with one kind of control, and in the long tests with the other."""
    return [pytest.mark.long] * (number % 2 != devices) + [pytest.mark.everywhere] * (number % 9 == 0)


CASES = [
    pytest.param(n, devices, marks=marks(n, devices), id=f"{kind}, {use}, {'devices' if devices else 'field'}")
    for n, (kind, use) in enumerate(PAIRS)
    for devices in (False, True)
]


@pytest.mark.parametrize(("number", "devices"), CASES)
def test_a_pair_agrees_with_clarabel(number, devices):
    case, solution = solved(number, devices)
    assert of_wishes(case.program, case.requirements, case.answer(solution)) == refute.Finding("", confirmed=True)
    assert solution.cause != "optimal" or solution.lower_bound <= solution.objective + 1e-6 * abs(solution.objective)


@pytest.mark.parametrize("number", [pytest.param(15, marks=pytest.mark.everywhere), 696, 1557, 2016, 2160, 2346])
def test_an_optimum_on_the_kinks_of_lengths_is_reached(number):
    """The normals of their interior iterates point anywhere, so they cannot serve as multipliers."""
    case, solution = solved(number, False)
    assert of_wishes(case.program, case.requirements, case.answer(solution)) == refute.Finding("", confirmed=True)
    assert solution.linear_systems <= 60


@pytest.mark.parametrize("devices", [False, True])
@pytest.mark.parametrize("number", [n for n, (kind, use) in enumerate(PAIRS) if "limit" in use and "flux" not in kind])
def test_a_price_is_the_objectives_slope(number, devices):
    """The objective is convex in the easing, so the price lies between the slopes on its two sides."""
    case = case_of(number, devices)
    problem, step = case.problem(WORLD), 1e-4 * case.requirements[0].unit
    first, *others = problem.limits

    def eased(by):
        limit = replace(first, upper=first.upper + by, lower=None if first.lower is None else first.lower - by)
        return alfire.solve(replace(problem, limits=[limit, *others]), tol=1e-8)

    tighter, solution, looser = map(eased, (-step, 0, step))
    price = sum(limit.price for limit in solution.limits if limit.name.startswith("w0"))
    rounding = 3e-8 * (abs(solution.objective) + abs(solution.lower_bound or 0)) / step
    assert (solution.objective - looser.objective) / step - rounding <= price * (1 + 1e-3)
    assert price <= (1 + 1e-3) * (tighter.objective - solution.objective) / step + rounding
