"""Keeps a study's checkpoint up to date, and reads it back."""

from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI

from alfire.discretisation.formulation import FIELDS
from alfire.discretisation.model import Model
from alfire.mesh.simplices import search_tree
from alfire.mesh.vertices import centroids
from alfire.outputs import checkpoint
from alfire.outputs.folder import claimed
from alfire.result.solution import Solution
from alfire.studies import signals
from alfire.studies.fingerprint import fingerprint, require_same
from alfire.studies.listener import Listener
from alfire.support.aliases import Mesh
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere, largest, on_root

# A checkpoint is written when the run has gone on for this many times what the last one cost.
PATIENCE = 10
# The first one waits for this many seconds, or this many times the set-up, whichever is longer.
FIRST_WAIT = (1.0, 2.0)


@dataclass(frozen=True)
class Restart:
    """What a study needs to continue, beyond its Solution.

    Attributes:
        record: plain values, which are stored as JSON.
        arrays: values at the local vertices of the Solution's mesh.
        tables: other arrays, which only rank 0 has.
        supersedes: whether the other files in the checkpoint's folder are of an earlier result, and so have to go.
    """

    record: dict[str, Any]
    arrays: dict[str, Array] = field(default_factory=dict)
    tables: dict[str, Array] = field(default_factory=dict)
    supersedes: bool = True


def checkpoint_folder(checkpoint: str | PathLike[str] | None, resume: bool) -> Path | None:
    if resume and checkpoint is None:
        raise InputError("resume: needs the `checkpoint` folder to continue from")
    return None if checkpoint is None else Path(checkpoint)


@contextmanager
def keeping(comm: MPI.Comm, folder: Path | None, spared: Collection[Path] = ()) -> Iterator[None]:
    """A study that keeps checkpoints has their `folder` to itself, and ends in order on a signal."""
    with ExitStack() as stack:
        if folder is not None:
            stack.enter_context(claimed(comm, folder, spared))
            stack.enter_context(signals.deferred())
        yield


def can_resume(comm: MPI.Comm, folder: Path, listener: Listener) -> bool:
    """Whether the folder has a checkpoint. If not, the listener hears of it."""
    if not (found := on_root(comm, (folder / checkpoint.NAME).exists)):
        listener.notice(f"{folder} has no checkpoint yet; starting from the beginning")
    return found


class Checkpointer:
    """Writes the checkpoints of one study into a `folder`. `model` is its problem, as the user has stated it."""

    def __init__(self, folder: Path, model: Model, listener: Listener) -> None:
        self.folder, self.path, self.comm, self.listener = folder, folder / checkpoint.NAME, model.comm, listener
        checkpoint.require_space(folder, model.problem.mesh)
        self.fingerprint = fingerprint(model)
        setup_seconds = perf_counter() - listener.started
        self._due = perf_counter() + max(FIRST_WAIT[0], FIRST_WAIT[1] * setup_seconds)

    def read(self) -> tuple[Solution, Restart] | None:
        """Return what the folder's checkpoint holds, or None if it has none.

        Raises:
            InputError: if the checkpoint is of another problem, or does not say of which it is.
        """
        if not can_resume(self.comm, self.folder, self.listener):
            return None
        saved, record, arrays = checkpoint.read(self.path, self.comm)
        if "fingerprint" not in record:
            raise InputError(f"{self.path} holds a result, but not the solver's state, so it cannot be resumed")
        require_same(self.path, self.fingerprint, record["fingerprint"])
        tables = on_root(self.comm, lambda: checkpoint.read_tables(self.path), share=False)
        return saved, Restart(record, arrays, tables or {})

    def write(self, solution: Solution, restart: Restart) -> None:
        """Write a checkpoint now."""
        record = {"fingerprint": self.fingerprint} | restart.record
        checkpoint.write(
            self.folder, solution, record, restart.arrays, supersedes=restart.supersedes, tables=restart.tables
        )

    def write_if_due(self, snapshot: Callable[[], tuple[Solution, Restart]]) -> None:
        """Write what `snapshot` returns, unless the last checkpoint is too recent to be worth another."""
        if self.comm.bcast(perf_counter() >= self._due):
            began = perf_counter()
            self.write(*snapshot())
            self._due = perf_counter() + PATIENCE * (perf_counter() - began)


def redistributed(saved: Solution, arrays: dict[str, Array], mesh: Mesh) -> dict[str, Array]:
    """A loaded Solution's fields, and more `arrays` on its mesh, at the vertices of that same `mesh` made anew."""
    arrays = arrays | {name: getattr(saved, name).dat.data_ro for name in FIELDS}
    moved = _move(mesh.comm, centroids(saved.mesh), np.column_stack(list(arrays.values())), centroids(mesh))
    return dict(zip(arrays, moved.T.copy()))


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
