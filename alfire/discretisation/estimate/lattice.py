"""A lattice of points in each cell, at which the finer model's state and its bounds are sampled."""

from collections.abc import Callable
from numbers import Real

import firedrake as fd
import numpy as np

from alfire.discretisation.estimate.finer import FinerModel
from alfire.mesh import tags
from alfire.mesh.edges import has_coordinate_comparisons, with_robust_comparisons
from alfire.mesh.elements import basis, broken_space, owned_cells, reference_nodes, with_halo
from alfire.mesh.integrals import NO_WEIGHT, integrate
from alfire.statement.equation import coefficient
from alfire.statement.quantities import Quantity
from alfire.support.aliases import Field
from alfire.support.parallel import Array

# The state is sampled at the equispaced nodes of this degree. They find at least 15/16 of a parabola's overshoot.
STATE_DEGREE = 4


class Lattice:
    """The equispaced nodes of an element of a given degree, in each owned cell.

    Arrays have a column for each node, and a row for each owned cell. Constant axes may have length 1.
    """

    def __init__(self, finer: FinerModel, degree: int) -> None:
        self.finer, self.space = finer, broken_space(finer.mesh, degree, variant="equispaced")
        self.corners = owned_cells(finer.coarse_space)

    def state(self, finer_state: Array) -> Array:
        """Evaluate a finer model's state on the lattice."""
        space = self.finer.space
        return with_halo(space, finer_state)[owned_cells(space)] @ basis(space, reference_nodes(self.space)).T

    def sampled(self, field: Field, choose: Callable[[Array, Array], Array] = np.fmax) -> Array:
        """Evaluate a scalar field on the lattice. Where a condition makes it jump, `choose` picks the value."""
        if isinstance(field, Real):
            return np.array([[float(field)]])
        if isinstance(field, fd.Function) and field.ufl_element().embedded_superdegree == 0 and field.cell_node_map():
            return field.dat.data_ro_with_halos[owned_cells(field.function_space())]
        mesh = self.finer.mesh
        expression, values = coefficient(mesh, field), fd.Function(self.space)
        sides = [
            values.interpolate(with_robust_comparisons(mesh, expression, edge=edge)).dat.data_ro_with_halos[
                owned_cells(self.space)
            ]
            for edge in (True, False)[: 1 + has_coordinate_comparisons(expression)]
        ]
        return choose(sides[0], sides[-1])

    def inside(self, quantity: Quantity, vertices: Array | None = None) -> Array | bool:
        """Return which lattice points lie in a quantity's region or on its boundary, or True if it has neither.

        If the mask `vertices` of the region's vertices is given, the region includes its edge.
        """
        if quantity.boundary is not None:
            sizes = integrate(self.finer.forms.over(quantity, fd.Constant(1.0), fd.TestFunction(self.space)))
            sizes = np.abs(with_halo(self.space, sizes)[owned_cells(self.space)])
            return sizes > NO_WEIGHT**0.5 * sizes.max(axis=1, keepdims=True)
        if quantity.region is None:
            return True
        inside = self.sampled(tags.indicator(self.finer.mesh, quantity.region)) > 0.5
        if vertices is None:
            return inside
        closed = (with_halo(self.finer.coarse_space, vertices) > 0)[self.corners].all(axis=1)
        return inside | (closed & self.finer.forms.space.inner_cells(quantity.region))[:, None]
