"""Keeps a run's checkpoint up to date, and continues it later."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from time import perf_counter
from typing import Any
from zlib import crc32

import numpy as np
from mpi4py import MPI

from alfire.core.units import Units
from alfire.discretisation.aims import Aim
from alfire.discretisation.assembly import Assembly
from alfire.discretisation.discretisation import FIELDS
from alfire.mesh.integrals import integrate, integrate_each
from alfire.mesh.simplices import search_tree
from alfire.mesh.vertices import centroids
from alfire.outputs import checkpoint
from alfire.result.solution import Solution
from alfire.solver.optimality import residuals
from alfire.statement.quantities import Limit
from alfire.studies.listener import Listener
from alfire.studies.run import COUNTS, Run, fields_of, petsc_options
from alfire.support.aliases import Mesh
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere, gathered, largest, on_root, roots_share, total

# A checkpoint is written when the run has gone on for this many times what the last one cost.
PATIENCE = 10
# The first one waits for this many seconds, or this many times the set-up, whichever is longer.
FIRST_WAIT = (1.0, 2.0)
# Two problems are the same if their moments agree to the first share. A fingerprint without the key TRUE_SHAPES was
# made with a rougher rule for patches, and on straight cells, so its devices and sensors get the second.
EXACTLY, ROUGHLY, TRUE_SHAPES = 1e-8, 1e-2, "true shapes"
# A fingerprint has this key if its data vary in time. An earlier release has not: it sampled them, on other steps.
DATA_IN_TIME = "data in time"


@dataclass(frozen=True)
class Restart:
    """What the solver needs to go on, beyond its Solution. The arrays cover a rank's own vertices."""

    numbers: dict[str, Any]
    arrays: dict[str, Array]


def can_resume(comm: MPI.Comm, folder: Path, listener: Listener) -> bool:
    """Whether the folder has a checkpoint. If not, the listener hears of it."""
    if not (found := on_root(comm, (folder / checkpoint.NAME).exists)):
        listener.notice(f"{folder} has no checkpoint yet; starting from the beginning")
    return found


class Cadence:
    """Says when the next checkpoint is due, after a set-up of so many `seconds`."""

    def __init__(self, comm: MPI.Comm, seconds: float) -> None:
        self.comm, self.due = comm, perf_counter() + max(FIRST_WAIT[0], FIRST_WAIT[1] * seconds)

    def __call__(self, write: Callable[[], None]) -> None:
        if self.comm.bcast(perf_counter() >= self.due):
            began = perf_counter()
            write()
            self.due = perf_counter() + PATIENCE * (perf_counter() - began)


class Checkpointer:
    """With `resume`, the run continues from the folder's checkpoint, if there is one."""

    def __init__(self, run: Run, folder: Path, *, resume: bool) -> None:
        self.run, self.folder = run, folder
        checkpoint.require_space(folder, run.assembled.problem.mesh)
        self.fingerprint = fingerprint(run.assembled, run.beta)
        self.unchanged = False  # whether the folder's other files are of this very result
        if resume and can_resume(run.comm, folder, run.listener):
            self.unchanged = self._resume().status == "converged" and run.finished
            run.listener.notice(f"resuming from {folder / checkpoint.NAME}")
        self.cadence = Cadence(run.comm, run.setup_seconds)
        run.on_pulse.append(self._pulse)

    def _pulse(self, run: Run) -> None:
        # Under a choice, the run that is under way has too many devices on.
        if not run.assembled.problem.chooses:
            self.cadence(lambda: self.write(run.solution(), run))

    def write(self, solution: Solution, run: Run) -> None:
        restart = _restart(run)
        extra = {"fingerprint": self.fingerprint, "restart": restart.numbers}
        checkpoint.write(self.folder, solution, extra, restart.arrays, supersedes=not self.unchanged)

    def _resume(self) -> Solution:
        run, path = self.run, self.folder / checkpoint.NAME
        saved, extra, arrays = checkpoint.read(path, run.comm)
        if "refinement" in extra:
            raise InputError(f"{path} holds a refined mesh; resume it with an accuracy")
        if "restart" not in extra:
            raise InputError(f"{path} holds a result, but not the solver's state, so it cannot be resumed")
        require_same(path, self.fingerprint, extra["fingerprint"])
        if saved.schedule != run.settings.schedule:
            raise InputError(f"{path} was written by the {saved.schedule} schedule; resume it with that one")
        if run.assembled.problem.chooses:  # the search keeps nothing, and is made again
            return saved
        moved = brought(saved, arrays, run.assembled.problem.mesh)
        _go_on(run, saved, {name: moved.pop(name) for name in FIELDS}, Restart(extra["restart"], moved))
        return saved


