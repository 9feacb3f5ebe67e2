"""The discrete problem again, without Firedrake or alfire: assembled in extended precision, solved by Clarabel."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations, product
from math import factorial, perm
from typing import TypeAlias

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu_factor, lu_solve
from scipy.optimize import linprog

Array: TypeAlias = np.ndarray
LONG = np.longdouble
BALANCED = 1e-8  # of an insulated body's loads, the share that may be left over


class Elements:
    """Elements of degree 1 on a small mesh of simplices that fills a box. Matrices are dense.

    Integrals over a `revolved` mesh are those over the body that it sweeps out around `x = 0`.
    """

    def __init__(self, points: Array, cells: Array, *, revolved: bool = False) -> None:
        self.points, self.cells, self.dimension = points, cells, points.shape[1]
        self.girth = 2 * np.pi * points[:, 0].astype(LONG) if revolved else np.ones(len(points), LONG)
        edges = points[cells[:, 1:]] - points[cells[:, :1]]
        self.volumes = np.abs(np.linalg.det(edges)) / factorial(self.dimension)
        gradients = np.linalg.inv(edges).transpose(0, 2, 1).astype(LONG)
        self.gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)

    def _sum(self, cells: Array, blocks: Array) -> Array:
        matrix = np.zeros((len(self.points),) * 2, LONG)
        np.add.at(matrix, (cells[:, :, None], cells[:, None, :]), blocks)
        return matrix

    def _blocks(self, cells: Array, sizes: Array) -> Array:
        """The exact integrals of two basis functions and the girth."""
        corners, girth = cells.shape[1], self.girth[cells]
        mixed = girth.sum(axis=1)[:, None, None] + girth[:, :, None] + girth[:, None, :]
        return sizes[:, None, None] * mixed * (1 + np.eye(corners)) / (corners * (corners + 1) * (corners + 2))

    def mass(self, weight: Array | float = 1.0) -> Array:
        return self._sum(self.cells, self._blocks(self.cells, self.volumes * weight))

    def transport(self, diffusion: Array, flow: Array) -> Array:
        shares = self._blocks(self.cells, self.volumes).sum(axis=2)
        blocks = (diffusion * shares.sum(axis=1))[:, None, None] * (self.gradients @ self.gradients.transpose(0, 2, 1))
        return self._sum(self.cells, blocks + shares[:, :, None] * (self.gradients @ flow)[:, None, :])

    def upwinded(self, matrix: Array, diffusion: Array, flow: Array) -> Array:
        """With no positive entry on the edges that touch a cell whose Peclet number is above 1."""
        corners = self.points[self.cells]
        longest = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
        near = np.isin(np.arange(len(matrix)), self.cells[np.linalg.norm(flow) * longest > 2 * diffusion])
        added = np.maximum(np.maximum(matrix, matrix.T), 0) * (near | near[:, None]) * (1 - np.eye(len(matrix)))
        return matrix - added + np.diag(added.sum(axis=1))

    def _walls(self, tags: list[int]) -> Iterator[tuple[Array, Array]]:
        """The facets and their sizes on the box's sides, which are numbered from 1 as Firedrake numbers them."""
        d = self.dimension
        facets = np.concatenate([self.cells[:, list(corners)] for corners in combinations(range(d + 1), d)])
        for tag in tags:
            axis, upper = divmod(tag - 1, 2)
            on = self.points[:, axis] == (self.points[:, axis].max() if upper else 0)
            side, flat = facets[on[facets].all(axis=1)], np.delete(self.points, axis, axis=1)
            yield side, np.abs(np.linalg.det(flat[side[:, 1:]] - flat[side[:, :1]])) / factorial(d - 1)

    def wall_mass(self, tags: list[int]) -> Array:
        found = (self._sum(side, self._blocks(side, sizes)) for side, sizes in self._walls(tags))
        return sum(found, np.zeros((len(self.points),) * 2, LONG))

    def cubic_wall_mass(self, tags: list[int], values: Array) -> Array:
        """Weighted with the cube of a field, by the exact integral of each product of five basis functions."""
        d, matrix = self.dimension, np.zeros((len(self.points),) * 2, LONG)
        powers = [np.bincount(factors, minlength=d) for factors in product(range(d), repeat=5)]
        moments = np.reshape([np.prod(list(map(factorial, p))) for p in powers], (d,) * 5) / perm(d + 4, 5)
        for side, sizes in self._walls(tags):
            matrix += self._sum(side, np.einsum("ijklm,f,fk,fl,fm->fij", moments, sizes, *[values[side]] * 3))
        return matrix


