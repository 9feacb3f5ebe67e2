import json
import runpy
import subprocess
import sys
import warnings
from contextlib import chdir, redirect_stderr, redirect_stdout
from io import StringIO
from unittest.mock import patch

import meshio
import numpy as np
import pytest
from mpi4py import MPI
from processes import ROOT

import alfire
from alfire.cli.main import main
from alfire.inputs.data.fields import merge_duplicate_points
from alfire.inputs.data.placing import TargetMesh
from alfire.inputs.data.source import Source
from alfire.inputs.data.tables import VALUE, read_table
from alfire.support.parallel import largest, on_root

WORLD = MPI.COMM_WORLD


def long(*cases):
    """Cases of a parametrised test that only `make test-long` runs."""
    return [pytest.param(case, marks=pytest.mark.long) for case in cases]


def in_process(*words, cwd=ROOT):
    """As `cli`, on this process's ranks. That saves Firedrake's import, but PETSc has read its options already."""
    with chdir(cwd), redirect_stdout(StringIO()) as out, redirect_stderr(StringIO()) as errors:
        status = main(list(map(str, words)))
    return subprocess.CompletedProcess(words, status, *WORLD.bcast((out.getvalue(), errors.getvalue())))


def run_program(path, *words):
    """In this process. The program has its own assertions."""
    with patch.object(sys, "argv", list(map(str, [path, *words]))), warnings.catch_warnings():
        runpy.run_path(str(path), run_name="__main__")


def summary(folder):
    def refuse(word):
        raise ValueError(f"{word} is not JSON")

    return json.loads((folder / "summary.json").read_text(), parse_constant=refuse)


def assert_holds_released(today, released):
    """Assert that a summary has every entry of a released one, but for those that describe the run itself."""
    if isinstance(released, dict):
        for key in released.keys() - {"ranks", "seconds", "peak_memory_mb", "versions"}:
            assert_holds_released(today[key], released[key])
    elif isinstance(released, list):
        for mine, theirs in zip(today, released, strict=True):
            assert_holds_released(mine, theirs)
    else:
        assert today == pytest.approx(released)


def write(path, content):
    on_root(WORLD, lambda: path.write_bytes(content if isinstance(content, bytes) else content.encode()))
    return path


def solve_text(folder, text, **options):
    return alfire.solve(alfire.read_problem(write(folder / "problem.toml", text)), **options)


def samples(path, dimension, field=None, notices=None):
    """The points and the values of a table of measured data."""
    notices = [] if notices is None else notices
    target = TargetMesh(np.tile([0.0, 1.0], (dimension, 1)), fill=True)
    return merge_duplicate_points(read_table(Source(path, field), target, [VALUE], notices), notices)


def from_cells(folder, points, cells, kind="triangle", **options):
    content = meshio.Mesh(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), [(kind, cells)])
    on_root(WORLD, lambda: content.write(folder / "a.vtu"))
    return alfire.read_mesh(folder / "a.vtu", notify=lambda _: None, **options)


def peak(values):
    return largest(WORLD, np.abs(values))


def order(resolutions, errors):
    """The fitted order of convergence."""
    return -np.polyfit(np.log(resolutions), np.log(errors), 1)[0]


def assert_optimal(solution, tol=1e-6):
    assert solution.status == "converged"
    assert solution.kkt_residual <= tol
    assert abs(solution.gap) <= tol * max(1, solution.objective)
    # A small objective needs a relative check too. The paper's schedule is promised 100 times the tolerance there.
    assert abs(solution.gap) <= (100 if solution.schedule == "paper" else 1) * tol * solution.objective
