"""What is compiled, and when."""

import firedrake as fd
import loopy
import numpy as np
import pytest
from firedrake.assemble import get_assembler
from helpers import WORLD, solve_text, write
from processes import cli
from pyop2 import global_kernel

from alfire.support import generation, statements, wrappers

PROBLEM = """
mesh = {{ shape = "rectangle", resolution = 4 }}
equation.diffusion = "{} + {} * x"
boundary = [{{ on = "left", dirichlet = {} }}, {{ on = "top", robin = {}, neumann = "{} * y^2" }}]
objective = {{ target = "{} * sin({} * x) + {} * y + {} * x^1.5", beta = 0.01 }}
control = {{ lower = 0, upper = {} }}
"""


def test_an_edited_number_needs_no_new_kernel(folder, monkeypatch):
    first = solve_text(folder, PROBLEM.format(*range(1, 11)), estimate=True)
    for module, maker in [(wrappers, "loop_of"), (global_kernel, "_generate_code_from_global_kernel")]:
        monkeypatch.setattr(module, maker, lambda *_: pytest.fail("a new kernel"))
    second = solve_text(folder, PROBLEM.format(*range(11, 1, -1)), estimate=True)
    assert second.objective != pytest.approx(first.objective)


def test_an_integral_has_one_kernel_in_every_form():
    mesh = fd.UnitIntervalMesh(4)
    x, test = fd.SpatialCoordinate(mesh)[0], fd.TestFunction(fd.FunctionSpace(mesh, "CG", 1))
    before, own, after = map(fd.Constant, (2, 3, 5))
    inside, loops = own * x * test * fd.dx, []
    for form, total in [(inside, 1.5), (inside + before * after * test * fd.ds, 21.5)]:
        assembler = get_assembler(form)
        assert (result := assembler.assemble()).dat.data_ro.sum() == pytest.approx(total)
        loops.append(wrappers.loop_of(assembler.parloops(result)[0].global_kernel))
    assert loops[0][0] == loops[1][0] and loops[0][1] != loops[1][1]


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
        alike = {"partitioner_type": "simple"}  # another partitioner may deal out the cells differently each time
        mesh = fd.UnitSquareMesh(3, 3, comm=WORLD.Dup(), distribution_parameters=alike)
        space, x, facets = fd.VectorFunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh), fd.dS
        u, v, field = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space).interpolate(x * x[0])
        nested = fd.inner(fd.grad(u), fd.grad(v)) + field[0] * fd.dot(u, v)
        matrix = fd.assemble(fd.dot(u("+"), field("-")) * v("-")[0] * facets + nested * fd.dx).petscmat
        load, number = fd.assemble(fd.dot(fd.Constant([2, 3]), v) * field[0] * fd.ds(2)), fd.assemble(field[1] * fd.dx)
        return np.concatenate([matrix.getValuesCSR()[2], load.dat.data_ro.ravel(), [number, fd.assemble(odd(x))]])

    def odd(x):
        """Each operation that we write ourselves."""
        smooth = [
            fd.sqrt,
            fd.exp,
            fd.ln,
            fd.erf,
            fd.sin,
            fd.cos,
            fd.tan,
            fd.sinh,
            fd.cosh,
            fd.tanh,
            fd.asin,
            fd.acos,
            fd.atan,
        ]
        value = sum((n + 1) * function(0.1 + x[0] / 2) for n, function in enumerate(smooth)) + fd.atan2(x[0], 1 + x[1])
        chosen = fd.Or(fd.And(x[0] < 0.4, fd.Not(x[1] >= 0.7)), x[0] > 0.9)
        other = fd.min_value(x[0], 0.3) - 2 * fd.max_value(x[1], 0.6) + abs(x[0] - 0.5) ** 1.5
        return fd.conditional(chosen, value, other / (2 + x[1])) * fd.dx(degree=3)

    assert np.allclose(*ours_and_loopys(monkeypatch, assembled), rtol=1e-13, atol=1e-15)


def test_hexahedra_meet_as_in_loopys_kernels(monkeypatch):
    """The points on a facet follow its orientation, by whole-number arithmetic."""

    def assembled():
        mesh = fd.UnitCubeMesh(2, 2, 1, hexahedral=True, comm=WORLD.Dup())
        x = fd.SpatialCoordinate(mesh)
        weight = (x[0] + 2 * x[1] ** 2 + x[2] ** 3)("+") * fd.exp(x[1] - x[2])("-")
        return fd.assemble(weight * fd.TestFunction(fd.FunctionSpace(mesh, "CG", 1))("+") * fd.dS(degree=2)).dat.data_ro

    assert np.allclose(*ours_and_loopys(monkeypatch, assembled), rtol=1e-13, atol=1e-15)


def ours_and_loopys(monkeypatch, assembled):
    def not_covered(*_):
        raise statements.NotCovered

    with monkeypatch.context() as patch:
        patch.setattr(loopy, "make_kernel", lambda *_, **__: pytest.fail("it is left to Loopy"))
        patch.setattr(loopy, "generate_code_v2", lambda _: pytest.fail("it is left to Loopy"))
        ours = assembled()
    monkeypatch.setattr(generation, "function_of", not_covered)
    monkeypatch.setattr(generation, "REVISION", "none")
    monkeypatch.setattr(wrappers, "loop_of", lambda _: pytest.fail("it is not left to Loopy"))
    return ours, assembled()


def test_a_callers_own_uses_of_firedrake_are_as_they_were():
    mesh = fd.UnitIntervalMesh(2)
    space = fd.FunctionSpace(mesh, "CG", 1)
    with pytest.raises(ValueError, match="dtypes"):
        fd.Function(space).interpolate(2 * fd.Function(space, dtype=np.int32))
    form = fd.TestFunction(space) * fd.dx
    assert isinstance(fd.tsfc_interface.compile_form(form, "form")[0].kinfo.kernel.code, loopy.TranslationUnit)
    # PyOP2's own loop holds our kernel here.
    assert fd.assemble(fd.SpatialCoordinate(fd.ExtrudedMesh(mesh, 2))[1] ** 2 * fd.dx) == pytest.approx(1 / 3)
