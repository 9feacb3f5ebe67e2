"""Check that enough memory is available before a large allocation, and return freed memory to the system."""

import ctypes
import resource
from pathlib import Path

import numpy as np
from mpi4py import MPI

from alfire.support.errors import NoRoom
from alfire.support.parallel import largest

# An allocation of fewer bytes than this is not worth a query to the system.
SMALL = 1e8
# The fraction of the free memory that one allocation may take. The iterations and the results need the rest.
USABLE_FRACTION = 0.85
# For cgroup versions 2 and 1: the mount point, the file with the limit, and the key in `memory.stat` of the memory that
# cannot be reclaimed.
CGROUP_FILES = [
    ("/sys/fs/cgroup", "memory.max", "anon"),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
]


def require_room(comm: MPI.Comm, needed: float, purpose: str) -> None:
    """Raise NoRoom on every rank unless each machine has enough memory for its ranks. Collective.

    Args:
        needed: the bytes that this rank is about to allocate.
        purpose: what needs the memory, as the subject of the error message.
    """
    if lacking := shortage(comm, needed):
        raise NoRoom(
            f"{purpose} needs about {lacking[0] / 1e9:.2g} GB of memory, and {lacking[1] / 1e9:.2g} GB are free"
        )


def shortage(comm: MPI.Comm, needed: float) -> tuple[float, float] | None:
    """Return the bytes needed and the bytes free where memory is short, or None if it suffices. Collective.

    `needed` is this rank's demand. It is checked against the process's address space, and its sum over each machine
    against that machine's free memory. Nothing is checked if every rank's demand is below `SMALL`.
    """
    if largest(comm, np.array([needed])) < SMALL:
        return None
    release()
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    demands = [(machine.allreduce(needed), free_memory()), (needed, _free_address_space())]
    machine.Free()
    return next(iter(comm.allreduce([(need, free) for need, free in demands if need > USABLE_FRACTION * free])), None)


def free_memory() -> float:
    """Return the free bytes, within the limits of a container or a batch job, or infinity if they are unknown."""
    available = [1024 * _read_number(Path("/proc/meminfo"), "MemAvailable:")]
    for line in _text(Path("/proc/self/cgroup")).splitlines():
        group = Path(line.split(":", 2)[2].lstrip("/"))
        for folder in (group, *group.parents):
            for root, limit_file, usage_key in CGROUP_FILES:
                if (limit_text := _text(root / folder / limit_file).strip()).isdigit():
                    available.append(int(limit_text) - _read_number(root / folder / "memory.stat", usage_key, 0.0))
    return min(available)


def _free_address_space() -> float:
    """Return the bytes of address space that `ulimit -v` leaves to this process."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return (
        np.inf
        if limit == resource.RLIM_INFINITY
        else limit - 1024 * _read_number(Path("/proc/self/status"), "VmSize:", 0.0)
    )


def _text(path: Path) -> str:
    """Return the file's contents, or "" if it cannot be read."""
    try:
        return path.read_text()
    except OSError:
        return ""


def _read_number(path: Path, key: str, default: float = np.inf) -> float:
    """Return the number that follows the word `key` in a file, or `default` if the word is absent."""
    words = _text(path).split()
    return float(words[words.index(key) + 1]) if key in words else default


def release() -> None:
    """Return freed memory to the system. glibc would keep what the set-up used, though the solver cannot reuse it."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
