"""Loads the package's C kernels. Firedrake's compiler builds them at first use, and caches them with its kernels."""

import ctypes
from importlib.resources import files
from typing import Any

import numpy as np
from mpi4py import MPI

from alfire.compat.internals import compile_c
from alfire.support.parallel import Array
from alfire.support.processor import processor


def library(comm: MPI.Comm, name: str, **macros: object) -> ctypes.CDLL:
    """Return the compiled library of the package's C file `name`, with these `macros` defined. Collective on `comm`."""
    definitions = "".join(f"#define {macro} {value}\n" for macro, value in macros.items())
    definitions += f"/* for the processor {comm.bcast(processor())} */\n"  # the cache knows only "-march=native"
    return compile_c(definitions + files("alfire").joinpath(name).read_text(), comm)


class KernelArguments:
    """A C struct whose members are all pointers to arrays, in the order given. None is a null pointer."""

    def __init__(self, *arrays: Array | None) -> None:
        self.arrays = [None if array is None else np.ascontiguousarray(array) for array in arrays]
        addresses = [None if array is None else array.ctypes.data for array in self.arrays]
        self._as_parameter_ = (ctypes.c_void_p * len(arrays))(*addresses)


def doubles(values: Array) -> Any:
    """Return `values` as an argument of the C type `const double *`."""
    return np.ascontiguousarray(values, float).ctypes
