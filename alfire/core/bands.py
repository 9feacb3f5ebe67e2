"""The spread of a quantity in each of several cases or moments."""

from dataclasses import dataclass, field

import numpy as np

from alfire.core.sides import BandSide, Side
from alfire.core.terms import ON_EVERY_RANK, Term, slackness
from alfire.support.parallel import Array, total


@dataclass(frozen=True)
class Bands(Term):
    """The limit `max(q) - min(q) <= most` in each of the rows' `groups`. With a `epigraph_cost`, the goal of the worst.

    Its levels are that worst spread, if it is a goal, and the middle of each group's band.
    """

    groups: Array
    most: Array = field(metadata=ON_EVERY_RANK)

    @property
    def hard(self) -> bool:
        return not self.epigraph_cost

    @property
    def slope(self) -> float:
        return self.epigraph_cost or 0.0

    @property
    def epigraph_costs(self) -> list[float]:
        return [self.slope] * (not self.hard) + [0.0] * len(self.most)

    def sides(self) -> list[Side]:
        half, epigraph_coefficient, middles = (
            self.most[self.groups] / 2,
            0.5 * (not self.hard),
            self.groups + (not self.hard),
        )
        return [
            BandSide(
                name,
                self.rows,
                sign,
                slice(None),
                half,
                self.mass,
                epigraph_coefficient=epigraph_coefficient,
                middles=middles,
            )
            for name, sign in [("nu_lower", -1), ("nu_upper", 1)]
        ]

    def _ends(self, q: Array) -> Array:
        """The least and the greatest in each group."""
        found = np.full((2, len(self.most)), -np.inf)
        for own, sign in zip(found, (-1, 1)):
            np.maximum.at(own, self.groups, sign * q)
        return self.rows.comm.allreduce(found, op=np.maximum) * [[-1], [1]]

    def epigraph(self, q: Array) -> float:
        return 0.0 if self.hard else float(np.diff(self._ends(q), axis=0).max())

    def epigraphs(self, q: Array) -> Array:
        return np.append([self.epigraph(q)] * (not self.hard), self._ends(q).mean(axis=0))

    def cost(self, q: Array) -> float:
        return self.slope * self.epigraph(q)

    def project_duals(self, q: Array, duals: Array) -> Array:
        """They sum to 0 in each group. A goal's positive ones sum to at most its cost."""
        parts = [np.bincount(self.groups, np.maximum(sign * duals, 0), len(self.most)) for sign in (1, -1)]
        up, down = self.rows.comm.allreduce(np.array(parts))
        kept = np.minimum(up, down)
        kept *= 1.0 if self.hard else min(self.slope / (kept.sum() or 1.0), 1.0)
        return duals * np.where(duals > 0, *((kept / np.maximum(own, 1e-300))[self.groups] for own in (up, down)))

    def _centred(self, q: Array) -> Array:
        return q - self._ends(q).mean(axis=0)[self.groups]

    def gap(self, q: Array, duals: Array, share: float) -> Array:
        epigraph = self.epigraph(q)
        half, unpaid = (self.most[self.groups] + epigraph) / 2, self.slope - share * self.weight(duals) / 2
        return slackness(self._centred(q), share * duals, -half, half) + unpaid * epigraph / total(
            self.rows.comm, len(q)
        )

    def excess(self, q: Array) -> Array:
        centred, half = self._centred(q), self.most[self.groups] / 2
        return (centred - np.clip(centred, -half, half)) * self.hard
