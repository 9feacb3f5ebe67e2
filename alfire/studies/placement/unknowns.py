"""A layout as a vector of unknowns, with the objective and the constraints that a descent sees."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from alfire.linalg.sparse import entry_rows
from alfire.studies.placement.layout import DeviceKind, Layout
from alfire.studies.placement.site import Site
from alfire.studies.placement.surrogate import Surrogate
from alfire.support.parallel import Array

STEP = 1e-6  # of the differences in a centre, as a share of the mesh's extent
# Balls keep this share of the extent more distance than they must, since SLSQP meets its constraints only nearly.
CLEARANCE = 1e-6


class Unknowns:
    """Those of the balls `moving` of a layout, which begin at `start`. Each strength has one of the `signs`.

    They are the centres over a typical `length`, the `sizes` of the strengths over a typical `strength`, the
    `constants`, the `epigraphs`, and under a price on sizing each ball's greatest size, its peak.
    """

    def __init__(self, surrogate: Surrogate, site: Site, kind: DeviceKind, layout: Layout, moving: Array) -> None:
        self.surrogate, self.site, self.kind, self.layout, self.moving = surrogate, site, kind, layout, moving
        centres, strengths, (low, high) = layout.centres[moving], layout.strengths[:, moving], kind.bounds
        self.shape, uncontrolled_state = centres.shape, np.delete(np.arange(len(layout.centres)), moving)
        self.signs = np.where(strengths < 0 if low < 0 < high else np.full(strengths.shape, high <= 0), -1.0, 1.0)
        self.length = site.extent / len(layout.centres) ** (1 / centres.shape[1])
        self.weights, self.others = kind.control_intervals.weights[:, None], layout.strengths[:, uncontrolled_state]
        # With this root, a whole schedule bends the objective about as much as a centre does.
        self.strength = (np.abs(layout.strengths).mean() or 1 / self.weights.sum()) * len(self.weights) ** 0.5
        self.amount, self.background = self.strength * self.weights.mean(), 0.0
        if len(uncontrolled_state):
            self.background = (self.weights * self.others) @ site.loads(layout.centres[uncontrolled_state], kind.ball).T
        parts = [np.ravel(centres / self.length), np.ravel(np.abs(strengths) / self.strength), layout.constants]
        parts += [0 * surrogate.epigraph_costs, np.zeros(len(moving) * bool(kind.sizing))]
        self.start, ends = np.concatenate(parts), np.cumsum([len(part) for part in parts])
        self.sizes, self.constants, self.epigraphs, self.peaks = (slice(*own) for own in pairwise(ends))

    def box(self, signs: Array) -> Array:
        """A row for each. Far beyond the region's edge a centre would find no slope that leads back."""
        box, site = np.tile([-np.inf, np.inf], (len(self.start), 1)), self.site
        if site.rim is not None:
            low, high = site.box
            inset = np.minimum((CLEARANCE + 2 * STEP) * site.extent, (high - low) / 2)
            box[: self.sizes.start] = np.tile(
                np.sort([low + inset, high - inset], 0).T / self.length, (len(self.moving), 1)
            )
        box[self.sizes] = np.sort(np.maximum(np.outer(signs, self.kind.bounds), 0), axis=1) / self.strength
        return box

    @cached_property
    def totals(self) -> tuple[Array, Array]:
        """`rows @ x <= most`: the bounds on the efforts, and each size below its ball's peak."""
        control_intervals, each = self.kind.control_intervals, np.eye(len(self.start))
        rows = np.repeat(control_intervals.sums, len(self.moving), axis=1) @ each[self.sizes]
        most = (
            control_intervals.most / self.kind.effort - control_intervals.sums @ np.abs(self.others).sum(axis=1)
        ) / self.strength
        if not self.kind.sizing:
            return rows, most
        below = each[self.sizes] - np.tile(each[self.peaks], (len(self.weights), 1))
        return np.vstack([rows, below]), np.append(most, np.zeros(len(below)))


@dataclass(frozen=True)
class Watch:
    """The limits' `places` and the `pairs` of balls that a round keeps. `responses` are those that the places need."""

    places: Array
    responses: Array
    pairs: Array


