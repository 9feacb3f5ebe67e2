"""States the optimisation of a layout as a nonlinear program: its variables, objective and constraints."""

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

DIFFERENCE_STEP = 1e-6  # the finite-difference step of a centre, relative to the mesh's extent
# Distance constraints are tightened by this fraction of the mesh's extent, since SLSQP meets them only approximately.
CLEARANCE = 1e-6


class Unknowns:
    """The scaled variables `x` for the balls `moving` of a layout. The other balls stay fixed.

    `x` begins with the centres divided by `length`. The slices below give its other parts.

    Attributes:
        sizes: the slice of the strengths' moduli divided by `strength`, for one control interval after another.
        constants: the slice of the state's constants on the pure Neumann components.
        epigraphs: the slice of the terms' epigraph variables.
        peaks: the slice of each ball's largest modulus. It is empty without a sizing cost.
        start, signs: the initial `x`, and the initial sign of each strength.
        length, strength, amount: a typical distance between balls, a typical strength, and a typical load.
        others, background: the strengths of the fixed balls, and their load.
    """

    def __init__(self, surrogate: Surrogate, site: Site, kind: DeviceKind, layout: Layout, moving: Array) -> None:
        self.surrogate, self.site, self.kind, self.layout, self.moving = surrogate, site, kind, layout, moving
        centres, strengths, (low, high) = layout.centres[moving], layout.strengths[:, moving], kind.bounds
        self.shape, fixed = centres.shape, np.delete(np.arange(len(layout.centres)), moving)
        self.signs = np.where(strengths < 0 if low < 0 < high else np.full(strengths.shape, high <= 0), -1.0, 1.0)
        self.length = site.extent / len(layout.centres) ** (1 / centres.shape[1])
        self.weights, self.others = kind.control_intervals.weights[:, None], layout.strengths[:, fixed]
        # The square root makes the objective's curvature in a whole schedule about equal to that in a centre.
        self.strength = (np.abs(layout.strengths).mean() or 1 / self.weights.sum()) * len(self.weights) ** 0.5
        self.amount, self.background = self.strength * self.weights.mean(), 0.0
        if len(fixed):
            self.background = (self.weights * self.others) @ site.loads(layout.centres[fixed], kind.ball).T
        parts = [np.ravel(centres / self.length), np.ravel(np.abs(strengths) / self.strength), layout.constants]
        parts += [0 * surrogate.epigraph_costs, np.zeros(len(moving) * bool(kind.sizing))]
        self.start, ends = np.concatenate(parts), np.cumsum([len(part) for part in parts])
        self.sizes, self.constants, self.epigraphs, self.peaks = (slice(*span) for span in pairwise(ends))

    def box(self, signs: Array) -> Array:
        """Return a row with the lower and the upper bound of each variable, for strengths with these `signs`.

        The centres are kept in the region's bounding box, because far outside the region no gradient leads back.
        """
        box, site = np.tile([-np.inf, np.inf], (len(self.start), 1)), self.site
        if site.rim is not None:
            low, high = site.box
            inset = np.minimum((CLEARANCE + 2 * DIFFERENCE_STEP) * site.extent, (high - low) / 2)
            box[: self.sizes.start] = np.tile(
                np.sort([low + inset, high - inset], 0).T / self.length, (len(self.moving), 1)
            )
        box[self.sizes] = np.sort(np.maximum(np.outer(signs, self.kind.bounds), 0), axis=1) / self.strength
        return box

    @cached_property
    def totals(self) -> tuple[Array, Array]:
        """The linear constraints `rows @ x <= limits`: the limits on the effort, and each modulus below its peak."""
        control_intervals, identity = self.kind.control_intervals, np.eye(len(self.start))
        rows = np.repeat(control_intervals.sums, len(self.moving), axis=1) @ identity[self.sizes]
        limits = (
            control_intervals.effort_limits / self.kind.effort
            - control_intervals.sums @ np.abs(self.others).sum(axis=1)
        ) / self.strength
        if not self.kind.sizing:
            return rows, limits
        peak_rows = identity[self.sizes] - np.tile(identity[self.peaks], (len(self.weights), 1))
        return np.vstack([rows, peak_rows]), np.append(limits, np.zeros(len(peak_rows)))


