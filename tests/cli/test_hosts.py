"""Hosts that lack something: a cache that can be written, file locks, or a network."""

import os
import subprocess

import meshio
import pytest
from processes import ROOT, clean_environment, command

from alfire.cli.main import mpi_defaults
from alfire.compat.caches import cache_fault

SOLVE = ("-m", "alfire", "solve", "--example", "disk", "--resolution", 4, "--no-plots", "--no-estimate")
CACHE_VARIABLES = ["XDG_CACHE_HOME", "FIREDRAKE_CACHE_DIR", "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR"]
ONE_NODE = {"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "16", "OMPI_COMM_WORLD_LOCAL_SIZE": "16"}


def run(words, folder, **variables):
    """Run a command with more environment variables, and without the tests' own choice of MPI's transports."""
    environment = {name: value for name, value in clean_environment().items() if name != "OMPI_MCA_btl"}
    environment |= {name: str(value) for name, value in variables.items()}
    return subprocess.run(
        words, env=environment, cwd=folder, timeout=300, capture_output=True, text=True, stdin=subprocess.DEVNULL
    )


@pytest.fixture
def blocked(tmp_path):
    """A folder that not even root can make, since a file stands in its way."""
    (tmp_path / "file").touch()
    return tmp_path / "file" / "cache"


@pytest.mark.parametrize("variable", CACHE_VARIABLES)
def test_each_cache_that_cannot_be_written_is_named_with_its_variable(tmp_path, blocked, monkeypatch, variable):
    others = {name: value for name, value in os.environ.items() if name not in CACHE_VARIABLES}
    monkeypatch.setattr(os, "environ", others | {"FIREDRAKE_CACHE_DIR": str(tmp_path)})
    assert cache_fault() is None
    os.environ[variable] = str(blocked)
    assert str(blocked) in cache_fault() and f"set {variable} " in cache_fault()


def test_the_command_and_the_library_name_a_cache_that_cannot_be_written(tmp_path, blocked):
    done = run(command(*SOLVE), tmp_path, XDG_CACHE_HOME=blocked)
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and str(blocked) in done.stderr
    done = run(command("-c", "import alfire; alfire.read_problem"), tmp_path, XDG_CACHE_HOME=blocked)
    assert f"InputError: the kernel cache {blocked}" in done.stderr


def test_a_cache_that_only_the_second_rank_cannot_write_ends_both(tmp_path, blocked):
    second = ["-n", "1", "env", f"PYOP2_CACHE_DIR={blocked}", *command(*SOLVE)]
    done = run(["mpiexec", "-n", "1", *command(*SOLVE), ":", *second], tmp_path)
    assert done.returncode == 2 and done.stderr.count(f"the kernel cache {blocked} cannot be written") == 1


WITHOUT_LOCKS = """
import sys, h5py, pytest, alfire, firedrake
from alfire.inputs.formats.reading import read_raw
from pathlib import Path
with pytest.raises(OSError, match="lock"):
    h5py.File("locked.h5", "w")
problem = alfire.Problem(firedrake.UnitIntervalMesh(8), 1.0, beta=0.01, control_bounds=(0, 5))
for study in (
    lambda **options: alfire.solve(problem, checkpoint="refined", accuracy=0.01, **options),
    lambda **options: alfire.place(problem, 1, radius=0.1, checkpoint="placed", **options),  # it amends its checkpoint
):
    assert study().objective == pytest.approx(study(resume=True).objective)
assert alfire.load("placed").cause == "placed"
for path in sys.argv[1:]:
    assert len(read_raw(Path(path)).points)
"""


def test_files_are_written_resumed_and_read_without_locks(tmp_path):
    """A preloaded `flock` fails as it does on NFS without a lock daemon."""
    (tmp_path / "flock.c").write_text("#include <errno.h>\nint flock(int fd, int how) { errno = ENOLCK; return -1; }\n")
    subprocess.run(["gcc", "-shared", "-fPIC", "-o", "flock.so", "flock.c"], cwd=tmp_path, check=True)
    meshio.write_points_cells(tmp_path / "a.xdmf", [[0.0, 0], [1, 0], [0, 1]], [("triangle", [[0, 1, 2]])])
    inputs = ROOT / "tests" / "inputs"
    meshes = ["a.xdmf", inputs / "written" / "salome.med", inputs / "cases" / "exodus_node_set" / "plate.exo"]
    done = run(command("-c", WITHOUT_LOCKS, *meshes), tmp_path, LD_PRELOAD=tmp_path / "flock.so")
    assert done.returncode == 0, done.stderr


def test_ranks_on_one_node_print_no_network_errors(tmp_path):
    """Open MPI would print them on a host whose interfaces have no route to each other."""
    done = run(command(*SOLVE, ranks=2), tmp_path)
    assert done.returncode == 0 and "btl_tcp" not in done.stdout + done.stderr


def test_a_clusters_own_mpi_settings_stand():
    assert mpi_defaults(ONE_NODE) == {"OMPI_MCA_reachable": "^netlink"}  # no transport, which a file may have chosen
    assert mpi_defaults(ONE_NODE | {"OMPI_MCA_reachable": "netlink"}) == {}
    assert mpi_defaults(ONE_NODE | {"OMPI_COMM_WORLD_LOCAL_SIZE": "8"}) == {}
    assert mpi_defaults({"PMIX_RANK": "0"}) == {}  # under srun, which does not say where the other ranks are
