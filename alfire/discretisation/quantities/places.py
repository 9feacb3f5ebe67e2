"""The places at which a quantity is evaluated: vertices, nodes within cells, or given points."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from ufl.algorithms.analysis import has_type

from alfire.discretisation.forms import Forms
from alfire.discretisation.nodal_data import EMPTY, NodalData
from alfire.discretisation.quantities.expressions import components
from alfire.discretisation.space import is_continuous
from alfire.mesh.edges import with_robust_comparisons
from alfire.mesh.elements import broken_space, vertex_space
from alfire.mesh.integrals import NO_WEIGHT, integrate
from alfire.statement.clock import is_number
from alfire.statement.equation import coefficient
from alfire.statement.quantities import Limit, Probe, Quantity
from alfire.statement.time_functions import present_value
from alfire.support.aliases import Field, FunctionSpace
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere, largest, owned_by_root, total
from alfire.support.places import place_text


class Places:
    """This rank's evaluation points for a quantity. Construction is collective.

    A derivative is evaluated once in each simplex, where it is constant, and at each corner of any other cell. Any
    other quantity that jumps between cells is evaluated at the cells' corners. Rank 0 owns all given points.

    Attributes:
        sizes: the length, area or volume that each local place represents. A given point has the size 1.
        volume: the size of the region or boundary. It exceeds the sum of the sizes where a region cuts cells.
        chosen: the places' indices among the owned nodes of `space`. Like `volume`, it is not set for given points.
        located: the given points, located in the mesh, or None if there are none.
        in_cells: whether the quantity is discontinuous between cells.
        has_derivative: whether the quantity contains a spatial derivative.
    """

    def __init__(self, data: NodalData, quantity: Quantity) -> None:
        self.data, self.quantity, self.comm, self.mesh = data, quantity, data.comm, data.mesh
        sampled = [] if quantity.observable.is_total else components(data.forms, quantity, data.forms.state)
        self.has_derivative = any(has_type(part, ufl.classes.Derivative) for part in sampled)
        self.in_cells, self.located = self.has_derivative or not all(map(is_continuous, sampled)), None
        self.bases: dict[FunctionSpace, sp.csc_matrix] = {}
        if quantity.at is not None:
            points = quantity.points(self.mesh)
            self.located = data.space.pointwise.find(points)
            if len(outside := points[~self.located.inside]):
                first = place_text(outside[0], data.space.extent)
                raise InputError(f"{len(outside)} lie outside the mesh, the first at {first}")
            self.sizes = owned_by_root(self.comm, np.ones(len(points)))
            return
        if self.in_cells:
            sizes = integrate(data.forms.over(quantity, fd.Constant(1.0), fd.TestFunction(self.space(data.forms))))
            chosen = sizes > NO_WEIGHT * largest(self.comm, sizes) * (self.degree > 0)
        else:
            sizes, chosen = data.sizes(quantity), data.vertices_of(quantity)
        self.volume = total(self.comm, sizes)
        if not anywhere(self.comm, sizes[chosen]) and quantity.take == "each" and isinstance(quantity, Limit | Probe):
            sizes = 1.0 * chosen  # single vertices count as points do
        if not anywhere(self.comm, sizes):
            raise InputError(EMPTY)
        self.chosen, self.sizes = np.flatnonzero(chosen), sizes[chosen]

    @property
    def degree(self) -> int:
        """The degree of the element whose nodes are the places in a cell: 0 for its centre, and 1 for its corners."""
        return int(not (self.has_derivative and self.mesh.ufl_cell().is_simplex))

    @property
    def shares(self) -> Array:
        """A goal's weight at each place, divided by its greatest weight."""
        weights = np.asarray(getattr(self.quantity, "weight", 1.0), float)
        return self.values_of(weights / (weights.max() or 1.0)) if weights.ndim else np.ones(len(self.sizes))

    def space(self, forms: Forms) -> FunctionSpace:
        """Return the space into which the quantity is interpolated, for the state of `forms`.

        Unless the places are given points, they are nodes of this space.
        """
        mesh, extra_degree = forms.problem.mesh, 0 if self.located is None else forms.space.degree - 1
        if not self.in_cells:
            return vertex_space(mesh) if self.located is None else forms.space.function_space
        return broken_space(mesh, self.degree + extra_degree, **({"variant": "equispaced"} if self.degree else {}))

    def pick(self, space: FunctionSpace, rows: Any) -> Any:
        """Map rows for the owned nodes of `space`, in an array or a sparse matrix, to rows for the local places.

        For given points this interpolates, and is collective.
        """
        if self.located is None:
            return rows[self.chosen]
        at_points = self.comm.allreduce(self.basis(space).T @ rows)
        return (at_points.tocsr() if sp.issparse(at_points) else at_points)[: len(self.sizes)]

    def basis(self, space: FunctionSpace) -> sp.csc_matrix:
        """Return the basis of `space` at the given points: a row for each owned node, and a column for each point."""
        assert self.located is not None
        if space not in self.bases:
            self.bases[space] = self.data.space.pointwise.values(space, self.located)
        return self.bases[space]

    @cached_property
    def points(self) -> Array:
        """The coordinates of the local places, a row each."""
        if self.located is not None:
            return owned_by_root(self.comm, self.quantity.points(self.mesh))
        if not self.in_cells:
            return self.data.points[self.chosen]
        axes = np.eye(self.mesh.geometric_dimension)
        return np.column_stack([self.values_of(fd.dot(fd.SpatialCoordinate(self.mesh), fd.Constant(a))) for a in axes])

    def values_of(self, field: Field, loosest: float = np.inf) -> Array:
        """Evaluate a scalar field, or a list with a value for each given point, at the local places.

        Where the field jumps at a vertex, the value farthest from `loosest` is taken.
        """
        if is_number(field):
            return np.full(len(self.sizes), present_value(field))
        if self.quantity.is_listed(field):
            return owned_by_root(self.comm, np.asarray(field, float))
        if self.located is None and not self.in_cells:
            return self.data.space.interpolate(field, loosest)[self.chosen]
        space = self.space(self.data.forms) if self.located is None else broken_space(self.mesh, 2)
        function = fd.Function(space).interpolate(with_robust_comparisons(self.mesh, coefficient(self.mesh, field)))
        return self.pick(space, function.dat.data_ro)

    def vectors_of(self, field: Field) -> Array:
        """Evaluate a vector field at the local places. The result holds one component after the other."""
        if self.quantity.is_listed(field, 1):
            return owned_by_root(self.comm, np.asarray(field, float)).T.ravel()
        vector = coefficient(self.mesh, field, [(self.mesh.geometric_dimension,)])
        return np.concatenate([self.values_of(component) for component in vector])
