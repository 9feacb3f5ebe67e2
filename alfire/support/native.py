"""The package's C kernels. Firedrake's compiler builds them at their first use, and caches them with its own."""

import ctypes
from importlib.resources import files
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyop2.compilation import load

from alfire.support import kernels
from alfire.support.errors import InputError
from alfire.support.parallel import Array
from alfire.support.processor import processor


def prepare_firedrake() -> None:
    """Before alfire's first form. Its kernels, and its tolerances, are for real numbers in double precision."""
    kernels.adjust()
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError(
            f"alfire needs a PETSc with real numbers in double precision; this one has {np.dtype(PETSc.ScalarType)}"
        )


def hold_communicator(comm: MPI.Comm) -> None:
    """Keep PETSc's copy of the world's communicator until the program ends.

    PETSc's last clean-up is collective, but a rank that holds no object any more would skip it, and the others wait for
    ever. Python's collector decides when a rank lets go of its objects.
    """
    if comm.size > 1 and comm == MPI.COMM_WORLD:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(PETSc.COMM_WORLD.duplicate()))


def library(comm: MPI.Comm, name: str, **macros: object) -> ctypes.CDLL:
    """Compile the package's file `name`. Collective."""
    prepare_firedrake()
    definitions = "".join(f"#define {macro} {value}\n" for macro, value in macros.items())
    definitions += f"/* for the processor {comm.bcast(processor())} */\n"  # the cache knows only "-march=native"
    return load(definitions + files("alfire").joinpath(name).read_text(), "c", comm=comm)


class Record:
    """A C struct whose members are all pointers to arrays, in the order given. None is a null pointer."""

    def __init__(self, *arrays: Array | None) -> None:
        self.arrays = [None if array is None else np.ascontiguousarray(array) for array in arrays]
        addresses = [None if array is None else array.ctypes.data for array in self.arrays]
        self._as_parameter_ = (ctypes.c_void_p * len(arrays))(*addresses)


def doubles(values: Array) -> Any:
    """An argument of the C type `const double *`."""
    return np.ascontiguousarray(values, float).ctypes