@dataclass(frozen=True)
class WorkingSet:
    """The working set: the constraints that one round of SLSQP enforces.

    Attributes:
        places: the indices of its inequalities in `Surrogate.excess`.
        responses: the load gradients of the terms' rows on which those depend, as columns.
        pairs: two rows of indices of the balls that are kept apart.
    """

    places: Array
    responses: Array
    pairs: Array


class Trial:
    """The layout at the variables `x`, with its objective and constraints.

    Most trial points only serve a line search, so derivatives are computed on demand. The surrogate keeps the
    constraints' linearisation for the latest trial point alone.

    Attributes:
        centres, sizes: the centres of the moving balls, and the scaled moduli of their strengths.
        all_centres, strengths: the centres of all balls, projected onto the wall if there is one, and their strengths.
        load, values: the surrogate's load vector, and the values of each term's rows.
        excess: the signed violation of each inequality, or the modulus of an equality's residual.
        sides: for each entry of `excess`, -1 for an equality with a negative residual, and otherwise 1.
    """

    def __init__(self, unknowns: Unknowns, x: Array, signs: Array) -> None:
        self.unknowns, self.x, self.signs = unknowns, x.copy(), signs
        surrogate, site = unknowns.surrogate, unknowns.site
        self.centres = unknowns.length * x[: unknowns.sizes.start].reshape(unknowns.shape)
        self.sizes = x[unknowns.sizes].reshape(signs.shape)
        self.all_centres, self.strengths = unknowns.layout.centres.copy(), unknowns.layout.strengths.copy()
        self.all_centres[unknowns.moving] = site.project_to_wall(self.centres)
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
        """The gradient of the smooth goals with respect to the load."""
        return self.unknowns.surrogate.load_gradient(self.constraint_gradients)

    @cached_property
    def _shifted(self) -> tuple[Array, Array]:
        """Each centre after a finite-difference step along each axis, and the index of the ball for each such point."""
        count, d = self.centres.shape
        shifted = self.centres[:, None] + DIFFERENCE_STEP * self.unknowns.site.extent * np.eye(d)
        return shifted.reshape(-1, d), np.repeat(np.arange(count), d)

    @cached_property
    def slopes(self) -> sp.csc_matrix:
        """The Jacobian of the load with respect to `x`. The columns of the centres are forward differences."""
        unknowns, (shifted, owners), count = self.unknowns, self._shifted, len(self.centres)
        loads = unknowns.site.loads(
            np.vstack([self.centres, shifted]), unknowns.kind.ball, np.append(np.arange(count), owners)
        )
        loads.sum_duplicates()
        shifts = (loads[:, count:] - loads[:, owners]) * (unknowns.length / (DIFFERENCE_STEP * unknowns.site.extent))
        (intervals, vertices), size, numbers = unknowns.surrogate.shape, unknowns.surrogate.size, np.arange(len(self.x))
        entries = [
            (
                np.ones(unknowns.surrogate.neumann_count),
                np.arange(intervals * vertices, size),
                numbers[unknowns.constants],
            )
        ]
        # Each item has load columns over the vertices, and each column's unknown and factor in each control interval.
        for matrix, indices, factors in [
            (shifts, np.tile(numbers[: unknowns.sizes.start], (intervals, 1)), self.amounts[:, owners]),
            (
                loads[:, :count],
                numbers[unknowns.sizes].reshape(intervals, count),
                self.signs * unknowns.strength * unknowns.weights,
            ),
        ]:
            columns, rows = entry_rows(matrix.T), vertices * np.arange(intervals)[:, None] + matrix.indices
            entries.append((factors[:, columns] * matrix.data, rows, indices[:, columns]))
        values, *places = (np.concatenate([part.ravel() for part in parts]) for parts in zip(*entries))
        return sp.csc_matrix((values, places), (size, len(self.x)))

    @cached_property
    def objective(self) -> float:
        """The nondimensional objective without its constant term."""
        unknowns, kind, sizes = self.unknowns, self.unknowns.kind, np.abs(self.strengths)
        peaks = unknowns.strength * self.x[unknowns.peaks].sum() + np.abs(unknowns.others).max(axis=0).sum()
        costs = np.sum(unknowns.weights * (kind.beta + kind.alpha / 2 * sizes) * sizes) + kind.sizing * peaks
        return self.cost + costs + unknowns.surrogate.epigraph_costs @ self.x[unknowns.epigraphs]

    def gradient(self) -> Array:
        """Return the gradient of `objective` with respect to `x`."""
        unknowns, kind, gradient = self.unknowns, self.unknowns.kind, self.slopes.T @ self.adjoint
        gradient[unknowns.sizes] += np.ravel(
            unknowns.strength * unknowns.weights * (kind.beta + kind.alpha * unknowns.strength * self.sizes)
        )
        gradient[unknowns.epigraphs] += unknowns.surrogate.epigraph_costs
        gradient[unknowns.peaks] += unknowns.strength * kind.sizing
        return gradient

    def balances(self) -> Array:
        """Return the scaled residuals of the balance equations, which must be 0."""
        surrogate = self.unknowns.surrogate
        return (surrogate.balances @ self.load - surrogate.needed) / self.unknowns.amount

    def balance_slopes(self) -> Array:
        """Return the Jacobian of `balances` with respect to `x`."""
        return (self.slopes.T @ self.unknowns.surrogate.balances.T).T / self.unknowns.amount

    def distances(self, pairs: Array) -> Array:
        """Return the distance between the centres of each pair of balls."""
        return np.linalg.norm(self.all_centres[pairs[0]] - self.all_centres[pairs[1]], axis=1)

    @cached_property
    def _boundary_distances(self) -> Array:
        return self.unknowns.site.boundary_distance(self.centres)

    def slacks(self, watch: WorkingSet) -> Array:
        """Return the inequality constraints' slacks, which must be at least 0.

        They are those of the watched limits, the region's boundary, the watched pairs and the totals, in that order.
        """
        unknowns, kind, (rows, limits) = self.unknowns, self.unknowns.kind, self.unknowns.totals
        gaps = np.append(self._boundary_distances - kind.ball.radius, self.distances(watch.pairs) - kind.min_distance)
        gaps = (gaps - CLEARANCE * unknowns.site.extent) / unknowns.length
        return np.concatenate([-self.excess[watch.places], gaps, limits - rows @ self.x])

    def slack_slopes(self, watch: WorkingSet) -> Array:
        """Return the Jacobian of `slacks` with respect to `x`."""
        unknowns, pairs, (shifted, owners) = self.unknowns, watch.pairs, self._shifted
        _, tangents, epigraph_coefficients = unknowns.surrogate.tangents(watch.places)
        limits = tangents @ (self.slopes.T @ watch.responses).T
        limits[:, unknowns.epigraphs] += epigraph_coefficients
        edge = np.zeros((len(self.centres), len(self.x)))
        edge[owners, np.arange(len(owners))] = (
            unknowns.site.boundary_distance(shifted) - self._boundary_distances[owners]
        ) / (DIFFERENCE_STEP * unknowns.site.extent)
        directions = (self.all_centres[pairs[0]] - self.all_centres[pairs[1]]) / (
            self.distances(pairs)[:, None] + 1e-300
        )
        incidence = 1.0 * (pairs[0, :, None] == unknowns.moving) - (pairs[1, :, None] == unknowns.moving)
        spacing = np.zeros((len(directions), len(self.x)))
        spacing[:, : len(owners)] = (incidence[:, :, None] * directions[:, None]).reshape(len(directions), len(owners))
        return np.vstack([-self.sides[watch.places, None] * limits, edge, spacing, -unknowns.totals[0]])
