"""A limit or goal on the spread `max(q) - min(q)` of a quantity in each of several stages."""

from dataclasses import dataclass, field

import numpy as np

from alfire.core.sides import BandSide, Side
from alfire.core.terms import ON_EVERY_RANK, Term, slackness
from alfire.support.parallel import Array, total


@dataclass(frozen=True)
class Bands(Term):
    """The limit `max(q) - min(q) <= most` in each group of rows, or the goal of minimising the largest spread.

    The term is a goal if its `epigraph_cost` is nonzero. Its epigraph variables are the largest spread (only for a
    goal), followed by the midpoint of each group's band.

    Attributes:
        groups: the group index of each local row. A group is a set of rows that share one band.
        most: the spread allowed in each group, the same on every rank.
    """

    groups: Array
    most: Array = field(metadata=ON_EVERY_RANK)

    @property
    def is_limit(self) -> bool:
        return not self.epigraph_cost

    @property
    def slope(self) -> float:
        return self.epigraph_cost or 0.0

    @property
    def epigraph_costs(self) -> list[float]:
        return [self.slope] * (not self.is_limit) + [0.0] * len(self.most)

    def sides(self) -> list[Side]:
        """Return the lower and the upper edge of the bands."""
        half_width = self.most[self.groups] / 2
        epigraph_coefficient = 0.5 * (not self.is_limit)
        middles = self.groups + (not self.is_limit)
        return [
            BandSide(
                name,
                self.rows,
                sign,
                slice(None),
                half_width,
                self.mass,
                epigraph_coefficient=epigraph_coefficient,
                middles=middles,
            )
            for name, sign in [("nu_lower", -1), ("nu_upper", 1)]
        ]

    def _extremes(self, q: Array) -> Array:
        """Return the minimum and the maximum of `q` in each group, with shape (2, groups). Collective."""
        maxima = np.full((2, len(self.most)), -np.inf)
        for signed_maxima, sign in zip(maxima, (-1, 1)):
            np.maximum.at(signed_maxima, self.groups, sign * q)
        return self.rows.comm.allreduce(maxima, op=np.maximum) * [[-1], [1]]

    def epigraph(self, q: Array) -> float:
        """Return the largest spread of any group, or 0 for a limit."""
        return 0.0 if self.is_limit else float(np.diff(self._extremes(q), axis=0).max())

    def epigraphs(self, q: Array) -> Array:
        """Return the largest spread (only for a goal), followed by each group's midpoint."""
        return np.append([self.epigraph(q)] * (not self.is_limit), self._extremes(q).mean(axis=0))

    def cost(self, q: Array) -> float:
        return self.slope * self.epigraph(q)

    def project_duals(self, q: Array, duals: Array) -> Array:
        """Scale the duals so that they sum to 0 in each group, and a goal's positive ones to at most its cost."""
        local_sums = [np.bincount(self.groups, np.maximum(sign * duals, 0), len(self.most)) for sign in (1, -1)]
        positive, negative = self.rows.comm.allreduce(np.array(local_sums))
        balanced = np.minimum(positive, negative)
        balanced *= 1.0 if self.is_limit else min(self.slope / (balanced.sum() or 1.0), 1.0)
        return duals * np.where(
            duals > 0, *((balanced / np.maximum(sums, 1e-300))[self.groups] for sums in (positive, negative))
        )

    def _centred(self, q: Array) -> Array:
        """Return `q` minus the midpoint of its group's range."""
        return q - self._extremes(q).mean(axis=0)[self.groups]

    def gap(self, q: Array, duals: Array, share: float) -> Array:
        epigraph = self.epigraph(q)
        half_width, reduced_cost = (
            (self.most[self.groups] + epigraph) / 2,
            self.slope - share * self.shadow_price(duals) / 2,
        )
        return slackness(self._centred(q), share * duals, -half_width, half_width) + reduced_cost * epigraph / total(
            self.rows.comm, len(q)
        )

    def excess(self, q: Array) -> Array:
        centred, half = self._centred(q), self.most[self.groups] / 2
        return (centred - np.clip(centred, -half, half)) * self.is_limit
