"""Goals and limits: convex functions of a quantity's rows.

A term's multipliers times its `mass` are its `duals`: the derivative of the objective in its rows.
"""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass

import numpy as np

from alfire.core.rows import Index, Rows
from alfire.core.sides import ConePrice, ConeVector, MeanNormSide, NormSide, Side, SmoothNormSide
from alfire.support import vectors
from alfire.support.parallel import Array, anywhere, largest, owned_by_root, total

# A bound this far away, in a problem of unit size, is no bound to the iterations.
FAR = 1e12
FREE = (-np.inf, np.inf)  # the box of a multiplier of either sign
LEAST_RADIUS = 1e-6  # a limit on a length that is below this is as good as a kink
DENSE_WEIGHT = 0.25  # of a wide side's multiplier, where all the rows of another term together weigh 1
ON_EVERY_RANK = {"whole": True}  # the metadata of a term's array that is not shared out among the ranks


def selection(mask: Array) -> Index:
    """An index for `mask`: a slice where that is enough, since a slice copies nothing."""
    return slice(None) if mask.all() else vectors.flatnonzero(mask)


@dataclass(frozen=True)
class Term(ABC):
    """A goal adds its `cost` to the objective. A limit is `hard`, and has an `excess` instead.

    A term with a `epigraph_cost` has one more unknown, its level, which lifts its sides and costs so much.
    """

    rows: Rows
    mass: Array
    _: KW_ONLY
    epigraph_cost: float | None = None
    width: int = 1  # the components of its vectors

    @property
    def hard(self) -> bool:
        return False

    @property
    def epigraph_costs(self) -> list[float]:
        """Of each of its levels."""
        return [] if self.epigraph_cost is None else [self.epigraph_cost]

    @property
    def slope(self) -> float:
        """What the cost changes by if all rows move by 1, for a goal that is not a square."""
        return 0.0

    @property
    def dual_is_scalable(self) -> bool:
        """Whether a share of its multipliers still gives a lower bound."""
        return True

    @property
    def fixed_duals(self) -> Array | None:
        """Those of a term without sides."""
        return None

    @abstractmethod
    def sides(self) -> list[Side]: ...

    def smooth_sides(self) -> list[Side]:
        """Return the form that the subproblem solves: the same term, stated without a kink."""
        return self.sides()

    @abstractmethod
    def project_duals(self, q: Array, duals: Array) -> Array:
        """Masses near these for which the term's dual is finite."""

    @abstractmethod
    def gap(self, q: Array, duals: Array, share: float) -> Array:
        """Each row's part of the cost above the dual's bound, for a `share` of admitted masses."""

    def cost(self, q: Array) -> float:
        """On every rank."""
        return 0.0

    def epigraph(self, q: Array) -> float:
        """The best for these rows."""
        return 0.0

    def epigraphs(self, q: Array) -> Array:
        return np.array([self.epigraph(q)] * len(self.epigraph_costs))

    def excess(self, q: Array) -> Array:
        """The step from the nearest rows that keep a limit."""
        return vectors.zeros_like(q)

    def model(self) -> tuple[Array | float, Array | float]:
        """The weights `w` and the slopes `g` of a smooth goal, whose cost is `w q^2 / 2 + g q` but for a constant."""
        return 0.0, 0.0

    def weight(self, duals: Array) -> float:
        """What a limit's masses gain if it is eased by 1."""
        return total(self.rows.comm, self.lengths(duals)) / self.width

    def lengths(self, values: Array) -> Array:
        """For each row, the modulus of the vector that it belongs to."""
        if self.width == 1:
            return np.abs(values)
        return np.tile(np.linalg.norm(values.reshape(self.width, -1), axis=0), self.width)


@dataclass(frozen=True)
class Squares(Term):
    """`sum(weights (q - target)^2) / 2`, with weights above 0."""

    weights: Array
    target: Array

    def sides(self) -> list[Side]:
        return [Side("nu_equal", self.rows, 1, slice(None), self.target, self.mass, FREE, 0, self.mass / self.weights)]

    def project_duals(self, q: Array, duals: Array) -> Array:
        return self.weights * (q - self.target)

    def gap(self, q: Array, duals: Array, share: float) -> Array:
        return (1 - share) ** 2 * duals**2 / (2 * self.weights)

    def cost(self, q: Array) -> float:
        return total(self.rows.comm, self.weights @ (q - self.target) ** 2) / 2

    def model(self) -> tuple[Array, Array]:
        return self.weights, -self.weights * self.target


@dataclass(frozen=True)
class Linear(Term):
    """`weights @ q`."""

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

    def model(self) -> tuple[float, Array]:
        return 0.0, self.weights


