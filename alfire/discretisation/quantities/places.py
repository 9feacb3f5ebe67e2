"""The places at which a quantity is evaluated: nodes, other points within cells, or given points."""

from copy import copy
from enum import Enum, auto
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
from alfire.linalg.sparse import Map, from_rows, local_rows
from alfire.mesh import tags
from alfire.mesh.cover import Cover, Samples
from alfire.mesh.edges import with_robust_comparisons
from alfire.mesh.elements import basis, broken_space, cell_function, owned_cells
from alfire.mesh.integrals import NO_WEIGHT, integrate
from alfire.mesh.sampling import PointField, basis_rows, interpolation_rows
from alfire.statement.clock import is_number
from alfire.statement.equation import coefficient
from alfire.statement.quantities import Limit, Probe, Quantity
from alfire.statement.time_functions import present_value
from alfire.support.aliases import Expression, Field, FunctionSpace, Mesh
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere, largest, owned_by_root, total
from alfire.support.places import place_text


class Purpose(Enum):
    """What the places of a region or a boundary are for."""

    EXTREMES = auto()  # its nodes, and points in its cut cells, among which the quantity's extremes are sought
    BETWEEN_NODES = auto()  # those points alone, for a limit whose nodes belong to the state bounds
    NODES = auto()  # the nodes alone, which are the same on any number of ranks
    INTEGRAL = auto()  # the points of a quadrature rule with positive weights


