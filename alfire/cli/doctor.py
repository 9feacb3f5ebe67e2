"""`alfire doctor`. The checks run in a process of their own, since a broken installation may crash or hang."""

import json
import os
import shutil
import subprocess
import sys

from alfire.compat.releases import NO_FIREDRAKE, has_firedrake

PATIENCE = 120  # seconds. A sound installation needs five, and a busy file server ten times that.
FAULTY = 1
# Each check, in their order, and how to mend it.
REMEDIES = {
    "Firedrake": "unset PETSC_DIR, PETSC_ARCH and PYTHONPATH; if it still fails, run `make env` in alfire's checkout",
    "release": "run `ALFIRE_SETUP=conda make env` in alfire's checkout, which builds a supported Firedrake",
    "PETSc": "use a PETSc for real numbers in double precision, with MUMPS and HDF5, as `make env` makes it",
    "HDF5": "CC=mpicc HDF5_MPI=ON pip install --force-reinstall --no-deps --no-binary h5py h5py",
    "packages": "run `pip install .` in alfire's checkout",
    "BLAS": "link PETSc and SciPy with OpenBLAS, BLIS or MKL",
    "cache": "set PYOP2_CACHE_DIR and FIREDRAKE_TSFC_KERNEL_CACHE_DIR to a folder that you can write to, with room",
    "compiler": "put the mpicc that built PETSc on the PATH; under conda, also export OMPI_CC=gcc OMPI_CXX=g++",
    "MPI": "put the mpiexec of the MPI that built PETSc first on the PATH. Runs on one rank do not need it",
}
RANKS = """from mpi4py import MPI
count = MPI.COMM_WORLD.allreduce(1)
if MPI.COMM_WORLD.rank == 0:
    print(f"{count} {MPI.get_vendor()[0]}\\n", end="")"""
LAUNCHERS_OWN = ("OMPI_COMM_WORLD", "OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_MCA_pmix", "PMIX_", "PMI_")
Finding = tuple[bool, str]  # whether all is well, and what was found


def doctor(*, launched: bool) -> int:
    """One line for each check. `launched` is whether mpiexec started this command."""
    if not has_firedrake():
        print(f"FAULT  Firedrake  {NO_FIREDRAKE}")
        return FAULTY
    findings = _probed() | ({} if launched else {"MPI": _two_ranks()})
    for name, remedy in REMEDIES.items():
        well, text = findings.get(name, (None, "not checked"))
        print(f"{({True: 'ok', False: 'FAULT', None: '-'})[well]:<6} {name:<10} {text}")
        if well is False:
            print(f"{'':<17} to mend it: {remedy}")
    return 0 if all(well for well, _ in findings.values()) else FAULTY


def _run(*command: str) -> tuple[list[str], str]:
    """Its lines, and why it failed, if it did."""
    alone = {name: value for name, value in os.environ.items() if not name.startswith(LAUNCHERS_OWN)}
    try:
        done = subprocess.run(command, env=alone, capture_output=True, timeout=PATIENCE, stdin=subprocess.DEVNULL)
    except subprocess.TimeoutExpired as error:
        return (error.stdout or b"").decode(errors="replace").splitlines(), f"no answer in {PATIENCE} s"
    words = [line for line in done.stderr.decode(errors="replace").splitlines() if line.strip("-* ")]
    cause = words[-1] if words else f"exit status {done.returncode}"
    return done.stdout.decode(errors="replace").splitlines(), cause if done.returncode else ""


def _probed() -> dict[str, Finding]:
    """After a crash, the fault is that of the first check without an answer."""
    lines, cause = _run(sys.executable, "-m", "alfire.cli.probes")
    found = {name: (well, text) for name, well, text in (json.loads(line) for line in lines if line.startswith('["'))}
    unanswered = next(name for name in REMEDIES if name not in found)
    return found | ({unanswered: (False, cause)} if cause and unanswered != "MPI" else {})


def _two_ranks() -> Finding:
    if (launcher := shutil.which("mpiexec")) is None:
        return False, "there is no mpiexec on the PATH"
    lines, cause = _run(launcher, "-n", "2", sys.executable, "-c", RANKS)
    if cause or not lines:
        return False, f"{launcher} -n 2 fails: {cause or 'it starts nothing'}"
    count, _, vendor = lines[-1].partition(" ")
    if not count.startswith("2"):
        return False, f"{launcher} belongs to another MPI: each of its ranks would solve alone"
    return True, f"{launcher} starts 2 ranks of {vendor}"
