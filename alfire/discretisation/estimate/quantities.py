"""Goals, limits and probes evaluated on the finer model: at the solver's places, and between them.

`ModelQuantity` defines *places* and *rows*. `q(y)` is the quantity's observable at the state `y`.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from alfire.discretisation.estimate.finer import FinerModel
from alfire.discretisation.estimate.lattice import STATE_DEGREE, Lattice
from alfire.discretisation.formulation import Formulation
from alfire.discretisation.model_quantity import ModelQuantity
from alfire.discretisation.quantities.expressions import components
from alfire.discretisation.quantities.peaks import Peaks
from alfire.mesh.elements import greatest_at_nodes, owned_cells, with_halo
from alfire.statement.equation import coefficient
from alfire.statement.quantities import Goal, Limit, Quantity
from alfire.support.aliases import Expression
from alfire.support.parallel import Array, gathered, largest, peak_point, total

Pair = tuple[Array, Array]  # for the lower and the upper side


@dataclass(frozen=True)
class Steepest:
    """The place where a relevant derivative grows most under the finer model, which may reveal a singularity.

    Attributes:
        growth: the growth, relative to the quantity's greatest modulus.
        point: the place's coordinates.
        cell_width: the width of the cell there.
    """

    growth: float
    point: tuple[float, ...]
    cell_width: float


@dataclass(frozen=True)
class QuantityEstimate:
    """The estimate for one goal or limit. Arrays other than `margins` run over the owned cells.

    Attributes:
        cost: its term in the Lagrangian.
        between: the cost that the points between its places would add.
        error_indicator: a further uncertainty of the objective.
        cell_violations: the violation of a limit in each cell.
        excess: the signed violation of a limit, or -inf for a goal.
        margins: by how much the lower and the upper bound must be tightened for the finer state to keep the limit.
        steepest: where a derivative grows most, or None if that does not apply.
        by_point: the signed violation at each given point.
    """

    cost: float
    between: Array
    error_indicator: Array
    cell_violations: Array
    excess: float
    margins: tuple[Array | float, Array | float]
    steepest: Steepest | None
    by_point: list[float] = field(default_factory=list)


class FinerQuantity:
    """A goal, a limit or a probe on the finer model.

    Attributes:
        quantity: the quantity in the solver's model. `stage_quantity` is that quantity in the first stage.
        stated: the user's statement of the quantity, moved to the finer model's mesh.
        is_integral: whether it is a goal on an integral of squares, which needs no rows.
        fine: `stage_quantity` as a function of the finer state.
    """

    def __init__(self, finer: FinerModel, quantity: ModelQuantity, stated: Quantity) -> None:
        self.finer, self.quantity, self.stage_quantity, self.stated, self.comm = (
            finer,
            quantity,
            quantity.first,
            stated,
            finer.comm,
        )
        self.is_squares = isinstance(stated, Goal) and stated.is_squares
        self.is_integral = self.is_squares and stated.at is None and not stated.is_one_number
        self.target = getattr(stated, "target", None)
        self.fine = self.stage_quantity.on(finer.forms, stated)

    def squares(self, state: Expression, target: object = None) -> Expression:
        """Return a goal's integrand `weight |q(state) - target|^2 / 2`. The default target is 0."""
        assert isinstance(self.stated, Goal)
        parts, mesh = ufl.as_vector(components(self.finer.forms, self.stated, state)), self.finer.mesh
        if target is not None:
            target_field = coefficient(mesh, target, [parts.ufl_shape * self.stated.is_length])
            parts -= target_field if self.stated.is_length else ufl.as_vector([target_field])
        return coefficient(mesh, self.stated.weight) * ufl.dot(parts, parts) / 2

    def squares_of_change(self, change: Expression) -> Expression:
        """Return the integrand `weight |q'(y) change|^2 / 2`, for a small `change` of the finer state `y`."""
        assert isinstance(self.stated, Goal)
        forms = self.finer.forms
        values = components(forms, self.stated, forms.state)
        parts = ufl.as_vector([expand_derivatives(ufl.derivative(value, forms.state, change)) for value in values])
        return coefficient(self.finer.mesh, self.stated.weight) * ufl.dot(parts, parts) / 2

    def adjoint_load(self, fields: dict[str, Array]) -> Array:
        """Return the quantity's load on the finer model's adjoint, at the last finer state."""
        values = self.fine.values(fields)
        duals = self.quantity.duals(fields)
        if self.is_squares:
            duals = duals + self._square_weights * (values - self.stage_quantity.values(fields))
        return self.fine.functional.product(transpose=True)(duals)

    @property
    def _square_weights(self) -> Array | float:
        """A goal's weights on its squares: one for each row at given points, or one for a single number."""
        assert isinstance(self.stated, Goal)
        functional = self.fine.functional
        shares = 1.0 if functional.is_dense else np.tile(self.stage_quantity.places.shares, functional.width)
        return float(np.max(self.stated.weight)) * shares

    def estimate(self, formulation: Formulation, fields: dict[str, Array], sizes: Array) -> QuantityEstimate:
        """Return the estimate at the last finer state. `sizes` holds the size of each owned cell. Collective."""
        part, comm, zeros = self.stage_quantity, self.comm, np.zeros(len(sizes))
        coarse, fine = part.values(fields), self.fine.values(fields)
        duals, cost = self.quantity.duals(fields), formulation.cost_of(self.quantity, coarse)
        if self.stated.is_mean_modulus:
            return self._estimate_mean_modulus(cost, coarse, fine, duals, sizes)
        cost += total(comm, duals @ (fine - coarse))
        if self.is_squares:
            shift = self._square_weights * (fine - coarse) ** 2 / 2
            return QuantityEstimate(
                cost + total(comm, shift), zeros, self._to_cells(shift, sizes), zeros, -np.inf, (0, 0), None
            )
        coarse_excess, fine_excess, prices = (
            part.signed_violations(coarse),
            part.signed_violations(fine),
            part.side_prices(duals),
        )
        in_cells, around = self._violations_nearby(fine_excess, self.exact_peaks(fields, fine_excess, prices))
        with np.errstate(invalid="ignore"):  # a place without a bound has an excess of -inf, and needs no margin
            gains, margins = (
                [np.nan_to_num(np.fmax(a - b, 0), posinf=0) for a, b in zip(around, reference)]
                for reference in (fine_excess, coarse_excess)
            )
        between = self._to_cells(sum(price * gain for price, gain in zip(prices, gains)), sizes)
        steepest = self._steepest(part.by_place(coarse), prices, margins, around)
        at_edge = self._edge_errors(prices, sizes)
        if not isinstance(self.stated, Limit):
            return QuantityEstimate(cost, between, at_edge, zeros, -np.inf, (0, 0), steepest)
        excess, broken = part.violation(*around), zeros if in_cells is None else np.fmax(np.fmax(*in_cells), 0)
        if self.stated.take == "spread":
            cost -= total(comm, prices[1]) * largest(comm, self.quantity.margins[1])
            return QuantityEstimate(
                cost, between, at_edge, between, excess, (0, max(excess - part.violation(*coarse_excess), 0)), steepest
            )
        cost -= total(comm, sum(price * margin for price, margin in zip(prices, self.quantity.margins)))
        by_point = gathered(comm, np.fmax(*fine_excess)).tolist() if self.stated.at is not None else []
        return QuantityEstimate(cost, between, at_edge, broken, excess, (margins[0], margins[1]), steepest, by_point)

    def _edge_errors(self, prices: Pair, sizes: Array) -> Array:
        """Return in each cell the objective's error from following the region's curved edge by chords."""
        if not (self.stated.is_state and self.fine.has_extremes and self.stage_quantity.places.samples is not None):
            return 0 * sizes
        ranges = np.ptp(self.finer.in_cells(self.finer.forms.state.dat.data_ro), axis=1)
        return self._to_cells(prices[0] + prices[1], sizes) * ranges * self.stage_quantity.places.cover.misses()

    def _estimate_mean_modulus(
        self, cost: float, coarse: Array, fine: Array, duals: Array, sizes: Array
    ) -> QuantityEstimate:
        """Return the estimate for a mean of moduli, from its `coarse` and `fine` rows.

        The kinks of the modulus move with the state, so any change beyond the first order counts as uncertain.
        """
        part, zeros, stated = self.stage_quantity, np.zeros(len(sizes)), self.stated
        price = (
            float(np.max(stated.weight)) if isinstance(stated, Goal) else total(self.comm, part.side_prices(duals)[1])
        )
        coarse_moduli, fine_moduli = (np.maximum(*part.signed_violations(values)) for values in (coarse, fine))
        first_order = (duals * (fine - coarse)).reshape(part.functional.width, -1).sum(axis=0)
        between = self._to_cells(np.abs(price * part.mean_weights * (fine_moduli - coarse_moduli) - first_order), sizes)
        cost += total(self.comm, first_order) - price * largest(self.comm, self.quantity.margins[1])
        excess, margin = (
            total(self.comm, part.mean_weights @ moduli) for moduli in (fine_moduli, fine_moduli - coarse_moduli)
        )
        return QuantityEstimate(
            cost, between, zeros, zeros, excess if isinstance(stated, Limit) else -np.inf, (0, max(margin, 0)), None
        )

    @cached_property
    def _lattice(self) -> tuple[Lattice, Array | bool]:
        """The lattice on which the quantity is sampled, and the mask of its points at which the quantity applies."""
        places = self.stage_quantity.places
        lattice = Lattice(self.finer, places.degree + 1 if places.has_derivative else STATE_DEGREE)
        if not places.in_cells:
            return lattice, lattice.inside(self.stated, np.isin(np.arange(len(places.data.mass)), places.chosen))
        has_places = self._to_cells(np.ones(len(places.sizes)), np.ones(len(lattice.corners)))[:, None] > 0
        return lattice, has_places & lattice.inside(self.stated)

    @property
    def _sample_cells(self) -> Array:
        """The cell of each place that is no node."""
        samples = self.stage_quantity.places.samples
        return np.zeros(0, int) if samples is None else samples.cells

    def exact_peaks(self, fields: dict[str, Array], violations: Pair, prices: Pair) -> Array:
        """Return each side's exact violation in the cells where it exceeds that of a place with a price, and else -inf.

        The lattice misses a peak that lies close to a node. That matters only for devices, which leave few places with
        a price, so for a control field the result is -inf everywhere.
        """
        peaks = np.full((2, self.finer.mesh.cell_set.size), -np.inf)
        if self.finer.problem.devices and self.fine.has_extremes:
            for side, search in Peaks(self.fine, fields).violations().items():
                maxima = search.above(-largest(self.comm, -violations[side][prices[side] > 0], -np.inf))
                np.maximum.at(peaks[side], maxima.cells, maxima.values)
        return peaks

    def _violations_nearby(self, at_places: Pair, exact: Array) -> tuple[Pair | None, Pair]:
        """Return the greatest violation of each side by the finer state: in each cell, and in the cells at each place.

        `at_places` holds the violations at the places themselves, and `exact` the `exact_peaks`. Given points and
        single numbers have no cells, so for them the result is `(None, at_places)`.
        """
        stated, places, finer = self.stated, self.stage_quantity.places, self.finer
        if stated.at is not None or self.stage_quantity.functional.is_dense:
            return None, at_places
        (lattice, inside), parts = self._lattice, components(finer.forms, stated, finer.forms.state)
        target = self.target
        if stated.is_length:
            centre = [0.0] * len(parts) if target is None else coefficient(finer.mesh, target, [(len(parts),)])
            samples, target = np.sqrt(sum(lattice.sampled(part - c) ** 2 for part, c in zip(parts, centre))), None
        else:
            samples = lattice.state(finer.forms.state.dat.data_ro) if stated.is_state else lattice.sampled(parts[0])
        bounds = [0.0 if target is None else target] * 2
        if isinstance(stated, Limit) and stated.take == "each":
            bounds = [
                unbounded if bound is None else bound
                for bound, unbounded in [(stated.lower, -np.inf), (stated.upper, np.inf)]
            ]
        below = lattice.sampled(-np.inf if stated.is_length else bounds[0]) - samples
        cells = [
            np.fmax.reduce(np.where(inside, side, -np.inf), axis=1)
            for side in (below, samples - lattice.sampled(bounds[1], np.fmin))
        ]
        cells, space = np.fmax(cells, exact), places.own_space(finer.forms)
        below, above = (
            np.append(
                greatest_at_nodes(space, owned_cells(space), side[:, None], -np.inf)[places.chosen],
                side[self._sample_cells],
            )
            for side in cells
        )
        return (cells[0], cells[1]), (np.fmax(below, at_places[0]), np.fmax(above, at_places[1]))

    def _to_cells(self, parts: Array, sizes: Array) -> Array:
        """Distribute each place's value over its cells. A single number is spread over all cells, by their `sizes`."""
        places, part = self.stage_quantity.places, self.stage_quantity
        if part.functional.is_dense:
            return sizes * total(self.comm, parts) / total(self.comm, sizes)
        if places.located is not None:
            by_point = self.comm.bcast(parts).reshape(-1, len(places.located.inside)).sum(axis=0)
            return np.bincount(places.located.cells, by_point[places.located.local_indices], len(sizes))
        space, (at_nodes, at_samples) = places.own_space(part.forms), np.split(parts, [len(places.chosen)])
        nodal = np.zeros(space.dof_dset.size)
        nodal[places.chosen] = at_nodes
        if places.in_cells:
            from_nodes = with_halo(space, nodal)[owned_cells(space)].sum(axis=1)
        else:
            from_nodes = sizes * places.data.space.shares_of_cells(nodal)
        return from_nodes + np.bincount(self._sample_cells, at_samples, len(sizes))

    def _steepest(self, values: Array, prices: Pair, margins: list[Array], around: Pair) -> Steepest | None:
        """Return where a derivative grows most, among the places with a positive price or a violated limit.

        The result is None for a quantity without a derivative, at given points, or with a single number.
        """
        places = self.stage_quantity.places
        if not places.has_derivative or places.located is not None or self.stage_quantity.functional.is_dense:
            return None
        is_pointwise_limit = isinstance(self.stated, Limit) and self.stated.take == "each"
        relevant = [(price > 0) | (is_pointwise_limit & (excess > 0)) for price, excess in zip(prices, around)]
        growths = np.maximum(*(margin * is_relevant for margin, is_relevant in zip(margins, relevant))) / (
            largest(self.comm, np.abs(values)) or 1
        )
        dimension = places.mesh.topological_dimension - (self.stated.boundary is not None)
        *point, size = peak_point(self.comm, growths, np.column_stack([places.points, places.sizes]))
        return Steepest(largest(self.comm, growths), tuple(point), size ** (1 / max(dimension, 1)))
