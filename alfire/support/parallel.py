"""Reductions over the ranks' own entries, and work done by one rank for all. A rank may own nothing."""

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
    return values if isinstance(values, BlockVector) else np.asarray(values)


def total(comm: MPI.Comm, values: Any) -> float:
    return float(comm.allreduce(float(_vector(values).sum())))


def largest(comm: MPI.Comm, values: Any, at_least: float = 0.0) -> float:
    """The largest value on any rank. NaN counts as infinite."""
    local = float(_vector(values).max(initial=at_least))
    return float(comm.allreduce(np.inf if np.isnan(local) else local, op=MPI.MAX))


def spread(comm: MPI.Comm, values: Array) -> float:
    """The greatest value minus the least."""
    return max(largest(comm, values, -np.inf) + largest(comm, -values, -np.inf), 0.0)


def anywhere(comm: MPI.Comm, flags: Any) -> bool:
    return bool(comm.allreduce(bool(_vector(flags).any()), op=MPI.LOR))


def ends(comm: MPI.Comm, values: Array) -> Array:
    """The least and the greatest on any rank."""
    return np.array([-largest(comm, -values, -np.inf), largest(comm, values, -np.inf)])


def bounding_box(comm: MPI.Comm, points: Array) -> Array:
    """The least and the greatest of each coordinate, a row each."""
    return np.array([ends(comm, x) for x in points.T])


def peak_point(comm: MPI.Comm, values: Array, points: Array) -> tuple[float, ...]:
    """The point at which `values` is largest."""
    candidates = [(float(values[i]), tuple(points[i])) for i in ([values.argmax()] if len(values) else [])]
    return max(comm.allreduce(candidates))[1]


def peak_position(comm: MPI.Comm, values: Array, points: Array) -> str:
    """That point as text."""
    return place_text(peak_point(comm, values, points), np.ptp(bounding_box(comm, points), axis=1).max())


def on_root(comm: MPI.Comm, work: Callable[[], T], *, share: bool = True) -> T:
    """Call `work` on rank 0 and raise its exception on all. Without `share`, other ranks get None."""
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
    shared = comm.bcast(failure)
    if shared is not None:
        raise failure or shared
    return comm.bcast(result) if share else result


def gathered(comm: MPI.Comm, values: Array) -> Array:
    """All ranks' own entries, on every rank."""
    return values if comm.size == 1 else np.concatenate(comm.allgather(values))


def owned_by_root(comm: MPI.Comm, values: Array) -> Array:
    """Of a few values that every rank has and rank 0 owns: this rank's own."""
    return values if comm.rank == 0 else values[:0]
