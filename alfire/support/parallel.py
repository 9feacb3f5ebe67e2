"""MPI reductions over distributed arrays, and work that rank 0 does for all ranks.

Each function except `owned_by_root` is collective, and returns the same result on every rank unless it says otherwise.
A rank's local array may be empty.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from mpi4py import MPI

from alfire.support.errors import InputError
from alfire.support.places import place_text
from alfire.support.vectors import BlockVector

Array: TypeAlias = np.ndarray
T = TypeVar("T")


def _vector(values: Any) -> Any:
    """Convert `values` to an array, unless it is a BlockVector."""
    return values if isinstance(values, BlockVector) else np.asarray(values)


def total(comm: MPI.Comm, values: Any) -> float:
    """Return the sum of `values` over all ranks."""
    return float(comm.allreduce(float(_vector(values).sum())))


def largest(comm: MPI.Comm, values: Any, at_least: float = 0.0) -> float:
    """Return the maximum of `at_least` and the `values` of all ranks. NaN counts as infinite."""
    local = float(_vector(values).max(initial=at_least))
    return float(comm.allreduce(np.inf if np.isnan(local) else local, op=MPI.MAX))


def spread(comm: MPI.Comm, values: Array) -> float:
    """Return the global maximum minus the global minimum, or 0 if there are no values."""
    return max(largest(comm, values, -np.inf) + largest(comm, -values, -np.inf), 0.0)


def anywhere(comm: MPI.Comm, flags: Any) -> bool:
    """Return whether any of the `flags` is true on any rank."""
    return bool(comm.allreduce(bool(_vector(flags).any()), op=MPI.LOR))


def ends(comm: MPI.Comm, values: Array) -> Array:
    """Return the global minimum and the global maximum."""
    return np.array([-largest(comm, -values, -np.inf), largest(comm, values, -np.inf)])


def bounding_box(comm: MPI.Comm, points: Array) -> Array:
    """Return the minimum and the maximum of each coordinate of the `points`, with shape (dimension, 2)."""
    return np.array([ends(comm, x) for x in points.T])


def peak_point(comm: MPI.Comm, values: Array, points: Array) -> tuple[float, ...]:
    """Return the coordinates of the point at which `values` has its global maximum."""
    candidates = [(float(values[i]), tuple(points[i])) for i in ([values.argmax()] if len(values) else [])]
    return max(comm.allreduce(candidates))[1]


def peak_position(comm: MPI.Comm, values: Array, points: Array) -> str:
    """Return `peak_point` as text, rounded to suit the extent of the `points`."""
    return place_text(peak_point(comm, values, points), np.ptp(bounding_box(comm, points), axis=1).max())


def on_root(comm: MPI.Comm, work: Callable[[], T], *, share: bool = True) -> T:
    """Call `work` on rank 0 and return its result, on all ranks if `share` is set. Else the other ranks get None.

    An exception from `work` is raised on all ranks. An OSError is converted to an InputError.
    """
    result: Any = None
    failure = None
    if comm.rank == 0:
        try:
            result = work()
        except OSError as error:
            failure = InputError(
                f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error)
            )
        except Exception as error:
            failure = error  # type: ignore[assignment]
    root_failure = comm.bcast(failure)
    if root_failure is not None:
        raise failure or root_failure
    return comm.bcast(result) if share else result


def gathered(comm: MPI.Comm, values: Array) -> Array:
    """Return the local `values` of all ranks, concatenated in rank order."""
    return values if comm.size == 1 else np.concatenate(comm.allgather(values))


def owned_by_root(comm: MPI.Comm, values: Array) -> Array:
    """Return the local part of a replicated array that rank 0 owns: all of it on rank 0, and nothing elsewhere."""
    return values if comm.rank == 0 else values[:0]
