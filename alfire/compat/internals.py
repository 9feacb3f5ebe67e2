"""Calls the parts of Firedrake, UFL, PETSc and SciPy that are not public. It changes none of them."""

import ctypes
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyop2 import compilation
from pyop2.configuration import configuration
from pyop2.global_kernel import compile_global_kernel
from scipy.linalg import cython_blas

from alfire.compat.patches import prepare_firedrake
from alfire.support.parallel import Array


def compile_c(source: str, comm: MPI.Comm) -> ctypes.CDLL:
    """Return the library that Firedrake's compiler builds from C `source`, or has cached. Collective on `comm`."""
    prepare_firedrake()
    # PyOP2 lowers GCC 15 to -O2 for the sake of its generated kernels, and that leaves most loops unvectorised.
    return compilation.load(source, "c", cppargs=("-O3",), comm=comm)


@cache
def identify_compiler() -> None:
    """Tell PyOP2 its C compiler, for the rest of the process. Collective on all ranks.

    Otherwise it starts the compiler twice for each kernel that it loads, to ask for its name and its version.
    """
    compilation.set_default_compiler(petsctools.get_petscvariables()["CC"])


def use_kernel_cache(folder: str) -> None:
    """Make PyOP2 cache all kernels that are compiled from now on in `folder`."""
    configuration["cache_dir"] = folder


def form_assembler(form: ufl.BaseForm, **options: Any) -> Any:
    """Return the object whose `assemble()` does the work of `firedrake.assemble(form, **options)`.

    The assembler keeps its kernels between calls. A plain form skips preprocessing, since the form compiler expands it
    anyway.
    """
    is_plain = isinstance(form, ufl.Form) and not form.base_form_operators()
    return get_assembler(form, is_base_form_preprocessed=is_plain, **options)


def repeated_assembly(assembler: Any, tensor: Any) -> Callable[[], None]:
    """Return a function that assembles a vector or a matrix again, into the `tensor` that `assembler` last filled.

    It calls the compiled kernels directly, which on a small mesh is ten times as quick. It exchanges no halos, so it
    serves one rank only. The coefficients may change their values in place.
    """
    loops = [loop for loop in assembler.parloops(tensor) if loop.iterset.size]
    calls = [
        partial(compile_global_kernel(loop.global_kernel, loop.comm), 0, loop.iterset.size, *loop.arglist)
        for loop in loops
    ]
    matrix = getattr(tensor, "petscmat", None)
    clear = partial(tensor.dat.data_wo.fill, 0.0) if matrix is None else matrix.zeroEntries

    def assemble() -> None:
        clear()
        for call in calls:
            call()
        if matrix is not None:
            matrix.assemble()

    return assemble


def dgemm_address() -> ctypes.c_void_p:
    """Return the address of `dgemm` in SciPy's BLAS."""
    capsule, api = cython_blas.__pyx_capi__["dgemm"], ctypes.pythonapi
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return ctypes.c_void_p(pointer(capsule, name))


def with_operands(node: Any, operands: list[Any]) -> Any:
    """Return a UFL operator of the same type as `node`, with other operands."""
    return node._ufl_expr_reconstruct_(*operands)


def facet_sides(mesh: fd.MeshGeometry, tags: list[int] | None) -> tuple[Array, Array, Array]:
    """Return the sides of this rank's owned cells that have one of some facet tags, or for None all exterior ones.

    The arrays are each side's cell, its number within that cell, and whether it is an interior facet. Collective.
    """
    columns = []
    for facets in [mesh.exterior_facets, *([] if tags is None else [mesh.interior_facets])]:
        cells = facets.facet_cell
        sides = facets.local_facet_dat.data_ro_with_halos.reshape(cells.shape)
        if tags is not None:
            plex = mesh.topology_dm
            points = [
                plex.getStratumIS("Face Sets", tag).indices for tag in tags if plex.getStratumSize("Face Sets", tag)
            ]
            tagged = np.isin(facets.facets, np.concatenate([[], *points]))
            cells, sides = cells[tagged], sides[tagged]
        is_owned = (cells >= 0) & (cells < mesh.cell_set.size)
        columns.append((cells[is_owned], sides[is_owned], np.full(is_owned.sum(), facets.kind == "interior")))
    cells, sides, is_interior = map(np.concatenate, zip(*columns))
    return cells, sides, is_interior


def stated_value(condition: fd.DirichletBC) -> Any:
    """Return the value that a DirichletBC was given. The public `function_arg` is only its current interpolant."""
    return condition._original_arg


def distributed_plex(comm: MPI.Comm, cells: Array, vertex_count: int, coordinates: Array) -> PETSc.DMPlex:
    """Build a distributed DMPlex from each rank's local cells, which petsc4py cannot do. Collective.

    Args:
        comm: the mesh's communicator.
        cells: this rank's cells, as rows of global vertex numbers in PETSc's order.
        vertex_count: the number of vertices on all ranks.
        coordinates: the coordinates of a contiguous range of the vertices. The ranges are in rank order.
    """
    library, integer = ctypes.CDLL(PETSc.__file__), np.ctypeslib.as_ctypes_type(PETSc.IntType)
    cells, coordinates = np.ascontiguousarray(cells, PETSc.IntType), np.ascontiguousarray(coordinates, PETSc.RealType)
    plex, dimension = PETSc.DMPlex().create(comm), coordinates.shape[1]
    plex.setDimension(dimension)
    handle, owners = ctypes.c_void_p(plex.handle), ctypes.c_void_p()  # a PetscSF from the vertices to their owners
    sizes = map(integer, (len(cells), len(coordinates), vertex_count, cells.shape[1]))
    if (
        library.DMPlexBuildFromCellListParallel(handle, *sizes, cells.ctypes, ctypes.byref(owners), None)
        or library.DMPlexBuildCoordinatesFromCellListParallel(handle, integer(dimension), owners, coordinates.ctypes)
        or library.PetscSFDestroy(ctypes.byref(owners))
    ):
        raise RuntimeError("PETSc could not build the mesh")
    plex.interpolate()
    return plex
