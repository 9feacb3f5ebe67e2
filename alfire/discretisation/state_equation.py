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
# The maximum numbers of Newton steps on the state equation, and of halvings in each line search.
NEWTON_STEPS, HALVINGS = 60, 40
NEWTON_TOLERANCE = 1e-9  # the relative step size at which Newton's method stops, since the next step would be rounding
SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant
# A pure Neumann component is pinned at its node of largest tracking weight. The mass is added with this small factor,
# to decide where the state is not observed.
UNOBSERVED_WEIGHT = 1e-6


class StateData(Protocol):
    """The nodal data that the equation needs. `NodalData` provides them for one stage, and `StackedData` for all."""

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
    """The residual `A(y)`, which includes the sources, with its derivatives and solves. Most methods are collective.

    The user's state is `origin + state_unit * y`, and the user's equation is divided by `row_unit`. At the nodes of a
    Dirichlet control, the row reads `y = u`, times a weight. `p` is the solver's adjoint state.

    Attributes:
        stencil: the Jacobian `K` and its transpose, on a common sparsity pattern.
        solver: the linear solver for `K`.
        null_space: the pure Neumann components, on which `K` annihilates the constants, or None.
        has_laws: whether the diffusion or a boundary coefficient depends on the state.
    """

    stencil: Any
    solver: Any
    at_origin: Array  # `A(0)`, so that a linear equation is `A(y) = K y + at_origin`

    def __init__(self, data: StateData, *, linear: bool, has_laws: bool) -> None:
        self.data, self.comm, self.free, self.linear, self.has_laws = data, data.comm, data.free, linear, has_laws
        self.imposed = data.imposed[self.free]
        self.origin, self.state_unit, self.row_unit = vectors.zeros_like(self.free, float), 1.0, 1.0
        self.null_space: NullSpace | None = None
        self._linearised_at: Array | float = np.nan
        self._balance = (-1, np.zeros(0))  # a cache: the stencil's version, and the left null vector for it

    @abstractmethod
    def assembled(self, y: Array) -> Array:
        """Return `A(y)`, assembled from the forms.

        This has less rounding error than `K y`, since the forms take differences before they divide by a cell's size.
        """

    @abstractmethod
    def jacobians(self, y: Array) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        """Return the local rows of `K` and of its transpose at the state `y`, in the user's units."""

    @abstractmethod
    def hessian_values(self, y: Array, p: Array) -> Array | float:
        """Return the second derivative of `-p.A(y)`, as values on the stencil's pattern."""

    @abstractmethod
    def law_violation(self, y: Array) -> str:
        """Return a message if the state `y` is not admissible for the material or boundary laws, or ""."""

    def __call__(self, y: Array) -> Array:
        """Return `A(y)`."""
        return self.stencil.times["K"](y) + self.at_origin if self.linear else self.assembled(y)

    def user_state(self, y: Array) -> Array:
        """Return the state at all local nodes in the user's units, for the solver's state `y`."""
        return vectors.put(vectors.copy_of(self.data.fixed_state), self.free, self.origin + self.state_unit * y)

    def _make_solver(self, prefix: str, *, iterative: bool) -> None:
        """Find the pure Neumann components, and make the solver."""
        data = self.data
        if (members := self._find_neumann_components()).shape[1]:
            self.null_space = NullSpace(
                self.stencil, members, (data.observed + UNOBSERVED_WEIGHT * data.mass)[self.free]
            )
        regular = self.null_space.grounded if self.null_space else self.stencil
        self.solver = StateSolver(regular, prefix, iterative=iterative)

    def _find_neumann_components(self) -> sp.csc_matrix:
        """Return a matrix with the indicator vector of each pure Neumann component as a column.

        For a nonlinear equation, the Jacobian must annihilate the constants at two different uniform states.
        """
        if self.linear:
            return neumann_components(self.stencil, self.imposed)
        components = []
        for constant in (2 * abs(self.data.typical) + 1, self.data.typical):
            self.linearise(np.full(len(self.free), constant) - self.origin)
            components.append(neumann_components(self.stencil, self.imposed))
        return components[0][
            :, np.flatnonzero(self.comm.allreduce(np.ravel((components[0].T @ components[1]).sum(axis=1))))
        ]

    @property
    def left_null_vector(self) -> Array:
        """The left null vector of `K` on the pure Neumann components.

        A solvable load sums to 0 with these weights on each component. Without convection they are 1.
        """
        assert self.null_space is not None
        if self._balance[0] != self.stencil.version:
            self._balance = self.stencil.version, self.solver.solve(self.null_space.springs, transpose=True)
        return self._balance[1]

    def _compatible_part(self, residual: Array) -> Array:
        """Return `residual` projected onto the range of `K`.

        The part that no state can cancel on a pure Neumann component is subtracted at the pinned node.
        """
        if (null_space := self.null_space) is None:
            return residual
        return residual - null_space.pinned_nodes * null_space.spread(null_space.sums(self.left_null_vector * residual))

    def rescale(self, origin: Array, state_unit: float, row_unit: float) -> None:
        """Set the user's state that corresponds to `y = 0`, and the scales of the state and of the equation."""
        for stencil in [self.stencil, *([self.null_space.grounded] if self.null_space else [])]:
            stencil.scale((state_unit / row_unit) / (self.state_unit / self.row_unit))
        self.origin, self._linearised_at = origin, np.nan
        self.state_unit, self.row_unit = state_unit, row_unit
        if self.linear:
            self.at_origin = self.assembled(vectors.zeros_like(origin))
        self.solver.forget()

    def anchor(self, y: Array) -> None:
        """Reset `at_origin` so that `K y + at_origin` equals the assembled residual at the state `y`.

        This removes the rounding error of `K` near `y`, which an ill-conditioned linear equation needs. A nonlinear
        equation is left as it is.
        """
        if self.linear:
            self.at_origin = self.assembled(y) - self.stencil.times["K"](y)

    def linearise(self, y: Array) -> None:
        """Update `K` and `K^T` to the Jacobian at the state `y`."""
        if not self.linear and anywhere(self.comm, y != self._linearised_at):
            self._linearised_at = vectors.copy_of(y)
            for name, rows in zip(("K", "KT"), self.jacobians(y)):
                self.stencil.refill(name, rows * (self.state_unit / self.row_unit))
            if self.null_space is not None:
                self.null_space.update_grounded(self.stencil)
                with suppress(Breakdown):
                    self.null_space.set_mode(self.solver.solve(self.null_space.springs))

    def solve_state(self, load: Array, guess: Array) -> Array:
        """Solve `A(y) = load` by Newton's method with an Armijo line search, starting from `guess`.

        Raises:
            Breakdown: if the iteration does not converge, or a linear solve fails.
        """
        y, residual = guess, self(guess) - load
        if self.linear:
            return y - self.solver.solve(residual)
        for _ in range(NEWTON_STEPS):
            if not np.isfinite(self._norm(residual)):
                break
            self.linearise(y)
            if (norm := self._norm(residual := self._compatible_part(residual))) == 0:
                return y
            step = self.solver.solve(residual)
            state = self.origin / self.state_unit + y
            if largest(self.comm, np.abs(step)) <= NEWTON_TOLERANCE * largest(self.comm, np.abs(state) + np.abs(y)):
                return y - step
            for length in 0.5 ** np.arange(HALVINGS):
                residual = self(y - length * step) - load
                if self._norm(self._compatible_part(residual)) <= (1 - SUFFICIENT_DECREASE * length) * norm:
                    break
            else:
                break
            y = y - length * step
        raise Breakdown("Newton's method on the state equation does not converge")

    def near_target(self) -> Array:
        """Return a state at the free nodes that is near the target and within the bounds, in the user's units."""
        data = self.data
        return vectors.clip(vectors.where(data.observed > 0, data.target, data.typical), *data.state_bounds)[self.free]

    def find_state(self, load: Array) -> Array | None:
        """Solve `A(y) = load` from several initial guesses, and return None if Newton's method fails from all of them.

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
                return self.solve_state(load, guess)
            except Breakdown:
                if self.linear:
                    raise InputError(SINGULAR) from None
        return None

    def _norm(self, residual: Array) -> float:
        """Return the L2 norm of a residual, which is weighted with the inverse lumped mass."""
        with np.errstate(over="ignore"):
            return total(self.comm, residual**2 / self.data.mass[self.free]) ** 0.5
