"""Mends three faults of Firedrake's for the whole process. None of the patches changes what a form evaluates to.

Each imports the internals that it changes only when it is applied, since another release may not have them.
"""

import ctypes
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np
from firedrake import Constant
from firedrake.petsc import PETSc
from mpi4py import MPI

from alfire.compat.releases import applies, untested_release
from alfire.support.errors import InputError

_before_compiling: ContextVar[Callable[[], None] | None] = ContextVar("before_compiling", default=None)


@cache
def prepare_firedrake() -> None:
    """Check the installation and apply the patches, once. Call it before alfire's first form or C kernel.

    It warns if alfire was not tested with this release of Firedrake.

    Raises:
        InputError: PETSc's numbers are not real and in double precision, which alfire's kernels and tolerances assume.
    """
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError(
            f"alfire needs a PETSc with real numbers in double precision; this one has {np.dtype(PETSc.ScalarType)}"
        )
    if text := untested_release():
        warnings.warn(text, stacklevel=2)
    if applies("cache_agreement"):
        _agree_on_cache_hits()
    if applies("constant_order"):
        _order_constants_by_creation()


def hold_communicator(comm: MPI.Comm) -> None:
    """Keep PETSc's copy of the world's communicator until the program ends, if `comm` is the world's.

    PETSc's last clean-up is collective. A rank whose garbage collector has already freed its last PETSc object would
    skip it, and the other ranks would wait for ever.
    """
    if comm.size > 1 and comm == MPI.COMM_WORLD and applies("held_communicator"):
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(PETSc.COMM_WORLD.duplicate()))


@contextmanager
def before_compiling(callback: Callable[[], None]) -> Iterator[None]:
    """Within the block, call `callback` before each kernel that is not in the cache.

    The patch "cache_agreement" makes those calls, so there are none without it.
    """
    token = _before_compiling.set(callback)
    try:
        yield
    finally:
        _before_compiling.reset(token)


class _CommunicatorOwner:
    """PyOP2 frees a communicator together with the object for which it was made."""


def _agree_on_cache_hits() -> None:
    """Count a compiled kernel as cached only if all ranks of a node find it.

    Compiling is collective on a node. If another program adds the kernel while the ranks look for it, some would
    compile and wait for ever for those that have found it.
    """
    from pyop2 import caching, compilation, mpi

    look_up = caching.get_cache_entry

    def look_up_together(comm: MPI.Comm, store: Any, key: Hashable) -> Any:
        entry = look_up(comm, store, key)
        if not isinstance(store, compilation.CompilerDiskAccess):
            return entry
        owner = _CommunicatorOwner()
        if mpi.compilation_comm(comm, owner).allreduce(entry is not caching.CACHE_MISS, op=MPI.LAND):
            return entry
        if callback := _before_compiling.get():
            callback()
        return caching.CACHE_MISS

    caching.get_cache_entry = look_up_together


def _order_constants_by_creation() -> None:
    """Make UFL sort Constants by when they were made.

    UFL sorts the terms of a sum by their text, which for a Constant holds its value. So an edited number could give
    the same form another signature, and a new kernel.
    """
    from ufl import sorting

    sorting._terminal_cmps[Constant._ufl_typecode_] = lambda a, b: a.count() - b.count()
