"""The finer model: the state and adjoint equations in the next degree, for a given control and multiplier."""

from functools import partial

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from alfire.discretisation.forms import Forms
from alfire.discretisation.loads import Loads
from alfire.discretisation.model import Model
from alfire.linalg.nonlinear import Linearisation, NonlinearSolver
from alfire.linalg.sparse import Map, from_rows
from alfire.linalg.two_level import TwoLevel
from alfire.mesh import tags
from alfire.mesh.edges import with_robust_comparisons
from alfire.mesh.elements import function, greatest_at_nodes, owned_cells, with_halo
from alfire.mesh.geometry import curved_mesh
from alfire.mesh.integrals import assemble, integrate
from alfire.mesh.record import mesh_record
from alfire.mesh.sampling import interpolation_rows
from alfire.statement.equation import Boundary, Dirichlet, coefficient
from alfire.statement.problem import ON_THE_AXIS
from alfire.statement.rewriting import ProblemTransfer
from alfire.support.aliases import Tags
from alfire.support.errors import Breakdown
from alfire.support.monitoring import call_monitor
from alfire.support.parallel import Array, anywhere, largest

# Newton's method starts from the solver's state. It stops when a step is about this fraction of the total correction.
NEWTON_TOLERANCE = 5e-4
LEAST_CORRECTION = 1e-9  # as a fraction of the state, since a step that is a thousand times smaller is rounding
INDICATOR_ROUNDING = 1e-9  # an interpolated indicator that is this close to 1 counts as 1


