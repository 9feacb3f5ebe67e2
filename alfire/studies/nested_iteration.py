"""Nested iteration: warm-starts a solve from the same problem on a sequence of coarser meshes.

The interior-point method takes short steps while the boundaries of the active sets move through many cells. On a
coarser mesh such steps are fewer and cheaper. Each mesh therefore starts from an iterate on the previous mesh whose
barrier parameter is about that mesh's discretisation error. This is done in 2D only: a 3D mesh has too few cells
across for it to save time.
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


@dataclass
class MeshErrorReached(Exception):
    """Stops a coarse solve whose `objective` is as accurate as its mesh allows."""

    objective: float


@dataclass(frozen=True)
class CoarseResult:
    """The result of a coarse solve, from which the next finer mesh starts.

    Attributes:
        halvings: how often the finest mesh's resolution was halved to give this mesh.
        objective: the objective on this mesh, in the user's units.
        error: the estimated discretisation error of `objective`.
        barrier: the barrier parameter at which the next mesh starts.
        systems: the largest number of linear systems that this or any coarser mesh needed.
        corners: the vertex coordinates of each local cell.
        cells: the vertex numbers of each local cell.
        fields: an interior iterate in the user's units, including halo values.
    """

    halvings: int
    objective: float
    error: float
    barrier: float
    systems: int
    corners: Array
    cells: Array
    fields: dict[str, Array]


@PETSc.Log.EventDecorator("alfire coarse start")
def start_from_coarser(run: Run) -> None:
    """Warm-start a run by nested iteration. Collective.

    Nothing is done unless the run is a cold start, without devices, of a single stage on a large triangle mesh with
    continuous coordinates. The start also stays cold if the problem cannot be stated on any coarser mesh, or if a
    coarse solve fails.
    """
    problem = run.model.problem
    if run.model.grid.count > 1:
        return
    vertices, mesh = run.model.space.size, problem.mesh
    if (
        vertices < MIN_FINE_VERTICES
        or not run.optimiser.starts_cold
        or problem.devices
        or mesh.ufl_cell().cellname != "triangle"
    ):
        return
    halvings = int(np.log2(vertices / MIN_COARSE_VERTICES) / 2)
    if halvings <= 0 or has_discontinuous_coordinates(mesh):
        return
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
    if vertices >= COLLECT_GARBAGE_VERTICES:
        gc.collect()  # meshes have reference cycles
        PETSc.garbage_cleanup(run.comm)


def _start(run: Run, coarse: CoarseResult) -> None:
    """Interpolate a coarse iterate to a run's mesh, and start the interior-point iteration there."""
    values = np.column_stack([coarse.fields[name] for name in FIELDS])[coarse.cells]
    fields = interpolate(run.comm, coarse.corners, values, run.model.data.points)
    run.start_near(coarse.fields | dict(zip(FIELDS, fields.T.copy())), coarse.barrier / NEAR_BARRIER)


def _solve_coarse(finest: Run, model: Model, halvings: int, previous: CoarseResult | None) -> CoarseResult | None:
    """Solve on one coarse mesh down to its discretisation error, starting from `previous`. Return None on failure."""
    run = Run(
        model,
        replace(finest.settings, estimate=False, accuracy=None),
        AuxiliaryListener(finest.listener, finest.optimiser.counts),
    )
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
    cells = model.space.function_space.cell_node_map().values
    fields |= {name: model.space.function(fields[name], name).dat.data_ro_with_halos for name in FIELDS}
    corners = vertex_points(model.problem.mesh, halo=True)[cells]
    systems = max(run.optimiser.counts()["linear_systems"], previous.systems if previous else 0)
    return CoarseResult(halvings, objective, error, barrier, systems, corners, cells, fields)


def _assemble_coarse(finest: Run, mesh: Mesh, halvings: int) -> Model | None:
    """Return the problem assembled on a coarse mesh, or None if the mesh is unsuitable, as when a region is empty."""
    fine, settings = finest.model, finest.settings
    if vertex_space(mesh).dim() * 2**halvings > fine.space.size:  # corners and tag boundaries prevented coarsening
        return None
    coarse_box, fine_box = (bounding_box(fine.comm, m.coordinates.dat.data_ro) for m in (mesh, fine.problem.mesh))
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
