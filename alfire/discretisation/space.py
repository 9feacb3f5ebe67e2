"""The finite element space of the state, with its nodes, lumped masses and interpolation."""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from pyop2 import op2
from ufl.algorithms import extract_coefficients

from alfire.mesh import elements, tags
from alfire.mesh.edges import with_robust_comparisons
from alfire.mesh.integrals import NO_WEIGHT, integrate
from alfire.mesh.pointwise import Pointwise
from alfire.mesh.vertices import vertex_points
from alfire.statement.clock import is_number
from alfire.statement.equation import coefficient
from alfire.statement.time_functions import present_value
from alfire.support.aliases import Expression, Field, Mesh, Region, Tags
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere, bounding_box, peak_position


@dataclass(frozen=True)
class WeightedMeasure:
    """A UFL measure with a weight: `f * WeightedMeasure(dx, w)` is the form `f * w * dx`."""

    measure: ufl.Measure
    weight: Expression

    def __rmul__(self, integrand: Expression) -> ufl.Form:
        return integrand * self.weight * self.measure

    def __call__(self, *, degree: int) -> "WeightedMeasure":
        return WeightedMeasure(self.measure(degree=degree), self.weight)


class Space:
    """Continuous Lagrange elements on a mesh. Each unknown is the value at a *node*.

    The solver uses degree 1, whose nodes are the vertices. The error estimate uses the `enriched` space. Arrays run
    over the nodes that this rank owns. All cases and time steps of a problem share one Space.

    Attributes:
        function_space: Firedrake's space.
        test: the test function of that space.
        size, local_size: the number of nodes on all ranks, and on this one.
        weight: the factor of every integrand: `2 pi` times the radius in a body of revolution, and else 1.
        dx: the cell measure, with that weight.
    """

    def __init__(self, mesh: Mesh, degree: int = 1, *, axisymmetric: bool = False) -> None:
        self.mesh, self.comm, self.degree, self.axisymmetric = mesh, mesh.comm, degree, axisymmetric
        self.function_space = fd.FunctionSpace(mesh, "CG", degree)
        self.test = fd.TestFunction(self.function_space)
        self.size, self.local_size = self.function_space.dim(), self.function_space.dof_dset.size
        self.weight = 2 * ufl.pi * fd.SpatialCoordinate(mesh)[0] if axisymmetric else ufl.as_ufl(1)
        self.dx = WeightedMeasure(tags.cells(mesh), self.weight)
        self._facet_masses: dict[str, sp.csr_matrix] = {}

    def enriched(self, mesh: Mesh) -> "Space":
        """Return the space of the next higher degree on `mesh`, which may be a curved version of this space's mesh."""
        return Space(mesh, self.degree + 1, axisymmetric=self.axisymmetric)

    def function(self, values: Array, name: str | None = None) -> fd.Function:
        """Return the Function that has these values at the local nodes."""
        return elements.function(self.function_space, values, name)

    @cached_property
    def points(self) -> Array:
        """The coordinates of the local nodes, with a row for each."""
        if self.degree == 1:
            return vertex_points(self.mesh)
        coordinates = fd.Function(fd.VectorFunctionSpace(self.mesh, "CG", self.degree))
        return coordinates.interpolate(fd.SpatialCoordinate(self.mesh)).dat.data_ro.reshape(self.local_size, -1)

    @cached_property
    def box(self) -> Array:
        """The mesh's bounding box, with the minimum and the maximum of each coordinate as a row."""
        return bounding_box(self.comm, self.points)

    @property
    def extent(self) -> float:
        """The longest side of `box`."""
        return float(np.ptp(self.box, axis=1).max())

    @cached_property
    def pointwise(self) -> Pointwise:
        """The search structure that locates points in the mesh and evaluates basis functions there."""
        return Pointwise(self.mesh)

    def release_search(self) -> None:
        """Free `pointwise`, which takes 1,500 bytes for each vertex in 3D. It is built again when it is needed."""
        vars(self).pop("pointwise", None)

    def over_facets(self, on: Tags, integrand: Expression) -> ufl.Form:
        """Return the weighted integral over the facets with the tags `on`."""
        return tags.over_facets(self.mesh, on, integrand * self.weight)

    @cached_property
    def mass(self) -> Array:
        """The lumped mass matrix: the integral of each basis function."""
        return integrate(
            fd.Constant(1.0) * self.test * self.dx
        )  # a Constant lets all constant sources share the kernel

    def lumped(self, form: ufl.Form) -> Array:
        """Assemble the lumped mass of a region or of facets, with exact zeros where a basis function vanishes."""
        weights = integrate(form)
        dimension = self.mesh.topological_dimension + self.axisymmetric
        on_facets = form.integrals()[0].integral_type() != "cell"
        reference_mass = np.abs(self.mass) ** ((dimension - on_facets) / dimension)
        return np.where(weights > NO_WEIGHT * reference_mass, weights, 0.0)

    def facet_mass(self, on: Tags) -> Array:
        """Return the lumped mass of the facets with the tags `on`."""
        if str(on) not in self._facet_masses:
            weights = self.lumped(self.over_facets(on, fd.Constant(1.0) * self.test))
            self._facet_masses[str(on)] = sp.csr_matrix(weights)
        return self._facet_masses[str(on)].toarray()[0]

    def nodes_in(self, region: Region) -> Array:
        """Return the mask of the nodes that belong to a cell inside `region`, or that meet the region's condition."""
        if region is None:
            return np.ones(self.local_size, bool)
        inside = tags.indicator(self.mesh, region)
        if not tags.is_condition(region):
            return self.lumped(inside * self.test * self.dx) > 0
        inner_cells = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0))
        outside = integrate((1 - inside) * fd.TestFunction(inner_cells.function_space()) * self.dx)
        inner_cells.dat.data_wo[:] = outside == 0
        on_edge = np.fmax(*(self.interpolate(inside, edge=edge) for edge in (True, False))) > 0.5
        return (self.lumped(inner_cells * self.test * self.dx) > 0) | on_edge

    def interpolate(self, value: Field, loosest: float = np.inf, *, edge: bool | None = None) -> Array:
        """Return a scalar field's values at the local nodes.

        Args:
            value: a number, an expression, a Function, or a table of these by region.
            loosest: infinity or its negative. Where the field jumps between cells, a node takes the minimum of its
                values for the first, and the maximum for the second.
            edge: the outcome of an inequality at points where its two sides are equal up to rounding. With None, `<=`
                holds there and `<` fails.
        """
        if is_number(value):
            return np.full(self.local_size, present_value(value))
        if isinstance(value, fd.Function) and value.function_space() == self.function_space:
            return value.dat.data_ro.copy()
        expression = with_robust_comparisons(self.mesh, coefficient(self.mesh, value), edge=edge)
        if not is_continuous(expression):
            return self._extreme_over_cells(expression, loosest)
        return fd.Function(self.function_space).interpolate(expression).dat.data_ro.copy()

    def _extreme_over_cells(self, expression: Expression, loosest: float) -> Array:
        """Return at each node the value farthest from `loosest` among its cells, or NaN if any cell has NaN there."""

        def extreme(value: Expression, start: float) -> Array:
            function, access = fd.Function(self.function_space), op2.MIN if start > 0 else op2.MAX
            function.dat.data_wo_with_halos[:] = start
            fd.assemble(fd.interpolate(value, self.function_space, access=access), tensor=function)
            return function.dat.data_ro.copy()

        by_cell = fd.Function(elements.broken_space(self.mesh, self.degree, variant="equispaced"))
        values = by_cell.interpolate(expression).dat.data
        undefined = np.isnan(values)
        result = extreme(expression, loosest)
        if anywhere(self.comm, undefined):  # a kernel's minimum skips a NaN, so a second pass looks for those
            values[:] = undefined
            result[extreme(by_cell, 0.0) > 0.5] = np.nan
        return result

    def generic_field(self, frequency: float) -> Array:
        """Return a smooth positive field that has none of the mesh's symmetries and is independent of the numbering.

        It is a plane wave, whose wave number across the mesh is proportional to `frequency`.
        """
        low, high = self.box.T
        return 1.5 + np.sin(1 + frequency * (self.points - low) / (high - low) @ np.sqrt([2, 3, 5][: len(low)]))

    def raise_where(self, faulty: Array, text: str) -> None:
        """Raise an InputError with `text` and a position on all ranks, if the mask `faulty` is set at any node."""
        if anywhere(self.comm, faulty):
            raise InputError(f"{text} near {peak_position(self.comm, faulty, self.points)}")


def is_continuous(expression: Expression) -> bool:
    """Return whether all Functions in an expression are continuous between cells."""
    return all(function.ufl_element().sobolev_space <= ufl.H1 for function in extract_coefficients(expression))
