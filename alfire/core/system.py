"""What the solver asks of a state equation."""

from typing import Protocol

from mpi4py import MPI

from alfire.linalg.null_space import NullSpace
from alfire.linalg.sparse import Stencil
from alfire.linalg.state import StateSolver
from alfire.support.parallel import Array


class StateSystem(Protocol):
    """`A(y) = load`. The `stencil` multiplies with its derivative `K`, and the `solver` solves with it.

    `null_space` has the null space of `K`, if it has one. The user's state is `origin` where `y` is 0.
    """

    comm: MPI.Comm
    linear: bool
    stencil: Stencil
    solver: StateSolver
    null_space: NullSpace | None
    origin: Array

    def __call__(self, y: Array) -> Array: ...

    def assembled(self, y: Array) -> Array:
        """`A(y)` with the least rounding."""

    def anchor(self, y: Array) -> None:
        """Make `A` round least near this state."""

    def linearise(self, y: Array) -> None:
        """Bring `K` to this state."""

    def curve(self, y: Array, p: Array) -> Array | float:
        """The second derivative of `-p.A(y)`, as values on the stencil's pattern."""

    def state_of(self, right: Array, guess: Array) -> Array:
        """The state with `A(y) = right`."""

    def impossibility(self, y: Array) -> str:
        """Why this state cannot be real, if it cannot."""
