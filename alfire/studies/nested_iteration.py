"""Nested iteration: warm-starts a solve from the same problem on a sequence of coarser meshes.

The interior-point method takes short steps while the boundaries of the active sets move through many cells. On a
coarser mesh such steps are fewer and cheaper. Each mesh therefore starts from an iterate on the previous mesh whose
barrier parameter is about that mesh's discretisation error. A 3D mesh has too few cells across for this to save time.

On a fine mesh in 1D, Newton continuation replaces the interior-point method. The continuation is then done on a coarser
mesh, and only its last subproblem is solved again.
"""

import gc
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from alfire.discretisation.formulation import FIELDS
from alfire.discretisation.model import Model
from alfire.mesh.coarser import Coarser
from alfire.mesh.elements import vertex_space
from alfire.mesh.locator import interpolate
from alfire.mesh.vertices import has_discontinuous_coordinates, vertex_points
from alfire.solver.schedules.fast import NEAR_BARRIER
from alfire.solver.schedules.strategies import NewtonContinuation
from alfire.statement.rewriting import ProblemTransfer
from alfire.studies.listener import AuxiliaryListener
from alfire.studies.run import Run, petsc_options
from alfire.studies.trail import IterateRecorder
from alfire.support.aliases import Mesh
from alfire.support.errors import InputError
from alfire.support.parallel import Array, bounding_box

MIN_FINE_VERTICES = 15_000  # on fewer vertices, setting up the coarser meshes costs more than they save
MIN_COARSE_VERTICES = 500  # the coarsest mesh is chosen to have at least about this many vertices
COLLECT_GARBAGE_VERTICES = 100_000  # from this size on, the coarser meshes' memory is worth a garbage collection
# While no mesh has needed more linear systems than this, the next mesh is four times as fine instead of twice.
EASY_SYSTEM_COUNT = 8
# The objective's error is assumed to be O(h^ERROR_ORDER), and COARSEST_ERROR in relative terms on the coarsest mesh.
ERROR_ORDER, COARSEST_ERROR = 1.5, 1e-3
# If two meshes' bounding boxes differ by more than this fraction, the user has moved the finest mesh's coordinates.
BOUNDING_BOX_TOL = 0.05
# A transferred iterate restarts at this multiple of its barrier parameter, which hides the interpolation error.
BARRIER_INCREASE = 2.0
# A coarse solve stops when its barrier parameter falls below this fraction of its discretisation error.
STOPPING_FRACTION = 0.05
# In 1D a coarser mesh has at most this many halvings. It then costs little, and still has the edges of the active sets
# within a few Newton steps.
MOST_HALVINGS_IN_1D = 4
MIN_COARSE_VERTICES_IN_1D = 1.1 * NewtonContinuation.FINE  # with a margin, since that counts only the free nodes


@dataclass
class MeshErrorReached(Exception):
    """Stops a coarse solve whose `objective` is as accurate as its mesh allows."""

    objective: float


@dataclass(frozen=True)
class CoarseFields:
    """The fields of a coarse solve in the user's units, in a form that does not keep its mesh alive.

    Attributes:
        corners: the vertex coordinates of each local cell.
        values: the FIELDS, by local cell, corner and field.
        others: the remaining entries of `Formulation.fields`, such as the prices of the totals.
    """

    corners: Array
    values: Array
    others: dict[str, Array]

    @classmethod
    def of(cls, model: Model, fields: dict[str, Array]) -> "CoarseFields":
        """Gather a model's `fields` by cell. Collective."""
        cells = model.space.function_space.cell_node_map().values
        values = np.column_stack([model.space.function(fields[name], name).dat.data_ro_with_halos for name in FIELDS])
        others = {name: entry for name, entry in fields.items() if name not in FIELDS}
        return cls(vertex_points(model.problem.mesh, halo=True)[cells], values[cells], others)

    def at_nodes_of(self, model: Model) -> dict[str, Array]:
        """Return the fields, interpolated to the nodes of a model on another mesh. Collective."""
        values = interpolate(model.comm, self.corners, self.values, model.data.points)
        return self.others | dict(zip(FIELDS, values.T.copy()))


@dataclass(frozen=True)
class CoarseResult:
    """The result of a coarse solve, from which the next finer mesh starts.

    Attributes:
        halvings: how often the finest mesh's resolution was halved to give this mesh.
        objective: the objective on this mesh, in the user's units.
        error: the estimated discretisation error of `objective`.
        barrier: the barrier parameter at which the next mesh starts.
        systems: the largest number of linear systems that this or any coarser mesh needed.
        iterate: an interior iterate.
    """

    halvings: int
    objective: float
    error: float
    barrier: float
    systems: int
    iterate: CoarseFields


@PETSc.Log.EventDecorator("alfire coarse start")
def start_from_coarser(run: Run) -> None:
    """Warm-start a run by nested iteration. Collective.

    Nothing is done unless the run is a cold start, without devices, of a single stage on a large mesh of intervals or
    triangles with continuous coordinates. The start also stays cold if the problem cannot be stated on any coarser
    mesh, or if a coarse solve fails.
    """
    model, optimiser, cell = run.model, run.optimiser, run.model.problem.mesh.ufl_cell().cellname
    if model.grid.count > 1 or model.problem.devices or model.space.size < MIN_FINE_VERTICES:
        return
    if not optimiser.starts_cold or has_discontinuous_coordinates(model.problem.mesh):
        return
    if cell == "interval" and optimiser.uses_continuation:
        _start_continuation(run)
    elif cell == "triangle" and not optimiser.uses_continuation:
        _start_interior(run)


