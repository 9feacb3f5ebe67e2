"""Goals and limits, as convex functions of a quantity's row values `q`.

A goal is a term of the objective, and a limit is a constraint. A term's `duals` are its multipliers times its `mass`:
the derivative of the objective in `q`.
"""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass

import numpy as np

from alfire.core.rows import Index, Rows
from alfire.core.sides import Side
from alfire.support import vectors
from alfire.support.parallel import Array, anywhere, largest, total

# In the nondimensional problem, the iterations treat a bound beyond this as infinite.
FAR = 1e12
# The bounds of a multiplier that may have either sign.
FREE = (-np.inf, np.inf)
# A bound on a norm that is below this is treated as lying at the norm's kink.
LEAST_RADIUS = 1e-6
# The quadrature weight of a dense side's multiplier. The weights of any other term's rows sum to 1.
DENSE_WEIGHT = 0.25
# The dataclass metadata of a term's array that is replicated on all ranks, rather than distributed.
ON_EVERY_RANK = {"whole": True}


def selection(mask: Array) -> Index:
    """Return an index of the true entries of `mask`: a slice if all are true, since a slice avoids copies."""
    return slice(None) if mask.all() else vectors.flatnonzero(mask)


@dataclass(frozen=True)
class Term(ABC):
    """A goal, which adds its `cost` to the objective, or a limit, which has an `excess` instead.

    The arguments `q` and `duals` hold the local rows' entries. The methods are in general collective.

    Attributes:
        rows: the map from the state and the control to `q`.
        mass: the quadrature weight of each row's multiplier.
        epigraph_cost: the objective's coefficient of the term's epigraph variable, an extra unknown that relaxes its
            sides. None if there is no such variable.
        width: the number of components of the quantity at each point.
    """

    rows: Rows
    mass: Array
    _: KW_ONLY
    epigraph_cost: float | None = None
    width: int = 1  # the components of its vectors

    @property
    def is_limit(self) -> bool:
        """Whether the term is a limit, rather than a goal."""
        return False

    @property
    def epigraph_costs(self) -> list[float]:
        """The objective's coefficient of each of the term's epigraph variables."""
        return [] if self.epigraph_cost is None else [self.epigraph_cost]

    @property
    def slope(self) -> float:
        """The change of the cost if all rows move by 1. It is 0 for a limit and for a least-squares goal."""
        return 0.0

    @property
    def dual_is_scalable(self) -> bool:
        """Whether the multipliers stay dual feasible when scaled by a factor in [0, 1]."""
        return True

    @property
    def fixed_duals(self) -> Array | None:
        """The constant duals of a term that has no sides, or None for any other term."""
        return None

    @abstractmethod
    def sides(self) -> list[Side]:
        """Return the scalar inequalities into which the term decomposes (see `sides.py`)."""

    def smooth_sides(self) -> list[Side]:
        """Return the form that the subproblem solves: the same term, stated without a kink."""
        return self.sides()

    @abstractmethod
    def project_duals(self, q: Array, duals: Array) -> Array:
        """Return dual variables near `duals` at which the term's conjugate function is finite."""

    @abstractmethod
    def gap(self, q: Array, duals: Array, share: float) -> Array:
        """Return each row's part of the duality gap at `share duals`, for projected `duals` and `share` in [0, 1]."""

    def cost(self, q: Array) -> float:
        """Return the term's contribution to the objective, the same on every rank."""
        return 0.0

    def epigraph(self, q: Array) -> float:
        """Return the smallest feasible value of the epigraph variable at `q`."""
        return 0.0

    def epigraphs(self, q: Array) -> Array:
        """Return the optimal values of all the term's epigraph variables at `q`."""
        return np.array([self.epigraph(q)] * len(self.epigraph_costs))

    def excess(self, q: Array) -> Array:
        """Return `q` minus a nearest point that satisfies the limit. The result is 0 for a goal."""
        return vectors.zeros_like(q)

    def quadratic_model(self) -> tuple[Array | float, Array | float]:
        """Return `(w, g)` for a smooth goal whose cost is `sum(w q^2 / 2 + g q)` plus a constant, and else zeros."""
        return 0.0, 0.0

    def shadow_price(self, duals: Array) -> float:
        """Return the limit's shadow price: what the objective gains, by these `duals`, if the bound is relaxed by 1."""
        return total(self.rows.comm, self.lengths(duals)) / self.width

    def lengths(self, values: Array) -> Array:
        """Return, for each row, the Euclidean norm of the vector that the row belongs to."""
        if self.width == 1:
            return np.abs(values)
        return np.tile(np.linalg.norm(values.reshape(self.width, -1), axis=0), self.width)


@dataclass(frozen=True)
class Squares(Term):
    """The least-squares goal `sum(weights (q - target)^2) / 2`, with positive `weights`."""

    weights: Array
    target: Array

    def sides(self) -> list[Side]:
        """Return the soft equality `q - target = multiplier mass / weights`."""
        return [Side("nu_equal", self.rows, 1, slice(None), self.target, self.mass, FREE, 0, self.mass / self.weights)]

    def project_duals(self, q: Array, duals: Array) -> Array:
        return self.weights * (q - self.target)

    def gap(self, q: Array, duals: Array, share: float) -> Array:
        return (1 - share) ** 2 * duals**2 / (2 * self.weights)

    def cost(self, q: Array) -> float:
        return total(self.rows.comm, self.weights @ (q - self.target) ** 2) / 2

    def quadratic_model(self) -> tuple[Array, Array]:
        return self.weights, -self.weights * self.target


