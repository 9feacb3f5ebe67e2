"""The finite element space of the state, with its nodes, lumped masses and interpolation."""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from pyop2 import op2
from ufl.algorithms import extract_coefficients

from alfire.linalg.sparse import Map, from_rows
from alfire.mesh import elements, tags
from alfire.mesh.cover import Cover
from alfire.mesh.cuts.quadrature import MAX_WEIGHT_DEGREE, TOLERANCES, decided_by_cell, tolerance_for
from alfire.mesh.cuts.subdivision import Subdivision, subdivision
from alfire.mesh.edges import with_robust_comparisons
from alfire.mesh.evaluation import conditions_in, constant_values
from alfire.mesh.integrals import NO_WEIGHT, assemble, integrate
from alfire.mesh.interfaces import InterfaceRule, exposed_fractions
from alfire.mesh.pointwise import Pointwise
from alfire.mesh.record import Interface, mesh_record
from alfire.mesh.sampling import interpolation_rows
from alfire.mesh.vertices import vertex_points
from alfire.statement.clock import is_number
from alfire.statement.equation import coefficient
from alfire.statement.time_functions import present_value
from alfire.support.aliases import Expression, Field, Mesh, Region, Tags
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere, bounding_box, peak_position

# The quadrature degree for data, by the elements' degree and the dimension. It grows with that degree, so that the
# error estimate includes the solver's quadrature error.
QUADRATURE_DEGREES = {1: [tags.QUADRATURE_DEGREE] * 3, 2: [15, 8, 6], 3: [19, 10, 8]}
# With elements of degree 1, each point on a region's edge is a row of its limits. So a curved edge is followed only to
# this fraction of a cell, by the dimension of the region or the boundary.
EDGE_TOLERANCES = {**TOLERANCES, 2: 4e-3, 3: 2e-2}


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

    The solver uses degree 1, whose nodes are the vertices, or degree 2. The error estimate uses the `enriched` space.
    Arrays run over the nodes that this rank owns. All cases and time steps of a problem share one Space.

    Attributes:
        function_space: Firedrake's space.
        test: the test function of that space.
        size, local_size: the number of nodes on all ranks, and on this one.
        weight: the factor of every integrand: `2 pi` times the radius in a body of revolution, and else 1.
        quadrature_degree: the degree of the quadrature rule for data.
        dx: the cell measure, with that weight and that rule.
    """

    def __init__(self, mesh: Mesh, degree: int = 1, *, axisymmetric: bool = False) -> None:
        self.mesh, self.comm, self.degree, self.axisymmetric = mesh, mesh.comm, degree, axisymmetric
        self.function_space = fd.FunctionSpace(mesh, "CG", degree)
        self.test = fd.TestFunction(self.function_space)
        self.size, self.local_size = self.function_space.dim(), self.function_space.dof_dset.size
        self.weight = 2 * ufl.pi * fd.SpatialCoordinate(mesh)[0] if axisymmetric else ufl.as_ufl(1)
        self.quadrature_degree = QUADRATURE_DEGREES[degree][mesh.topological_dimension - 1]
        self.dx = WeightedMeasure(tags.cells(mesh), self.weight)(degree=self.quadrature_degree)
        self._covers: dict[object, Cover] = {}
        self._facet_masses: dict[str, sp.csr_matrix] = {}

    def enriched(self, mesh: Mesh) -> "Space":
        """Return the space of the next higher degree on `mesh`, which may be a curved version of this space's mesh."""
        return Space(mesh, self.degree + 1, axisymmetric=self.axisymmetric)

    def function(self, values: Array, name: str | None = None) -> fd.Function:
        """Return the Function that has these values at the local nodes."""
        return elements.function(self.function_space, values, name)

    @cached_property
    def state(self) -> fd.Function:
        """The Function that stands for the state in forms. Whoever evaluates a form sets it first."""
        return fd.Function(self.function_space, name="state")

    @cached_property
    def adjoint_state(self) -> fd.Function:
        return fd.Function(self.function_space, name="adjoint")

    @cached_property
    def vertex_count(self) -> int:
        """The number of vertices on all ranks."""
        return elements.vertex_space(self.mesh).dim()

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
        """Return the weighted integral over the facets with the tags `on`, less what an interface covers of them."""
        integrand, partly_covered = integrand * self.weight, set(mesh_record(self.mesh).partly_covered)
        subtags = set(tags.resolve(self.mesh, "facet", on) or ()) if partly_covered else set()
        if not subtags & partly_covered:
            return tags.over_facets(self.mesh, on, integrand)
        parts = [(subtags - partly_covered, integrand), (subtags & partly_covered, self._exposed * integrand)]
        return sum(tags.over_facets(self.mesh, sorted(chosen), weighted) for chosen, weighted in parts if chosen)

    @cached_property
    def interface_rules(self) -> dict[Interface, InterfaceRule]:
        """The quadrature rule on each of the mesh's interfaces, for the product of two functions and a weight."""
        # A hexahedron's functions have their degree along both axes of a face.
        on_facet = self.degree * (2 if self.mesh.ufl_cell().cellname == "hexahedron" else 1)
        degree = 2 * on_facet + 1
        return {each: InterfaceRule.of(self.mesh, each, degree) for each in mesh_record(self.mesh).interfaces}

    @cached_property
    def _exposed(self) -> fd.Function:
        """The fraction of each cell's partly covered facets that is exposed."""
        fractions = exposed_fractions(self.mesh, list(self.interface_rules.values()))
        return elements.cell_function(fd.FunctionSpace(self.mesh, "DG", 0), slice(None), fractions)

    @cached_property
    def mass(self) -> Array:
        """The lumped mass matrix, whose entries are positive and sum to the volume."""
        # A Constant lets all constant sources share the kernel.
        return self.lumped_in(fd.Constant(1.0) * self.test * self.dx)

    def lumped_in(self, form: ufl.Form) -> Array:
        """Assemble the lumped mass of a form that is linear in the test function of any Lagrange space.

        Up to degree 1 that is the form's own vector. A basis function of a higher degree may have an integral of 0 or
        less, so there it is the diagonal of the mass matrix, scaled to sum to a cell's size (Hinton, Rock and
        Zienkiewicz, 1976). Such weights suit norms and masks, but no integral that must be accurate.
        """
        (test,) = form.arguments()
        space = test.function_space()
        if space.ufl_element().degree() < 2:
            return integrate(form)
        diagonal = assemble(ufl.replace(form, {test: test * fd.TrialFunction(space)}), diagonal=True).dat.data_ro
        return diagonal / elements.mass_diagonal(space).sum()

    def lumped(self, form: ufl.Form) -> Array:
        """Assemble the lumped mass of a region or of facets, with exact zeros where a basis function vanishes."""
        weights = self.lumped_in(form)
        dimension = self.mesh.topological_dimension + self.axisymmetric
        on_facets = form.integrals()[0].integral_type() != "cell"
        reference_mass = np.abs(self.mass) ** ((dimension - on_facets) / dimension)
        return np.where(weights > NO_WEIGHT * reference_mass, weights, 0.0)

    def density(self, load: Array) -> Array:
        """Return the nodal values of a field for display, which has about this load vector and is of degree 1."""
        if self.degree == 1:
            return load / self.mass
        linear = Space(self.mesh, axisymmetric=self.axisymmetric)
        matrix = from_rows(self.comm, interpolation_rows(linear.function_space, self.function_space), linear.local_size)
        return Map(matrix.mult, matrix)(Map(matrix.multTranspose, matrix, transpose=True)(load) / linear.mass)

    def shares_of_cells(self, parts: Array) -> Array:
        """Share each local node's value among its cells, and return each owned cell's sum for a unit of its size."""
        weights, densities = elements.mass_diagonal(self.function_space), parts / self.mass
        at_nodes = elements.with_halo(self.function_space, densities)[elements.owned_cells(self.function_space)]
        return at_nodes @ weights / weights.sum()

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
        on_edge = np.fmax(*(self.interpolate(inside, edge=edge) for edge in (True, False))) > 0.5
        inner_cells = elements.owned_cells(self.function_space)[self.inner_cells(region)]
        return (elements.greatest_at_nodes(self.function_space, inner_cells, 1.0) > 0) | on_edge

    def inner_cells(self, region: Region) -> Array:
        """Return the mask of the owned cells that lie wholly inside a region."""
        space = fd.FunctionSpace(self.mesh, "DG", 0)
        outside = assemble((fd.Constant(1.0) - tags.indicator(self.mesh, region)) * fd.TestFunction(space) * self.dx)
        return elements.by_cell(outside) == 0

    def tolerance(self, dimension: int) -> float:
        """Return the tolerance with which this space's integrals subdivide cut entities of some dimension."""
        return tolerance_for(dimension, min(self.quadrature_degree // 2, MAX_WEIGHT_DEGREE))

    def subdivision(self, conditions: tuple[Expression, ...], on: Tags | None = None) -> Subdivision:
        """Return the subdivision of the cells, or of the facets `on`, by some geometric conditions. Collective."""
        return subdivision(
            self.mesh, on, conditions, self.tolerance(self.mesh.topological_dimension - (on is not None))
        )

    def cover(
        self,
        region: Region,
        boundary: Tags | None = None,
        conditions: tuple[Expression, ...] = (),
        *,
        as_integrals: bool = False,
    ) -> Cover:
        """Return the exact cover of a region or a boundary, divided by further geometric `conditions`. Collective.

        If the region is a condition on more than the coordinates, only the cells that lie wholly inside it count. For
        degree 1, a curved edge has few pieces, unless `as_integrals` asks for those that the integrals have anyway.
        """
        values = constant_values(*conditions, *([region] if tags.is_condition(region) else []))
        key = region if tags.is_condition(region) else str(region), str(boundary), conditions, values, as_integrals
        if key not in self._covers:
            is_geometric = region is None or (tags.is_condition(region) and conditions_in(region) == (region,))
            dimension = self.mesh.topological_dimension - (boundary is not None)
            tolerance = self.tolerance(dimension) if as_integrals or self.degree > 1 else EDGE_TOLERANCES[dimension]
            inside = region if is_geometric else self.inner_cells(region)
            self._covers[key] = Cover(self.mesh, boundary, inside, conditions, tolerance)
        return self._covers[key]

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
        values = self._at_nodes(expression := coefficient(self.mesh, value), loosest, edge)
        if mesh_record(self.mesh).interfaces and conditions_in(expression):
            # Two nodes share each place on an interface. Where a condition's edge follows it, each takes its own side.
            by_side = decided_by_cell(self.mesh, expression, self.tolerance(self.mesh.topological_dimension))
            values = np.where(self.is_on_interface, self._at_nodes(by_side, loosest, edge), values)
        return values

    def _at_nodes(self, expression: Expression, loosest: float, edge: bool | None) -> Array:
        expression = with_robust_comparisons(self.mesh, expression, edge=edge)
        if not is_continuous(expression):
            return self._extreme_over_cells(expression, loosest)
        return fd.Function(self.function_space).interpolate(expression).dat.data_ro.copy()

    @cached_property
    def is_on_interface(self) -> Array:
        """The mask of the nodes on the mesh's interfaces."""
        sides = [tag for interface in mesh_record(self.mesh).interfaces for tag in interface.tags]
        if not sides:
            return np.zeros(self.local_size, bool)
        return self.lumped(tags.over_facets(self.mesh, sides, fd.Constant(1.0) * self.test)) > 0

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

    def finite(self, values: Array, subject: str = "") -> Array:
        """Return `values`, or raise an InputError on all ranks if any is NaN or infinite."""
        self.raise_where(~np.isfinite(values), subject + "is NaN or infinite")
        return values

    def raise_where(self, faulty: Array, text: str) -> None:
        """Raise an InputError with `text` and a position on all ranks, if the mask `faulty` is set at any node."""
        if anywhere(self.comm, faulty):
            raise InputError(f"{text} near {peak_position(self.comm, faulty, self.points)}")


def is_continuous(expression: Expression) -> bool:
    """Return whether all Functions in an expression are continuous between cells."""
    return all(function.ufl_element().sobolev_space <= ufl.H1 for function in extract_coefficients(expression))
