"""What is compiled, and when."""

import firedrake as fd
import numpy as np
import pytest
from helpers import WORLD, cli, solve_text, write
from pyop2 import global_kernel

from alfire.support import wrappers

PROBLEM = """
mesh = {{ shape = "rectangle", resolution = 4 }}
equation.diffusion = "{} + {} * x"
boundary = [{{ on = "left", dirichlet = {} }}, {{ on = "top", robin = {}, neumann = "{} * y^2" }}]
objective = {{ target = "{} * sin({} * x) + {} * y + {} * x^1.5", beta = 0.01 }}
control = {{ lower = 0, upper = {} }}
"""


def test_an_edited_number_needs_no_new_kernel(folder, monkeypatch):
    first = solve_text(folder, PROBLEM.format(*range(1, 11)), estimate=True)
    monkeypatch.setattr(global_kernel, "_generate_code_from_global_kernel", lambda *_: pytest.fail("a new kernel"))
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


@pytest.mark.everywhere
def test_our_loops_give_what_pyop2s_do(monkeypatch):
    """Each has a communicator of its own, on which the compiled kernels are kept."""

    def assembled():
        mesh = fd.UnitSquareMesh(3, 3, comm=WORLD.Dup())
        space, x, facets = fd.VectorFunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh), fd.dS
        u, v, field = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space).interpolate(x * x[0])
        matrix = fd.assemble(fd.dot(u("+"), field("-")) * v("-")[0] * facets).petscmat
        load, number = fd.assemble(fd.dot(fd.Constant([2, 3]), v) * field[0] * fd.ds(2)), fd.assemble(field[1] * fd.dx)
        return np.concatenate([matrix.getValuesCSR()[2], load.dat.data_ro.ravel(), [number]])

    covered, covers = [], wrappers.covers
    monkeypatch.setattr(wrappers, "covers", lambda kernel: covered.append(covers(kernel)) or covered[-1])
    ours = assembled()
    monkeypatch.setattr(wrappers, "covers", lambda kernel: covered.append(False))
    assert np.allclose(ours, assembled(), rtol=1e-13, atol=1e-15) and covered == [True] * 4 + [False] * 4
