"""Sweeps, `--set` and tables of cases, on a rod whose answers are exact.

The rod has the length L and the conductivity k, and its ends are at `wall`. A heater of the strength s at the distance
a from one end raises the state there by `s a (L - a) / (k L)`. That place is a vertex, so the elements are exact.
"""

import csv
import os
import signal
import tomllib

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import WORLD, in_process, summary, write
from lxml import html
from mpi4py import MPI

import alfire
from alfire.inputs.placed import layout_problem_text
from alfire.linalg import responses, state
from alfire.linalg.sparse import Stencil
from alfire.studies.listener import Listener

ROD = """
parameters = { k = 1, L = 1, wall = 0, least = 1, most = 50, spot = 0.5, at = "spot * L", c = 1e-9 }
mesh = { shape = "interval", extent = [[0, "L"]], resolution = 8 }
boundary = [{ on = "all", dirichlet = "wall" }]
device = [{ at = ["at"], lower = 0, upper = "most" }]
limit = [{ name = "<b>warm", at = ["at"], lower = "least" }]
probe = [{ name = "=middle", at = ["L / 2"] }]
solver = { no_estimate = true, no_fields = true }
[equation]
diffusion = "k"
"""
HEAT = 'physics = "heat"\n' + ROD
TABLE = '[[case]]\nfile = "cases.csv"\n'


def strength(k=1, L=1, wall=0, least=1, spot=0.5, most=None):
    return max(least - wall, 0) * k / (L * spot * (1 - spot))


def run(folder, command, text, *words):
    return in_process(command, write(folder / "a.toml", text), "--output", folder / "out", *words)


def rows(folder):
    return list(csv.DictReader((folder / "out" / "sweep.csv").read_text().splitlines()))


def count_calls(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **keys: calls.append(1) or original(*args, **keys))
    return calls


@pytest.mark.everywhere
@pytest.mark.parametrize(
    ("name", "values", "meshes", "matrices", "solves"),
    [
        ("least", [0, 2, 1e-3], 1, 1, 1),
        ("wall", [0.5, 0, -3], 1, 1, 1),
        ("spot", [0.25, 0.5, 0.875], 1, 1, 3),
        ("k", [1, 3, 0.5], 1, 3, 3),
        ("L", [1, 2, 0.5], 3, 3, 3),
    ],
)
def test_each_value_reuses_what_does_not_depend_on_it(folder, monkeypatch, name, values, meshes, matrices, solves):
    solvers = count_calls(monkeypatch, state.StateSolver, "__init__")
    computed = count_calls(monkeypatch, responses.Responses, "_refine")
    solutions = alfire.sweep_parameter(write(folder / "a.toml", ROD), name, values)
    assert [s.objective for s in solutions] == pytest.approx([strength(**{name: v}) for v in values], 2e-6, 1e-12)
    assert (len({id(s.mesh) for s in solutions}), len(solvers)) == (meshes, matrices) and len(computed) <= solves


@pytest.mark.parametrize(
    ("more", "factor"),
    [
        ("[[case]]\n[[case]]\nparameters.k = 2", 2),
        ('capacity = "c"\n[time]\nend = 1\nsteps = 2\nintervals = 1', 1),  # the rod settles at once
    ],
)
def test_cases_and_time_reuse_their_responses(folder, more, factor):
    text = ROD.replace('lower = "least"', 'lower = "least"' + ', when = "end"' * ("time" in more)) + more
    solutions = alfire.sweep_parameter(write(folder / "a.toml", text), "least", [1, 5, 0.01])
    assert [s.effort for s in solutions] == pytest.approx([factor * strength(least=v) for v in (1, 5, 0.01)], 2e-6)


@pytest.mark.parametrize(("drift", "iterative"), [(0, False), (0.3, False), (0, True)])
def test_factors_outlast_a_scaling(drift, iterative):
    line = sp.diags([-1 - drift, 2.1, -1 + drift], [-1, 0, 1], (6, 6))
    matrix, points = sp.kronsum(line, line, "csr"), np.indices((6, 6), float).reshape(2, -1).T
    stencil = Stencil(MPI.COMM_SELF, points, matrix, matrix.T.tocsr(), constant=True)
    solver, load = state.StateSolver(stencil, "", iterative=iterative), np.arange(36.0)
    solver.solve(load)
    method = solver.current
    for factor in (1e3, 0.25):
        stencil.scale(factor)
        solver.follow_scaling(factor)
    assert solver.solve(load) == pytest.approx(np.linalg.solve(250 * matrix.toarray(), load), 1e-8)
    assert solver.current is method


def test_the_table_and_the_page_have_units_and_an_infeasible_row(folder):
    done = run(folder, "sweep", HEAT, "--vary", "least=50[degF],20,278.15[K]", "--set", "k=1[W/(m*K)]")
    assert done.returncode == 3 and "least (°C)" in done.stdout and "effort (W/m²)" in done.stdout
    first, second, third = table = rows(folder)
    assert [float(row["least"]) for row in table] == pytest.approx([10, 20, 5])
    assert [float(first[name]) for name in ("objective", "effort", "'=middle")] == pytest.approx([40, 40, 10], 2e-6)
    assert (second["status"], second["effort"], third["status"]) == ("infeasible", "", "converged")
    assert float(second["<b>warm margin"]) <= 50 / 4 - 20 + 1e-5
    page = html.parse(folder / "out" / "sweep.html")
    assert page.xpath("//a/@href") == [f"least_{value}/report.html" for value in (10, 20, 5)]
    assert page.xpath("//tr[@class='bad']/td/a/text()") == ["20"] and not page.xpath("//b")
    assert "<b>warm margin (K) against least" in page.xpath("//img/@alt")
    assert "least = 278.15[K]" in html.parse(folder / "out" / "least_5" / "report.html").xpath("//pre")[1].text


