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

from alfire.discretisation.discretisation import FIELDS, Discretisation
from alfire.discretisation.points import is_broken, vertex_points
from alfire.model import geometry
from alfire.model.moving import Mover
from alfire.solver.schedules.fast import LEAST_NEAR_BARRIER, NEAR_BARRIER
from alfire.studies.listener import Quiet
from alfire.studies.run import Run, petsc_options
from alfire.support.errors import InputError, NoRoom
from alfire.support.locator import interpolate
from alfire.support.parallel import Array, bounding_box

# On a smaller mesh than the first, setting up the others costs more than they save. None has fewer than the second.
WORTHWHILE, FEWEST = 15_000, 500
# While no mesh has taken more systems than this, the next is four times as fine, not twice.
EASY = 13
# The objective's error is taken to fall with this power of the cells' size, and to be this share on the first mesh.
ORDER, FIRST_ERROR = 1.5, 1e-3
# Meshes whose extents differ by more than this share are not of the same part: someone has moved the finest.
SAME_PART = 0.05
# An iterate is taken over with so many times its own barrier, which hides the interpolation's error.
SOFTER = 2.0
# The next mesh starts where this one's error begins to tell, or amid its steps that were shorter than this.
SHORT_STEP = 0.5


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
    """It does nothing if the run has a start already, if there is no coarser mesh, or if one is not solved."""
    problem = run.assembled.problem
    if problem.has_stages:
        return
    vertices, mesh = run.assembled.forms.space.dim(), problem.mesh
    if vertices < WORTHWHILE or not run.starts_cold or problem.devices or mesh.ufl_cell().cellname != "triangle":
        return
    halvings = int(min(np.log2(vertices / FEWEST) / 2, geometry.most_halvings(mesh)))
    if not halvings or is_broken(mesh):
        return
    handover = None
    while halvings:
        handover = _solve(run, halvings, handover)
        if handover is None:
            return
        halvings -= 2 if handover.systems <= EASY and halvings % 2 == 0 else 1
    assert handover is not None
    _start(run, handover)
    del handover
    gc.collect()  # meshes refer to themselves
    PETSc.garbage_cleanup(run.comm)


def _start(run: Run, handover: Handover) -> None:
    values = np.column_stack([handover.fields[name] for name in FIELDS])[handover.cells]
    fields = interpolate(run.comm, handover.corners, values, run.assembled.data.points)
    run.start_near(handover.fields | dict(zip(FIELDS, fields.T.copy())), handover.barrier / NEAR_BARRIER)


def _solve(finest: Run, halvings: int, before: Handover | None) -> Handover | None:
    assembled = _assemble(finest, halvings)
    if assembled is None:
        return None
    run = Run(
        assembled,
        replace(finest.settings, estimate=False, accuracy=None),
        finest.beta,
        Quiet(finest.listener, finest.counts),
    )
    if before is not None:
        _start(run, before)
    path: dict[float, dict[str, Array]] = {}
    slow: list[float] = []  # the barriers after short steps

    def remember(run: Run) -> None:
        if (interior := run.loop.inner.interior) is not None:
            barrier = interior.barrier * run.discrete.units.objective
            if interior.length < SHORT_STEP:
                slow.append(barrier)
            if barrier < min(path, default=np.inf) / SOFTER:
                path[barrier] = assembled.fields(run.discrete, interior.sub.iterate(interior.x, interior.z))

    run.on_pulse.append(remember)
    solution = run.solve()
    if solution.status != "converged" or not path:
        return None
    error = FIRST_ERROR * abs(solution.objective)
    if before is not None:
        gain = 2 ** (ORDER * (before.halvings - halvings))
        # Two objectives can agree by chance.
        error = max(abs(solution.objective - before.objective) / (gain - 1), before.error / gain**2)
    wanted = np.clip(np.median(slow or [np.inf]), error, NEAR_BARRIER * error)
    wanted = max(wanted, LEAST_NEAR_BARRIER * run.discrete.units.objective)
    fields = path[max((barrier for barrier in path if barrier * SOFTER <= wanted), default=min(path))]
    cells = assembled.forms.space.cell_node_map().values
    fields |= {name: assembled.function(name, fields[name]).dat.data_ro_with_halos for name in FIELDS}
    corners = vertex_points(assembled.problem.mesh, halo=True)[cells]
    systems = max(solution.linear_systems, before.systems if before else 0)
    return Handover(halvings, solution.objective, error, wanted, systems, corners, cells, fields)


def _assemble(finest: Run, halvings: int) -> Discretisation | None:
    """None if the problem cannot be stated on that mesh, as when a region holds none of its cells."""
    fine, settings = finest.assembled, finest.settings
    mesh = geometry.coarser(fine.problem.mesh, halvings)
    mine, theirs = (bounding_box(fine.comm, m.coordinates.dat.data_ro) for m in (mesh, fine.problem.mesh))
    if (np.abs(mine - theirs) > SAME_PART * np.ptp(theirs, axis=1)[:, None]).any():
        return None

    def carry(source: fd.Function) -> fd.Function:
        return fd.Function(fd.FunctionSpace(mesh, source.ufl_element())).interpolate(source, allow_missing_dofs=True)

    try:
        problem = Mover(mesh, carry).problem(
            replace(fine.problem, exact_control=None, exact_state=None, _balanced=False)
        )
        with petsc_options(settings):
            return Discretisation(problem, settings.linear_solver, settings.prefix, stretched=True)
    except (InputError, NoRoom, NotImplementedError):
        return None
