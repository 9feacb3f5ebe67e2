"""Builds the sequence of refined meshes, and transfers the problem to each."""

from collections.abc import Callable

import numpy as np

from alfire.discretisation.formulation import FIELDS
from alfire.discretisation.model import Model
from alfire.discretisation.thin import material_edges
from alfire.mesh.fitting import fitted
from alfire.mesh.record import mesh_record
from alfire.mesh.refined import GatheredMesh, Refined
from alfire.mesh.root import RootMesh
from alfire.statement.clock import depends_on_time
from alfire.statement.rewriting import ProblemTransfer
from alfire.studies.checkpointer import Restart
from alfire.studies.refinement.marking import bisection_counts
from alfire.support.aliases import Expression
from alfire.support.parallel import Array, anywhere, on_root

# A refinement that exceeds the vertex limit is tried again with a smaller growth factor, down to this one.
MIN_RETRY_GROWTH = 1.1
# Such a retry aims at this fraction of the vertices that may still be added, to stay below the limit.
RETRY_FRACTION = 0.9
# The cells that a thin feature crosses are quartered in size at most this often, which resolves 1e-7 of a cell.
MAX_THIN_ROUNDS = 12
# A bisected mesh, the same mesh fitted to the edges, and some values at the latter's vertices.
Candidate = tuple[GatheredMesh, GatheredMesh, Array]


