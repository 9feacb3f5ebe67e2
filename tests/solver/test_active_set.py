"""The working set of a large program of devices, against Clarabel."""

import clarabel
import numpy as np
import pytest
import scipy.sparse as sp

from alfire.solver.devices.active_set import MANY_UNKNOWNS, ActiveSetProgram


@pytest.mark.parametrize("rank", [2 * MANY_UNKNOWNS, MANY_UNKNOWNS], ids=["definite", "singular"])
def test_a_warm_start_on_a_working_set_finds_the_optimum(rank):
    rng, count = np.random.default_rng(0), MANY_UNKNOWNS + 40
    root, rows = rng.normal(size=(rank, count)), rng.normal(size=(120, count))
    H, g, box = root.T @ root / rank, rng.normal(size=count), np.array([np.zeros(count), np.ones(count)])
    limits = np.array([np.full(len(rows), -np.inf), rows.sum(axis=1) / 2 + 2])
    fewer = next(ActiveSetProgram(H, g, box, rows[:110], limits[:, :110], 1e-10).candidates())
    found = ActiveSetProgram(H, g, box, rows, limits, 1e-10)._on_working_set(fewer.duals)

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    matrix, right = np.vstack([rows, np.eye(count), -np.eye(count)]), np.concatenate([limits[1], box[1], -box[0]])
    cones = [clarabel.NonnegativeConeT(len(right))]
    known = clarabel.DefaultSolver(sp.csc_matrix(np.triu(H)), g, sp.csc_matrix(matrix), right, cones, settings).solve()
    assert (rows[110:] @ fewer.x > limits[1, 110:]).any()
    assert (matrix @ found.x <= right + 1e-9).all()
    assert (g + H @ found.x / 2) @ found.x == pytest.approx(known.obj_val, rel=1e-7)
    assert H @ found.x + g + found.duals[:count] + found.duals[count:] @ rows == pytest.approx(0, abs=1e-7)
