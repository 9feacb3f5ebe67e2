"""The factorisations against dense linear algebra, on patterns that a tidy mesh never has."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import WORLD, peak
from scipy.spatial import Delaunay

from alfire.linalg import mergers
from alfire.linalg.chain import Chain
from alfire.linalg.dissection import dissect
from alfire.linalg.frontal import Factors, Frontal
from alfire.linalg.sparse import Stencil
from alfire.linalg.state import StateSolver
from alfire.support.errors import Breakdown

pytestmark = pytest.mark.everywhere


def triangulation(points):
    cells = Delaunay(points).simplices
    rows, columns = np.repeat(cells, cells.shape[1], axis=1).ravel(), np.tile(cells, cells.shape[1]).ravel()
    return sp.csr_matrix((np.ones(len(rows)), (rows, columns))).sign()


def graph(kind, rng):
    """Points, and the pattern of their neighbours. Vertices are in no useful order."""
    if kind in ("line", "ring"):
        pattern = sum(np.eye(30, k=k) for k in (-1, 0, 1, *((29, -29) if kind == "ring" else ())))
        order = rng.permutation(30)
        return order[:, None] * 1.0, pattern[order][:, order]
    if kind == "clique":  # one front, of more rows than the substitutions take at a time
        return rng.normal(size=(601, 2)), np.ones((601, 601))
    if kind == "pair":  # on three ranks, one has nothing
        return np.eye(2), np.ones((2, 2))
    points = rng.normal(size=(150, 3 if kind == "solid" else 2))
    pattern = triangulation(points).toarray()
    if kind == "islands":
        pattern *= np.equal.outer(*[points[:, 0] // 0.7] * 2)
    return 0 * points if kind == "one place" else points, pattern


def system(kind, seed=0, *, symmetric=False, constant=True):
    """A Stencil of a random K, that K whole, and this rank's rows."""
    rng = np.random.default_rng(seed)
    points, pattern = graph(kind, rng)
    K = -pattern * rng.uniform(0.5, 1, pattern.shape)
    K = K + K.T if symmetric else K
    K += np.diag(np.abs(K).sum(axis=0) + np.abs(K).sum(axis=1))
    own = np.array_split(np.arange(len(K)), WORLD.size)[WORLD.rank]
    return Stencil(WORLD, points[own], sp.csr_matrix(K[own]), sp.csr_matrix(K.T[own]), constant=constant), K, own


KINDS = ["plane", "solid", "islands", "one place", "pair", "line", "ring"]


@pytest.fixture(autouse=True)
def shared_mergers(monkeypatch):
    """On 3 ranks the first two share theirs, however small."""
    monkeypatch.setattr(mergers, "MIN_SHARED_FLOPS", 0)


@pytest.mark.parametrize("kind", KINDS)
def test_the_two_field_factors_solve_as_a_dense_solver_does(kind):
    stencil, K, own = system(kind)
    backend, rng = (Chain if kind in ("line", "ring") else Frontal)(stencil), np.random.default_rng(1)
    for _ in range(2):
        W, D = rng.choice([0, 1e-6, 1, 1e6], (2, len(K)))
        right = rng.normal(size=(2, len(K)))
        expected = np.linalg.solve(np.block([[np.diag(W), -K.T], [-K, -np.diag(D)]]), right.ravel()).reshape(2, -1)
        backend.prepare(W[own], D[own])
        assert peak(backend.apply(right[:, own]) - expected[:, own]) < 1e-7 * np.abs(expected).max()


@pytest.mark.parametrize("shift", [0, 30, 1000])
def test_the_factors_count_the_negative_eigenvalues(shift):
    stencil, K, own = system("plane", constant=False)
    H, ones = shift * (K + K.T) / K.max() * np.cos(np.add.outer(*[np.arange(len(K))] * 2)), np.ones(len(own))
    stencil.refill("H", sp.csr_matrix(H[own]))
    factors = Factors(stencil, 2)
    factors.update(ones, ones)
    whole = np.block([[H + np.eye(len(K)), -K.T], [-K, -np.eye(len(K))]])
    assert factors.negative_eigenvalues() == (np.linalg.eigvalsh(whole) < 0).sum()
    assert (factors.negative_eigenvalues() > len(K)) == (shift == 1000)


@pytest.mark.parametrize("kind", ["plane", "line"])
def test_a_singular_pivot_is_reported_on_every_rank(kind):
    stencil, _, own = system(kind)
    stencil.scale(0.0)
    with pytest.raises(Breakdown, match="singular"):
        (Chain if kind == "line" else Frontal)(stencil).prepare(1.0 * (own > 0), np.ones(len(own)))


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("kind", ["plane", "islands", "ring"])
def test_the_state_solver_follows_a_change_of_the_matrix(kind, symmetric):
    stencil, K, own = system(kind, symmetric=symmetric)
    solver, right = StateSolver(stencil, "", iterative=False), np.arange(1.0, len(K) + 1)
    for factor in (1.0, -2.0):  # the second matrix is not positive definite
        stencil.scale(factor)
        for matrix, transpose in [(factor * K, False), (factor * K.T, True)]:
            assert peak(solver.solve(right[own], transpose=transpose) - np.linalg.solve(matrix, right)[own]) < 1e-10


@pytest.mark.parametrize("kind", [*KINDS, "clique"])
def test_several_loads_share_a_pass_over_the_factors(kind):
    stencil, K, own = system(kind, symmetric=True)
    loads = np.random.default_rng(0).normal(size=(4, len(K)))
    solutions = StateSolver(stencil, "", iterative=False).solve_each(loads[:, own])
    assert solutions == pytest.approx(np.linalg.solve(K, loads.T).T[:, own], rel=1e-9, abs=1e-14)


def test_several_loads_get_pivoting_once_the_matrix_turns_indefinite():
    stencil, K, own = system("pair", symmetric=True, constant=False)
    solver, loads, swap = StateSolver(stencil, "", iterative=False), np.eye(2), np.array([[1e-20, 1], [1, 1e-20]])
    solver.solve_each(loads[:, own])
    for name in ("K", "KT"):
        stencil.refill(name, sp.csr_matrix(swap[own]))
    assert solver.solve_each(np.ones((2, 2))[:, own]) == pytest.approx(np.ones((2, len(own))))


@pytest.mark.parametrize("grading", [1, 4])
def test_separators_are_about_as_long_as_the_mesh_is_wide(grading):
    points = np.random.default_rng(0).uniform(-1, 1, (10_000, 2))
    points *= np.abs(points).max(axis=1, keepdims=True) ** (grading - 1)
    tree = dissect(triangulation(points), points)
    assert sorted(tree.order) == list(range(len(points)))
    assert np.diff(tree.end).max() < 3 * len(points) ** 0.5 and tree.depth.max() < 16
