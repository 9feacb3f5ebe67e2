"""Seeded random problems with cases and in time. Each pair of a quantity and a use has one."""

import numpy as np
import pytest
from helpers import WORLD

import alfire
from alfire.discretisation.formulation import Formulation
from alfire.discretisation.stages import sizes
from alfire.linalg import stack
from alfire.statement.settings import Settings
from alfire.studies.execution import assemble
from alfire.support.vectors import dense
from scripts.stress.metamorphic import VARIANTS, disagreement
from scripts.stress.stages import PAIRS, StageCase
from scripts.stress.trials import staged_trial

pytestmark = pytest.mark.filterwarnings("ignore:WARNING")  # the steps are too long for most of these data
SHARED = {"other dimensions"}  # one kind of cell, so that the problems share their kernels


def marks(seed):
    return [pytest.mark.everywhere] * (seed % 6 == 0) + [pytest.mark.long] * (seed % 2)


@pytest.mark.parametrize("seed", [pytest.param(n, marks=marks(n), id=", ".join(pair)) for n, pair in enumerate(PAIRS)])
def test_a_random_problem_agrees_with_clarabel(seed, monkeypatch):
    if seed % 4 == 0:  # as in a large problem
        monkeypatch.setattr(sizes, "WITH_MATRIX", 0)
        monkeypatch.setattr(sizes, "SMALL_STAGE", 0)
        monkeypatch.setattr(stack, "LONG", 0)
    found = staged_trial(seed, WORLD, unwanted=SHARED, restated=False)
    assert (found.fault, found.confirmed) == ("", True), found.message


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.parametrize("seed", [pytest.param(100, marks=pytest.mark.everywhere), 101, 102])
def test_another_statement_of_a_problem_has_the_same_answer(seed, name):
    case = StageCase(seed, ["cases", "devices"], SHARED | {"steady start"})
    assert disagreement(case, alfire.solve(case.problem(WORLD)), name, WORLD) == ""


@pytest.mark.everywhere
@pytest.mark.parametrize("with_matrix", [0, 10_000])
@pytest.mark.parametrize("seed", range(4))
def test_the_matrix_time_stepping_and_the_forms_agree(seed, with_matrix, monkeypatch):
    """The certificate rests on that."""
    monkeypatch.setattr(sizes, "WITH_MATRIX", with_matrix)
    monkeypatch.setattr(sizes, "SMALL_STAGE", 0)
    case = StageCase(seed, ["time", "cases", "devices", *["given strength"] * (seed % 2)], SHARED | {"fast flow"})
    system = Formulation(assemble(case.problem(WORLD), Settings())).discrete.equation
    (y, p), times = np.random.default_rng(WORLD.rank).random((2, system.stencil.size)), system.stencil.times
    assert np.allclose(
        dense(system.assembled(y) - system.assembled(0 * y)), dense(times["K"](y)), rtol=1e-9, atol=1e-11
    )
    assert WORLD.allreduce(p @ times["K"](y)) == pytest.approx(WORLD.allreduce(y @ times["KT"](p)), rel=1e-10)
    assert np.allclose(dense(system.solver.solve(times["K"](y))), y)
    assert np.allclose(dense(system.solver.solve(times["KT"](p), transpose=True)), p)