class Meshes:
    """The current mesh of a refinement, with the problem on it. Changing the mesh is collective; rank 0 refines it.

    Each mesh is made by bisection, and is then *fitted*: split along the edges at which the diffusion jumps, and along
    those of thin features. The next mesh is bisected from the one before fitting, so slivers do not pile up.

    Attributes:
        first: the problem on the first mesh.
        problem: the problem on the current mesh.
        root: the first mesh, as the root of all refinements.
        refined: the current distributed mesh, or None before the first refinement.
        edges: the geometric conditions to which each new mesh is fitted.
        overlap: whether refined meshes are distributed with overlap.
    """

    def __init__(self, model: Model) -> None:
        self.first = self.problem = problem = model.problem
        self.comm, self.dimension = problem.mesh.comm, problem.mesh.topological_dimension
        self.root, self.max_vertices = RootMesh(problem.mesh), model.settings.max_vertices
        self.refined: Refined | None = None
        self.edges = edges_to_follow(model)
        self._bisected = self._fitted = GatheredMesh.of(self.root)  # complete meshes, which only rank 0 keeps current
        self._is_fitted = False
        forms = model.first.forms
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

    def restart(self) -> Restart:
        """Return the data from which `restore` rebuilds the current mesh. The first mesh needs no tables."""
        return Restart({"fitted": self._is_fitted}, tables={} if self.refined is None else self._bisected.arrays())

    def restore(self, restart: Restart) -> bool:
        """Move to the mesh of a checkpoint, and return whether that is another than the first."""
        if not self.comm.bcast(bool(restart.tables)):
            return False
        # Earlier releases fitted no mesh.
        edges = self.edges if restart.record.get("fitted") else ()
        return (
            self._move(lambda: self._candidate(GatheredMesh.from_arrays(restart.tables), edges=edges), bool(edges))
            is not None
        )

    def fit(self) -> bool:
        """Fit the first mesh, if there are edges to follow and the vertex limit allows. Return whether it has moved."""
        return bool(self.edges) and self.refined is None and self._bisect(None) is not None

    def resolve(self, model: Model, assemble: Callable[[], Model]) -> Model:
        """Fit the mesh, and refine it until no feature is thinner than its cells, as far as the vertex limit allows.

        `model` is the present problem's, and `assemble` returns that of a later one. The result is the last model.
        """
        if self.fit():
            model = assemble()
        for _ in range(MAX_THIN_ROUNDS):
            is_thin = np.zeros(self.problem.mesh.cell_set.size)
            for feature in model.thin_features:
                is_thin[feature.cells] = 1.0
            if not model.thin_features or self._bisect(is_thin) is None:
                break
            model = assemble()
        return model

    def refine(
        self, errors: Array | None, growth: float, fields: dict[str, Array] | None = None
    ) -> dict[str, Array] | None:
        """Move to an adaptively refined mesh, and interpolate the fields to it.

        Args:
            errors: the error indicator of each local cell, or None to refine uniformly.
            growth: the wanted factor of growth in the number of cells.
            fields: the fields of degree 1 on the current mesh, or None.

        Returns:
            The fields on the new mesh, which are {} for None. None if no refinement stays within the vertex limit.
        """
        errors = self._by_bisected_cell(np.ones(self.problem.mesh.cell_set.size) if errors is None else errors)
        numbers = (self.root if self.refined is None else self.refined).numbers
        columns = np.column_stack([fields[name] for name in FIELDS]) if fields else np.zeros((len(numbers), 0))
        parts = self.comm.gather((numbers, columns))

        def finer() -> Candidate | None:
            numbers, values = map(np.concatenate, zip(*parts))
            values, size = values[np.argsort(numbers)][: len(self._bisected.flat)], len(self._fitted.flat)
            trial_growth = min(growth, self.max_vertices / size)
            while trial_growth >= MIN_RETRY_GROWTH:
                counts = bisection_counts(errors, trial_growth, self.dimension, self.problem.degree)
                candidate = self._candidate(*self._bisected.refined(counts, values))
                if (new_size := len(candidate[1].flat)) <= self.max_vertices:
                    return candidate
                trial_growth = 1 + (trial_growth - 1) * RETRY_FRACTION * (self.max_vertices - size) / (new_size - size)
            return None

        if (values := self._move(finer)) is None:
            return None
        return fields | dict(zip(FIELDS, values.T.copy())) if fields else {}

    def halve(self, *, fit: bool = True) -> Refined | None:
        """Move to the mesh with half the cell size and return it, or return None if it exceeds the vertex limit."""

        def finer() -> Candidate:
            times, values = np.full(len(self._bisected.cells), self.dimension), np.zeros((len(self._bisected.flat), 0))
            return self._candidate(*self._bisected.refined(times, values), edges=self.edges if fit else ())

        return None if self._move(lambda: self._within_limit(finer()), fit) is None else self.refined

    def _bisect(self, marks: Array | None) -> Array | None:
        """Quarter the size of any local cells with a positive mark, and fit the mesh. Return what `_move` does."""
        marks = self._by_bisected_cell(np.zeros(self.problem.mesh.cell_set.size) if marks is None else marks)
        values = np.zeros((len(self._bisected.flat), 0))
        return self._move(
            lambda: self._within_limit(
                self._candidate(*self._bisected.refined(2 * self.dimension * (marks > 0), values))
            )
        )

    def _by_bisected_cell(self, values: Array) -> Array:
        """Sum the local cells' values for each cell of the mesh before fitting. Only rank 0 gets the result."""
        parts = self.comm.gather((None if self.refined is None else self.refined.cell_numbers, values))
        if parts is None:
            return values[:0]
        numbers, values = zip(*parts)
        if self.refined is None:
            return np.concatenate(values)[self.root.parents] / np.bincount(self.root.parents)[self.root.parents]
        return np.bincount(self._fitted.parents[np.concatenate(numbers)], np.concatenate(values))

    def _candidate(
        self, mesh: GatheredMesh, values: Array | None = None, edges: tuple[Expression, ...] | None = None
    ) -> Candidate:
        """Mend the cells that the curved geometry folds, and fit the mesh to some `edges`, by default to all."""
        mesh, values = mesh.unfolded(self.root, np.zeros((len(mesh.flat), 0)) if values is None else values)
        result, values = fitted(mesh, self.root, self.edges if edges is None else edges, values)
        return mesh, *(result.unfolded(self.root, values) if len(result.flat) > len(mesh.flat) else (result, values))

    def _within_limit(self, candidate: Candidate) -> Candidate | None:
        return candidate if len(candidate[1].flat) <= self.max_vertices else None

    def _move(self, make: Callable[[], Candidate | None], is_fitted: bool = True) -> Array | None:
        """Distribute the mesh that `make` returns on rank 0, and transfer the problem to it.

        Returns:
            The candidate's values at the local vertices, or None if there is no candidate.
        """
        candidate = on_root(self.comm, make, share=False)
        if self.comm.bcast(candidate is None):
            return None
        if candidate is not None:
            self._bisected, self._fitted, _ = candidate
        self.refined = refined = Refined(self.root, candidate and candidate[1], overlap=self.overlap)
        self.problem = ProblemTransfer(refined.mesh, refined.interpolate_from_root).problem(self.first)
        self._is_fitted, numbers = is_fitted, self.comm.gather(refined.numbers)
        return self.comm.scatter(candidate and [candidate[2][rank_numbers] for rank_numbers in numbers])


def edges_to_follow(model: Model) -> tuple[Expression, ...]:
    """Return the conditions of the diffusion that cut a model's cells, and those of its thin features. Collective."""
    edges = [condition for feature in model.thin_features for condition in feature.conditions]
    for case in model.stages.cases:
        if (conditions := material_edges(case.forms)) and anywhere(
            model.comm, model.space.subdivision(conditions).is_cut
        ):
            edges += conditions
    return tuple(condition for condition in dict.fromkeys(edges) if not depends_on_time(condition))
