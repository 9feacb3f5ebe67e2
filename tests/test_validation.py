"""The published and exact problems of docs/validation.md, and the worked examples."""

import dataclasses

import pytest
from helpers import ROOT, assert_optimal, order

import alfire
from scripts.validation import answers as validate

SMALLER = {"`cube`": (8, 20), "`disk`, beta 0": (15, 50)}  # than in `make validate`: the error falls there already


@pytest.mark.parametrize("case", validate.CASES, ids=lambda case: case.name)
def test_a_published_or_exact_answer_is_met(case):
    passed, row = validate.check(dataclasses.replace(case, resolutions=SMALLER.get(case.name, case.resolutions)))
    assert passed, row


@pytest.mark.parametrize(("name", "least"), [("mother", 1.8), ("dirac", 0.8)])
def test_smooth_controls_converge_faster_than_jumps(name, least):
    errors = [alfire.solve(validate.from_file(name)(n)).errors["control_l2"] for n in (32, 64)]
    assert order((32, 64), errors) > least


@pytest.mark.everywhere
@pytest.mark.parametrize("name", ["maurer_mittelmann_distributed", "maurer_mittelmann_boundary"])
def test_maurer_and_mittelmann_on_any_number_of_ranks(name):
    case = next(case for case in validate.CASES if case.name == name)
    assert validate.check(dataclasses.replace(case, resolutions=(8, 50)))[0]


@pytest.mark.parametrize(
    "path",
    [ROOT / "examples" / f"{name}.toml" for name in ("bracket", "plate", "pollutant", "reactor", "wall_heaters")],
    ids=lambda path: path.stem,
)
def test_a_worked_example_is_sparse_and_meets_its_bound(path):
    solution = alfire.solve(alfire.read_problem(path))
    if path.stem in ("reactor", "wall_heaters"):  # their equations are nonlinear, so there is no lower bound
        assert (solution.status, solution.cause, solution.gap) == ("converged", "stationary", None)
        assert solution.kkt_residual <= 1e-6
    else:
        assert_optimal(solution)
    assert solution.actuators and 0 < solution.support_fraction < 0.6
    assert solution.multiplier.dat.data_ro.max() > 0
