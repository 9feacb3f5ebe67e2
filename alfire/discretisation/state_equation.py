"""The discrete state equation `A(y) = B u` on the nodes without a Dirichlet value, for one stage or for all."""

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from alfire.linalg.null_space import NullSpace, neumann_components
from alfire.linalg.state import StateSolver
from alfire.support import vectors
from alfire.support.errors import Breakdown, InputError
from alfire.support.parallel import Array, anywhere, largest, total

SINGULAR = (
    "operator: is singular, so a control does not determine the state, and more than an insulated body's constant is "
    "free. A Dirichlet or Robin condition, or a reaction term, may mend that"
)
# Newton's method on the state equation takes at most so many steps, and halves each at most so often.
NEWTON_STEPS, HALVINGS = 60, 40
NEWTON_TOLERANCE = 1e-9  # it ends at a step of this fraction of the state, since the next would be rounding
SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant
# A pure Neumann component is pinned where the state is observed. Elsewhere a node's mass counts with this factor.
UNOBSERVED = 1e-6


class StateData(Protocol):
    """The arrays that the equation needs. `NodalData` has them for one stage, and `StackedData` for all."""

    comm: MPI.Comm
    mass: Array
    observed: Array
    target: Array
    free: Array
    imposed: Array
    fixed_state: Array
    state_bounds: tuple[Array, Array]

    @property
    def typical(self) -> float: ...


