"""The checks of `alfire doctor` that need Firedrake. Each returns a description, or raises an error on failure."""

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
MIN_FREE_BYTES = 50e6  # the kernels of one kind of problem take about a tenth of this
MAX_MESSAGE_LENGTH = 200  # characters of an exception's text that are reported


def firedrake() -> str:
    """Check that Firedrake can be imported."""
    import_module("firedrake")
    return f"in Python {sys.version.split()[0]} at {sys.prefix}"


def release() -> str:
    """Check that the Firedrake release is a tested one, and list the patches that alfire applies."""
    if text := untested_release():
        raise RuntimeError(text)
    patches = [patch for patch in get_args(Patch) if applies(patch)]
    return f"{version('firedrake')}, with {'the patches ' + ', '.join(patches) if patches else 'no patches'}"


def petsc() -> str:
    """Check that PETSc uses real double precision, and has MUMPS and HDF5."""
    import numpy as np
    from petsc4py import PETSc

    if np.dtype(PETSc.ScalarType) != np.float64:
        raise RuntimeError(f"its numbers are {np.dtype(PETSc.ScalarType)}")
    if missing := [name for name in ("MUMPS", "HDF5") if not PETSc.Sys.hasExternalPackage(name.lower())]:
        raise RuntimeError(f"it has no {' and no '.join(missing)}")
    release, bits = ".".join(map(str, PETSc.Sys.getVersion())), 8 * np.dtype(PETSc.IntType).itemsize
    return f"{release}, real, with {bits}-bit indices, MUMPS and HDF5"


def hdf5() -> str:
    """Check that h5py was built with MPI."""
    import h5py

    if not h5py.get_config().mpi:
        raise RuntimeError("h5py was built without MPI, so it cannot write checkpoints")
    return f"{h5py.version.hdf5_version}, parallel"


def packages() -> str:
    """Check that the other dependencies can be imported."""
    for name in PACKAGES:
        import_module(name)
    return "all load"


def blas() -> str:
    """Check that an optimised BLAS is loaded."""
    from threadpoolctl import threadpool_info

    import_module("scipy.linalg")
    libraries = {
        f"{pool['internal_api']} {pool['version']}" for pool in threadpool_info() if pool["user_api"] == "blas"
    }
    if not libraries:
        raise RuntimeError("no optimised BLAS is loaded, so large problems will be slow")
    return ", ".join(sorted(libraries))


def cache() -> str:
    """Check that the kernel caches are writable and have free space."""
    folders = [Path(os.environ[name]) for name in ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR")]
    for folder in folders:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        if (free := shutil.disk_usage(folder).free) < MIN_FREE_BYTES:
            raise RuntimeError(f"{folder} has only {free / 1e6:.0f} MB free")
    return f"{folders[0]} holds {sum(1 for _ in folders[0].rglob('*.so'))} kernels"


def compiler() -> str:
    """Check that PETSc's C compiler builds a working kernel. An empty cache forces the compilation."""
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
    """Print a JSON line `[name, passed, message]` for each check. Stop if Firedrake cannot be imported."""
    for name, check in CHECKS.items():
        try:
            passed, text = True, check()
        except Exception as error:
            passed, text = False, " ".join(str(error).split())[:MAX_MESSAGE_LENGTH] or type(error).__name__
        print(json.dumps([name, passed, text]), flush=True)
        if not passed and check is firedrake:
            break


if __name__ == "__main__":
    main()