def _restart(run: Run) -> Restart:
    """The first entries of an array are the vertices'. A few more go among the numbers, as its "extras"."""
    numbers, arrays = run.loop.memory()
    whole, count, numbers["extras"] = {}, len(run.assembled.free), {}
    for name, values in (arrays | {"origin": run.discrete.equation.origin}).items() if _is_portable(run) else ():
        whole[name], numbers["extras"][name] = (
            np.zeros(len(run.assembled.rest)),
            gathered(run.comm, values[count:]).tolist(),
        )
        whole[name][run.assembled.free] = values[:count]
    scaling = {"units": asdict(run.discrete.units), "stretched": run.assembled.stretched}
    return Restart(numbers | scaling | {"tol": run.settings.tol}, whole)


def _is_portable(run: Run) -> bool:
    """Whether the solver's arrays have only vertices and entries of rank 0, which any number of ranks can take up."""
    few = all(aim.measure.wide or aim.stated.at is not None for aim in run.assembled.others)
    sub = run.loop.inner.subproblem
    return few and not (run.assembled.problem.devices or sub.levelled or sub.curved)


def _go_on(run: Run, saved: Solution, fields: dict[str, Array], restart: Restart) -> None:
    """Go on from a checkpoint, whose `fields` and arrays have been brought to the run's vertices.

    Its status is not believed: its fields are judged again.
    """
    run.history = list(saved.history)
    if run.finished:
        return
    numbers, free, more = (
        restart.numbers,
        run.assembled.free,
        int(total(run.comm, len(run.discrete.mass) - len(run.assembled.free))),
    )
    ends: dict[str, list[Any]] = {
        name: numbers.get("extras", {}).get(name, []) if "nu" in name or name == "mu" else [] for name in restart.arrays
    }
    arrays = {
        name: np.append(a[free], roots_share(run.comm, np.array(ends[name]))) for name, a in restart.arrays.items()
    }
    remembered = _is_portable(run) and len(ends.get("mu", [None] * (more + 1))) == more
    if "units" in numbers:
        origin = arrays.pop("origin", fields["state"][free] if run.history else run.assembled.resting)
        run.reopen(Units(**numbers["units"]), origin)
    run.earlier = {name: getattr(saved, name) for name in COUNTS}
    loop, units = run.loop, run.discrete.units
    iterate = run.assembled.iterate(run.discrete, fields_of(saved) | fields)
    # The first release did not store its units. The parameters, which it stored in both, tell if they are these.
    ratios = [numbers["alpha"] * units.alpha / saved.final_alpha, numbers["rho"] * units.rho / saved.final_rho]
    if remembered and np.allclose(ratios, 1) and numbers.get("stretched", False) == run.assembled.stretched:
        loop.recall(numbers, arrays)
    elif run.history:
        loop.schedule.alpha, loop.schedule.rho = saved.final_alpha / units.alpha, saved.final_rho / units.rho
        loop.schedule.mu, loop.last = iterate.nu, iterate
    if run.history:
        loop.best, loop.least = iterate, residuals(run.discrete, iterate, loop.units).total
        with petsc_options(run.settings):
            verdict = loop.verdict()
        run.finished = verdict.status == "infeasible" or (verdict.status == saved.status == "converged")
        if verdict.status == "not_converged" and not verdict.checks["equation"].passed:
            loop.least, loop.known = np.inf, None