@dataclass
class Program:
    """`K y = coupling u + load` where `y` is not `fixed` at 0. The state is counted from the problem's offset.

    `size` and `effort` are typical of the state and of the control's integral. They only scale the solvers' numbers.
    An `insulated` body's `K` is singular, and is solved with a spring at one vertex.
    """

    K: Array
    load: Array
    fixed: Array
    coupling: Array
    observed: Array  # the mass matrix of the observation region
    target: Array
    size: float
    effort: float
    beta: float = 0.0
    alpha: float = 0.0
    control_bounds: tuple[float, float] = (-np.inf, np.inf)
    state_bounds: Array = field(default_factory=lambda: np.zeros((2, 0)))
    insulated: bool = False

    def __post_init__(self) -> None:
        self.free = np.flatnonzero(~self.fixed)
        self.acting = np.flatnonzero(~self.fixed & (self.coupling > 0))
        self.inner = self.K[np.ix_(self.free, self.free)]
        diagonal = np.diag(self.inner)
        self.held = self.inner + np.diag(diagonal * (np.arange(len(diagonal)) == diagonal.argmax()) * self.insulated)
        self.factors = lu_factor((self.held / diagonal[:, None]).astype(float))

    def solve(self, right: Array) -> Array:
        """Each round of refinement gains the digits that double precision loses to the condition number."""
        y = np.zeros(right.shape, LONG)
        for _ in range(6):
            left = (right[self.free] - self.held @ y[self.free]).T / np.diag(self.inner)
            y[self.free] += lu_solve(self.factors, left.T.astype(float))
        return y.astype(float)

    def state(self, u: Array) -> Array:
        """An insulated body gets the best constant that the state bounds allow, or that which breaks them least."""
        y = self.solve(self.coupling.astype(LONG) * u + self.load)
        if self.insulated:
            best = float((self.observed @ (self.target - y)).sum() / self.observed.sum())
            low, high = (self.state_bounds[0] - y).max(), (self.state_bounds[1] - y).min()
            y += np.clip(best, low, high) if low <= high else (low + high) / 2
        return y

    def balances(self, u: Array, share: float = BALANCED) -> bool:
        loads = np.concatenate([self.coupling * u, self.load])
        return not self.insulated or abs(loads.sum()) <= share * (np.abs(loads).sum() + self.effort)

    def excess(self, y: Array) -> Array:
        return np.abs(y - np.clip(y, *self.state_bounds))

    def objective(self, y: Array, u: Array) -> float:
        tracking = self.observed.sum(axis=1) @ y**2 + self.target @ self.observed @ (self.target - 2 * y)
        return float(tracking / 2 + self.coupling @ (self.beta * np.abs(u) + self.alpha / 2 * u**2))

    def _scaled(self) -> tuple[sp.csr_matrix, sp.csr_matrix, Array, Array]:
        """`A y - B z = b`, and the control that `z = 1` stands for. The first row is the sum of all."""
        typical = self.effort / self.coupling.sum()
        widest = min(np.abs(self.control_bounds).max(), 1e30)
        unit = np.minimum(np.maximum(self.effort / len(self.acting) / self.coupling[self.acting], typical), widest)
        pushes = np.diag(self.coupling)[np.ix_(self.free, self.acting)] * unit
        rows = np.column_stack([self.size * self.inner, pushes, self.load[self.free]])
        if not self.fixed.any():
            rows[np.diag(self.inner).argmax()] = rows.sum(axis=0)
        rows = (rows / np.abs(rows[:, :-1]).max(axis=1)[:, None]).astype(float)
        n = len(self.free)
        return sp.csr_matrix(rows[:, :n]), sp.csr_matrix(rows[:, n:-1]), rows[:, -1], unit

    def _control(self, values: Array) -> Array:
        u = np.zeros(len(self.coupling))
        u[self.acting] = values
        return np.where(self.coupling > 0, np.clip(u, *self.control_bounds), 0)

    def safest(self, most: float) -> Array | None:
        """The control, of at most `most` times the typical effort, that keeps farthest within the state bounds."""
        A, B, b, unit = self._scaled()
        n, m = B.shape
        floor, ceiling = self.state_bounds[:, self.free] / self.size
        limits, weights = np.concatenate([-floor, ceiling]), self.coupling[self.acting] * unit / self.effort
        rows = sp.hstack([sp.vstack([-sp.eye(n), sp.eye(n)]), sp.csr_matrix((2 * n, 2 * m)), -np.ones((2 * n, 1))])
        low, high = self.control_bounds
        parts = [(max(low, 0), max(high, 0)), (max(-high, 0), max(-low, 0))]
        result = linprog(
            np.append(np.zeros(n + 2 * m), 1),
            sp.vstack([rows.tocsr()[np.isfinite(limits)], np.concatenate([np.zeros(n), weights, weights, [0]])[None]]),
            np.append(limits[np.isfinite(limits)], most),
            sp.hstack([A, -B, B, np.zeros((n, 1))]),
            b,
            [(None, None)] * n + [(a / s, c / s) for a, c in parts for s in unit] + [(-1, None)],
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "time_limit": 20},
        )
        return None if result.x is None else self._control(unit * (result.x[n : n + m] - result.x[n + m : -1]))

    def optimum(self) -> Array:
        """Clarabel's control. The unknowns are `y`, `z` and `t >= |z|`."""
        A, B, b, unit = self._scaled()
        n, m = B.shape
        scale = n / (float(self.observed.sum()) * self.size**2)
        weights, mass = self.coupling[self.acting] * unit, self.observed.sum(axis=1)[self.free].astype(float)
        pull = (self.observed @ self.target)[self.free].astype(float)
        y, z = sp.eye(n), sp.eye(m)
        rows = sp.bmat(
            [[-y, None, None], [y, None, None], [None, -z, None], [None, z, None], [None, z, -z], [None, -z, -z]]
        )
        floor, ceiling = self.state_bounds[:, self.free] / self.size
        low, high = self.control_bounds
        limits = np.concatenate([-floor, ceiling, -low / unit, high / unit, np.full(2 * m, 0 if self.beta else np.inf)])
        finite = np.isfinite(limits)
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
        result = clarabel.DefaultSolver(
            sp.diags(scale * np.concatenate([mass * self.size**2, self.alpha * weights * unit, np.zeros(m)])).tocsc(),
            scale * np.concatenate([-pull * self.size, np.zeros(m), self.beta * weights]),
            sp.vstack([sp.hstack([A, -B, sp.csr_matrix((n, m))]), rows.tocsr()[finite]]).tocsc(),
            np.concatenate([b, limits[finite]]),
            [clarabel.ZeroConeT(n), clarabel.NonnegativeConeT(int(finite.sum()))],
            settings,
        ).solve()
        return self._control(np.nan_to_num(unit * result.x[n : n + m]))
