import pytest
from helpers import python


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_marked_tests_pass_on_several_ranks(ranks):
    # mpi4py's launcher ends all ranks when one fails.
    result = python(
        "-m",
        "mpi4py",
        "-m",
        "pytest",
        "-xq",
        "--color=no",
        "--tb=short",
        "-m",
        "everywhere",
        "-p",
        "no:cacheprovider",
        ranks=ranks,
        timeout=900,
    )
    assert result.returncode == 0, (result.stdout + result.stderr)[-6000:]
    assert result.stdout.count(" passed") == ranks
