import pytest
from processes import python


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize(
    "choice",
    [
        pytest.param(["-m", "(everywhere or ranks) and not long", "--share"], id="share"),
        pytest.param(["-m", "everywhere or ranks"], id="all", marks=pytest.mark.long),
    ],
)
def test_the_marked_tests_pass_on_several_ranks(choice, ranks):
    # mpi4py's launcher ends all ranks when one fails.
    options = ["-xq", "--color=no", "--tb=short", "-p", "no:cacheprovider", "tests"]
    result = python("-m", "mpi4py", "-m", "pytest", *options, *choice, ranks=ranks, timeout=900)
    assert result.returncode == 0, (result.stdout + result.stderr)[-6000:]
    assert result.stdout.count(" passed") == ranks


@pytest.mark.long
def test_a_program_ends_though_one_rank_keeps_an_object():
    program = """
import alfire, firedrake
from firedrake.petsc import PETSc
alfire.solve(alfire.Problem(firedrake.UnitIntervalMesh(4), 1.0, beta=1.0))
vector = PETSc.Vec().createMPI(4)
if vector.comm.rank:
    vector.incRef()
vector.destroy()
"""
    assert python("-c", program, ranks=2, timeout=120).returncode == 0
