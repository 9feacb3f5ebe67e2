"""How the finer model's state keeps its bounds, between the vertices too."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import firedrake as fd
import numpy as np

from alfire.discretisation.estimate.finer import FinerModel
from alfire.model import tags
from alfire.model.edges import has_edges, settled
from alfire.model.equation import coefficient
from alfire.support.aliases import Field
from alfire.support.elements import basis, broken_space, greatest_at_nodes, own_cells, reference_nodes, with_halo
from alfire.support.parallel import Array

# Each cell is tried at the nodes of this degree. They find at least 15/16 of a parabola's overshoot.
LATTICE = 4


@dataclass(frozen=True)
class Excess:
    """Beyond one bound, and negative within it.

    It is `in_cells` at most in each cell, `at_vertices` at each vertex, and `around` at most in the cells there.
    `margins` is how much worse those cells are than their vertices on the mesh itself.
    """

    in_cells: Array
    at_vertices: Array
    around: Array
    margins: Array


class Bounds:
    def __init__(self, model: FinerModel) -> None:
        self.model, problem, data = model, model.problem, model.assembled.data
        self.lattice = broken_space(model.mesh, LATTICE, variant="equispaced")
        self.weights = basis(model.space, reference_nodes(self.lattice)).T
        self.corners = own_cells(model.linear_space)
        self.limits = [
            None if bound is None else self._sampled(bound, tighter)
            for bound, tighter in zip(problem.state_bounds, (np.fmax, np.fmin))
        ]
        self.inside: Array | bool = True
        if problem.state_region is not None:
            inside = self._sampled(tags.indicator(model.mesh, problem.state_region), np.fmax) > 0.5
            closed = (with_halo(model.linear_space, data.bounded) > 0)[self.corners].all(axis=1)
            self.inside = inside | (closed & inside.any(axis=1))[:, None]  # a region includes its edge

    def _sampled(self, field: Field, choose: Callable[[Array, Array], Array]) -> Array:
        """On the edge of a condition, `choose` takes one of the two values."""
        if isinstance(field, Real):
            return np.array([[float(field)]])
        if isinstance(field, fd.Function) and field.ufl_element().embedded_superdegree == 0 and field.cell_node_map():
            return field.dat.data_ro_with_halos[own_cells(field.function_space())]
        mesh = self.model.mesh
        expression, values = coefficient(mesh, field), fd.Function(self.lattice)
        sides = [
            values.interpolate(settled(mesh, expression, edge=edge)).dat.data_ro_with_halos[own_cells(self.lattice)]
            for edge in (True, False)[: 1 + has_edges(expression)]
        ]
        return choose(sides[0], sides[-1])

    def excesses(self, finer: Array, state: Array, envelope: tuple[Array, Array] | None) -> list[Excess]:
        """For the lower and the upper bound, from the finer state and that at the vertices.

        What lies outside an `envelope` at the vertices is an undershoot of the streamline method, and does not count.
        """
        model, space, found = self.model, self.model.linear_space, []
        nodal, vertices = with_halo(model.space, finer)[own_cells(model.space)], model.at_vertices(finer)
        samples = nodal @ self.weights
        if envelope is not None:
            floor, ceiling = (with_halo(space, side)[self.corners] for side in envelope)
            samples = np.clip(samples, floor.min(axis=1, keepdims=True), ceiling.max(axis=1, keepdims=True))
            vertices, state = np.clip(vertices, *envelope), np.clip(state, *envelope)
        for sign, limit, bound in zip((-1, 1), self.limits, model.assembled.data.state_bounds):
            in_cells = np.full(len(nodal), -np.inf)
            if limit is not None:
                in_cells = np.fmax.reduce(np.where(self.inside, sign * (samples - limit), -np.inf), axis=1)
            on_mesh = with_halo(space, sign * (state - bound))[self.corners].max(axis=1)
            seen = np.isfinite(on_mesh) & np.isfinite(in_cells)
            worse = np.subtract(in_cells, on_mesh, out=np.zeros_like(in_cells), where=seen)
            around = greatest_at_nodes(space, self.corners, in_cells[:, None], -np.inf)
            found.append(
                Excess(
                    in_cells, sign * (vertices - bound), around, greatest_at_nodes(space, self.corners, worse[:, None])
                )
            )
        return found
