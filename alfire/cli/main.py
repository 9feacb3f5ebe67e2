"""The entry point of the `alfire` command. It gives one error message and one exit status on any number of ranks."""

import contextlib
import gc
import io
import os
import re
import signal
import sys
import traceback
import warnings
from collections.abc import Iterator, Mapping, Sequence
from importlib import import_module
from types import ModuleType

from alfire.cli.arguments import parse
from alfire.compat.caches import cache_fault
from alfire.compat.releases import NO_FIREDRAKE, has_firedrake, untested_release
from alfire.support.errors import InputError

BAD_INPUT, INTERRUPTED = 2, 130
PETSC_OUT_OF_MEMORY = 55
OUT_OF_MEMORY = "there is too little memory for this problem; use a coarser mesh, fewer devices, or a larger machine"
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
# One rank needs no network. Open MPI would look for one, and UCX prepare for it, for over a second.
NO_NETWORK = {"OMPI_MCA_btl": "^ofi", "UCX_MEM_EVENTS": "no"}
# Ranks on one node talk through shared memory, but Open MPI still asks the kernel (by netlink) for a TCP route between
# each pair, and prints an error where there is none. This turns off only that question. Setting `btl` here would
# override the transports that a cluster chose in its parameter files.
NO_ROUTE_LOOKUP = {"OMPI_MCA_reachable": "^netlink"}


def mpi_defaults(environment: Mapping[str, str]) -> dict[str, str]:
    """Return the variables to add to `environment` before MPI starts. A job on several nodes gets none."""
    size = environment.get("OMPI_COMM_WORLD_SIZE")
    if not any(name in environment for name in RANK_VARIABLES):
        defaults = NO_NETWORK
    elif size is not None and size == environment.get("OMPI_COMM_WORLD_LOCAL_SIZE"):
        defaults = NO_ROUTE_LOOKUP
    else:
        defaults = {}
    return {name: value for name, value in defaults.items() if name not in environment}


def main(words: Sequence[str] | None = None) -> int:
    """Run the command line `words`, by default `sys.argv[1:]`, and return the exit status."""
    launcher_ranks = [int(os.environ[name]) for name in RANK_VARIABLES if name in os.environ]
    is_root = not any(launcher_ranks)
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a tag's name may not fit the locale
    try:
        with contextlib.nullcontext() if is_root else contextlib.redirect_stdout(io.StringIO()):
            arguments, petsc_words = parse(sys.argv[1:] if words is None else words)
        if arguments.command in ("new", "schema"):
            from alfire.cli import scaffolding

            return getattr(scaffolding, arguments.command)(arguments) if is_root else 0
        if arguments.command == "doctor":
            from alfire.cli.doctor import doctor

            return doctor(launched=bool(launcher_ranks)) if is_root else 0
        os.environ.update(mpi_defaults(os.environ))
        sys.argv[1:] = petsc_words  # PETSc reads its options from here when Firedrake is imported
        status = getattr(_import_commands(is_root=is_root), arguments.command)(arguments)
    except InputError as error:
        if is_root:
            print(f"alfire: error: {error}", file=sys.stderr, flush=True)
        status = BAD_INPUT
    except KeyboardInterrupt:
        if is_root:
            print("alfire: interrupted", file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        out_of_memory = isinstance(error, MemoryError) or getattr(error, "ierr", None) == PETSC_OUT_OF_MEMORY
        if out_of_memory:
            print(f"alfire: error: {OUT_OF_MEMORY}", file=sys.stderr, flush=True)
        # A child of an MPI program inherits the launcher's variables, though it has no other ranks.
        if not launcher_ranks or (world := import_module("mpi4py.MPI").COMM_WORLD).size == 1:
            if out_of_memory:
                return BAD_INPUT
            raise

        # This may have happened on one rank alone, and the others would wait for it for ever.
        if not out_of_memory:
            traceback.print_exc()
        world.Abort(BAD_INPUT if out_of_memory else 1)
    if launcher_ranks and status and "alfire.cli.commands" not in sys.modules and not is_root:
        return 0  # mpiexec ends all ranks when one fails, perhaps before rank 0 has printed the error
    return status


@contextlib.contextmanager
def _frozen_imports() -> Iterator[None]:
    """Pause garbage collection during the first import of the commands, and then freeze the surviving objects.

    Modules live as long as the process, so no collection needs to scan them, during the import or later.
    """
    if "alfire.cli.commands" in sys.modules:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _require_caches() -> None:
    """Raise an InputError on every rank if any rank cannot write to a kernel cache. Nodes may have different disks."""
    import mpi4py

    mpi4py.rc.thread_level = "funneled"  # the next line starts MPI; this is the level that PETSc would ask for
    faults = import_module("mpi4py.MPI").COMM_WORLD.allgather(cache_fault())
    if any(faults):
        raise InputError(next(filter(None, faults)))


def _import_commands(*, is_root: bool) -> ModuleType:
    """Import and return the module of the commands, which starts PETSc.

    The root rank first prints a notice if the Firedrake release is untested.
    """
    if not has_firedrake():
        raise InputError(NO_FIREDRAKE)
    if text := untested_release():
        warnings.filterwarnings("ignore", re.escape(text))
        if is_root:
            print(f"notice: {text}", flush=True)
    from petsctools.exceptions import InvalidEnvironmentException

    try:
        with _frozen_imports():
            _require_caches()
            from alfire.cli import commands
            from alfire.compat.internals import identify_compiler
    except InvalidEnvironmentException:
        raise InputError(
            "PETSC_DIR or PETSC_ARCH names another PETSc than Firedrake's; unset PETSC_DIR PETSC_ARCH"
        ) from None
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # or PETSc would abort when a reader such as `head` closes the pipe
    identify_compiler()
    return commands
