"""A goal, a limit or a probe under the finer model: at the solver's own places, and between them."""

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
from alfire.mesh.elements import greatest_at_nodes, owned_cells, with_halo
from alfire.statement.equation import coefficient
from alfire.statement.quantities import Goal, Limit, Quantity
from alfire.support.aliases import Expression
from alfire.support.parallel import Array, gathered, largest, peak_point, total

Pair = tuple[Array, Array]  # for the lower and the upper side


@dataclass(frozen=True)
class Steepest:
    """Where a derivative that counts grows most under the finer model: by the share `growth`, in a cell so `is_dense`."""

    growth: float
    point: tuple[float, ...]
    is_dense: float


@dataclass(frozen=True)
class QuantityEstimate:
    """`cost` is its part of the Lagrangian. A limit is passed by `excess`, and `margins` would keep it.

    By cell, `between` is what the points between its places would add, `error_indicator` is a further uncertainty, and `broken`
    is how far a limit is passed.
    """

    cost: float
    between: Array
    error_indicator: Array
    broken: Array
    excess: float
    margins: tuple[Array | float, Array | float]
    steepest: Steepest | None
    by_point: list[float] = field(default_factory=list)  # the excess at each given point


class FinerQuantity:
    """`stated` is the aim's statement on the finer model's mesh."""

    def __init__(self, finer: FinerModel, quantity: ModelQuantity, stated: Quantity) -> None:
        self.finer, self.quantity, self.part, self.stated, self.comm = (
            finer,
            quantity,
            quantity.first,
            stated,
            finer.comm,
        )
        self.is_squares = isinstance(stated, Goal) and stated.is_squares
        self.is_integral = self.is_squares and stated.at is None and not stated.is_one_number
        self.target = getattr(stated, "target", None)
        self.functional = None if self.is_integral else self.part.functional_on(finer.forms, mean=self.part.is_mean)

    def squares(self, state: Expression, target: object = None) -> Expression:
        """An integral's integrand, by default for a target of 0."""
        assert isinstance(self.stated, Goal)
        parts, mesh = ufl.as_vector(components(self.finer.forms, self.stated, state)), self.finer.mesh
        if target is not None:
            own = coefficient(mesh, target, [parts.ufl_shape * self.stated.is_length])
            parts -= own if self.stated.is_length else ufl.as_vector([own])
        return coefficient(mesh, self.stated.weight) * ufl.dot(parts, parts) / 2

    def squares_of_change(self, change: Expression) -> Expression:
        """Return the integrand of the squares of what a small `change` of the state does to the quantity."""
        assert isinstance(self.stated, Goal)
        forms = self.finer.forms
        values = components(forms, self.stated, forms.state)
        parts = ufl.as_vector([expand_derivatives(ufl.derivative(value, forms.state, change)) for value in values])
        return coefficient(self.finer.mesh, self.stated.weight) * ufl.dot(parts, parts) / 2

    def force(self, fields: dict[str, Array]) -> Array:
        """On the finer model's adjoint, at its last state."""
        assert self.functional is not None
        values = self.part.values(fields, self.functional)
        duals = self.quantity.duals(fields)
        if self.is_squares:
            duals = duals + self._weights * (values - self.part.values(fields))
        return self.functional.product(transpose=True)(duals)

    @property
    def _weights(self) -> Array | float:
        """Of the squares at points, or of one number."""
        assert isinstance(self.stated, Goal) and self.functional is not None
        shares = 1.0 if self.functional.is_dense else np.tile(self.part.places.shares, self.functional.width)
        return float(np.max(self.stated.weight)) * shares

    def finding(self, formulation: Formulation, fields: dict[str, Array], sizes: Array) -> QuantityEstimate:
        """At the finer model's last state. `sizes` are the own cells'."""
        part, comm, none = self.part, self.comm, np.zeros(len(sizes))
        coarse, fine = part.values(fields), part.values(fields, self.functional)
        duals, cost = self.quantity.duals(fields), formulation.cost_of(self.quantity, coarse)
        if self.stated.is_mean_modulus:
            return self._of_a_mean_modulus(cost, coarse, fine, duals, sizes)
        cost += total(comm, duals @ (fine - coarse))
        if self.is_squares:
            shift = self._weights * (fine - coarse) ** 2 / 2
            return QuantityEstimate(
                cost + total(comm, shift), none, self._to_cells(shift, sizes), none, -np.inf, (0, 0), None
            )
        before, there, pressures = part.beyond(coarse), part.beyond(fine), part.side_prices(duals)
        in_cells, around = self._around(there)
        with np.errstate(invalid="ignore"):
            gains, margins = (
                [np.nan_to_num(np.fmax(a - b, 0)) for a, b in zip(around, own)] for own in (there, before)
            )
        between = self._to_cells(sum(pressure * gain for pressure, gain in zip(pressures, gains)), sizes)
        steepest = self._steepest(part.by_place(coarse), pressures, margins, around)
        if not isinstance(self.stated, Limit):
            return QuantityEstimate(cost, between, none, none, -np.inf, (0, 0), steepest)
        excess, broken = part.violation(*around), none if in_cells is None else np.fmax(np.fmax(*in_cells), 0)
        if self.stated.take == "spread":
            cost -= total(comm, pressures[1]) * largest(comm, self.quantity.margins[1])
            return QuantityEstimate(
                cost, between, none, between, excess, (0, max(excess - part.violation(*before), 0)), steepest
            )
        cost -= total(comm, sum(pressure * margin for pressure, margin in zip(pressures, self.quantity.margins)))
        by_point = gathered(comm, np.fmax(*there)).tolist() if self.stated.at is not None else []
        return QuantityEstimate(cost, between, none, broken, excess, (margins[0], margins[1]), steepest, by_point)

    def _of_a_mean_modulus(
        self, cost: float, coarse: Array, fine: Array, duals: Array, sizes: Array
    ) -> QuantityEstimate:
        """Its kinks move, so what the finer state gains or loses beyond the first order is uncertain."""
        part, none, stated = self.part, np.zeros(len(sizes)), self.stated
        price = (
            float(np.max(stated.weight)) if isinstance(stated, Goal) else total(self.comm, part.side_prices(duals)[1])
        )
        before, there = (np.maximum(*part.beyond(values)) for values in (coarse, fine))
        first = (duals * (fine - coarse)).reshape(part.functional.width, -1).sum(axis=0)
        between = self._to_cells(np.abs(price * part.mean_weights * (there - before) - first), sizes)
        cost += total(self.comm, first) - price * largest(self.comm, self.quantity.margins[1])
        excess, margin = (total(self.comm, part.mean_weights @ own) for own in (there, there - before))
        return QuantityEstimate(
            cost, between, none, none, excess if isinstance(stated, Limit) else -np.inf, (0, max(margin, 0)), None
        )

    @cached_property
    def _lattice(self) -> tuple[Lattice, Array | bool]:
        places = self.part.places
        lattice = Lattice(self.finer, places.degree + 1 if places.has_derivative else STATE_DEGREE)
        if not places.in_cells:
            return lattice, lattice.inside(self.stated, np.isin(np.arange(len(places.data.mass)), places.chosen))
        held = self._at_nodes(np.ones(len(places.chosen))).any(axis=1, keepdims=True)
        return lattice, held & lattice.inside(self.stated)

    def _around(self, there: Pair) -> tuple[Pair | None, Pair]:
        """The most by which the finer state lies beyond each side: in each cell, and in the cells at each place."""
        stated, places, finer = self.stated, self.part.places, self.finer
        if stated.at is not None or self.part.functional.is_dense:
            return None, there
        (lattice, inside), parts = self._lattice, components(finer.forms, stated, finer.forms.state)
        target = self.target
        if stated.is_length:
            centre = [0.0] * len(parts) if target is None else coefficient(finer.mesh, target, [(len(parts),)])
            own, target = np.sqrt(sum(lattice.sampled(part - c) ** 2 for part, c in zip(parts, centre))), None
        else:
            own = lattice.state(finer.forms.state.dat.data_ro) if stated.is_state else lattice.sampled(parts[0])
        ends = [0.0 if target is None else target] * 2
        if isinstance(stated, Limit) and stated.take == "each":
            ends = [far if end is None else end for end, far in [(stated.lower, -np.inf), (stated.upper, np.inf)]]
        below = lattice.sampled(-np.inf if stated.is_length else ends[0]) - own
        cells = [
            np.fmax.reduce(np.where(inside, side, -np.inf), axis=1)
            for side in (below, own - lattice.sampled(ends[1], np.fmin))
        ]
        space = places.space(finer.forms)
        below, above = (
            greatest_at_nodes(space, owned_cells(space), side[:, None], -np.inf)[places.chosen] for side in cells
        )
        return (cells[0], cells[1]), (np.fmax(below, there[0]), np.fmax(above, there[1]))

    def _at_nodes(self, values: Array) -> Array:
        """Of each own cell, from values at the places."""
        places, space = self.part.places, self.part.places.space(self.part.data.forms)
        whole = np.zeros(space.dof_dset.size)
        whole[places.chosen] = values
        return with_halo(space, whole)[owned_cells(space)]

    def _to_cells(self, parts: Array, sizes: Array) -> Array:
        """Each place's part goes to its cells. That of one number goes to all, by their sizes."""
        places, part = self.part.places, self.part
        if part.functional.is_dense:
            return sizes * total(self.comm, parts) / total(self.comm, sizes)
        if places.found is not None:
            whole = self.comm.bcast(parts).reshape(-1, len(places.found.inside)).sum(axis=0)
            return np.bincount(places.found.cells, whole[places.found.mine], len(sizes))
        if places.in_cells:
            return self._at_nodes(parts).sum(axis=1)
        return sizes * self._at_nodes(parts / places.data.mass[places.chosen]).mean(axis=1)

    def _steepest(self, values: Array, pressures: Pair, margins: list[Array], around: Pair) -> Steepest | None:
        places = self.part.places
        if not places.has_derivative or places.found is not None or self.part.functional.is_dense:
            return None
        limit = isinstance(self.stated, Limit) and self.stated.take == "each"
        counting = [(pressure > 0) | (limit & (own > 0)) for pressure, own in zip(pressures, around)]
        growths = np.maximum(*(m * own for m, own in zip(margins, counting))) / (
            largest(self.comm, np.abs(values)) or 1
        )
        dimension = places.mesh.topological_dimension - (self.stated.boundary is not None)
        *point, size = peak_point(self.comm, growths, np.column_stack([places.points, places.sizes]))
        return Steepest(largest(self.comm, growths), tuple(point), size ** (1 / max(dimension, 1)))
