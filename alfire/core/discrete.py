"""The problem that the solver sees."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from mpi4py import MPI

from alfire.core.controls import Control
from alfire.core.rows import ConstraintGradients
from alfire.core.scaling import Scaling
from alfire.core.system import StateSystem
from alfire.core.terms import Interval, Term
from alfire.linalg.condensed import Condensed
from alfire.linalg.reduced import Reduced
from alfire.support import vectors
from alfire.support.parallel import Array, anywhere, largest, spread, total

# A state's scale is at least this share of its size. The usual tolerance then asks for ten digits.
STATE_ROUNDING = 1e-4
# A state that the control brings to 0 keeps the rounding of where it came from. This share of that counts as its size.
STATE_CANCELLATION = 1e-2
INSIDE = 0.1  # of the tolerance, and so of the allowed gap


@dataclass(frozen=True)
class Iterate:
    """A point of the discrete problem. `nu` has the multipliers of one term after the other.

    A multiplier is negative at a lower bound. Every rank has the terms' `epigraphs`, if they are known.
    """

    y: Array
    p: Array
    u: Array
    nu: Array
    epigraphs: Array = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class DiscreteProblem:
    """Minimise `sum(observed (y - target)^2) / 2`, the goals and the control's cost, under the equation and the limits.

    The target and the `bounds` act on each vertex by itself, as in the paper. All else is among the `others`. Their
    rows are in units that make them as large as a state, so that one tolerance serves all.

    `uncontrolled_state` is the state of the admissible control nearest to 0, and `demanded_change` is how far the goals and the limits want
    it moved. `stiffness` is the effort that typically moves the state by 1. `target_range` are the states that the goals
    name, and `fixed` the Dirichlet values, both counted from the user's 0. The state may be that of several `stages`.
    """

    equation: StateSystem
    system: Condensed | Reduced
    scaling: Scaling
    dimension: int
    control: Control
    observed: Array
    target: Array
    bounds: Interval
    others: tuple[Term, ...]
    constant: float
    uncontrolled_state: Array
    demanded_change: float
    stiffness: float
    target_range: Array
    fixed: Array
    stages: int = 1

    @property
    def comm(self) -> MPI.Comm:
        return self.equation.comm

    @property
    def uses_blocks(self) -> bool:
        """Whether its vectors are too long to be held, so that it has no matrix either."""
        return isinstance(self.observed, vectors.BlockVector)

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.bounds, *self.others

    @cached_property
    def parts(self) -> list[slice]:
        """Each term's among the multipliers."""
        return [slice(*ends) for ends in pairwise(accumulate((term.rows.size for term in self.terms), initial=0))]

    @cached_property
    def epigraphs(self) -> dict[int, slice]:
        """Among all levels, those of each term that has some, by its number."""
        ends = pairwise(accumulate((len(term.epigraph_costs) for term in self.terms), initial=0))
        return {number: slice(first, last) for number, (first, last) in enumerate(ends) if last > first}

    @property
    def epigraph_costs(self) -> Array:
        return np.array([cost for term in self.terms for cost in term.epigraph_costs], float)

    @cached_property
    def mass(self) -> Array:
        """The multipliers' weights."""
        return joined([term.mass for term in self.terms])

    @cached_property
    def quadratic_weight(self) -> float:
        """The weight of all squares."""
        return total(self.comm, self.observed.sum() + sum(np.sum(term.model()[0]) for term in self.others))

    @cached_property
    def linear_weight(self) -> float:
        """The weight of all other goals."""
        return sum(term.slope for term in self.others)

    def tightened_beta(self, tol: float) -> Array | float:
        """Where a control is unbounded, only an adjoint within `beta` gives a lower bound.

        Some goals keep the certificate from scaling it back. Then the iterations aim a little inside.
        """
        unbounded = any(anywhere(self.comm, np.isinf(bound)) for bound in self.control.bounds)
        inside = unbounded and not all(term.dual_is_scalable for term in self.others)
        return self.control.beta * (1 - INSIDE * tol * inside)

    def baseline(self) -> Iterate:
        """The admissible control nearest to 0."""
        return Iterate(
            self.uncontrolled_state,
            vectors.zeros_like(self.observed),
            self.control.baseline,
            vectors.zeros_like(self.mass),
        )

    def linearise(self, y: Array) -> None:
        self.equation.linearise(y)
        for term in self.others:
            term.rows.linearise(y)

    def load(self, u: Array) -> Array:
        return self.control.load(self.control.weights * u)

    def effort(self, u: Array) -> float:
        return total(self.comm, self.control.weights @ np.abs(u))

    def values(self, y: Array, u: Array) -> list[Array]:
        """Each term's rows."""
        amounts = self.control.weights * u if self.others else u
        return [y, *(term.rows.values(y, amounts, np.abs(amounts)) for term in self.others)]

    def goals(self, y: Array, u: Array) -> float:
        """The cost of those among the `others`."""
        return sum(term.cost(q) for term, q in zip(self.terms, self.values(y, u)))

    def objective(self, y: Array, u: Array) -> float:
        own = 0.5 * self.observed @ (y - self.target) ** 2 + self.control.weights @ self.control.cost(u)
        return total(self.comm, own) + self.goals(y, u) + self.constant

    def excess(self, y: Array, u: Array) -> Array:
        """By how much each row lies beyond its limit. It is negative below a lower one."""
        return joined([term.excess(q) for term, q in zip(self.terms, self.values(y, u))])

    def lengths(self, values: Array) -> Array:
        """Of the rows, or of the vectors that they belong to."""
        return joined([term.lengths(values[part]) for term, part in zip(self.terms, self.parts)])

    def violation(self, y: Array, u: Array) -> float:
        return largest(self.comm, self.lengths(self.excess(y, u)))

    def of_limits(self, values: Array) -> Array:
        """With 0 in the rows of goals."""
        if not self.others:
            return values
        return joined([values[part] * term.hard for term, part in zip(self.terms, self.parts)])

    def project_duals(self, values: list[Array], duals: Array) -> Array:
        """Masses near these that give a lower bound, where the terms have these `values`."""
        return joined([term.project_duals(q, duals[part]) for term, q, part in zip(self.terms, values, self.parts)])

    def constraint_gradients(self, duals: Array) -> ConstraintGradients:
        """Of all terms."""
        gradients = ConstraintGradients(vectors.zeros_like(self.observed))
        for term, part in zip(self.terms, self.parts):
            term.rows.add_gradients(gradients, duals[part])
        return gradients

    def tracking_gradient(self, y: Array) -> Array:
        return self.observed * (y - self.target)

    def state_scale(self, y: Array) -> float:
        """What errors of the state are measured against. It is the same in any units, and for any origin.

        It is the range of the state and the target, or the change that is asked for if that is less.
        """
        state = vectors.extremes(self.equation.origin / self.scaling.state + y)
        size = max(largest(self.comm, np.abs(state)), STATE_CANCELLATION * self.demanded_change)
        whole = spread(self.comm, vectors.concatenate([state, self.target_range, self.fixed]))
        return max(min(whole, self.demanded_change), STATE_ROUNDING * size)


def joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else vectors.concatenate(parts)
