"""Adjusts how Firedrake makes its kernels, so that it is quicker, and safe when the ranks' caches differ."""

import ctypes
import gc
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial, wraps
from typing import Any

import loopy
import numpy as np
import petsctools
from firedrake import Constant, tsfc_interface
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyop2 import caching, compilation, global_kernel, mpi
from pyop2.configuration import configuration
from pyop2.datatypes import as_ctypes
from ufl import sorting

from alfire.support import generation, wrappers

# Parsing `petsc.h` and linking PETSc are most of a kernel's compilation. This is all that the kernels of forms use.
PETSC_NAME = re.compile(r"\b(?:Petsc|PETSC_|Mat|Vec|MPI_)\w*|\b[A-Z]+_VALUES\b")
INSERTIONS = ("MatSetValuesLocal", "MatSetValuesBlockedLocal")
DECLARED = {"Mat", *INSERTIONS, "INSERT_VALUES", "ADD_VALUES"}
DECLARATIONS = """#include <stdbool.h>
#include <stdint.h>
typedef struct _p_Mat *Mat;
enum {{ INSERT_VALUES = {insert}, ADD_VALUES = {add} }};
typedef int Insertion(Mat, {index}, const {index} *, {index}, const {index} *, const double *, int);
Insertion *to_MatSetValuesLocal, *to_MatSetValuesBlockedLocal;
#define MatSetValuesLocal to_MatSetValuesLocal
#define MatSetValuesBlockedLocal to_MatSetValuesBlockedLocal
"""
SHORTEST_NAP, LONGEST_NAP = 2e-5, 5e-3  # seconds: a cached kernel takes under a millisecond, and a new one hundreds

_listening: ContextVar[Callable[[], None] | None] = ContextVar("alfire compiling", default=None)


@contextmanager
def compiling_heard_by(listener: Callable[[], None]) -> Iterator[None]:
    """Within the block, `listener` is called before each kernel that this rank has to compile."""
    token = _listening.set(listener)
    try:
        yield
    finally:
        _listening.reset(token)


@cache
def adjust() -> None:
    """Once for the process. It holds for the caller's own forms too, whose results stay the same."""
    caching.get_cache_entry = partial(_agreed_entry, caching.get_cache_entry)
    compilation.sniff_compiler = _cached_on_comm(compilation.sniff_compiler)
    # UFL would order the terms of a sum by the values of their Constants, so that a new value gave a new kernel.
    sorting._terminal_cmps[Constant._ufl_typecode_] = lambda a, b: a.count() - b.count()
    loopy.set_caching_enabled(False)  # PyOP2 keeps the finished kernels anyway
    generate = global_kernel._generate_code_from_global_kernel
    global_kernel._generate_code_from_global_kernel = _hurried(lambda kernel, comm: _root_first(generate, comm, kernel))
    tsfc_interface.tsfc_compile_form = _hurried(tsfc_interface.tsfc_compile_form)
    if np.dtype(PETSc.ScalarType) == np.float64:
        generation.write_kernels_in_c()
        global_kernel.compile_global_kernel = partial(_compiled, global_kernel.compile_global_kernel)
        global_kernel.load = _load_without_petsc


@caching.memory_cache(hashkey=lambda usual, kernel, comm: kernel.cache_key)
def _compiled(usual: Callable[..., Any], kernel: global_kernel.GlobalKernel, comm: MPI.Comm) -> Callable[..., None]:
    """A function of PyOP2's arguments."""
    if not wrappers.covers(kernel):
        return usual(kernel, comm)
    code, taken = wrappers.loop_of(kernel)
    loop = _load_without_petsc(code, "c", kernel._cppargs, kernel._ldargs, comm).loop
    loop.argtypes, loop.restype = [as_ctypes(PETSc.IntType)] * 2 + [ctypes.c_void_p] * (len(taken) - 2), None
    return lambda *arguments: loop(*[None if n is None else arguments[n] for n in taken])


def _cached_on_comm(sniff: Callable[[str, MPI.Comm], Any]) -> Callable[[str, MPI.Comm], Any]:
    """PyOP2 would run the compiler twice for each kernel, even a cached one, only to ask for its version."""
    return caching.memory_cache(hashkey=lambda program, comm: program)(sniff)


