"""A march in a small basis against one with dense matrices."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import WORLD

import alfire
from alfire.discretisation.stages.grid import StageGrid
from alfire.linalg.reduced_stepping import Forcing
from alfire.linalg.time_stepping import StageSystem, TimeStepper
from alfire.support.errors import Breakdown

SIZE, STEPS = 150, 200


def grid_of(time):
    return StageGrid(SimpleNamespace(time=time, case_names=[], cases=[], per_case=False, units=alfire.Units()))


@pytest.mark.everywhere
@pytest.mark.parametrize(("speed", "most_solves"), [(0.0, 60), (200.0, SIZE + 1)], ids=["conduction", "flow"])
def test_a_pulse_is_marched_with_few_solves(speed, most_solves):
    """A rod whose capacity varies a thousandfold."""
    grid = grid_of(alfire.Time(0.01, steps=STEPS))
    mass = np.diag(np.geomspace(1, 1e-3, SIZE))
    below, same, above = (np.eye(SIZE, k=k) for k in (-1, 0, 1))
    matrix = SIZE**2 * (2 * same - below - above) + speed * SIZE * (same - below) + grid.rate_diagonal[0] * mass
    load, amounts = same[10], 1.0 * (np.arange(grid.count) < 20)
    states = np.zeros((grid.count, SIZE))
    for stage, lags in enumerate(grid.rate_lags.toarray()):
        states[stage] = np.linalg.solve(matrix, amounts[stage] * load - mass @ (lags @ states))

    own, solves = np.array_split(np.arange(SIZE), WORLD.size)[WORLD.rank], []
    block, masses = (
        StageSystem(WORLD, sp.csr_matrix(rows[own]), own[:, None], "", brief=True, iterative=False)
        for rows in (matrix, mass)
    )
    solve = block.solve_each
    block.solve_each = lambda loads: solves.append(1) or solve(loads)
    march = TimeStepper([block] * grid.count, [masses] * grid.count, grid.rate_lags, None, 1.0)
    forcings = [Forcing(same[70, own], amounts[::-1]), Forcing(load[own], amounts)]
    _, (basis, weights) = march.reduced.trajectories(iter(forcings))
    assert np.abs(weights @ basis - states[:, own]).max() <= 1e-10 * states.max()
    assert len(basis) <= len(solves) <= most_solves


@pytest.mark.everywhere
def test_a_load_of_nothing_has_an_empty_basis():
    grid = grid_of(alfire.Time(1.0, steps=2))
    rows = sp.eye(1, WORLD.size, WORLD.rank, format="csr")
    blocks = [StageSystem(WORLD, rows, np.zeros((1, 1)), "", brief=True, iterative=False)] * grid.count
    stepper = TimeStepper(blocks, blocks, grid.rate_lags, None, 1.0).reduced
    ((basis, weights),) = stepper.trajectories(iter([Forcing(np.zeros(1), np.ones(grid.count))]))
    assert (basis.shape, weights.shape) == ((0, 1), (grid.count, 0))
    with pytest.raises(Breakdown, match="not finite"):
        stepper.solve_separable(np.full((grid.count, 1), np.nan))
