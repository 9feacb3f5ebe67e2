"""The checks of `alfire doctor` that need Firedrake. Each says what it found, or raises what is wrong."""

import json
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import get_args

from alfire.compat.releases import Patch, applies, untested_release

PACKAGES = [
    *("clarabel", "daqp", "jinja2", "lxml", "matplotlib", "netCDF4", "plotly", "pydantic", "rich", "scipy"),
    *("threadpoolctl", "tomli_w", "vtkmodules.vtkIOXML"),
]
LEAST_ROOM = 50e6  # bytes. The kernels of one kind of problem take about a tenth of that.


def firedrake() -> str:
    import_module("firedrake")
    return f"in Python {sys.version.split()[0]} at {sys.prefix}"


def release() -> str:
    if text := untested_release():
        raise RuntimeError(text)
    patches = [patch for patch in get_args(Patch) if applies(patch)]
    return f"{version('firedrake')}, with {'the patches ' + ', '.join(patches) if patches else 'no patches'}"


def petsc() -> str:
    import numpy as np
    from petsc4py import PETSc

    if np.dtype(PETSc.ScalarType) != np.float64:
        raise RuntimeError(f"its numbers are {np.dtype(PETSc.ScalarType)}")
    if missing := [name for name in ("MUMPS", "HDF5") if not PETSc.Sys.hasExternalPackage(name.lower())]:
        raise RuntimeError(f"it has no {' and no '.join(missing)}")
    release, bits = ".".join(map(str, PETSc.Sys.getVersion())), 8 * np.dtype(PETSc.IntType).itemsize
    return f"{release}, real, with {bits}-bit indices, MUMPS and HDF5"


def hdf5() -> str:
    import h5py

    if not h5py.get_config().mpi:
        raise RuntimeError("h5py was built without MPI, so it cannot write checkpoints")
    return f"{h5py.version.hdf5_version}, parallel"


def packages() -> str:
    for name in PACKAGES:
        import_module(name)
    return "all load"


def blas() -> str:
    from threadpoolctl import threadpool_info

    import_module("scipy.linalg")
    found = {f"{each['internal_api']} {each['version']}" for each in threadpool_info() if each["user_api"] == "blas"}
    if not found:
        raise RuntimeError("no optimised BLAS is loaded, so large problems will be slow")
    return ", ".join(sorted(found))


def cache() -> str:
    folders = [Path(os.environ[name]) for name in ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR")]
    for folder in folders:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        if (free := shutil.disk_usage(folder).free) < LEAST_ROOM:
            raise RuntimeError(f"{folder} has only {free / 1e6:.0f} MB free")
    return f"{folders[0]} holds {sum(1 for _ in folders[0].rglob('*.so'))} kernels"


def compiler() -> str:
    """In a cache of its own, so that it really compiles."""
    from mpi4py import MPI
    from petsctools import get_petscvariables

    from alfire.compat.internals import compile_c, use_kernel_cache

    program = get_petscvariables()["CC"]
    if shutil.which(program) is None:
        raise RuntimeError(f"{program} is not there")
    with tempfile.TemporaryDirectory() as folder:
        use_kernel_cache(folder)
        if compile_c("int twice(int n) { return 2 * n; }", MPI.COMM_SELF).twice(21) != 42:
            raise RuntimeError(f"{program} builds a kernel that gives a wrong result")
    return f"{shutil.which(program)} builds a kernel that runs"


CHECKS: dict[str, Callable[[], str]] = {
    "Firedrake": firedrake,
    "release": release,
    "PETSc": petsc,
    "HDF5": hdf5,
    "packages": packages,
    "BLAS": blas,
    "cache": cache,
    "compiler": compiler,
}


def main() -> None:
    for name, check in CHECKS.items():
        try:
            well, text = True, check()
        except Exception as error:
            well, text = False, " ".join(str(error).split())[:200] or type(error).__name__
        print(json.dumps([name, well, text]), flush=True)
        if not well and check is firedrake:
            break


if __name__ == "__main__":
    main()