def _start_continuation(run: Run) -> None:
    """Solve on a coarser mesh that is still fine enough for Newton continuation, and let `run` finish from there."""
    halvings = min(int(np.log2(run.model.space.size / MIN_COARSE_VERTICES_IN_1D)), MOST_HALVINGS_IN_1D)
    if halvings < 2:
        return
    model = _assemble_coarse(run, Coarser(run.model.problem.mesh, halvings)(halvings), halvings)
    if model is None:
        return
    coarse = _coarse_run(run, model)
    start_from_coarser(coarse)
    coarse.optimise()
    if coarse.verdict().status != "converged":
        return
    if not coarse.optimiser.uses_continuation:  # it has failed there, and the interior-point method has taken over
        _start_interior(run)
    else:
        fields = CoarseFields.of(model, coarse.fields()).at_nodes_of(run.model)
        run.optimiser.finish_from(run.formulation.iterate(fields), *coarse.optimiser.parameters())


def _start_interior(run: Run) -> None:
    """Solve on ever finer meshes, each from an interior iterate of the last, and start `run` in the same way."""
    mesh = run.model.problem.mesh
    halvings = int(np.log2(run.model.space.size / MIN_COARSE_VERTICES) / mesh.topological_dimension)
    coarse, coarser = None, Coarser(mesh, halvings)
    while halvings > 0:
        if (model := _assemble_coarse(run, coarser(halvings), halvings)) is None:
            halvings -= 1
        elif coarse := _solve_coarse(run, model, halvings, coarse):
            halvings -= 2 if coarse.systems <= EASY_SYSTEM_COUNT and halvings % 2 == 0 else 1
        else:
            return
    if coarse is not None:
        _start(run, coarse)
    del coarse, coarser, model
    if run.model.space.size >= COLLECT_GARBAGE_VERTICES:
        gc.collect()  # meshes have reference cycles
        PETSc.garbage_cleanup(run.comm)


def _start(run: Run, coarse: CoarseResult) -> None:
    """Interpolate a coarse iterate to a run's mesh, and start the interior-point iteration there."""
    run.start_near(coarse.iterate.at_nodes_of(run.model), coarse.barrier / NEAR_BARRIER)


def _coarse_run(finest: Run, model: Model) -> Run:
    """Return a run of a coarse model, which reports only warnings and progress."""
    listener = AuxiliaryListener(finest.listener, finest.optimiser.counts)
    return Run(model, replace(finest.settings, estimate=False, accuracy=None), listener)


def _solve_coarse(finest: Run, model: Model, halvings: int, previous: CoarseResult | None) -> CoarseResult | None:
    """Solve on one coarse mesh down to its discretisation error, starting from `previous`. Return None on failure."""
    run = _coarse_run(finest, model)
    if previous is not None:
        _start(run, previous)

    def estimate_error(objective: float) -> float:
        if previous is None:
            return COARSEST_ERROR * abs(objective)
        error_ratio = 2 ** (ERROR_ORDER * (previous.halvings - halvings))
        # Two objectives can agree by chance.
        return max(abs(objective - previous.objective) / (error_ratio - 1), previous.error / error_ratio**2)

    def stop_at_mesh_error(run: Run) -> None:
        if (interior := run.optimiser.interior_progress()) is not None and interior.nearly_feasible:
            unit, iterate = run.discrete.scaling.objective, run.optimiser.latest()
            objective = run.discrete.objective(iterate.y, iterate.u) * unit
            if interior.barrier < STOPPING_FRACTION * estimate_error(objective):
                raise MeshErrorReached(objective)

    trail = IterateRecorder(lambda run: run.formulation.fields(run.optimiser.latest()), BARRIER_INCREASE)
    run.add_monitor(trail)
    run.add_monitor(stop_at_mesh_error)
    try:
        solution = run.solve()
        if solution.status != "converged" or not trail.kept:
            return None
        objective = solution.objective
    except MeshErrorReached as stop:
        objective = stop.objective
        run.optimiser.close()
    error = estimate_error(objective)
    fields = trail.below((barrier := trail.barrier_for(error)) / BARRIER_INCREASE)
    systems = max(run.optimiser.counts()["linear_systems"], previous.systems if previous else 0)
    return CoarseResult(halvings, objective, error, barrier, systems, CoarseFields.of(model, fields))


def _assemble_coarse(finest: Run, mesh: Mesh, halvings: int) -> Model | None:
    """Return the problem assembled on a coarse mesh, or None if the mesh is unsuitable, as when a region is empty."""
    fine, settings = finest.model, finest.settings
    expected_reduction = 2 ** (halvings * mesh.topological_dimension)
    if vertex_space(mesh).dim() * expected_reduction**0.5 > fine.space.size:  # corners and tags prevented coarsening
        return None
    coarse_box, fine_box = (bounding_box(fine.comm, vertex_points(m)) for m in (mesh, fine.problem.mesh))
    if (np.abs(coarse_box - fine_box) > BOUNDING_BOX_TOL * np.ptp(fine_box, axis=1)[:, None]).any():
        return None

    def transfer(source: fd.Function) -> fd.Function:
        return fd.Function(fd.FunctionSpace(mesh, source.ufl_element())).interpolate(source, allow_missing_dofs=True)

    try:
        problem = ProblemTransfer(mesh, transfer).problem(replace(fine.problem, exact_control=None, exact_state=None))
        with petsc_options(settings):
            return Model(problem, settings).at(beta=fine.beta)
    except (InputError, NotImplementedError):  # Firedrake cannot interpolate every element between meshes
        return None
