"""The interface through which the solver uses a state equation."""

from typing import Protocol

from mpi4py import MPI

from alfire.linalg.null_space import NullSpace
from alfire.linalg.sparse import Stencil
from alfire.linalg.state import StateSolver
from alfire.support.parallel import Array


class StateSystem(Protocol):
    """The discrete state equation `A(y) = load`, with the Jacobian `K`. All methods are collective.

    Attributes:
        linear: whether `A` is affine.
        is_steady: whether the equation has no time derivative.
        stencil: multiplies by `K`.
        solver: solves with `K`.
        null_space: the null space of `K`, or None if `K` is regular.
        origin: the state, in the user's units, that corresponds to `y = 0`.
    """

    comm: MPI.Comm
    linear: bool
    is_steady: bool
    stencil: Stencil
    solver: StateSolver
    null_space: NullSpace | None
    origin: Array

    def __call__(self, y: Array) -> Array:
        """Return `A(y)`."""

    def assembled(self, y: Array) -> Array:
        """Return `A(y)` assembled from the forms, which has less rounding error than a product with `K`."""

    def anchor(self, y: Array) -> None:
        """Recompute the constant part of an affine `A`, so that its rounding error is smallest near the state `y`."""

    def linearise(self, y: Array) -> None:
        """Update `K` to the Jacobian at the state `y`."""

    def hessian_values(self, y: Array, p: Array) -> Array | float:
        """Return the Hessian of `-p.A(y)` in `y`, for the adjoint `p`, as values on the sparsity pattern of `K`."""

    def solve_state(self, right: Array, guess: Array) -> Array:
        """Solve `A(y) = right` for the state, starting from `guess`."""

    def find_state(self, load: Array) -> Array:
        """Solve `A(y) = load` without a guess, as a simulation does."""

    def instability(self, y: Array) -> str:
        """Say where a disturbance of the steady state `y` would grow, or return "" if none would."""

    def laws_at_peak(self, values: Array) -> str:
        """Name the laws that act where `values` are greatest, and that place."""

    def law_violation(self, y: Array) -> str:
        """Return the reason why the state `y` is unphysical, or "" if it is not."""
