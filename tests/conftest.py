import gc
import os
import shutil
import sys
import tempfile
import zlib
from importlib import import_module
from pathlib import Path

del sys.argv[1:]  # or PETSc would take pytest's options for its own
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")  # ranks share cores with each other and with other tests
os.environ.setdefault("OMPI_MCA_btl", "^ofi")  # all ranks are on this machine, and looking for a fabric takes a second
os.environ.setdefault("UCX_MEM_EVENTS", "no")
# Starting mpiexec from a process that has initialised MPI fails, so keep the environment from before that.
os.environ.setdefault("ALFIRE_TEST_ENVIRONMENT", " ".join(os.environ))
gc.set_threshold(5000, 50, 100)  # forms leave many small cycles: collect them while the processor's cache has them

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402
from mpi4py import MPI  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--share", action="store_true", help="run half of the tests on 2 ranks, and another sixth on 3")


def pytest_configure(config):
    config.addinivalue_line("markers", "everywhere: also run on 2 and 3 ranks, by test_parallel.py")
    config.addinivalue_line("markers", "ranks: has cases of its own for 1, 2 and 3 ranks")
    config.addinivalue_line("markers", "long: run by `make test-long`, not by `make test`")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """With --share, choose tests by a checksum of their ids, so that adding a test does not change which others run."""
    if config.getoption("--share"):
        remainders = (0, 2, 4) if MPI.COMM_WORLD.size == 2 else (1,)
        items[:] = [
            item for item in items if zlib.crc32(item.nodeid.encode()) % 6 in remainders or "ranks" in item.keywords
        ]


def pytest_collection_finish():
    if "firedrake" in sys.modules:  # not where the tests only start other processes
        import_module("alfire.compat.patches").prepare_firedrake()  # for the tests' own forms too
    gc.freeze()  # or each collection of garbage would look through all the modules


def pytest_sessionfinish():
    gc.freeze()  # or pytest and PyOP2 would each look through all the kernels, several times


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)
