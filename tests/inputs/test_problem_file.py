import pytest
from firedrake import *  # noqa: F403
from helpers import WORLD, solve_text, write

import alfire
from alfire.inputs.problem_file import read_file

pytestmark = pytest.mark.everywhere

FILE = """# température
[mesh]
shape = "rectangle"
extent = [[0, "2 * half"], [0, 1]]
resolution = 8
[parameters]
half = 1
wave = "sin(pi * x)"
[equation]
diffusion = [["1 + x", 0], [0, 1]]
convection = [1, "y"]
reaction = 2
source = { file = "source.csv" }
[[boundary]]
on = ["left", "top"]
dirichlet = "y / 10"
[[boundary]]
on = "right"
robin = 3
neumann = 1
[objective]
target = "wave"
beta = "1e-3 * half"
region = "y < 0.75"
[control]
lower = -9
upper = "where(x < 1, 9, inf)"
[state]
lower = -0.1
upper = 0.4
region = "x > 0.5 and x < 1.5"
"""


@pytest.mark.parametrize(
    "saved",
    [FILE.encode(), FILE.replace("\n", "\r\n").encode("utf-8-sig"), FILE.encode("utf-16")],
    ids=["plain", "windows", "utf-16"],
)
def test_a_file_states_the_same_problem_as_python(folder, saved):
    write(folder / "source.csv", "x,y,f\n0,0,0\n2,0,2\n0,1,0\n2,1,2\n")
    from_file = solve_text(folder, saved)
    mesh = RectangleMesh(8, 4, 2, 1, diagonal="right")
    x, y = SpatialCoordinate(mesh)
    problem = alfire.Problem(
        mesh,
        sin(pi * x),
        source=x,
        beta=1e-3,
        observation_region=y < 0.75,
        state_region=And(x > 0.5, x < 1.5),
        operator=lambda s, v: (
            ((1 + x) * s.dx(0) * v.dx(0) + s.dx(1) * v.dx(1) + (s.dx(0) + y * s.dx(1) + 2 * s) * v) * dx
            + (3 * s - 1) * v * ds(2)
        ),
        bcs=DirichletBC(FunctionSpace(mesh, "CG", 1), y / 10, (1, 4)),
        control_bounds=(-9, conditional(x < 1, 9, 1e30)),
        state_bounds=(-0.1, 0.4),
    )
    assert from_file.objective == pytest.approx(alfire.solve(problem).objective, rel=1e-7)


def test_all_mistakes_are_reported_at_once(folder):
    text = """
    mesh = { shape = "rectangle", resolution = 4, refin = 1 }
    parameters = { pi = 3, a = "b" }
    equation = { diffusion = "x - 0.5", convection = [1, 2, 3], source = "state" }
    boundary = [{ on = "lfet", dirichlet = 0 }, { on = "top" }]
    objective = { targte = 1, beta = -1 }
    control = { lower = 2, upper = 1, enters = "neuman" }
    state = { region = "x > 5", upper = true }
    solver = { schedule = "fats", omega = 2, tol = "x" }
    contrl = {}
    """
    with pytest.raises(alfire.InputError) as caught:
        solve_text(folder, text)
    expected = {
        "mesh.refin": "'refine'",
        "parameters.pi": "taken",
        "parameters.a": "unknown name",
        "equation.diffusion": "not positive",
        "equation.convection": "2 entries",
        "equation.source": "nonlinearity",
        "boundary[1].on": "'left'",
        "boundary[2]": "needs either",
        "objective.targte": "'target'",
        "objective.beta": "at least 0",
        "control.lower, control.upper": "above",
        "control.enters": "'neumann'",
        "state.region": "empty",
        "state.upper": "must be a number",
        "solver.schedule": "'fast'",
        "solver.omega": "below 1",
        "solver.tol": "coordinates",
        "contrl": "'control'",
    }
    found = dict(text.split(": ", 1) for text in caught.value.mistakes)
    assert found.keys() == expected.keys()
    assert all(expected[key] in found[key] for key in expected), found


@pytest.mark.parametrize(
    ("mesh", "message"),
    [
        ("", "needs either"),
        ('shape = "box", resolution = 100000', "limit"),
        ('shape = "disk", refine = 1000', "limit"),
        ('shape = "box", extent = [[0, 1]]', "3 pair"),
        ('file = "none.msh"', "does not exist"),
        ('shape = "disc"', "'disk'"),
        ('shape = "disk", resolution = 2.5', "whole number"),
        ("shape = ", "not valid TOML"),
    ],
)
def test_a_bad_mesh_table_does_not_hide_other_mistakes(folder, mesh, message):
    with pytest.raises(alfire.InputError, match=message) as caught:
        solve_text(folder, f'mesh = {{ {mesh} }}\nobjective.target = "sinn(x)"')
    assert "TOML" in message or "did you mean 'sin'" in str(caught.value)


def test_the_solver_table(folder):
    text = 'mesh.shape = "interval"\nobjective.target = 1\n[solver]\n'
    text += 'schedule = "paper"\ntheta = 3\nmax_steps = 7\nbeta = 2\npetsc.snes_max_it = 5'
    problem, options = read_file(write(folder / "a.toml", text), WORLD, None, print)
    assert problem.beta == 2
    assert options == {
        "schedule": "paper",
        "max_steps": 7,
        "paper": alfire.PaperParameters(theta=3),
        "solver_parameters": {"snes_max_it": 5},
    }