class FinerModel:
    """A model's equation with elements of the next higher degree on the true geometry. It is built once for each mesh.

    Arrays run over this rank's owned nodes, in the user's units. The solves are collective.

    Attributes:
        space, coarse_space: the space of the higher degree, and that of the model's degree on the same mesh.
        prolong, restrict: interpolation from the coarse space to the fine one, and its transpose.
        inject, point_loads: evaluation of a fine field at the coarse nodes, and its transpose.
        is_coarse_node: which fine nodes are coarse ones too, as all vertices are.
        is_dirichlet: which nodes have a Dirichlet value. Where `imposed`, that value is the control's.
        values: the prescribed Dirichlet values.
        as_solved: the goals' targets and the source as the solver sees them, with measured data at its nodes only.
        springs: the diagonal term at the coarse nodes that grounds each pure Neumann component.
        incompatibility: the load that `springs` took in the last state solve, since the loads on such a component no
            longer balance exactly.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.comm, degree = model, model.comm, model.space.degree
        self.mesh = curved_mesh(model.space.mesh)
        self.problem = ProblemTransfer.to_curved(self.mesh, degree + 1).problem(model.problem)
        targets = {goal.key: goal.target for goal in model.problem.all_goals if goal.key in model.first.data.trackings}
        self.as_solved = ProblemTransfer.to_curved(self.mesh).value([targets, model.first.problem.source])
        unresolved = model.first.equation.upwind_diffusion is not None or model.first.forms.has_supg
        self.forms = Forms(self.problem, model.space.enriched(self.mesh), streamlined=unresolved)
        self.forms.fit(model.first.data.typical)
        self.space, self.coarse_space = self.forms.space.function_space, fd.FunctionSpace(self.mesh, "CG", degree)
        self.control = fd.Function(self.coarse_space)
        self._build_transfers()
        self._read_dirichlet()
        self.load, self.loads = integrate(self.forms.load), Loads(self.forms, model.space)
        self.matrix: PETSc.Mat | None = None
        equation, (self.springs, self.incompatibility) = model.equation, np.zeros((2, model.space.local_size))
        if equation.null_space is not None:
            self.springs[equation.free] = equation.null_space.springs * (equation.row_unit / equation.state_unit)

    def _build_transfers(self) -> None:
        """Set `prolong`, `restrict`, `inject`, `point_loads` and `is_coarse_node`."""
        rows, self._injection = (
            interpolation_rows(self.coarse_space, self.space),
            interpolation_rows(self.space, self.coarse_space),
        )
        up = from_rows(self.comm, rows, self.coarse_space.dof_dset.size)
        down = from_rows(self.comm, self._injection, self.space.dof_dset.size)
        self.prolong, self.restrict = Map(up.mult, up), Map(up.multTranspose, up, transpose=True)
        self.inject, self.point_loads = Map(down.mult, down), Map(down.multTranspose, down, transpose=True)
        self.is_coarse_node = np.diff(rows.indptr) == 1

    def spring_loads(self, values: Array) -> Array:
        """Return the load that the `springs` take for a fine field."""
        return self.point_loads(self.springs * self.inject(values))

    def _nodes_on(self, on: Tags) -> Array:
        """Return a mask of the nodes on the facets `on`."""
        chosen = tags.resolve(self.mesh, "facet", on)
        # Asked for several tags at once, Firedrake gives none on a rank that lacks one of them.
        parts = [self.space.boundary_nodes(tag) for tag in chosen or []] or [self.space.boundary_nodes("on_boundary")]
        mask = greatest_at_nodes(self.space, np.concatenate(parts), 1.0) > 0
        # Refinement puts some children of a partly covered facet wholly on an interface.
        if mesh_record(self.mesh).partly_covered:
            mask &= self.forms.space.facet_mass(on) > 0
        if self.problem.axisymmetric:  # the axis is no boundary, except where another one ends on it
            data = self.model.first.data
            radii, ends = (
                self.prolong(data.points[:, 0]),
                self.prolong(1.0 * (data.fixed | data.imposed)) * self.is_coarse_node,
            )
            mask &= (radii > ON_THE_AXIS * largest(self.comm, radii)) | (ends > 0)
        return mask

    def _read_dirichlet(self) -> None:
        """Set `is_dirichlet`, `imposed` and `values` from the Dirichlet conditions and Dirichlet controls."""
        problem, data, region = self.problem, self.model.first.data, self.problem.control_region
        fixed, self.values = np.zeros(len(self.is_coarse_node), bool), np.zeros(len(self.is_coarse_node))
        wall = self._nodes_on(tags.union(self.mesh, problem.walls)) if problem.walls else fixed.copy()
        if problem.bcs is None:
            fixed = np.where(self.is_coarse_node, self.prolong(data.fixed * 1.0) > 0.5, self._nodes_on("all") & ~wall)
        for condition in problem.conditions:
            if isinstance(condition, Dirichlet):
                on_facets, value = self._nodes_on(condition.on), condition.value
                if not isinstance(value, float | int):
                    value = (
                        fd.Function(self.space)
                        .interpolate(with_robust_comparisons(self.mesh, coefficient(self.mesh, value)))
                        .dat.data_ro
                    )
                self.values, fixed = np.where(on_facets, value, self.values), fixed | on_facets
        self.imposes = isinstance(region, Boundary) and region.enters == "dirichlet"
        self.imposed = wall & ~fixed & self.imposes
        if walls := [
            device.wall for device in problem.devices if device.enters == "dirichlet" and device.wall is not None
        ]:
            between_dirichlet_vertices = (
                np.abs(self.prolong(1.0 * (data.imposed | data.fixed)) - 1) < INDICATOR_ROUNDING
            )
            self.imposed = self._nodes_on(tags.union(self.mesh, walls)) & between_dirichlet_vertices & ~fixed
        self.is_dirichlet = fixed | self.imposed

    def state(self, control: Array, strengths: Array, state: Array) -> Array:
        """Solve the state equation by Newton's method, starting from the solver's `state`.

        A nonlinear equation may have no solution there, as when a well runs dry between the vertices. Then the solution
        of the linearised one is returned, which still shows where the mesh errs, and in which direction.
        `has_state` is then False.

        The result is also left in `forms.state`. `control` is ignored if there are device `strengths`.

        Raises:
            Breakdown: if a linear solve fails, or the data are not finite.
        """
        forms, start = self.forms, self.prolong(state)
        self.control.dat.data_wo[:] = 0.0 if len(strengths) else control
        right = self.load + self.loads.devices @ strengths
        if not (self.imposes or len(strengths)):
            test = forms.test if isinstance(self.problem.control_region, Boundary) else forms.supg_test
            right += integrate(forms.over_control(self.control * test))
        y = np.where(self.is_dirichlet & ~self.imposed, self.values, start)
        system = _Correction(self, y, right + self.spring_loads(start))
        correction = None if forms.linear else self._newton(system)
        self.has_state = forms.linear or correction is not None
        if correction is None:
            residual = system.residual(0 * y)
            correction = -system.linearise(0 * y, 0.0).solve(residual)
        forms.state.dat.data_wo[:] = y = self._restore_means(y + correction, start)
        if self.has_state and not forms.linear:
            self.linearise()
        return y

    def _newton(self, system: "_Correction") -> Array | None:
        """Return the correction that solves a nonlinear equation, or None if there is none."""
        solver = NonlinearSolver(self.comm, len(system.start), self.model.settings.prefix, NEWTON_TOLERANCE)
        return solver.newton(system, 0 * system.start)

    def _restore_means(self, y: Array, start: Array) -> Array:
        """Shift `y` to the mean of `start` on each pure Neumann component, and record `incompatibility`.

        The state of a nonlinear equation is not shifted.
        """
        equation, mass = self.model.equation, self.model.first.data.mass
        if equation.null_space is None:
            return y
        change, shifts = self.inject(y - start), np.zeros(len(mass))
        self.incompatibility = self.springs * change
        if not equation.linear:  # a shifted state would not solve the equation
            return y
        means = equation.null_space.means(change[equation.free], mass[equation.free])
        shifts[equation.free] = equation.null_space.spread(means)
        return y - self.prolong(shifts)

    def adjoint(self, duals: Array, load: Array, adjoint: Array) -> Array:
        """Solve the adjoint equation at the last state.

        Args:
            duals: point loads at the coarse nodes, from the state bounds' multipliers.
            load: the remaining adjoint load, at the fine nodes.
            adjoint: the solver's adjoint, which is the initial guess.
        """
        start, load = self.prolong(adjoint) * ~self.is_dirichlet, load + self.point_loads(duals)
        assert self.matrix is not None
        load -= Map(self.matrix.multTranspose, self.matrix, transpose=True)(start)
        load += self.spring_loads(start)
        return start + self.solve(load, transpose=True)

    def linearise(self) -> None:
        """Assemble `matrix` at `forms.state`, unless that of a linear equation is there already."""
        if self.matrix is not None and self.forms.linear:
            return
        self.matrix = assemble(self.forms.jacobian, mat_type="aij").petscmat
        self.forms.contacts.add_to(self.matrix)
        rows = self.matrix.getOwnershipRange()[0] + np.flatnonzero(self.is_dirichlet)
        self.matrix.zeroRowsColumns(rows.astype(PETSc.IntType))
        if self.model.insulated is not None:
            roots = sp.csr_matrix(sp.diags(np.sqrt(self.springs)) @ self._injection).sorted_indices()
            factor = from_rows(self.comm, roots, self.space.dof_dset.size)
            self.matrix.axpy(1.0, factor.transposeMatMult(factor))

    def solve(self, right: Array, *, transpose: bool) -> Array:
        """Solve with the Jacobian or its transpose by a two-level method, with zero Dirichlet values."""
        if anywhere(self.comm, ~np.isfinite(right * ~self.is_dirichlet)):
            raise Breakdown("the data are not finite between the vertices")
        assert self.matrix is not None
        call_monitor()
        needs_transpose = transpose and not self.model.equation.stencil.symmetric
        matrix = self.matrix.transpose(PETSc.Mat()) if needs_transpose else self.matrix
        return TwoLevel(matrix, partial(self._coarse_correction, transpose)).solve(
            np.where(self.is_dirichlet, 0.0, right)
        )

    def _coarse_correction(self, transpose: bool, residual: Array) -> Array:
        """Return the coarse correction for a residual, from an approximate solve with the solver's elements."""
        equation, correction = self.model.equation, np.zeros(self.model.space.local_size)
        right = self.restrict(residual * ~self.is_dirichlet)[equation.free] * ~equation.imposed
        solution = equation.solver.approximate(right, transpose=transpose)
        correction[equation.free] = solution * ~equation.imposed * (equation.state_unit / equation.row_unit)
        return self.prolong(correction) * ~self.is_dirichlet

    def in_cells(self, values: Array) -> Array:
        """Return a fine field's values by owned cell and node. Collective."""
        return with_halo(self.space, values)[owned_cells(self.space)]

    def function(self, values: Array) -> fd.Function:
        return function(self.space, values)


class _Correction:
    """The finer model's state equation with the load `right`, as a `NonlinearSystem` for the change from `start`."""

    def __init__(self, finer: FinerModel, start: Array, right: Array) -> None:
        self.finer, self.start, self.right, self.mass = finer, start, right, np.ones(len(start))
        self.offset = LEAST_CORRECTION * largest(finer.comm, np.abs(start))

    def residual(self, y: Array) -> Array:
        finer, forms, state = self.finer, self.finer.forms, self.start + y
        forms.state.dat.data_wo[:] = state
        residual = integrate(forms.operator) + forms.contacts.apply(state) + finer.spring_loads(state) - self.right
        return np.where(finer.is_dirichlet, 0.0, residual)

    def linearise(self, y: Array, shift: Array | float) -> Linearisation:
        self.finer.forms.state.dat.data_wo[:] = self.start + y
        self.finer.linearise()
        return Linearisation(partial(self.finer.solve, transpose=False), lambda: self.mass)