class Trial:
    """The layout at the unknowns `x`. Most are only tried along a line, so derivatives are taken when asked for.

    The surrogate has the tangents of the latest trial alone.
    """

    def __init__(self, unknowns: Unknowns, x: Array, signs: Array) -> None:
        self.unknowns, self.x, self.signs, surrogate, site = (
            unknowns,
            x.copy(),
            signs,
            unknowns.surrogate,
            unknowns.site,
        )
        self.centres = unknowns.length * x[: unknowns.sizes.start].reshape(unknowns.shape)
        self.sizes = x[unknowns.sizes].reshape(signs.shape)
        self.feet, self.strengths = unknowns.layout.centres.copy(), unknowns.layout.strengths.copy()
        self.feet[unknowns.moving] = site.settled(self.centres)
        self.strengths[:, unknowns.moving] = signs * unknowns.strength * self.sizes
        self.amounts = unknowns.weights * self.strengths[:, unknowns.moving]
        moved = (site.loads(self.centres, unknowns.kind.ball) @ self.amounts.T).T
        self.load = np.append(moved + unknowns.background, x[unknowns.constants])
        y = surrogate.state(self.load)
        self.values = surrogate.values(y, self.load)
        self.cost, self.constraint_gradients = surrogate.cost(y, self.values)
        excess = surrogate.excess(self.values, x[unknowns.epigraphs])
        self.sides = np.where(surrogate.is_equality & (excess < 0), -1.0, 1.0)
        self.excess = self.sides * excess

    @cached_property
    def adjoint(self) -> Array:
        return self.unknowns.surrogate.on_load(self.constraint_gradients)

    @cached_property
    def _shifted(self) -> tuple[Array, Array]:
        """Each centre after a step along each axis, and its number."""
        count, d = self.centres.shape
        shifted = self.centres[:, None] + STEP * self.unknowns.site.extent * np.eye(d)
        return shifted.reshape(-1, d), np.repeat(np.arange(count), d)

    @cached_property
    def slopes(self) -> sp.csc_matrix:
        """The load's derivative in each unknown."""
        own, (shifted, owners), count = self.unknowns, self._shifted, len(self.centres)
        loads = own.site.loads(np.vstack([self.centres, shifted]), own.kind.ball, np.append(np.arange(count), owners))
        loads.sum_duplicates()
        shifts = (loads[:, count:] - loads[:, owners]) * (own.length / (STEP * own.site.extent))
        (control_intervals, vertices), size, numbers = own.surrogate.shape, own.surrogate.size, np.arange(len(self.x))
        entries = [
            (np.ones(own.surrogate.pieces), np.arange(control_intervals * vertices, size), numbers[own.constants])
        ]
        # Columns at the vertices, with each one's unknown and its factor in each slot.
        for matrix, unknowns, factors in [
            (shifts, np.tile(numbers[: own.sizes.start], (control_intervals, 1)), self.amounts[:, owners]),
            (
                loads[:, :count],
                numbers[own.sizes].reshape(control_intervals, count),
                self.signs * own.strength * own.weights,
            ),
        ]:
            columns, rows = entry_rows(matrix.T), vertices * np.arange(control_intervals)[:, None] + matrix.indices
            entries.append((factors[:, columns] * matrix.data, rows, unknowns[:, columns]))
        values, *places = (np.concatenate([part.ravel() for part in parts]) for parts in zip(*entries))
        return sp.csc_matrix((values, places), (size, len(self.x)))

    @cached_property
    def objective(self) -> float:
        own, kind, sizes = self.unknowns, self.unknowns.kind, np.abs(self.strengths)
        peaks = own.strength * self.x[own.peaks].sum() + np.abs(own.others).max(axis=0).sum()
        costs = np.sum(own.weights * (kind.beta + kind.alpha / 2 * sizes) * sizes) + kind.sizing * peaks
        return self.cost + costs + own.surrogate.epigraph_costs @ self.x[own.epigraphs]

    def gradient(self) -> Array:
        own, kind, gradient = self.unknowns, self.unknowns.kind, self.slopes.T @ self.adjoint
        gradient[own.sizes] += np.ravel(
            own.strength * own.weights * (kind.beta + kind.alpha * own.strength * self.sizes)
        )
        gradient[own.epigraphs] += own.surrogate.epigraph_costs
        gradient[own.peaks] += own.strength * kind.sizing
        return gradient

    def balances(self) -> Array:
        """They must be 0."""
        surrogate = self.unknowns.surrogate
        return (surrogate.balances @ self.load - surrogate.needed) / self.unknowns.amount

    def balance_slopes(self) -> Array:
        return (self.slopes.T @ self.unknowns.surrogate.balances.T).T / self.unknowns.amount

    def distances(self, pairs: Array) -> Array:
        return np.linalg.norm(self.feet[pairs[0]] - self.feet[pairs[1]], axis=1)

    @cached_property
    def _room(self) -> Array:
        return self.unknowns.site.room(self.centres)

    def slacks(self, watch: Watch) -> Array:
        """They must be at least 0: those of the limits, the edge, the neighbours and the totals."""
        own, kind, (rows, most) = self.unknowns, self.unknowns.kind, self.unknowns.totals
        gaps = np.append(self._room - kind.ball.radius, self.distances(watch.pairs) - kind.apart)
        gaps = (gaps - CLEARANCE * own.site.extent) / own.length
        return np.concatenate([-self.excess[watch.places], gaps, most - rows @ self.x])

    def slack_slopes(self, watch: Watch) -> Array:
        own, pairs, (shifted, owners) = self.unknowns, watch.pairs, self._shifted
        _, tangents, epigraph_coefficients = own.surrogate.tangents(watch.places)
        limits = tangents @ (self.slopes.T @ watch.responses).T
        limits[:, own.epigraphs] += epigraph_coefficients
        edge = np.zeros((len(self.centres), len(self.x)))
        edge[owners, np.arange(len(owners))] = (own.site.room(shifted) - self._room[owners]) / (STEP * own.site.extent)
        ways = (self.feet[pairs[0]] - self.feet[pairs[1]]) / (self.distances(pairs)[:, None] + 1e-300)
        ends = 1.0 * (pairs[0, :, None] == own.moving) - (pairs[1, :, None] == own.moving)
        apart = np.zeros((len(ways), len(self.x)))
        apart[:, : len(owners)] = (ends[:, :, None] * ways[:, None]).reshape(len(ways), len(owners))
        return np.vstack([-self.sides[watch.places, None] * limits, edge, apart, -own.totals[0]])
