"""Devices and totals, as further entries of the solver's arrays.

Each has a state `y`, with `k y` equal to its strength or its total. A device's state loads the mesh, so its control
acts on one entry only, as a vertex's does. A total's limit is a bound on its state, and its price is its adjoint.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from alfire.discretisation.state_equation import StateEquation
from alfire.discretisation.vertices import VertexData
from alfire.linalg.tail import Tail
from alfire.support.parallel import Array, total


class Extras:
    """In the user's units. The devices come first; `totals` names the others."""

    def __init__(self, data: VertexData, rest: Array) -> None:
        problem = data.forms.problem
        self.loads = data.loads.devices.tocsr()[data.free].tocsc()
        self.devices = self.loads.shape[1]
        self.bounds = np.reshape([device.bounds for device in problem.devices], (-1, 2)).T
        self.rest = np.clip(0.0, *self.bounds)
        self.totals = tuple(name for name in ("budget", "net") if getattr(problem, name) is not None)
        self.tail = Tail(data.comm, self.devices + len(self.totals))
        # The controls at Dirichlet vertices rest, and use up their part.
        idle = (data.coupling * rest)[data.fixed]
        used = {"budget": total(data.comm, np.abs(idle)), "net": total(data.comm, idle)} if self.totals else {}
        self.limits = np.array([getattr(problem, name) - used[name] for name in self.totals])

    def column(self, devices: Array | float, totals: Array | float) -> Array:
        return np.concatenate([np.broadcast_to(devices, self.devices), np.broadcast_to(totals, len(self.totals))])

    def stiffnesses(self, effort: float, state: float, uniform: float) -> Array:
        """Each one's `k`, for a problem of these typical sizes. A total's tolerance is then a share of its limit.

        That of a net is also a share of the `uniform` effort that moves the state, which may be far less.
        """
        limits = dict(zip(self.totals, np.abs(self.limits)))
        budget = limits.get("budget") or effort
        sizes = {"budget": budget, "net": max(limits.get("net", 0.0), min(effort, budget, uniform))}
        return self.column(effort, np.array([sizes[name] for name in self.totals])) / state

    def state_bounds(self, k: Array) -> tuple[Array, Array]:
        lower = np.where(np.array(self.totals) == "net", self.limits, -np.inf) if self.totals else 0.0
        return self.column(-np.inf, lower) / k, self.column(np.inf, self.limits) / k


class ExtendedEquation:
    """A StateEquation with the extras' rows, at unit size. It is its own `stencil` and `solver`.

    `k` and `start`, the extras' origin, are in the user's units.
    """

    def __init__(self, base: StateEquation, extras: Extras, k: Array, start: Array) -> None:
        self.base, self.tail, self.devices, self.loads = base, extras.tail, extras.devices, extras.loads
        self.comm, self.linear, self.data, self.curved = base.comm, base.linear, base.data, base.stencil.curved
        self.k, self.start = k * (base.state_unit / base.row_unit), start / base.state_unit
        self.origin = self.tail.join(base.origin, start)
        self.stencil = self.solver = self
        self.floating = base.floating
        self.times: dict[str, Callable[[Array], Array]] = {
            "K": partial(self._rows, base.stencil.times["K"], 0.0),
            "KT": self._transposed,
            "H": self._curvature,
        }

    @property
    def diagonal(self) -> Array:
        return self.tail.join(self.base.stencil.diagonal, self.k)

    def _rows(self, operator: Callable[[Array], Array], start: Array | float, y: Array) -> Array:
        ends = self.k * (self.tail.of(y) + start)
        return self.tail.join(operator(self.tail.head(y)) - self.loads @ ends[: self.devices], ends)

    def sensed(self, p: Array) -> Array:
        """What each extra's load collects of an adjoint at the vertices."""
        return np.pad(self.comm.allreduce(self.loads.T @ p), (0, self.tail.count - self.devices))

    def _transposed(self, p: Array) -> Array:
        head = self.tail.head(p)
        return self.tail.join(self.base.stencil.times["KT"](head), self.k * (self.tail.of(p) - self.sensed(head)))

    def _curvature(self, y: Array) -> Array:
        return self.tail.join(self.base.stencil.times["H"](self.tail.head(y)), 0.0)

    def __call__(self, y: Array) -> Array:
        return self._rows(self.base, self.start, y)

    def assembled(self, y: Array) -> Array:
        return self._rows(self.base.assembled, self.start, y)

    def tilt(self, load: Array) -> Array:
        return self.tail.with_head(self.base.stencil.tilt, load)

    def at_controls(self, p: Array) -> Array:
        return self.tail.with_head(self.base.stencil.at_controls, p)

    def impossibility(self, y: Array) -> str:
        return self.base.impossibility(self.tail.head(y))

    def anchor(self, y: Array) -> None:
        self.base.anchor(self.tail.head(y))

    def linearise(self, y: Array) -> None:
        self.base.linearise(self.tail.head(y))

    def curve(self, y: Array, p: Array) -> None:
        self.base.curve(self.tail.head(y), self.tail.head(p))

    def state_of(self, right: Array, guess: Array) -> Array:
        ends = self.tail.of(right)
        y = self.base.state_of(self.tail.head(right) + self.loads @ ends[: self.devices], self.tail.head(guess))
        return self.tail.join(y, ends / self.k - self.start)

    def solve(self, right: Array, *, transpose: bool = False) -> Array:
        """With `K` or its transpose."""
        head, ends, solver = self.tail.head(right), self.tail.of(right), self.base.solver
        if not transpose:
            return self.tail.join(solver.solve(head + self.loads @ ends[: self.devices]), ends / self.k)
        p = solver.solve(head, transpose=True)
        return self.tail.join(p, ends / self.k + self.sensed(p))


class Readings:
    """The sensors' term `1/2 sum(weights (matrix^T y - values)^2)`. `matrix` has a row for each own entry of `y`."""

    def __init__(self, comm: MPI.Comm, matrix: sp.csr_matrix, values: Array, weights: Array) -> None:
        self.comm, self.matrix, self.values, self.weights = comm, matrix, values, weights

    def misses(self, y: Array) -> Array:
        return self.comm.allreduce(self.matrix.T @ y[: self.matrix.shape[0]]) - self.values

    def cost(self, y: Array) -> float:
        return float(0.5 * self.weights @ self.misses(y) ** 2)

    def pull(self, y: Array) -> Array:
        return np.pad(self.matrix @ (self.weights * self.misses(y)), (0, len(y) - self.matrix.shape[0]))

    def curvature(self) -> sp.csr_matrix:
        """This rank's rows. A sensor ties only the vertices of one cell."""
        return sp.csr_matrix(self.matrix @ sp.diags(self.weights) @ sp.vstack(self.comm.allgather(self.matrix)).T)
