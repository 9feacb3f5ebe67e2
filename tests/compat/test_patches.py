"""alfire uses Firedrake as it is, but for a few patches that are tied to its release and can be skipped."""

import configparser
import subprocess

import firedrake as fd
import numpy as np
import pytest
from helpers import solve_text, write
from processes import ROOT, clean_environment, cli, command
from pyop2 import global_kernel, op2

import alfire
from alfire.compat import releases

PROBLEM = """
mesh = {{ shape = "rectangle", resolution = 4 }}
equation.diffusion = "{} + {} * x"
boundary = [{{ on = "left", dirichlet = {} }}, {{ on = "top", robin = {}, neumann = "{} * y^2" }}]
objective = {{ target = "{} * sin({} * x) + {} * y + {} * x^1.5", beta = 0.01 }}
control = {{ lower = 0, upper = {} }}
"""


def test_an_edited_number_needs_no_new_kernel(folder, monkeypatch):
    first = solve_text(folder, PROBLEM.format(*range(1, 11)), estimate=True)
    monkeypatch.setattr(global_kernel, "load", lambda *_, **__: pytest.fail("a new kernel"))
    second = solve_text(folder, PROBLEM.format(*range(11, 1, -1)), estimate=True)
    assert second.objective != pytest.approx(first.objective)


def test_a_run_says_once_that_it_compiles(folder, monkeypatch):
    monkeypatch.setenv("PYOP2_CACHE_DIR", str(folder / "kernels"))
    monkeypatch.setenv("ALFIRE_TEST_ENVIRONMENT", "PYOP2_CACHE_DIR", prepend=" ")
    path = write(
        folder / "a.toml", 'mesh = { shape = "interval", resolution = 4 }\nobjective = { target = 1, beta = 1 }'
    )
    words = ["solve", path, "--no-plots", "--no-estimate", "--no-fields", "--output", folder / "results"]
    assert [cli(*words).stdout.count("compiling kernels") for _ in range(2)] == [1, 0]


def test_a_callers_own_c_kernel_keeps_its_headers():
    mesh = fd.UnitIntervalMesh(2)
    alfire.Problem(mesh, target=1, beta=1)
    field = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    kernel = op2.Kernel('static void fill(double *a) { memset(a, 0, 8); a[0] += INT_MAX - strlen("a"); }', "fill")
    op2.par_loop(kernel, mesh.cell_set, field.dat(op2.RW, field.cell_node_map()))
    assert list(field.dat.data_ro) == [2**31 - 2] * 2


def test_a_caller_can_evaluate_cell_data_at_points():
    mesh = fd.UnitIntervalMesh(2)
    alfire.Problem(mesh, target=1, beta=1)
    by_cell = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh)[0])
    assert np.ravel(fd.PointEvaluator(mesh, [[0.1], [0.6]]).evaluate(by_cell)) == pytest.approx([0.25, 0.75])


def test_setup_states_the_releases_that_the_code_supports():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    assert f"firedrake{releases.SUPPORTED}" in setup["options.extras_require"]["firedrake"].split()


def test_patches_are_skipped_by_name(monkeypatch):
    monkeypatch.setenv("ALFIRE_SKIP_PATCHES", "constant_order, mesh_numbering")
    assert releases.applies("cache_agreement") and not releases.applies("mesh_numbering")
    monkeypatch.setenv("ALFIRE_SKIP_PATCHES", "numbering")
    with pytest.raises(alfire.InputError, match="'numbering' is not one of all, .*did you mean 'mesh_numbering'"):
        releases.applies("cache_agreement")


def run_with(variables, *words, ranks=1):
    options = {"env": clean_environment() | variables, "capture_output": True, "text": True, "timeout": 600}
    return subprocess.run(command(*words, ranks=ranks), cwd=ROOT, stdin=subprocess.DEVNULL, **options)


def test_an_untested_release_is_named_once_and_gets_no_patch(tmp_path):
    """The stand-in has another version, and lacks the internals that the patches change."""
    (tmp_path / "firedrake-2099.1.dist-info").mkdir()
    (tmp_path / "firedrake-2099.1.dist-info" / "METADATA").write_text("Name: firedrake\nVersion: 2099.1\n")
    path = write(tmp_path / "a.toml", 'mesh = { shape = "rectangle", resolution = 4 }\nobjective.target = 1')
    program = """import sys, firedrake, pyop2
sys.modules["pyop2.caching"] = sys.modules["firedrake.cython.dmcommon"] = None
del pyop2.caching, firedrake.cython.dmcommon
from alfire.cli.main import main
sys.exit(main())"""
    words = ["solve", path, "--no-plots", "--no-estimate", "--no-fields", "--output", tmp_path / "results"]
    solved, checked = (
        run_with({"PYTHONPATH": str(tmp_path)}, *given)
        for given in (["-c", program, *words], ["-m", "alfire", "doctor"])
    )
    line = "Firedrake 2099.1 is untested: alfire supports firedrake>=2026.10.0,<2026.11"
    assert solved.returncode == 0 and (solved.stdout + solved.stderr).count(line) == 1, solved.stderr
    assert checked.returncode == 1 and f"FAULT  release    {line}" in checked.stdout


@pytest.mark.parametrize(
    ("ranks", "more"),
    [(1, []), *(pytest.param(ranks, ["tests/released"], marks=pytest.mark.long) for ranks in (1, 2))],
    ids=["one stage", "released too", "on two ranks"],
)
def test_a_slice_of_the_tests_passes_with_every_patch_off(ranks, more):
    """Without `constant_order` the forms get other kernels, so the short slice is one whose tests share theirs."""
    chosen = ["tests/stages/test_one_stage.py", *more, "-m", "everywhere and not long"]
    result = run_with({"ALFIRE_SKIP_PATCHES": "all"}, "-m", "pytest", "-q", "-x", *chosen, ranks=ranks)
    assert result.returncode == 0, result.stdout[-3000:]
