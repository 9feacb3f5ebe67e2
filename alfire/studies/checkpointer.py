"""Writes a study's checkpoint at intervals, and reads it back to resume."""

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
from alfire.outputs.folder import locked_output_folder
from alfire.result.solution import Solution
from alfire.studies import signals
from alfire.studies.fingerprint import fingerprint, require_same
from alfire.studies.listener import Listener
from alfire.support.aliases import Mesh
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere, largest, on_root

# The time between two checkpoints is at least this multiple of the time that the last one took to write.
CHECKPOINT_INTERVAL_FACTOR = 10
# The first checkpoint waits for the longer of (a time in seconds, a multiple of the set-up time).
FIRST_WAIT = (1.0, 2.0)
# Two points are the same if their distance is below this fraction of the largest coordinate, which allows for rounding.
SAME_POINT_TOL = 1e-9


@dataclass(frozen=True)
class Restart:
    """The data besides its Solution that a study needs to resume.

    Attributes:
        record: plain values, which are stored as JSON.
        arrays: values at the local vertices of the Solution's mesh.
        tables: other arrays, which only rank 0 holds.
        supersedes: whether the other files in the checkpoint folder belong to an earlier result, and must be removed.
    """

    record: dict[str, Any]
    arrays: dict[str, Array] = field(default_factory=dict)
    tables: dict[str, Array] = field(default_factory=dict)
    supersedes: bool = True


def checkpoint_folder(checkpoint: str | PathLike[str] | None, resume: bool) -> Path | None:
    """Return the `checkpoint` argument as a Path or None. Raise an InputError if `resume` is set without a folder."""
    if resume and checkpoint is None:
        raise InputError("resume: needs the `checkpoint` folder to continue from")
    return None if checkpoint is None else Path(checkpoint)


@contextmanager
def checkpoint_context(comm: MPI.Comm, folder: Path | None, spared: Collection[Path] = ()) -> Iterator[None]:
    """Return a context that locks the checkpoint folder against other runs, and defers signals. Collective.

    Without a folder the context does nothing. The paths in `spared` count as this run's files.
    """
    with ExitStack() as stack:
        if folder is not None:
            stack.enter_context(locked_output_folder(comm, folder, spared))
            stack.enter_context(signals.deferred())
        yield


def can_resume(comm: MPI.Comm, folder: Path, listener: Listener) -> bool:
    """Return whether the folder has a checkpoint, and notify the listener if not. Collective."""
    if not (exists := on_root(comm, (folder / checkpoint.NAME).exists)):
        listener.notice(f"{folder} has no checkpoint yet; starting from the beginning")
    return exists


class Checkpointer:
    """Writes and reads the checkpoints of one study. All methods are collective.

    Args:
        folder: the checkpoint folder.
        model: the problem as the user stated it, before any refinement. Its fingerprint identifies the checkpoint.
        listener: receives notices, and tells when the set-up began.
    """

    def __init__(self, folder: Path, model: Model, listener: Listener) -> None:
        self.folder, self.path, self.comm, self.listener = folder, folder / checkpoint.NAME, model.comm, listener
        checkpoint.require_space(folder, model.space.function_space)
        self.fingerprint = fingerprint(model)
        setup_seconds = perf_counter() - listener.started
        self._due = perf_counter() + max(FIRST_WAIT[0], FIRST_WAIT[1] * setup_seconds)

    def read(self) -> tuple[Solution, Restart] | None:
        """Return the Solution and the restart data of the folder's checkpoint, or None if there is no checkpoint.

        Raises:
            InputError: if the checkpoint belongs to another problem, or has no fingerprint.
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
        """Call `snapshot` and write its result, unless the last checkpoint is too recent."""
        if self.comm.bcast(perf_counter() >= self._due):
            began = perf_counter()
            self.write(*snapshot())
            self._due = perf_counter() + CHECKPOINT_INTERVAL_FACTOR * (perf_counter() - began)


def redistributed(saved: Solution, arrays: dict[str, Array], mesh: Mesh) -> dict[str, Array]:
    """Transfer a loaded Solution's fields, and further `arrays` on its mesh, to the local vertices of `mesh`.

    The two meshes must be the same but for their numbering and partition. Collective.
    """
    arrays = arrays | {name: getattr(saved, name).dat.data_ro for name in FIELDS}
    moved = _values_at_points(mesh.comm, centroids(saved.mesh), np.column_stack(list(arrays.values())), centroids(mesh))
    return dict(zip(arrays, moved.T.copy()))


def _values_at_points(comm: MPI.Comm, points: Array, values: Array, targets: Array) -> Array:
    """Return, for each target point, the row of `values` at the matching one of `points` on any rank.

    The ranks broadcast their points one at a time. Raise an InputError if a target has no match.
    """
    result, distance = np.zeros((len(targets), values.shape[1])), np.full(len(targets), np.inf)
    tolerance = SAME_POINT_TOL * largest(comm, np.abs(points))
    for rank in range(comm.size):
        sent_points, sent_values = comm.bcast((points, values) if rank == comm.rank else None, root=rank)
        if len(sent_points) and len(targets):
            sent_distance, index = search_tree(sent_points).query(targets, distance_upper_bound=tolerance)
            nearer = sent_distance < distance
            result[nearer], distance[nearer] = sent_values[index[nearer]], sent_distance[nearer]
    if anywhere(comm, np.isinf(distance)):
        raise InputError("the checkpoint belongs to a different problem: it differs in its mesh")
    return result
