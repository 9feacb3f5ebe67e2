"""The extremes of a quantity over whole cells, which for elements of degree 2 or more lie between the nodes.

All functions are collective. `fields` are one stage's.
"""

from typing import cast

import numpy as np

from alfire.discretisation.quantities.functionals import Sampled
from alfire.discretisation.quantities.stage_quantity import Fields, StageQuantity
from alfire.discretisation.space import Space
from alfire.mesh.cover import Samples
from alfire.mesh.elements import owned_cells, with_halo
from alfire.mesh.maxima import MaximumSearch
from alfire.mesh.sampling import values_in_cells
from alfire.statement.clock import at_time, is_number
from alfire.statement.equation import coefficient
from alfire.statement.quantities import Goal, Limit
from alfire.statement.time_functions import present_value
from alfire.support.aliases import Field, FunctionSpace, Region
from alfire.support.parallel import Array, anywhere, largest

# A peak moves a little from one solve to the next, so places are added at these fractions of a cell from it too.
NEARBY = (1 / 4, 1 / 16, 1 / 64)
BELOW, ABOVE = 0, 1  # the two sides of a limit or a target


class Peaks:
    """Searches a quantity's region or boundary, for the state in `fields`."""

    def __init__(self, quantity: StageQuantity, fields: Fields) -> None:
        quantity.set_state(fields)
        self._places, self._stated, self._time = quantity.places, quantity.stated, quantity.time
        self._space = quantity.places.space(quantity.forms, everywhere=True)
        self._cover = quantity.forms.cover(quantity.on_forms)
        at_nodes = cast(Sampled, quantity.functional).at_nodes(self._space)
        self._components = [with_halo(self._space, values) for values in at_nodes]

    def search(self, sign: int, offset: Field = 0.0, centre: Field | None = None) -> MaximumSearch:
        """Return the search for the maxima of `sign (q - offset)`.

        `q` is the quantity or, for a vector, its distance from a `centre`, which is 0 by default.
        """
        places, mesh = self._places, self._places.mesh
        centres = [] if centre is None else list(coefficient(mesh, centre, [(mesh.geometric_dimension,)]))

        def score(values: list[Array], offsets: Array | float) -> Array:
            return sign * ((np.linalg.norm(values, axis=0) if self._stated.is_length else values[0]) - offsets)

        def at_samples(samples: Samples) -> Array:
            values = [values_in_cells(self._space, each, samples.cells, samples.reference) for each in self._components]
            with at_time(self._time):
                for value, component in zip(values, centres):
                    value -= places.point_field(component)(samples)
                offsets = present_value(offset) if is_number(offset) else places.point_field(offset)(samples)
            return score(values, offsets)

        at_nodes, is_quadratic = None, False
        if is_number(offset) and centre is None:
            with at_time(self._time):
                at_nodes = score(self._components, present_value(offset))
            at_nodes = at_nodes[owned_cells(self._space)[self._cover.parts.cells]]
            is_quadratic = _is_quadratic(self._space) and not self._stated.is_length
        return MaximumSearch(self._cover, self._space, at_samples, at_nodes, is_quadratic=is_quadratic)

    def violations(self) -> dict[int, MaximumSearch]:
        """Return the searches for the greatest of the quantity's `signed_violations`, by side.

        A side that does not count is left out.
        """
        stated = self._stated
        target = getattr(stated, "target", None)
        offsets: list[Field | None] = [0.0 if target is None or stated.is_length else target] * 2
        if isinstance(stated, Limit) and stated.take == "each":
            offsets = [stated.lower, stated.upper]
        elif isinstance(stated, Goal) and target is None and not stated.is_spread:
            offsets[ABOVE if stated.maximise else BELOW] = None
        if stated.is_length:
            offsets[BELOW] = None
        centre, signs = target if stated.is_length else None, {BELOW: -1, ABOVE: 1}
        return {
            side: self.search(sign, offsets[side], centre) for side, sign in signs.items() if offsets[side] is not None
        }


def _is_quadratic(space: FunctionSpace) -> bool:
    """Return whether a space's polynomials have a total degree of 2 at most, as those of a brick have not."""
    return bool(space.mesh().ufl_cell().is_simplex and space.ufl_element().degree() <= 2)


def with_peaks(quantity: StageQuantity, fields: Fields) -> StageQuantity:
    """Return a quantity with further places wherever it, or its violation of a bound, is extreme.

    A state of degree 1 has its extremes at the places that there are. The result serves these `fields` alone.
    """
    if quantity.forms.space.degree == 1 or not quantity.has_extremes or quantity.has_peaks:
        return quantity
    peaks = Peaks(quantity, fields)
    searches = [peaks.search(-1), peaks.search(1)]
    if not all(field is None or is_number(field) for field in quantity.stated.data):
        searches += peaks.violations().values()
    quantity = quantity.with_samples(Samples.joined([search.greatest().samples for search in searches]))
    quantity.has_peaks = True
    return quantity


def with_peaks_above(quantity: StageQuantity, fields: Fields, thresholds: Array, count: int) -> StageQuantity:
    """Return a quantity with places at and around the `count` highest peaks of each side's violation.

    Only what exceeds that side's entry in `thresholds` counts. If nothing does, the result is the quantity itself.
    """
    samples = []
    for side, search in Peaks(quantity, fields).violations().items():
        maxima = search.above(thresholds[side]).highest(count)
        nearby = Samples.joined([maxima.around(fraction) for fraction in NEARBY])
        samples += [maxima.samples, nearby[search.function(nearby) > thresholds[side]]]
    return (
        quantity.with_samples(Samples.joined(samples)) if anywhere(quantity.comm, sum(map(len, samples))) else quantity
    )


def side_violations(limit: StageQuantity, fields: Fields) -> Array:
    """Return a limit's greatest violation of its lower and of its upper bound, over whole cells."""
    limit = with_peaks(limit, fields)
    sides = limit.signed_violations(limit.values(fields))
    if limit.stated.is_spread or limit.stated.is_mean_modulus:
        return np.array([-np.inf, limit.violation(*sides)])
    return np.array([largest(limit.comm, side, -np.inf) for side in sides])


def greatest_value(space: Space, region: Region, values: Array, known: float) -> float:
    """Return the maximum over a region of the function with these nodal `values`, or `known` if that is greater."""
    functions, cover = space.function_space, space.cover(region)
    values = with_halo(functions, values)
    search = MaximumSearch(
        cover,
        functions,
        lambda samples: values_in_cells(functions, values, samples.cells, samples.reference),
        values[owned_cells(functions)[cover.parts.cells]],
        is_quadratic=_is_quadratic(functions),
    )
    return largest(space.comm, search.greatest(known).values, known)
