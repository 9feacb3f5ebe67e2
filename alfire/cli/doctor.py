"""`alfire doctor`, which checks the installation. The checks run in a subprocess, since they may crash or hang."""

import json
import os
import shutil
import subprocess
import sys

from alfire.compat.releases import NO_FIREDRAKE, has_firedrake

TIMEOUT_SECONDS = 120  # a working installation needs 5 s, and ten times that on a busy file server
EXIT_FAULT = 1
# The checks in the order in which they run, each with the advice that is printed if it fails.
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
COUNT_RANKS_SCRIPT = """from mpi4py import MPI
count = MPI.COMM_WORLD.allreduce(1)
if MPI.COMM_WORLD.rank == 0:
    print(f"{count} {MPI.get_vendor()[0]}\\n", end="")"""
# Prefixes of the environment variables that an MPI launcher sets. Subprocesses must not inherit them.
LAUNCHER_PREFIXES = ("OMPI_COMM_WORLD", "OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_MCA_pmix", "PMIX_", "PMI_")
Finding = tuple[bool, str]  # whether the check passed, and its message


def doctor(*, launched: bool) -> int:
    """Print a line for each check, and return the exit status.

    `launched` is True if an MPI launcher started this command. The test of `mpiexec` is then skipped.
    If Firedrake is not installed, only that fault is printed.
    """
    if not has_firedrake():
        print(f"FAULT  Firedrake  {NO_FIREDRAKE}")
        return EXIT_FAULT
    findings = _run_checks() | ({} if launched else {"MPI": _check_mpiexec()})
    for name, remedy in REMEDIES.items():
        passed, text = findings.get(name, (None, "not checked"))
        print(f"{({True: 'ok', False: 'FAULT', None: '-'})[passed]:<6} {name:<10} {text}")
        if passed is False:
            print(f"{'':<17} to mend it: {remedy}")
    return 0 if all(passed for passed, _ in findings.values()) else EXIT_FAULT


def _run(*command: str) -> tuple[list[str], str]:
    """Run a command outside any MPI job. Return its lines of output, and the cause of failure or ""."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(LAUNCHER_PREFIXES)}
    try:
        process = subprocess.run(
            command, env=environment, capture_output=True, timeout=TIMEOUT_SECONDS, stdin=subprocess.DEVNULL
        )
    except subprocess.TimeoutExpired as error:
        return (error.stdout or b"").decode(errors="replace").splitlines(), f"no answer in {TIMEOUT_SECONDS} s"
    error_lines = [line for line in process.stderr.decode(errors="replace").splitlines() if line.strip("-* ")]
    cause = error_lines[-1] if error_lines else f"exit status {process.returncode}"
    return process.stdout.decode(errors="replace").splitlines(), cause if process.returncode else ""


def _run_checks() -> dict[str, Finding]:
    """Run the checks of `alfire.cli.probes` in a subprocess. A crash is blamed on the first check without a result."""
    lines, cause = _run(sys.executable, "-m", "alfire.cli.probes")
    findings = {
        name: (passed, text) for name, passed, text in (json.loads(line) for line in lines if line.startswith('["'))
    }
    unanswered = next(name for name in REMEDIES if name not in findings)
    return findings | ({unanswered: (False, cause)} if cause and unanswered != "MPI" else {})


def _check_mpiexec() -> Finding:
    """Check that `mpiexec` starts two ranks that share a communicator."""
    if (launcher := shutil.which("mpiexec")) is None:
        return False, "there is no mpiexec on the PATH"
    lines, cause = _run(launcher, "-n", "2", sys.executable, "-c", COUNT_RANKS_SCRIPT)
    if cause or not lines:
        return False, f"{launcher} -n 2 fails: {cause or 'it starts nothing'}"
    count, _, vendor = lines[-1].partition(" ")
    if not count.startswith("2"):
        return False, f"{launcher} belongs to another MPI: each of its ranks would solve alone"
    return True, f"{launcher} starts 2 ranks of {vendor}"
