"""Starts a solve from the same problem on coarser meshes.

The interior iteration takes short steps while the edges of its sets move through many cells. On a coarser mesh
those steps are fewer and cheaper, so each mesh takes over the iterate at which the one before has shown all it can.
That is for 2D only: in 3D a mesh has too few cells across for it to save time.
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
from alfire.mesh.vertices import is_broken, vertex_points
from alfire.solver.schedules.fast import NEAR_BARRIER
from alfire.statement.moving import Mover
from alfire.studies.listener import Quiet
from alfire.studies.run import Run, petsc_options
from alfire.studies.trail import Trail
from alfire.support.aliases import Mesh
from alfire.support.errors import InputError
from alfire.support.parallel import Array, bounding_box

# On a smaller mesh than the first, setting up the others costs more than they save. None has fewer than the second.
WORTHWHILE, FEWEST = 15_000, 500
HEAVY = 100_000  # vertices, from which the coarser meshes' memory is worth a collection of garbage
# While no mesh has taken more systems than this, the next is four times as fine, not twice.
EASY = 8
# The objective's error is taken to fall with this power of the cells' size, and to be this share on the first mesh.
ORDER, FIRST_ERROR = 1.5, 1e-3
# Meshes whose extents differ by more than this share are not of the same part: someone has moved the finest.
SAME_PART = 0.05
# An iterate is taken over with so many times its own barrier, which hides the interpolation's error.
SOFTER = 2.0
DEEP_ENOUGH = 0.05  # at a barrier of this share of its error, a coarser mesh has shown all it can


@dataclass
class Enough(Exception):
    objective: float


@dataclass(frozen=True)
class Handover:
    """What a coarser mesh has found: its `fields` on the way to the `objective`, which has about this `error`."""

    halvings: int
    objective: float
    error: float
    barrier: float  # at which the next mesh starts
    systems: int
    corners: Array
    cells: Array
    fields: dict[str, Array]


@PETSc.Log.EventDecorator("alfire coarse start")
def start_from_coarser(run: Run) -> None:
    """It does nothing if the run has a start already, or if no coarser mesh takes the problem, or one fails."""
    problem = run.model.problem
    if run.model.grid.count > 1:
        return
    vertices, mesh = run.model.space.size, problem.mesh
    if (
        vertices < WORTHWHILE
        or not run.optimiser.starts_cold
        or problem.devices
        or mesh.ufl_cell().cellname != "triangle"
    ):
        return
    halvings = int(np.log2(vertices / FEWEST) / 2)
    if halvings <= 0 or is_broken(mesh):
        return
    handover, coarser = None, Coarser(mesh, halvings)
    while halvings > 0:
        if (model := _assemble(run, coarser(halvings), halvings)) is None:
            halvings -= 1
        elif handover := _solve(run, model, halvings, handover):
            halvings -= 2 if handover.systems <= EASY and halvings % 2 == 0 else 1
        else:
            return
    if handover is not None:
        _start(run, handover)
    del handover, coarser, model
    if vertices >= HEAVY:
        gc.collect()  # meshes refer to themselves
        PETSc.garbage_cleanup(run.comm)


def _start(run: Run, handover: Handover) -> None:
    values = np.column_stack([handover.fields[name] for name in FIELDS])[handover.cells]
    fields = interpolate(run.comm, handover.corners, values, run.model.data.points)
    run.start_near(handover.fields | dict(zip(FIELDS, fields.T.copy())), handover.barrier / NEAR_BARRIER)


def _solve(finest: Run, model: Model, halvings: int, before: Handover | None) -> Handover | None:
    run = Run(
        model,
        replace(finest.settings, estimate=False, accuracy=None),
        Quiet(finest.listener, finest.optimiser.counts),
    )
    if before is not None:
        _start(run, before)

    def error_of(objective: float) -> float:
        if before is None:
            return FIRST_ERROR * abs(objective)
        gain = 2 ** (ORDER * (before.halvings - halvings))
        # Two objectives can agree by chance.
        return max(abs(objective - before.objective) / (gain - 1), before.error / gain**2)

    def end_when_deep(run: Run) -> None:
        if (interior := run.optimiser.interior_progress()) is not None and interior.nearly_feasible:
            unit, iterate = run.discrete.scaling.objective, run.optimiser.latest()
            objective = run.discrete.objective(iterate.y, iterate.u) * unit
            if interior.barrier < DEEP_ENOUGH * error_of(objective):
                raise Enough(objective)

    trail = Trail(lambda run: run.formulation.fields(run.optimiser.latest()), SOFTER)
    run.add_monitor(trail)
    run.add_monitor(end_when_deep)
    try:
        solution = run.solve()
        if solution.status != "converged" or not trail.kept:
            return None
        objective = solution.objective
    except Enough as enough:
        objective = enough.objective
        run.optimiser.close()
    error = error_of(objective)
    fields = trail.below((barrier := trail.barrier_for(error)) / SOFTER)
    cells = model.space.function_space.cell_node_map().values
    fields |= {name: model.space.function(fields[name], name).dat.data_ro_with_halos for name in FIELDS}
    corners = vertex_points(model.problem.mesh, halo=True)[cells]
    systems = max(run.optimiser.counts()["linear_systems"], before.systems if before else 0)
    return Handover(halvings, objective, error, barrier, systems, corners, cells, fields)


def _assemble(finest: Run, mesh: Mesh, halvings: int) -> Model | None:
    """None if the problem cannot be stated on that mesh, as when a region holds none of its cells."""
    fine, settings = finest.model, finest.settings
    if vertex_space(mesh).dim() * 2**halvings > fine.space.size:  # it is mostly corners and tags' edges
        return None
    mine, theirs = (bounding_box(fine.comm, m.coordinates.dat.data_ro) for m in (mesh, fine.problem.mesh))
    if (np.abs(mine - theirs) > SAME_PART * np.ptp(theirs, axis=1)[:, None]).any():
        return None

    def carry(source: fd.Function) -> fd.Function:
        return fd.Function(fd.FunctionSpace(mesh, source.ufl_element())).interpolate(source, allow_missing_dofs=True)

    try:
        problem = Mover(mesh, carry).problem(replace(fine.problem, exact_control=None, exact_state=None))
        with petsc_options(settings):
            return Model(problem, settings).at(beta=fine.beta)
    except (InputError, NotImplementedError):  # the second: Firedrake cannot interpolate every element between meshes
        return None