def test_a_sweep_of_beta_shows_its_goals(folder):
    """The objective is `-2 s / 4 + beta s`, so the heater is at its bound or off."""
    text = ROD.replace("[equation]", 'goal = [{ name = "top", at = [0.5], maximise = "min", weight = 2 }]\n[equation]')
    assert run(folder, "sweep", text, "--beta", "0.1,1", "--set", "least=-1", "--no-plots").returncode == 0
    assert list(rows(folder)[0])[:4] == ["beta", "status", "objective", "tracking_error"]
    assert [float(row[name]) for row in rows(folder) for name in ("effort", "top")] == pytest.approx(
        [50, 12.5, 0, 0], abs=1e-4
    )


def test_a_stopped_sweep_resumes_and_a_later_run_replaces_it(folder):
    class Stopper(Listener):
        def finished(self, solution):
            os.kill(os.getpid(), signal.SIGINT)

    out, path = folder / "out", write(folder / "a.toml", ROD)
    stopped = alfire.sweep_parameter(path, "wall", [-1, 0, 0.5], checkpoint=out, callback=Stopper())
    assert [solution.status for solution in stopped] == ["converged", "not_converged"]
    done = run(folder, "sweep", ROD, "--vary", "wall=-1,0,0.5", "--resume", "--no-plots")
    assert done.returncode == 0 and done.stdout.count("resuming from") == 2
    assert [float(row["effort"]) for row in rows(folder)] == pytest.approx([8, 4, 2], 2e-6)
    (out / "mine_1").mkdir()
    write(out / "mine_1" / "summary.json", "{}")
    assert (
        run(folder, "solve", ROD, "--set", "k=3", "--set", "least = 2 * k", "--set", "most=99", "--no-plots").returncode
        == 0
    )
    assert summary(out)["objective"] == pytest.approx(strength(k=3, least=6), 2e-6)
    assert [path.name for path in out.iterdir() if path.is_dir()] == ["mine_1"]
    refused = run(folder, "solve", ROD, "--set", "k=2", "--resume")
    assert refused.returncode == 2 and "belongs to a different problem" in refused.stderr


def test_the_file_of_a_layout_has_the_values_that_were_set(folder):
    text = layout_problem_text(write(folder / "a.toml", ROD), folder, [{"at": [0.5]}], {}, {"k": "2[W/(m*K)]"})
    assert tomllib.loads(text)["parameters"]["k"] == "2[W/(m*K)]"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("check --set lest=1", "parameters.lest: the file has no such parameter (did you mean 'least'?)"),
        ("sweep --vary lest=1,2", "parameters.lest: the file has no such parameter"),
        ("solve --set k", "is not of the form NAME=VALUE"),
        ("solve --set k=1[mm]", "equation.diffusion: has m"),
        ("sweep --vary k=1,x", "a sweep needs numbers"),
        ("sweep --vary k=1[W],2[mm]", "parameters.k: one value has"),
        ("sweep --vary k=1,2 --set k=3", "is both set and varied"),
        ("sweep --vary k=1,2 --beta 1,2", "a sweep varies one thing"),
        ("sweep", "sweep needs --vary"),
        ("sweep --vary most=9,-1 --no-plots", ", with most = -1"),
    ],
)
def test_mistakes_name_their_key(folder, words, message):
    done = run(folder, words.split()[0], HEAT, *words.split()[1:])
    assert done.returncode == 2 and message in done.stderr
    assert "most" not in words or len(rows(folder)) == 1


def test_each_row_of_a_table_is_a_case(folder):
    write(folder / "cases.csv", "name;weight;wall (°F);k [mW/(m*K)]\nfrost;2;23;1500,5\naverage;;41;\n")
    problem = alfire.read_problem(write(folder / "a.toml", HEAT + TABLE + "weight = 3"))
    assert [(case.name, case.weight) for case in problem.cases] == [("frost", 2), ("average", 3)]
    solution = alfire.solve(problem)
    assert solution.objective == pytest.approx(strength(k=1.5005, wall=-5), 2e-6) and solution.limits[0].case == "frost"


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,wal\na,1\n", r"case\[1\].file: .*the column 'wal' is no parameter .*did you mean 'wall'"),
        ("wal\n1\n", "no row names a column .*did you mean 'wall'"),
        ("weight,wall\n1,1\n-1,2\n", r"case\[1\], cases.csv line 3.weight"),
        ("L\n2\n", "shapes the mesh"),
        ("wall\n" + "1\n" * 1001, "has 1001 rows, and the limit is 1000"),
        ("wall\n" + "1\n" * 100_000, "has 100001 lines, and the limit is 1000"),
    ],
    ids=range(6),
)
def test_mistakes_in_a_table_of_cases(folder, table, message):
    write(folder / "cases.csv", table)
    with pytest.raises(alfire.InputError, match=message):
        alfire.read_problem(write(folder / "a.toml", ROD + TABLE), comm=WORLD)
