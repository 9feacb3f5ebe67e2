"""The sequence of meshes of an adaptive run, with the problem on each."""

import numpy as np

from alfire.discretisation.forms import Forms
from alfire.discretisation.formulation import FIELDS
from alfire.mesh.record import mesh_record
from alfire.mesh.refined import GatheredMesh, Refined
from alfire.mesh.root import RootMesh
from alfire.statement.moving import Mover
from alfire.statement.problem import Problem
from alfire.studies.refinement.marking import halvings
from alfire.support.parallel import Array, on_root

# A mesh that comes out too large is tried again with less growth, down to this.
LEAST_GROWTH = 1.1


class Meshes:
    """`problem` is that on the present mesh. Only rank 0 holds it `whole`."""

    def __init__(self, problem: Problem, forms: Forms) -> None:
        self.first = self.problem = problem
        self.comm, self.dimension = problem.mesh.comm, problem.mesh.topological_dimension
        self.root = RootMesh(problem.mesh)
        self.refined: Refined | None = None
        self.whole = GatheredMesh.of(self.root)
        walls = [forms.over_facets(on, forms.test) for on in [*(c.on for c in problem.conditions), *problem.walls]]
        quantities = [*problem.goals, *problem.limits, *problem.probes]
        walls += [
            forms.over_facets(quantity.boundary, forms.test) for quantity in quantities if quantity.boundary is not None
        ]
        parts = sum(walls, forms.residual + forms.over_control(forms.test)).integrals()
        inner = any(part.integral_type() == "interior_facet" for part in parts)
        # The last mesh reaches the caller, who may integrate over its inner facets. Only the command can do without.
        self.overlap = inner or not mesh_record(problem.mesh).lacks_overlap

    def arrays(self) -> dict[str, Array]:
        """What a checkpoint needs to make the present mesh again."""
        return {} if self.refined is None else self.whole.arrays()

    def refine(
        self, errors: Array | None, growth: float, fields: dict[str, Array], most: int
    ) -> dict[str, Array] | None:
        """Go on to a finer mesh of at most `most` vertices, if there is one, and interpolate the `fields` to it."""
        errors = np.ones(self.problem.mesh.cell_set.size) if errors is None else errors
        numbers = (self.root if self.refined is None else self.refined).numbers
        cells = None if self.refined is None else self.refined.cell_numbers
        parts = self.comm.gather((numbers, np.column_stack([fields[name] for name in FIELDS]), cells, errors))

        def finer() -> tuple[GatheredMesh, Array] | None:
            numbers, values, cells, errors = zip(*parts)
            by_vertex = np.concatenate(values)[np.argsort(np.concatenate(numbers))]
            if self.refined is None:
                parents = self.root.parents
                by_cell = np.concatenate(errors)[parents] / np.bincount(parents)[parents]
            else:
                by_cell = np.concatenate(errors)[np.argsort(np.concatenate(cells))]
            tried = min(growth, most / len(self.whole.flat))
            while tried >= LEAST_GROWTH:
                whole, moved = self.whole.refined(halvings(by_cell, tried, self.dimension), by_vertex)
                whole, moved = whole.unfolded(self.root, moved)
                if len(whole.flat) <= most:
                    return whole, moved
                tried = 1 + (tried - 1) * 0.9 * (most - len(self.whole.flat)) / (len(whole.flat) - len(self.whole.flat))
            return None

        found = on_root(self.comm, finer, share=False)
        if self.comm.bcast(found is None):
            return None
        numbers = self.comm.gather(self.adopt(found and found[0]).numbers)
        return fields | dict(zip(FIELDS, self.comm.scatter(found and [found[1][own] for own in numbers]).T.copy()))

    def halve(self, most: int) -> Refined | None:
        """Go on to the mesh whose cells all have half the size, if that has at most `most` vertices."""

        def finer() -> GatheredMesh | None:
            whole = self.whole.refined(
                np.full(len(self.whole.cells), self.dimension), np.zeros((len(self.whole.flat), 1))
            )
            return whole[0].unfolded(self.root, whole[1])[0] if len(whole[0].flat) <= most else None

        found = on_root(self.comm, finer, share=False)
        return None if self.comm.bcast(found is None) else self.adopt(found)

    def adopt(self, whole: GatheredMesh | None) -> Refined:
        """Go on to rank 0's `whole`."""
        self.whole = whole or self.whole
        self.refined = refined = Refined(self.root, whole, overlap=self.overlap)
        self.problem = Mover(refined.mesh, refined.carry).problem(self.first)
        return refined
