"""How much memory is left, and two ways to hold less."""

import ctypes
import resource
from pathlib import Path

import numpy as np
from mpi4py import MPI

from alfire.support.errors import NoRoom
from alfire.support.parallel import largest

# Less than this, in bytes, is not worth asking the system about.
SMALL = 1e8
# Of what is free, this share may be taken at once. The iterations and the results need the rest.
USABLE = 0.85
# Where a control group keeps its limit, and the line of `memory.stat` with what cannot be given back: versions 2 and 1.
GROUPS = [("/sys/fs/cgroup", "memory.max", "anon"), ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss")]


def require_room(comm: MPI.Comm, needed: float, purpose: str) -> None:
    """Raise NoRoom on every rank unless each machine has room for the bytes that its ranks need."""
    if short := shortage(comm, needed):
        raise NoRoom(f"{purpose} needs about {short[0] / 1e9:.2g} GB of memory, and {short[1] / 1e9:.2g} GB are free")


def shortage(comm: MPI.Comm, needed: float) -> tuple[float, float] | None:
    """The bytes that are needed and those that are free, on a machine that has too few."""
    if largest(comm, np.array([needed])) < SMALL:
        return None
    release()
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    target_range = [(machine.allreduce(needed), free_memory()), (needed, _free_addresses())]
    machine.Free()
    return next(iter(comm.allreduce([(need, free) for need, free in target_range if need > USABLE * free])), None)


def free_memory() -> float:
    """Bytes, within the limits of a container or a batch job. Infinite if the system does not tell."""
    found = [1024 * _number(Path("/proc/meminfo"), "MemAvailable:")]
    for line in _text(Path("/proc/self/cgroup")).splitlines():
        group = Path(line.split(":", 2)[2].lstrip("/"))
        for folder in (group, *group.parents):
            for root, limit, used in GROUPS:
                if (most := _text(root / folder / limit).strip()).isdigit():
                    found.append(int(most) - _number(root / folder / "memory.stat", used, 0.0))
    return min(found)


def _free_addresses() -> float:
    """What `ulimit -v` leaves to this process."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return (
        np.inf if limit == resource.RLIM_INFINITY else limit - 1024 * _number(Path("/proc/self/status"), "VmSize:", 0.0)
    )


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _number(path: Path, key: str, default: float = np.inf) -> float:
    words = _text(path).split()
    return float(words[words.index(key) + 1]) if key in words else default


def release() -> None:
    """Return freed memory to the system. glibc would keep what the set-up used, though the solver cannot reuse it."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
