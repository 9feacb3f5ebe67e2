"""The nondimensional discrete optimal control problem, and its primal-dual iterates."""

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

# The state's scale is at least this fraction of its magnitude. The default tolerance then asks for ten digits.
STATE_ROUNDING = 1e-4
# A state that the control brings to 0 keeps the rounding error of its uncontrolled value. So its magnitude counts as at
# least this fraction of the demanded change.
STATE_CANCELLATION = 1e-2
# `tightened_beta` lowers beta by this fraction of the relative tolerance, and so of the allowed gap.
BETA_MARGIN = 0.1


@dataclass(frozen=True)
class Iterate:
    """A primal-dual point of the discrete problem. The arrays hold this rank's entries.

    Attributes:
        y: the state.
        p: the adjoint.
        u: the control.
        nu: the multipliers of all terms, concatenated. A multiplier is negative at a lower bound.
        epigraphs: the terms' epigraph variables, the same on every rank. Empty if they are not known.
    """

    y: Array
    p: Array
    u: Array
    nu: Array
    epigraphs: Array = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class DiscreteProblem:
    """Minimise `sum(observed (y - target)^2) / 2 + goals + control cost`, subject to the state equation and the limits.

    The first sum is the tracking term. It and the state bounds act on each vertex separately, as in Karl and Pörner's
    paper (arXiv 1707.08460). Arrays hold this rank's entries, and the methods that evaluate terms or reduce to a number
    are collective.

    Attributes:
        equation: the state equation `A(y) = load(u)`.
        system: the solver of the linear system in each Newton or interior-point step.
        scaling: the factors that convert to the user's units.
        dimension: the spatial dimension.
        control: the control's operator, bounds and cost.
        observed: the weight of the tracking term at each vertex.
        target: the desired state.
        bounds: the pointwise state bounds.
        other_terms: all other goals and limits. Their rows are scaled to the size of a state, so that one tolerance
            serves all.
        constant: the constant part of the objective.
        uncontrolled_state: the state of the admissible control nearest to 0.
        demanded_change: how far the goals and the limits require that state to move.
        stiffness: the `effort` that typically moves the state by 1.
        target_range: the extremes of the goals' target states, measured from the user's zero.
        fixed: the extremes of the Dirichlet values, measured from the user's zero.
        stages: the number of stages (cases and time steps) whose states are concatenated in `y`.
    """

    equation: StateSystem
    system: Condensed | Reduced
    scaling: Scaling
    dimension: int
    control: Control
    observed: Array
    target: Array
    bounds: Interval
    other_terms: tuple[Term, ...]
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
        """Whether the vectors are too long to store and so are `BlockVector`s. No global matrix exists then."""
        return isinstance(self.observed, vectors.BlockVector)

    @property
    def terms(self) -> tuple[Term, ...]:
        """The state bounds, followed by all other goals and limits."""
        return self.bounds, *self.other_terms

    @cached_property
    def parts(self) -> list[slice]:
        """Each term's slice of the multiplier vector."""
        return [slice(*ends) for ends in pairwise(accumulate((term.rows.size for term in self.terms), initial=0))]

    @cached_property
    def epigraphs(self) -> dict[int, slice]:
        """Each term's slice of the epigraph variables, by term index. Terms without such variables are left out."""
        ends = pairwise(accumulate((len(term.epigraph_costs) for term in self.terms), initial=0))
        return {number: slice(first, last) for number, (first, last) in enumerate(ends) if last > first}

    @property
    def epigraph_costs(self) -> Array:
        """The objective's coefficient of each epigraph variable."""
        return np.array([cost for term in self.terms for cost in term.epigraph_costs], float)

    @cached_property
    def mass(self) -> Array:
        """The quadrature weights of the multipliers: the dual variables are `mass nu`."""
        return joined([term.mass for term in self.terms])

    @cached_property
    def quadratic_weight(self) -> float:
        """The total weight of the tracking term and the other least-squares goals. Collective at first use."""
        return total(
            self.comm, self.observed.sum() + sum(np.sum(term.quadratic_model()[0]) for term in self.other_terms)
        )

    @cached_property
    def linear_weight(self) -> float:
        """The sum of the `slope`s of the goals that are not least-squares terms. Collective at first use."""
        return sum(term.slope for term in self.other_terms)

    @property
    def objective_floor(self) -> float:
        """A value below which no objective lies: 0 if all goals are sums of squares, and else minus infinity."""
        return -np.inf if self.linear_weight else 0.0

    def tightened_beta(self, tol: float) -> Array | float:
        """Return the L1 coefficient that the iterations use: `beta`, or slightly less where the certificate needs that.

        With an unbounded control, the dual bound is finite only if the switching function is at most `beta` in modulus.
        The certificate normally ensures this by scaling the duals. If a goal rules that out, the iterations must leave
        a margin.
        """
        unbounded = any(anywhere(self.comm, np.isinf(bound)) for bound in self.control.bounds)
        tighten = unbounded and not all(term.dual_is_scalable for term in self.other_terms)
        return self.control.beta * (1 - BETA_MARGIN * tol * tighten)

    def baseline(self) -> Iterate:
        """Return the iterate of the admissible control nearest to 0, with zero adjoint and multipliers."""
        return Iterate(
            self.uncontrolled_state,
            vectors.zeros_like(self.observed),
            self.control.baseline,
            vectors.zeros_like(self.mass),
        )

    def linearise(self, y: Array) -> None:
        """Linearise the state equation and the rows of all terms at the state `y`."""
        self.equation.linearise(y)
        for term in self.other_terms:
            term.rows.linearise(y)

    def load(self, u: Array) -> Array:
        """Return the control's load vector `B (weights u)`."""
        return self.control.load(self.control.weights * u)

    def effort(self, u: Array) -> float:
        """Return the L1 norm of the control."""
        return total(self.comm, self.control.weights @ np.abs(u))

    def values(self, y: Array, u: Array) -> list[Array]:
        """Return the values `q` of each term's rows."""
        amounts = self.control.weights * u if self.other_terms else u
        return [y, *(term.rows.values(y, amounts, np.abs(amounts)) for term in self.other_terms)]

    def goals(self, y: Array, u: Array) -> float:
        """Return the total cost of the goals other than the tracking term."""
        return sum(term.cost(q) for term, q in zip(self.terms, self.values(y, u)))

    def objective(self, y: Array, u: Array) -> float:
        local_part = 0.5 * self.observed @ (y - self.target) ** 2 + self.control.weights @ self.control.cost(u)
        return total(self.comm, local_part) + self.goals(y, u) + self.constant

    def excess(self, y: Array, u: Array) -> Array:
        """Return each row's constraint violation, which is negative below a lower bound."""
        return joined([term.excess(q) for term, q in zip(self.terms, self.values(y, u))])

    def lengths(self, values: Array) -> Array:
        """Return, for each row, the modulus of its value or the Euclidean norm of the vector that it belongs to."""
        return joined([term.lengths(values[part]) for term, part in zip(self.terms, self.parts)])

    def violation(self, y: Array, u: Array) -> float:
        """Return the largest violation of any limit."""
        return largest(self.comm, self.lengths(self.excess(y, u)))

    def without_goal_rows(self, values: Array) -> Array:
        """Return `values`, which has an entry for each row, with the rows of goals set to 0."""
        if not self.other_terms:
            return values
        return joined([values[part] * term.is_limit for term, part in zip(self.terms, self.parts)])

    def project_duals(self, values: list[Array], duals: Array) -> Array:
        """Return dual feasible variables near `duals`, given the `values` of each term's rows."""
        return joined([term.project_duals(q, duals[part]) for term, q, part in zip(self.terms, values, self.parts)])

    def constraint_gradients(self, duals: Array) -> ConstraintGradients:
        """Return `C^T duals`, `E^T duals` and `F^T duals` (see `rows.py`), summed over all terms."""
        gradients = ConstraintGradients(vectors.zeros_like(self.observed))
        for term, part in zip(self.terms, self.parts):
            term.rows.add_gradients(gradients, duals[part])
        return gradients

    def tracking_gradient(self, y: Array) -> Array:
        return self.observed * (y - self.target)

    def state_scale(self, y: Array) -> float:
        """Return the scale against which errors of the state are measured. No choice of units or origin affects it.

        The scale is the range of the state and the target, or the demanded change if that is less. For the sake of
        rounding it is at least `STATE_ROUNDING` times the state's magnitude.
        """
        extremes = vectors.extremes(self.equation.origin / self.scaling.state + y)
        magnitude = max(largest(self.comm, np.abs(extremes)), STATE_CANCELLATION * self.demanded_change)
        full_range = spread(self.comm, vectors.concatenate([extremes, self.target_range, self.fixed]))
        return max(min(full_range, self.demanded_change), STATE_ROUNDING * magnitude)


def joined(parts: list[Array]) -> Array:
    """Concatenate the parts, without a copy if there is only one."""
    return parts[0] if len(parts) == 1 else vectors.concatenate(parts)