class Places:
    """This rank's evaluation points for a quantity: some nodes, followed by some `samples`. Construction is collective.

    With elements of degree 1, a derivative is evaluated once in each simplex, where it is constant. Any other quantity
    that jumps between cells has nodes of its own in each cell. Rank 0 owns all given points.

    Attributes:
        sizes: the length, area or volume that each local place represents. A given point has the size 1.
        chosen: the nodes' indices among the owned nodes of `own_space`. It is not set for given points.
        samples: the places that are no nodes, or None if no rank has any.
        located: the given points, located in the mesh, or None if there are none.
        in_cells: whether the quantity is discontinuous between cells.
        has_derivative: whether the quantity contains a spatial derivative.
    """

    def __init__(self, data: NodalData, quantity: Quantity, purpose: Purpose = Purpose.EXTREMES) -> None:
        self.data, self.quantity, self.comm, self.mesh = data, quantity, data.comm, data.mesh
        sampled = [] if quantity.observable.is_total else components(data.forms, quantity, data.forms.state)
        self.has_derivative = any(has_type(part, ufl.classes.Derivative) for part in sampled)
        self.in_cells, self.located = self.has_derivative or not all(map(is_continuous, sampled)), None
        self.samples: Samples | None = None
        self._matrices: dict[FunctionSpace, Any] = {}
        self._original: Places | None = None  # the places of which these are a copy with more samples
        self._point_fields: dict[object, PointField] = {}  # such copies share these, and the `_spaces`
        self._spaces: dict[tuple[Mesh, int], FunctionSpace] = {}
        if quantity.at is not None:
            points = quantity.points(self.mesh)
            self.located = data.space.pointwise.find(points)
            if len(outside := points[~self.located.inside]):
                first = place_text(outside[0], data.space.extent)
                raise InputError(f"{len(outside)} lie outside the mesh, the first at {first}")
            self.sizes = owned_by_root(self.comm, np.ones(len(points)))
            return
        self.chosen, self.sizes = np.zeros(0, int), np.zeros(0)
        has_samples = purpose != Purpose.NODES and data.has_places_between_nodes(quantity) and self.degree > 0
        if purpose != Purpose.BETWEEN_NODES:
            self._choose_nodes(whole_cells=has_samples)
        if has_samples and purpose == Purpose.INTEGRAL:
            self._choose_quadrature()
        elif has_samples and not quantity.observable.is_total:
            is_linear = data.space.degree == 1
            self._append(self.cover.edge_points(per_cell=self.in_cells) if is_linear else self.cover.inner_points())
        if not anywhere(self.comm, self.sizes) and quantity.take == "each" and isinstance(quantity, Limit | Probe):
            self.sizes = np.ones(len(self.sizes))  # single vertices count as points do
        if not (anywhere(self.comm, self.sizes) or purpose in (Purpose.BETWEEN_NODES, Purpose.NODES)):
            raise InputError(EMPTY)

    def _choose_nodes(self, *, whole_cells: bool) -> None:
        """Set `chosen` and `sizes`. With `whole_cells`, a cut cell's own nodes are left out."""
        if self.in_cells:
            sizes = self.data.space.lumped_in(self._over_region(fd.TestFunction(self.own_space(self.data.forms))))
            chosen = sizes > NO_WEIGHT * largest(self.comm, sizes) * (self.degree > 0)
            if whole_cells:
                chosen[owned_cells(self.own_space(self.data.forms))[self.cover.cut_parts.cells]] = False
        else:
            sizes, chosen = self.data.sizes(self.quantity), self.data.nodes_of(self.quantity)
        self.chosen, self.sizes = np.flatnonzero(chosen), sizes[chosen]

    def _choose_quadrature(self) -> None:
        """Replace the nodes by a quadrature rule. Under degree 1, the whole cells keep the rule at their vertices."""
        cover, space, region = self.cover, self.data.space, self.quantity.region
        by_vertices = space.degree == 1 and self.quantity.boundary is None
        if by_vertices:
            whole = cover.parts.cells[cover.parts.numbers < 0]
            in_whole = cell_function(fd.FunctionSpace(self.mesh, "DG", 0), whole, np.ones(len(whole)))
            self.sizes = integrate(in_whole * fd.TestFunction(self.own_space(self.data.forms)) * space.dx)
        self.chosen = np.flatnonzero(self.sizes > 0) if by_vertices else self.chosen[:0]
        samples, weights = cover.quadrature(
            cover.cut_parts if by_vertices else cover.parts, 2 * space.degree + space.axisymmetric
        )
        weights = weights * PointField(
            cover.entities, space.weight * tags.indicator(self.mesh, region), cover.conditions
        )(samples)
        self.samples, self.sizes = samples[weights > 0], np.append(self.sizes[self.chosen], weights[weights > 0])

    def _append(self, samples: Samples) -> None:
        """Add samples, each with the mean size of a node."""
        if anywhere(self.comm, len(samples)):
            size = total(self.comm, self.sizes) / max(total(self.comm, len(self.sizes)), 1) or 1.0
            self.samples = samples if self.samples is None else self.samples + samples
            self.sizes, self._matrices = np.append(self.sizes, np.full(len(samples), size)), {}
            vars(self).pop("points", None)

    def with_samples(self, samples: Samples) -> "Places":
        """Return a copy with further samples of the `cover`, after the present places. Collective."""
        other = copy(self)
        other._original = self._original or self
        other._append(samples)
        return other

    @cached_property
    def cover(self) -> Cover:
        """The region or the boundary, divided wherever a bound or the target jumps."""
        return self.data.forms.cover(self.quantity)

    def _over_region(self, test: Expression) -> ufl.Form:
        return self.data.forms.over(self.quantity, fd.Constant(1.0), test)

    @cached_property
    def node_integrals(self) -> Array:
        """The integral over the region or boundary of the basis function of each owned node of `own_space`."""
        if self._original is not None:
            return self._original.node_integrals
        if self.data.space.degree == 1 and not self.in_cells:
            return self.data.sizes(self.quantity)
        return integrate(self._over_region(fd.TestFunction(self.own_space(self.data.forms))))

    @cached_property
    def volume(self) -> float:
        """The size of the region or boundary."""
        return total(self.comm, self.node_integrals)

    @property
    def degree(self) -> int:
        """The degree of the element whose nodes are the places in a cell, which is 0 for the cell's centre."""
        return self.data.space.degree - (self.has_derivative and self.mesh.ufl_cell().is_simplex)

    @property
    def shares(self) -> Array:
        """A goal's weight at each place, divided by its greatest weight."""
        weights = np.asarray(getattr(self.quantity, "weight", 1.0), float)
        return self.values_of(weights / (weights.max() or 1.0)) if weights.ndim else np.ones(len(self.sizes))

    def own_space(self, forms: Forms, extra_degree: int = 0) -> FunctionSpace:
        """Return the space whose nodes are the `chosen` ones, on the mesh of `forms`, or one of a higher degree."""
        mesh, degree = forms.problem.mesh, self.degree + extra_degree
        if (mesh, degree) not in self._spaces:  # Firedrake takes half a millisecond to find a space again
            variant = {"variant": "equispaced"} if degree else {}
            space = broken_space(mesh, degree, **variant) if self.in_cells else fd.FunctionSpace(mesh, "CG", degree)
            self._spaces[mesh, degree] = space
        return self._spaces[mesh, degree]

    def space(self, forms: Forms, *, everywhere: bool = False) -> FunctionSpace:
        """Return the space into which the quantity is interpolated, for the state of `forms`.

        Those forms may be of a higher degree than the model's. The space follows them only if the quantity is wanted
        `everywhere`, or at points that are no nodes.
        """
        follows = everywhere or self.located is not None or self.samples is not None
        return self.own_space(forms, follows * (forms.space.degree - self.data.space.degree))

    def pick(self, space: FunctionSpace, rows: Any) -> Any:
        """Map rows for the owned nodes of `space`, in an array or a sparse matrix, to rows for the local places.

        This is collective, unless all places are nodes.
        """
        if self.located is not None:
            at_points = self.comm.allreduce(self.basis(space).T @ rows)
            return (at_points.tocsr() if sp.issparse(at_points) else at_points)[: len(self.sizes)]
        if self.samples is None:
            return rows[self.chosen]
        matrix = from_rows(self.comm, self.interpolation(space), space.dof_dset.size)
        if not sp.issparse(rows):
            return Map(matrix.mult, matrix)(rows)
        # The split of the product's columns among the ranks does not matter.
        columns = len(np.array_split(np.arange(rows.shape[1]), self.comm.size)[self.comm.rank])
        return local_rows(matrix.matMult(from_rows(self.comm, rows, columns)))

    def interpolation(self, space: FunctionSpace) -> sp.csr_matrix:
        """Return the basis of `space` at the nodes and samples: a row for each place, and a column for each node."""
        if space not in self._matrices:
            blocks = [interpolation_rows(space, self.own_space(self.data.forms), self.chosen)]
            if self.samples is not None:
                blocks.append(basis_rows(space, self.samples.cells, basis(space, self.samples.reference)))
            self._matrices[space] = sp.vstack(blocks, "csr")
        return self._matrices[space]

    def basis(self, space: FunctionSpace) -> sp.csc_matrix:
        """Return the basis of `space` at the given points: a row for each owned node, and a column for each point."""
        assert self.located is not None
        if space not in self._matrices:
            self._matrices[space] = self.data.space.pointwise.values(space, self.located)
        return self._matrices[space]

    @cached_property
    def points(self) -> Array:
        """The coordinates of the local places, a row each."""
        if self.located is not None:
            return owned_by_root(self.comm, self.quantity.points(self.mesh))
        if self.in_cells:
            x, axes = fd.SpatialCoordinate(self.mesh), np.eye(self.mesh.geometric_dimension)
            nodes = np.column_stack([self._at_nodes(fd.dot(x, fd.Constant(axis)), np.inf) for axis in axes])
        else:
            nodes = self.data.points[self.chosen]
        return nodes if self.samples is None else np.vstack([nodes, self.cover.positions(self.samples)])

    def values_of(self, field: Field, loosest: float = np.inf) -> Array:
        """Evaluate a scalar field, or a list with a value for each given point, at the local places.

        Where the field jumps at a node, the value farthest from `loosest` is taken.
        """
        if is_number(field):
            return np.full(len(self.sizes), present_value(field))
        if self.quantity.is_listed(field):
            return owned_by_root(self.comm, np.asarray(field, float))
        return np.append(self._at_nodes(field, loosest), self.at_samples(field))

    def _at_nodes(self, field: Field, loosest: float) -> Array:
        """Evaluate a scalar field at the chosen nodes, or at the given points."""
        if self.located is None and not self.in_cells:
            return self.data.space.interpolate(field, loosest)[self.chosen]
        space = self.own_space(self.data.forms) if self.located is None else broken_space(self.mesh, 2)
        function = fd.Function(space).interpolate(with_robust_comparisons(self.mesh, coefficient(self.mesh, field)))
        return function.dat.data_ro[self.chosen] if self.located is None else self.pick(space, function.dat.data_ro)

    def at_samples(self, field: Field) -> Array:
        """Evaluate a scalar field at the `samples`."""
        return np.zeros(0) if self.samples is None else self.point_field(field)(self.samples)

    def point_field(self, field: Field) -> PointField:
        """Return a scalar field in a form that can be evaluated at any samples of the `cover`."""
        key = field if isinstance(field, ufl.core.expr.Expr | float) else id(field)
        if key not in self._point_fields:
            self._point_fields[key] = PointField(
                self.cover.entities, coefficient(self.mesh, field), self.cover.conditions
            )
        return self._point_fields[key]

    def vectors_of(self, field: Field) -> Array:
        """Evaluate a vector field at the local places. The result holds one component after the other."""
        if self.quantity.is_listed(field, 1):
            return owned_by_root(self.comm, np.asarray(field, float)).T.ravel()
        vector = coefficient(self.mesh, field, [(self.mesh.geometric_dimension,)])
        return np.concatenate([self.values_of(component) for component in vector])