class StateEquation(ABC):
    """The residual `A`, which includes the sources, with its derivatives and its solves.

    The user's state is `origin + state_unit * y`, and the user's equation is divided by `row_unit`. Where the control
    is the state's value, the row reads `y = u`, times a weight.

    Attributes:
        stencil: multiplies with the Jacobian `K`.
        solver: solves with `K`.
        floating: the pure Neumann components, on which `K` has the constants as its null space, if there are any.
    """

    stencil: Any
    solver: Any
    at_origin: Array  # `A(0)`, which with `K` makes a linear equation

    def __init__(self, data: StateData, *, linear: bool, has_laws: bool) -> None:
        self.data, self.comm, self.free, self.linear, self.has_laws = data, data.comm, data.free, linear, has_laws
        self.imposed = data.imposed[self.free]
        self.origin, self.state_unit, self.row_unit = vectors.zeros_like(self.free, float), 1.0, 1.0
        self.null_space: NullSpace | None = None
        self._linearised_at: Array | float = np.nan
        self._balance = (-1, np.zeros(0))  # with the version of the stencil that it belongs to

    @abstractmethod
    def assembled(self, y: Array) -> Array:
        """Return `A(y)` from the forms, which take differences before they divide by a cell's size, and round least."""

    @abstractmethod
    def jacobians(self, y: Array) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        """Return the local rows of `K` and of its transpose at the state `y`, in the user's units."""

    @abstractmethod
    def curve(self, y: Array, p: Array) -> Array | float:
        """Return the second derivative of `-p.A(y)`, as values on the stencil's pattern."""

    @abstractmethod
    def impossibility(self, y: Array) -> str:
        """Return why the laws of the material and the walls do not allow this state, or "" if they do."""

    def __call__(self, y: Array) -> Array:
        """Return `A(y)`."""
        return self.stencil.times["K"](y) + self.at_origin if self.linear else self.assembled(y)

    def user_state(self, y: Array) -> Array:
        """Return the state at all local nodes in the user's units, for the solver's state `y`."""
        return vectors.put(vectors.copy_of(self.data.fixed_state), self.free, self.origin + self.state_unit * y)

    def _make_solver(self, prefix: str, *, iterative: bool) -> None:
        """Find the pure Neumann components, and make the solver."""
        data = self.data
        if (members := self._floating_pieces()).shape[1]:
            self.null_space = NullSpace(self.stencil, members, (data.observed + UNOBSERVED * data.mass)[self.free])
        regular = self.null_space.grounded if self.null_space else self.stencil
        self.solver = StateSolver(regular, prefix, iterative=iterative)

    def _floating_pieces(self) -> sp.csc_matrix:
        """Under a nonlinear equation, those on which the rows do not change with a uniform state, at two of them."""
        if self.linear:
            return neumann_components(self.stencil, self.imposed)
        found = []
        for level in (2 * abs(self.data.typical) + 1, self.data.typical):
            self.linearise(np.full(len(self.free), level) - self.origin)
            found.append(neumann_components(self.stencil, self.imposed))
        return found[0][:, np.flatnonzero(self.comm.allreduce(np.ravel((found[0].T @ found[1]).sum(axis=1))))]

    @property
    def balance(self) -> Array:
        """On the floating pieces, the weights with which all loads must sum to 0. Without a flow they are 1."""
        assert self.null_space is not None
        if self._balance[0] != self.stencil.version:
            self._balance = self.stencil.version, self.solver.solve(self.null_space.springs, transpose=True)
        return self._balance[1]

    def _cancellable(self, residual: Array) -> Array:
        """Without what no state can cancel on an insulated piece. That stays at its pin."""
        if (null_space := self.null_space) is None:
            return residual
        return residual - null_space.pinned_nodes * null_space.spread(null_space.sums(self.balance * residual))

    def rescale(self, origin: Array, state_unit: float, row_unit: float) -> None:
        """Move the origin to the user's state `origin`, and change the units."""
        for stencil in [self.stencil, *([self.null_space.grounded] if self.null_space else [])]:
            stencil.scale((state_unit / row_unit) / (self.state_unit / self.row_unit))
        self.origin, self._linearised_at = origin, np.nan
        self.state_unit, self.row_unit = state_unit, row_unit
        if self.linear:
            self.at_origin = self.assembled(vectors.zeros_like(origin))
        self.solver.forget()

    def anchor(self, y: Array) -> None:
        """Make `A` free of the rounding of `K` at the state `y`. An ill-conditioned equation needs that."""
        if self.linear:
            self.at_origin = self.assembled(y) - self.stencil.times["K"](y)

    def linearise(self, y: Array) -> None:
        """Bring `K` and `K^T` to the state `y`."""
        if not self.linear and anywhere(self.comm, y != self._linearised_at):
            self._linearised_at = vectors.copy_of(y)
            for name, rows in zip(("K", "KT"), self.jacobians(y)):
                self.stencil.refill(name, rows * (self.state_unit / self.row_unit))
            if self.null_space is not None:
                self.null_space.follow(self.stencil)
                with suppress(Breakdown):
                    self.null_space.set_mode(self.solver.solve(self.null_space.springs))

    def state_of(self, right: Array, guess: Array) -> Array:
        """The state with `A(y) = right`, by a damped Newton iteration."""
        y, residual = guess, self(guess) - right
        if self.linear:
            return y - self.solver.solve(residual)
        for _ in range(NEWTON_STEPS):
            if not np.isfinite(self._norm(residual)):
                break
            self.linearise(y)
            if (size := self._norm(residual := self._cancellable(residual))) == 0:
                return y
            step = self.solver.solve(residual)
            state = self.origin / self.state_unit + y
            if largest(self.comm, np.abs(step)) <= NEWTON_TOLERANCE * largest(self.comm, np.abs(state) + np.abs(y)):
                return y - step
            for length in 0.5 ** np.arange(HALVINGS):
                residual = self(y - length * step) - right
                if self._norm(self._cancellable(residual)) <= (1 - SUFFICIENT_DECREASE * length) * size:
                    break
            else:
                break
            y = y - length * step
        raise Breakdown("Newton's method on the state equation does not converge")

    def near_target(self) -> Array:
        """Return a state at the free nodes that is near the target and within the bounds, in the user's units."""
        data = self.data
        return vectors.clip(vectors.where(data.observed > 0, data.target, data.typical), *data.state_bounds)[self.free]

    def first_state(self, load: Array) -> Array | None:
        """Return the state for a load, from several first guesses, or None if Newton's method finds none.

        The equation must be in the user's units.

        Raises:
            InputError: if a linear equation is singular.
        """
        near = self.near_target()
        zero, positive = vectors.zeros_like(near), np.abs(near) + largest(self.comm, np.abs(near), 1.0)
        guesses = [zero, near, positive]
        if self.has_laws:  # a law for temperatures in kelvin means nothing near 0
            guesses = [near, positive, zero] if anywhere(self.comm, near) else [positive, zero]
        for guess in guesses:
            try:
                return self.state_of(load, guess)
            except Breakdown:
                if self.linear:
                    raise InputError(SINGULAR) from None
        return None

    def _norm(self, residual: Array) -> float:
        with np.errstate(over="ignore"):
            return total(self.comm, residual**2 / self.data.mass[self.free]) ** 0.5
