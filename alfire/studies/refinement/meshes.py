"""Builds the sequence of refined meshes, and transfers the problem to each."""

import numpy as np

from alfire.discretisation.forms import Forms
from alfire.discretisation.formulation import FIELDS
from alfire.mesh.record import mesh_record
from alfire.mesh.refined import GatheredMesh, Refined
from alfire.mesh.root import RootMesh
from alfire.statement.problem import Problem
from alfire.statement.rewriting import ProblemTransfer
from alfire.studies.refinement.marking import bisection_counts
from alfire.support.parallel import Array, on_root

# A refinement that exceeds the vertex limit is tried again with a smaller growth factor, down to this one.
MIN_GROWTH = 1.1
# Such a retry aims at this fraction of the vertices that may still be added, to stay below the limit.
RETRY_FRACTION = 0.9


class Meshes:
    """The current mesh of a refinement, with the problem on it. Changing the mesh is collective; rank 0 refines it.

    Attributes:
        first: the problem on the first mesh.
        problem: the problem on the current mesh.
        root: the first mesh, as the root of all refinements.
        refined: the current distributed mesh, or None before the first refinement.
        gathered: the complete current mesh, which only rank 0 holds.
        overlap: whether refined meshes are distributed with overlap.
    """

    def __init__(self, problem: Problem, forms: Forms) -> None:
        self.first = self.problem = problem
        self.comm, self.dimension = problem.mesh.comm, problem.mesh.topological_dimension
        self.root = RootMesh(problem.mesh)
        self.refined: Refined | None = None
        self.gathered = GatheredMesh.of(self.root)
        facet_forms = [
            forms.over_facets(on, forms.test) for on in [*(c.on for c in problem.conditions), *problem.walls]
        ]
        quantities = [*problem.goals, *problem.limits, *problem.probes]
        facet_forms += [
            forms.over_facets(quantity.boundary, forms.test) for quantity in quantities if quantity.boundary is not None
        ]
        integrals = sum(facet_forms, forms.residual + forms.over_control(forms.test)).integrals()
        has_interior_facets = any(integral.integral_type() == "interior_facet" for integral in integrals)
        # The caller gets the last mesh, and may integrate over its interior facets, which needs overlap. Only the
        # command line does without overlap.
        self.overlap = has_interior_facets or not mesh_record(problem.mesh).lacks_overlap

    def arrays(self) -> dict[str, Array]:
        """Return the arrays from which a checkpoint can rebuild the current mesh. The first mesh needs none."""
        return {} if self.refined is None else self.gathered.arrays()

    def refine(
        self, errors: Array | None, growth: float, fields: dict[str, Array], max_vertices: int
    ) -> dict[str, Array] | None:
        """Move to an adaptively refined mesh, and interpolate the fields to it.

        Args:
            errors: the error indicator of each local cell, or None to refine uniformly.
            growth: the wanted factor of growth in the number of cells.
            fields: the fields on the current mesh.
            max_vertices: the limit on the new mesh's size.

        Returns:
            The fields on the new mesh, or None if no refinement stays within the limit.
        """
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
            trial_growth = min(growth, max_vertices / len(self.gathered.flat))
            while trial_growth >= MIN_GROWTH:
                candidate, interpolated = self.gathered.refined(
                    bisection_counts(by_cell, trial_growth, self.dimension), by_vertex
                )
                candidate, interpolated = candidate.unfolded(self.root, interpolated)
                if len(candidate.flat) <= max_vertices:
                    return candidate, interpolated
                allowed, added = max_vertices - len(self.gathered.flat), len(candidate.flat) - len(self.gathered.flat)
                trial_growth = 1 + (trial_growth - 1) * RETRY_FRACTION * allowed / added
            return None

        refinement = on_root(self.comm, finer, share=False)
        if self.comm.bcast(refinement is None):
            return None
        numbers = self.comm.gather(self.adopt(refinement and refinement[0]).numbers)
        return fields | dict(
            zip(
                FIELDS,
                self.comm.scatter(refinement and [refinement[1][rank_numbers] for rank_numbers in numbers]).T.copy(),
            )
        )

    def halve(self, max_vertices: int) -> Refined | None:
        """Move to the mesh with half the cell size and return it, or return None if it exceeds `max_vertices`."""

        def finer() -> GatheredMesh | None:
            halved = self.gathered.refined(
                np.full(len(self.gathered.cells), self.dimension), np.zeros((len(self.gathered.flat), 1))
            )
            return halved[0].unfolded(self.root, halved[1])[0] if len(halved[0].flat) <= max_vertices else None

        finer_mesh = on_root(self.comm, finer, share=False)
        return None if self.comm.bcast(finer_mesh is None) else self.adopt(finer_mesh)

    def adopt(self, mesh: GatheredMesh | None) -> Refined:
        """Distribute a `mesh` that rank 0 holds, make it the current mesh, and transfer the problem to it."""
        self.gathered = mesh or self.gathered
        self.refined = refined = Refined(self.root, mesh, overlap=self.overlap)
        self.problem = ProblemTransfer(refined.mesh, refined.interpolate_from_root).problem(self.first)
        return refined