@dataclass(frozen=True)
class Interval(Term):
    """The limit `lower <= q <= upper`."""

    lower: Array
    upper: Array

    @property
    def hard(self) -> bool:
        return True

    def sides(self) -> list[Side]:
        """Between equal bounds there is one multiplier, of either sign."""
        if not anywhere(self.rows.comm, ~(apart := self.lower < self.upper)):
            return _two_sides(self, self.lower, self.upper, (0, 0))
        return [
            *_two_sides(
                self, vectors.where(apart, self.lower, -np.inf), vectors.where(apart, self.upper, np.inf), (0, 0)
            ),
            *_side(self, "nu_equal", 1, self.upper, ~apart, box=FREE),
        ]

    def project_duals(self, q: Array, duals: Array) -> Array:
        return duals

    def gap(self, q: Array, duals: Array, share: float) -> Array:
        return slackness(q, share * duals, self.lower, self.upper)

    def excess(self, q: Array) -> Array:
        return q - vectors.clip(q, self.lower, self.upper)


@dataclass(frozen=True)
class EpigraphTerm(Term):
    """With a `epigraph_cost`, a goal that costs so much times its level. Without one, a limit."""

    @property
    def hard(self) -> bool:
        return self.epigraph_cost is None

    @property
    def slope(self) -> float:
        return self.epigraph_cost or 0.0

    def cost(self, q: Array) -> float:
        return self.slope * self.epigraph(q)

    def project_duals(self, q: Array, duals: Array) -> Array:
        return duals if self.hard else duals * min(self.slope / (self.weight(duals) or 1.0), 1.0)


@dataclass(frozen=True)
class Peak(EpigraphTerm):
    """`epigraph_cost` times the most by which `q` lies above `upper` or below `lower`, which may be negative."""

    lower: Array
    upper: Array

    @property
    def dual_is_scalable(self) -> bool:
        return self._floor > -np.inf

    @property
    def _floor(self) -> float:
        """Of the level."""
        return largest(self.rows.comm, (self.lower - self.upper) / 2, -np.inf)

    def sides(self) -> list[Side]:
        return _two_sides(self, self.lower, self.upper, (1, 1))

    def epigraph(self, q: Array) -> float:
        return largest(self.rows.comm, np.maximum(q - self.upper, self.lower - q), -np.inf)

    def project_duals(self, q: Array, duals: Array) -> Array:
        """They sum to the level's cost. If there are none, they go to the peak."""
        if not anywhere(self.rows.comm, duals):
            duals = (q - self.upper == (epigraph := self.epigraph(q))) * 1.0 - (self.lower - q == epigraph)
        found = total(self.rows.comm, np.abs(duals))
        return duals * (
            min(self.slope / (found or 1.0), 1.0) if self.dual_is_scalable else self.slope / (found or np.nan)
        )

    def gap(self, q: Array, duals: Array, share: float) -> Array:
        epigraph, comm = self.epigraph(q), self.rows.comm
        parts = slackness(q, share * duals, self.lower - epigraph, self.upper + epigraph)
        unpaid = self.slope - share * total(comm, np.abs(duals)) if self.dual_is_scalable else self.slope * (1 - share)
        return parts + (unpaid * (epigraph - self._floor) / total(comm, len(q)) if unpaid > 0 else 0.0)


@dataclass(frozen=True)
class Ball(EpigraphTerm):
    """The limit `|q - centre| <= radius` on vectors. With a `epigraph_cost`, the goal of their greatest excess."""

    centre: Array
    radius: Array

    def sides(self) -> list[Side]:
        own, centre = slice(len(self.radius)), self.centre.reshape(self.width, -1)
        kind = SmoothNormSide if self._is_smooth else NormSide
        return [
            kind(
                "nu_upper",
                self.rows,
                1,
                own,
                self.radius,
                self.mass[own],
                epigraph_coefficient=not self.hard,
                centre=centre,
            )
        ]

    @property
    def _is_smooth(self) -> bool:
        """Whether every bound stays above 0, so that no active place lies at the kink of its length."""
        return self.hard and not anywhere(self.rows.comm, self.radius < LEAST_RADIUS)

    def smooth_sides(self) -> list[Side]:
        if self._is_smooth:
            return self.sides()
        radii, mass = np.ones(len(self.radius)), self.mass[: len(self.radius)]
        price = ConePrice(
            "nu_upper", self.rows, 1, slice(None), self.radius, mass, FREE, not self.hard, radii=radii, width=self.width
        )
        return [price, _cone_vector(self, self.centre, radii, price)]

    def _beyond(self, q: Array) -> Array:
        return self.lengths(q - self.centre) - np.tile(self.radius, self.width)

    def epigraph(self, q: Array) -> float:
        return 0.0 if self.hard else largest(self.rows.comm, self._beyond(q))

    def gap(self, q: Array, duals: Array, share: float) -> Array:
        epigraph = self.epigraph(q)
        reach = (np.tile(self.radius, self.width) + epigraph) / self.width
        unpaid = 0.0 if self.hard else (self.slope - share * self.weight(duals)) / total(self.rows.comm, len(q))
        return share * (self.lengths(duals) * reach - duals * (q - self.centre)) + unpaid * epigraph

    def excess(self, q: Array) -> Array:
        beyond = np.maximum(self._beyond(q), 0) * self.hard
        return (q - self.centre) * beyond / np.maximum(self.lengths(q - self.centre), 1e-300)


