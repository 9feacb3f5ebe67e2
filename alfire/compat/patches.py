"""Patches three defects of Firedrake for the whole process. No patch changes what a form evaluates to.

A patch imports the internals that it changes only when it is applied, since another release may not have them.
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

    Warn if alfire was not tested with this release of Firedrake.

    Raises:
        InputError: PETSc's scalars are not real doubles, which alfire's kernels and tolerances assume.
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
    """Keep PETSc's duplicate of COMM_WORLD alive until the program ends, if `comm` is COMM_WORLD.

    PETSc's final clean-up is collective. A rank whose garbage collector has already freed its last PETSc object would
    skip the clean-up, and the other ranks would deadlock.
    """
    if comm.size > 1 and comm == MPI.COMM_WORLD and applies("held_communicator"):
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(PETSc.COMM_WORLD.duplicate()))


@contextmanager
def before_compiling(callback: Callable[[], None]) -> Iterator[None]:
    """Call `callback` before each kernel is compiled on a cache miss, while the context is active.

    The patch "cache_agreement" makes the calls, so there are none if that patch is not applied.
    """
    token = _before_compiling.set(callback)
    try:
        yield
    finally:
        _before_compiling.reset(token)


class _CommunicatorOwner:
    """A placeholder that owns a compilation communicator. PyOP2 frees a communicator together with its owner."""


def _agree_on_cache_hits() -> None:
    """Count a compiled kernel as cached only if all ranks of a node find it.

    Compilation is collective on a node. If another program adds the kernel during the look-up, the ranks that missed it
    would start to compile, and wait for ever for the ranks that found it.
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
    """Make UFL sort Constants by their order of creation.

    UFL sorts the terms of a sum by their string representation, which for a Constant includes the value. Changing a
    value could thus change the form's signature, and cause a needless compilation.
    """
    from ufl import sorting

    sorting._terminal_cmps[Constant._ufl_typecode_] = lambda a, b: a.count() - b.count()