@dataclass(frozen=True)
class Linear(Term):
    """The linear goal `weights @ q`."""

    weights: Array

    @property
    def slope(self) -> float:
        return total(self.rows.comm, np.abs(self.weights))

    @property
    def dual_is_scalable(self) -> bool:
        return False

    @property
    def fixed_duals(self) -> Array:
        return self.weights

    def sides(self) -> list[Side]:
        return []

    def project_duals(self, q: Array, duals: Array) -> Array:
        return self.weights

    def gap(self, q: Array, duals: Array, share: float) -> Array:
        return np.full(len(q), 0.0 if share == 1 else np.inf)

    def cost(self, q: Array) -> float:
        return total(self.rows.comm, self.weights @ q)

    def quadratic_model(self) -> tuple[float, Array]:
        return 0.0, self.weights


@dataclass(frozen=True)
class Interval(Term):
    """The limit `lower <= q <= upper`."""

    lower: Array
    upper: Array

    @property
    def is_limit(self) -> bool:
        return True

    def sides(self) -> list[Side]:
        """Return the sides of the finite bounds, and an equality with a free multiplier where the bounds coincide."""
        if not anywhere(self.rows.comm, ~(is_open := self.lower < self.upper)):
            return two_sides(self, self.lower, self.upper, (0, 0))
        return [
            *two_sides(
                self, vectors.where(is_open, self.lower, -np.inf), vectors.where(is_open, self.upper, np.inf), (0, 0)
            ),
            *one_side(self, "nu_equal", 1, self.upper, ~is_open, box=FREE),
        ]

    def project_duals(self, q: Array, duals: Array) -> Array:
        return duals

    def gap(self, q: Array, duals: Array, share: float) -> Array:
        return slackness(q, share * duals, self.lower, self.upper)

    def excess(self, q: Array) -> Array:
        return q - vectors.clip(q, self.lower, self.upper)


@dataclass(frozen=True)
class EpigraphTerm(Term):
    """A goal that costs `epigraph_cost` times its epigraph variable, or a limit if `epigraph_cost` is None."""

    @property
    def is_limit(self) -> bool:
        return self.epigraph_cost is None

    @property
    def slope(self) -> float:
        return self.epigraph_cost or 0.0

    def cost(self, q: Array) -> float:
        return self.slope * self.epigraph(q)

    def project_duals(self, q: Array, duals: Array) -> Array:
        """Scale a goal's duals down so that their `shadow_price` is at most the epigraph variable's cost."""
        return duals if self.is_limit else duals * min(self.slope / (self.shadow_price(duals) or 1.0), 1.0)


@dataclass(frozen=True)
class Peak(EpigraphTerm):
    """The goal `epigraph_cost max(q - upper, lower - q)`, with the maximum over all rows. It may be negative."""

    lower: Array
    upper: Array

    @property
    def dual_is_scalable(self) -> bool:
        return self._floor > -np.inf

    @property
    def _floor(self) -> float:
        """The lower bound `max((lower - upper) / 2)` on the epigraph variable."""
        return largest(self.rows.comm, (self.lower - self.upper) / 2, -np.inf)

    def sides(self) -> list[Side]:
        return two_sides(self, self.lower, self.upper, (1, 1))

    def epigraph(self, q: Array) -> float:
        return largest(self.rows.comm, np.maximum(q - self.upper, self.lower - q), -np.inf)

    def project_duals(self, q: Array, duals: Array) -> Array:
        """Scale the duals so that their moduli sum to the epigraph cost, or to at most that if `dual_is_scalable`.

        If all duals are 0, the rows that attain the maximum get them.
        """
        if not anywhere(self.rows.comm, duals):
            duals = (q - self.upper == (epigraph := self.epigraph(q))) * 1.0 - (self.lower - q == epigraph)
        norm = total(self.rows.comm, np.abs(duals))
        return duals * (
            min(self.slope / (norm or 1.0), 1.0) if self.dual_is_scalable else self.slope / (norm or np.nan)
        )

    def gap(self, q: Array, duals: Array, share: float) -> Array:
        epigraph, comm = self.epigraph(q), self.rows.comm
        parts = slackness(q, share * duals, self.lower - epigraph, self.upper + epigraph)
        reduced_cost = (
            self.slope - share * total(comm, np.abs(duals)) if self.dual_is_scalable else self.slope * (1 - share)
        )
        return parts + (reduced_cost * (epigraph - self._floor) / total(comm, len(q)) if reduced_cost > 0 else 0.0)


def one_side(term: Term, name: str, sign: int, bound: Array, mask: Array, **options: object) -> list[Side]:
    """Return a list with the side that holds on `mask`, or an empty list if `mask` is false on every rank."""
    at = selection(mask)
    side = Side(name, term.rows, sign, at, bound[at] if sign > 0 else -bound[at], term.mass[at], **options)  # type: ignore[arg-type]
    return [side] * anywhere(term.rows.comm, mask)


def two_sides(term: Term, lower: Array, upper: Array, epigraph_coefficients: tuple[float, float]) -> list[Side]:
    """Return the sides `lower <= q` and `q <= upper`, each at the rows where its bound is within `FAR`."""
    return [
        *one_side(term, "nu_lower", -1, lower, lower > -FAR, epigraph_coefficient=epigraph_coefficients[0]),
        *one_side(term, "nu_upper", 1, upper, upper < FAR, epigraph_coefficient=epigraph_coefficients[1]),
    ]


def slackness(q: Array, duals: Array, lower: Array | float, upper: Array | float) -> Array:
    """Return the complementarity products `duals (bound - q)`, where the sign of each dual selects the bound."""
    return duals * (vectors.where(duals > 0, upper, vectors.where(duals < 0, lower, q)) - q)