class _Holder:
    """PyOP2 keeps a communicator for as long as such an object lives."""


def _agreed_entry(look_up: Callable[..., Any], comm: MPI.Comm, store: Any, key: Hashable) -> Any:
    """Compiling is collective on a node, so a library counts as cached only if all the ranks there have it."""
    entry = look_up(comm, store, key)
    if not isinstance(store, compilation.CompilerDiskAccess):
        return entry
    holder = _Holder()
    if mpi.compilation_comm(comm, holder).allreduce(entry is not caching.CACHE_MISS, op=MPI.LAND):
        return entry
    if listener := _listening.get():
        listener()
    return caching.CACHE_MISS


def _hurried(generate: Callable[..., Any]) -> Callable[..., Any]:
    """Without collecting garbage among the many small objects that it makes."""

    @wraps(generate)
    def hurried(*arguments: Any, **keywords: Any) -> Any:
        collects = gc.isenabled()
        gc.disable()
        try:
            with np.errstate(over="ignore"):  # Loopy negates a hexahedron's unsigned orientation, and then plays safe
                return generate(*arguments, **keywords)
        finally:
            if collects:
                gc.enable()

    return hurried


def _load_without_petsc(
    code: str, extension: str, cppargs: Sequence[str], ldargs: Sequence[str], comm: MPI.Comm
) -> ctypes.CDLL:
    used = set(PETSC_NAME.findall(code))
    if extension != "c" or not used <= DECLARED or re.search(r"#include <petsc\w", code):  # as under -log_view
        return _root_first(compilation.load, comm, code, extension, cppargs, ldargs)
    modes, index = PETSc.InsertMode, f"{np.dtype(PETSc.IntType).name}_t"
    declarations = DECLARATIONS.format(insert=int(modes.INSERT_VALUES), add=int(modes.ADD_VALUES), index=index)
    code, ldargs = declarations + code.replace("<petsc.h>", "<stdlib.h>"), [f for f in ldargs if f != "-lpetsc"]
    library = _root_first(_plain_load, comm, code, tuple(cppargs), tuple(ldargs))
    for name in INSERTIONS:
        address = ctypes.cast(getattr(ctypes.CDLL(PETSc.__file__), name), ctypes.c_void_p)
        ctypes.c_void_p.in_dll(library, f"to_{name}").value = address.value
    return library


def _plain_load(code: str, cppargs: tuple[str, ...], ldargs: tuple[str, ...], comm: MPI.Comm) -> ctypes.CDLL:
    """GCC on Linux links nothing that is loaded already: neither the C library nor MPI."""
    kind = compilation._compiler or compilation.sniff_compiler(petsctools.get_petscvariables()["CC"], comm)
    if not isinstance(kind(), compilation.LinuxGnuCompiler) or configuration["debug"]:
        return compilation.load(code, "c", cppargs, ldargs, comm)
    compiler = kind(cppargs, (*ldargs, "-nostdlib", "-lgcc", "-pipe", "-fno-use-linker-plugin"))
    compiler._cc = _behind(compiler.cc)
    return ctypes.CDLL(compilation.make_so(compiler, code, "c", comm))


@cache
def _behind(wrapper: str) -> str:
    """The compiler that MPI's wrapper calls, if it tells."""
    with suppress(OSError, subprocess.CalledProcessError, IndexError):
        words = subprocess.run([wrapper, "-show"], capture_output=True, text=True, check=True).stdout.split()
        return words[0] if words[1].startswith("-") and shutil.which(words[0]) else wrapper
    return wrapper


def _root_first(make: Callable[..., Any], comm: MPI.Comm, *arguments: Any) -> Any:
    """Rank 0 fills the cache alone, while the others sleep. In PyOP2 they would spin, perhaps on its core."""
    if comm.size > 1:
        if comm.rank == 0:
            with suppress(Exception):  # it comes again below, where PyOP2 tells all ranks
                make(*arguments, MPI.COMM_SELF)
        request, nap = comm.Ibarrier(), SHORTEST_NAP
        while not request.Test():
            time.sleep(nap := min(2 * nap, LONGEST_NAP))
    return make(*arguments, comm)