def fingerprint(assembled: Assembly, beta: float) -> dict[str, list[float]]:
    """For each part of a problem, a moment of its data and that moment's size. No numbering enters them."""
    data, forms, comm = assembled.data, assembled.forms, assembled.comm
    probe = data.probe(3.0)
    forms.state.dat.data_wo[:] = data.probe(2.0)
    with forms.untilted():  # the scheme is no part of the problem
        source, operator = integrate_each(forms.load), integrate(forms.operator)
    parts = {
        "mesh": [data.mass, np.ones_like(probe), *data.points.T],
        "target": [data.target * data.observed],
        "source": [source],
        "operator": [operator],
        "Dirichlet conditions": [data.fixed, data.fixed_state, data.imposed],
        "regions": [data.observed, data.coupling],
        "control bounds": [part for bound in data.control_bounds for part in (np.isinf(bound), bound)],
        "state bounds": [part for bound in data.state_bounds for part in (np.isinf(bound), bound)],
    }
    problem, loads = assembled.problem, data.loads
    bounds = np.reshape([device.bounds for device in problem.devices], (-1, 2)).T
    parts["devices"] = [
        (loads.untilted + loads.imposing) @ (_marks(len(loads.shapes)) * np.arctan(part)) for part in (1, *bounds)
    ]
    parts["sensors"] = [0 * probe] * 2
    if (sensors := problem.sensors) is not None:
        basis = assembled.aims["sensors"].places.basis(forms.space)
        parts["sensors"] = [basis @ (_marks(len(part)) * part) for part in sensors.arrays(problem.mesh)[1:]]
    found = {"beta": [beta, beta], "alpha": [assembled.problem.alpha] * 2, TRUE_SHAPES: []}
    for name in ("budget", "net", "count"):
        found[name] = [] if (value := getattr(problem, name)) is None else [float(value), abs(float(value))]
    found["goals and limits"] = [x for aim in assembled.others if aim.key != "sensors" for x in _moments(aim)]
    rules = [
        [d.cost - 1, d.fixed_cost, d.least, problem.spacing, crc32(str(d.group or "").encode())]
        for d in problem.devices
    ]
    found["devices' rules"] = [
        x for rule in np.reshape(rules, (-1, 5)).T for x in [float(_marks(len(rule)) @ np.abs(rule))] * 2
    ]
    for name, arrays in parts.items():
        finite = [np.where(np.isfinite(array), array, 0.0) for array in arrays]
        found[name] = [total(comm, probe @ moment) for array in finite for moment in (array, np.abs(array))]
    return found


def _marks(count: int) -> Array:
    """Weights that tell the entries of a list apart."""
    return 1 + np.sin(np.arange(count) ** 2.0) ** 2


def _moments(aim: Aim) -> list[float]:
    """Of its kind, and of its values, bounds, target and weights where the state is the probe."""
    stated, values = aim.stated, aim.measure.values()
    if aim.is_mean and stated.region is not None:  # stored fingerprints divide by the size that the places stand for
        values = values * aim.places.volume / (total(aim.comm, aim.places.sizes) or 1.0)
    kind = crc32(repr([getattr(stated, name, None) for name in ("of", "take", "minimise", "maximise")]).encode())
    data = (
        aim.bounds
        if isinstance(stated, Limit)
        else [aim.target, roots_share(aim.comm, np.ravel(getattr(stated, "weight", 1)))]
    )
    parts = [values, *(np.where(np.isfinite(part), part, 0.0) for part in data)]
    return [kind, 0, *(total(aim.comm, moment) for part in parts for moment in (part, np.abs(part)))]


def require_same(path: Path, mine: dict[str, list[float]], theirs: dict[str, list[float]]) -> None:
    roughly = () if TRUE_SHAPES in theirs else ("devices", "sensors")
    ignored = ["stages"] if DATA_IN_TIME in mine and DATA_IN_TIME not in theirs else []
    changed = [
        name
        for name in mine
        if name in theirs
        and name not in ignored
        and not _same(mine[name], theirs[name], ROUGHLY if name in roughly else EXACTLY)
    ]
    if changed:
        what = "mesh" if "mesh" in changed else ", ".join(changed)
        raise InputError(f"{path} belongs to a different problem: it differs in its {what}")


def brought(saved: Solution, arrays: dict[str, Array], mesh: Mesh) -> dict[str, Array]:
    """A loaded Solution's fields, and more `arrays` on its mesh, at the vertices of that same `mesh` made anew."""
    arrays = arrays | {name: getattr(saved, name).dat.data_ro for name in FIELDS}
    moved = _move(mesh.comm, centroids(saved.mesh), np.column_stack(list(arrays.values())), centroids(mesh))
    return dict(zip(arrays, moved.T.copy()))


def _same(mine: list[float], theirs: list[float], share: float) -> bool:
    if len(mine) != len(theirs):
        return False
    return all(abs(a - b) <= share * size for a, b, size in zip(mine[::2], theirs[::2], mine[1::2]))


def _move(comm: MPI.Comm, points: Array, values: Array, wanted: Array) -> Array:
    """The rows of `values` at the `wanted` points, from whichever rank has them. One rank sends at a time."""
    result, distance = np.zeros((len(wanted), values.shape[1])), np.full(len(wanted), np.inf)
    reach = 1e-9 * largest(comm, np.abs(points))
    for rank in range(comm.size):
        their_points, their_values = comm.bcast((points, values) if rank == comm.rank else None, root=rank)
        if len(their_points) and len(wanted):
            found, index = search_tree(their_points).query(wanted, distance_upper_bound=reach)
            nearer = found < distance
            result[nearer], distance[nearer] = their_values[index[nearer]], found[nearer]
    if anywhere(comm, np.isinf(distance)):
        raise InputError("the checkpoint belongs to a different problem: it differs in its mesh")
    return result