@dataclass(frozen=True)
class Deviation(EpigraphTerm):
    """The limit `shares @ |q - centre| <= most`, on numbers or vectors. With a `epigraph_cost`, the goal of that sum."""

    centre: Array
    shares: Array
    most: float

    def sides(self) -> list[Side]:
        (bound, mass), centre = self._bound_and_mass(), self.centre.reshape(self.width, -1)
        epigraph_coefficient, shares = not self.hard, self.shares
        return [
            MeanNormSide(
                "nu_upper",
                self.rows,
                1,
                slice(None),
                bound,
                mass,
                epigraph_coefficient=epigraph_coefficient,
                centre=centre,
                shares=shares,
            )
        ]

    def _bound_and_mass(self) -> Array:
        """Return the bound on the sum and the weight of its multiplier, as arrays that are empty except on rank 0."""
        return owned_by_root(self.rows.comm, np.array([[self.most, DENSE_WEIGHT]])).T

    def smooth_sides(self) -> list[Side]:
        """Write `price shares_i |v_i|` as the greatest `mass_i nu_i . v_i` with `|nu_i| <= price shares_i / mass_i`.

        A goal's price is its cost, so it needs no level, and for numbers the bound on `nu_i` is a plain box.
        """
        density = self.shares / self.mass[: len(self.shares)]
        if self.hard:
            (bound, mass), radii = self._bound_and_mass(), DENSE_WEIGHT * density
            price = ConePrice(
                "nu_upper", self.rows, 1, slice(None), bound, mass, FREE, radii=radii, width=self.width, shared=True
            )
            return [price, _cone_vector(self, self.centre, radii, price)]
        radii = self.slope * density
        if self.width > 1:
            return [_cone_vector(self, self.centre, radii, None)]
        return [Side("nu_equal", self.rows, 1, slice(None), self.centre, self.mass, (-radii, radii))]

    def project_duals(self, q: Array, duals: Array) -> Array:
        """Project each of a goal's vectors onto its own ball, whose radius is the cost times its share."""
        if self.hard:
            return duals
        radii = self.slope * self._row_shares
        return duals * (radii / np.maximum(self.lengths(duals), np.maximum(radii, 1e-300)))

    @property
    def _row_shares(self) -> Array:
        return np.tile(self.shares, self.width)

    def _sum(self, q: Array) -> float:
        return total(self.rows.comm, self._row_shares @ self.lengths(q - self.centre)) / self.width

    def epigraph(self, q: Array) -> float:
        return 0.0 if self.hard else self._sum(q)

    def weight(self, duals: Array) -> float:
        """The price of the sum."""
        return largest(self.rows.comm, self.lengths(duals) / self._row_shares)

    def gap(self, q: Array, duals: Array, share: float) -> Array:
        price, each = share * self.weight(duals) if self.hard else self.slope, 1 / total(self.rows.comm, len(q))
        parts = price * self._row_shares * self.lengths(q - self.centre) / self.width - share * duals * (
            q - self.centre
        )
        return parts + price * (self.most - self._sum(q)) * each * self.hard

    def excess(self, q: Array) -> Array:
        """Its greatest length is the sum's excess."""
        beyond = max(self._sum(q) - self.most, 0.0) * self.hard
        return (q - self.centre) * beyond / (largest(self.rows.comm, self.lengths(q - self.centre)) or 1.0)


def _side(term: Term, name: str, sign: int, bound: Array, mask: Array, **more: object) -> list[Side]:
    """If any rank has a place for it."""
    at = selection(mask)
    side = Side(name, term.rows, sign, at, bound[at] if sign > 0 else -bound[at], term.mass[at], **more)  # type: ignore[arg-type]
    return [side] * anywhere(term.rows.comm, mask)


def _cone_vector(term: Term, centre: Array, radii: Array, price: ConePrice | None) -> ConeVector:
    """Return the multipliers of a term's vectors `q - centre`, whose lengths are at most `radii` times the `price`."""
    return ConeVector(
        "nu_equal", term.rows, 1, slice(None), centre, term.mass, FREE, radii=radii, width=term.width, price=price
    )


def _two_sides(term: Term, lower: Array, upper: Array, epigraph_coefficients: tuple[float, float]) -> list[Side]:
    return [
        *_side(term, "nu_lower", -1, lower, lower > -FAR, epigraph_coefficient=epigraph_coefficients[0]),
        *_side(term, "nu_upper", 1, upper, upper < FAR, epigraph_coefficient=epigraph_coefficients[1]),
    ]


def slackness(q: Array, duals: Array, lower: Array | float, upper: Array | float) -> Array:
    return duals * (vectors.where(duals > 0, upper, vectors.where(duals < 0, lower, q)) - q)
