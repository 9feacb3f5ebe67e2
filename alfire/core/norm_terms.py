"""The goals and limits on Euclidean norms: a bound at each place, and a mean of distances."""

from dataclasses import dataclass

import numpy as np

from alfire.core.sides import ConePrice, ConeVector, MeanNormSide, NormSide, Side, SmoothNormSide
from alfire.core.terms import DENSE_WEIGHT, FREE, LEAST_RADIUS, EpigraphTerm, Term
from alfire.support.parallel import Array, anywhere, largest, owned_by_root, total


@dataclass(frozen=True)
class Ball(EpigraphTerm):
    """The limit `|q - centre| <= radius` at each point, or with an `epigraph_cost` the goal of the largest excess.

    Attributes:
        centre: a value for each row.
        radius: a value for each point.
    """

    centre: Array
    radius: Array

    def sides(self) -> list[Side]:
        points, centre = slice(len(self.radius)), self.centre.reshape(self.width, -1)
        side_class = SmoothNormSide if self._is_smooth else NormSide
        return [
            side_class(
                "nu_upper",
                self.rows,
                1,
                points,
                self.radius,
                self.mass[points],
                epigraph_coefficient=not self.is_limit,
                centre=centre,
            )
        ]

    @property
    def _is_smooth(self) -> bool:
        """Whether every bound stays above 0, so that no active point lies at the kink of its norm."""
        return self.is_limit and not anywhere(self.rows.comm, self.radius < LEAST_RADIUS)

    def smooth_sides(self) -> list[Side]:
        if self._is_smooth:
            return self.sides()
        radii, mass = np.ones(len(self.radius)), self.mass[: len(self.radius)]
        price = ConePrice(
            "nu_upper",
            self.rows,
            1,
            slice(None),
            self.radius,
            mass,
            FREE,
            not self.is_limit,
            radii=radii,
            width=self.width,
        )
        return [price, _cone_vector(self, self.centre, radii, price)]

    def _signed_distance(self, q: Array) -> Array:
        """Return `|q - centre| - radius`, repeated for each component."""
        return self.lengths(q - self.centre) - np.tile(self.radius, self.width)

    def epigraph(self, q: Array) -> float:
        return 0.0 if self.is_limit else largest(self.rows.comm, self._signed_distance(q))

    def gap(self, q: Array, duals: Array, share: float) -> Array:
        epigraph = self.epigraph(q)
        radius_per_row = (np.tile(self.radius, self.width) + epigraph) / self.width
        reduced_cost = (
            0.0 if self.is_limit else (self.slope - share * self.shadow_price(duals)) / total(self.rows.comm, len(q))
        )
        return share * (self.lengths(duals) * radius_per_row - duals * (q - self.centre)) + reduced_cost * epigraph

    def excess(self, q: Array) -> Array:
        beyond = np.maximum(self._signed_distance(q), 0) * self.is_limit
        return (q - self.centre) * beyond / np.maximum(self.lengths(q - self.centre), 1e-300)


@dataclass(frozen=True)
class Deviation(EpigraphTerm):
    """The limit `shares @ |q - centre| <= most` on scalars or vectors, or with an `epigraph_cost` the goal of that sum.

    Attributes:
        centre: a value for each row.
        shares: the weight of each local point in the sum.
        most: the limit's upper bound.
    """

    centre: Array
    shares: Array
    most: float

    def sides(self) -> list[Side]:
        (bound, mass), centre = self._bound_and_mass(), self.centre.reshape(self.width, -1)
        epigraph_coefficient, shares = not self.is_limit, self.shares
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

        Here `v = q - centre`, `nu` is the rows' multiplier, and a limit's price is the dual of its bound on the sum.
        A goal's price is its cost, so it needs no epigraph variable, and for scalars the bound on `nu_i` is a box.
        """
        density = self.shares / self.mass[: len(self.shares)]
        if self.is_limit:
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
        """Project each of a goal's vectors onto its own ball, of radius cost times share. Keep a limit's."""
        if self.is_limit:
            return duals
        radii = self.slope * self._row_shares
        return duals * (radii / np.maximum(self.lengths(duals), np.maximum(radii, 1e-300)))

    @property
    def _row_shares(self) -> Array:
        return np.tile(self.shares, self.width)

    def _sum(self, q: Array) -> float:
        """Return `shares @ |q - centre|`, summed over all ranks."""
        return total(self.rows.comm, self._row_shares @ self.lengths(q - self.centre)) / self.width

    def epigraph(self, q: Array) -> float:
        return 0.0 if self.is_limit else self._sum(q)

    def shadow_price(self, duals: Array) -> float:
        """Return the multiplier of the bound on the sum."""
        return largest(self.rows.comm, self.lengths(duals) / self._row_shares)

    def gap(self, q: Array, duals: Array, share: float) -> Array:
        price, row_fraction = (
            share * self.shadow_price(duals) if self.is_limit else self.slope,
            1 / total(self.rows.comm, len(q)),
        )
        parts = price * self._row_shares * self.lengths(q - self.centre) / self.width - share * duals * (
            q - self.centre
        )
        return parts + price * (self.most - self._sum(q)) * row_fraction * self.is_limit

    def excess(self, q: Array) -> Array:
        """Return `q - centre`, scaled so that its largest norm is the amount by which the sum exceeds `most`."""
        beyond = max(self._sum(q) - self.most, 0.0) * self.is_limit
        return (q - self.centre) * beyond / (largest(self.rows.comm, self.lengths(q - self.centre)) or 1.0)


def _cone_vector(term: Term, centre: Array, radii: Array, price: ConePrice | None) -> ConeVector:
    """Return the side for the vectors `q - centre`, whose multipliers have norms of at most `radii` times `price`."""
    return ConeVector(
        "nu_equal", term.rows, 1, slice(None), centre, term.mass, FREE, radii=radii, width=term.width, price=price
    )
