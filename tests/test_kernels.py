"""What is compiled, and when."""

import pytest
from helpers import cli, solve_text, write
from pyop2 import global_kernel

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
