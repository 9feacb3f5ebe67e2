import dataclasses

import pytest
from firedrake import *  # noqa: F403
from helpers import ROOT

import alfire
from alfire import examples
from alfire.studies import cascade


def refined(folder, name, was, now):
    text = (ROOT / "examples" / name).read_text().replace('"../', f'"{ROOT}/').replace(was, now)
    (folder / name).write_text(text)
    return alfire.read_problem(folder / name)


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("square", 128),
        ("disk", 80),
        ("plate", 2),
        ("pollutant", 320),
        pytest.param("square", 256, marks=pytest.mark.long),
    ],
)
def test_the_systems_do_not_grow_with_the_mesh(folder, name, size):
    if name == "plate":
        problem = refined(folder, "plate.toml", "refine = 1", f"refine = {size}")
    elif name == "pollutant":
        problem = refined(folder, "pollutant.toml", "resolution = 160", f"resolution = {size}")
    else:
        problem = examples.build(name, size)
    assert alfire.solve(problem).linear_systems <= 20


@pytest.fixture
def small(monkeypatch):
    """Lets small meshes start from coarser ones, and records whether they do."""
    starts, start = [], cascade._start
    monkeypatch.setattr(cascade, "WORTHWHILE", 0)
    monkeypatch.setattr(cascade, "FEWEST", 60)
    monkeypatch.setattr(cascade, "_start", lambda run, told: (starts.append(told.halvings), start(run, told)))
    return starts


def on(mesh, **more):
    x, y = SpatialCoordinate(mesh)
    target = Function(FunctionSpace(mesh, "CG", 2)).interpolate(sin(pi * x) * sin(pi * y) / 6)
    return alfire.Problem(mesh, target, beta=1e-3, control_bounds=(-1, 1), state_bounds=(None, 0.01), **more)


@pytest.mark.everywhere
@pytest.mark.parametrize(
    "more",
    [{}, {"budget": 0.1}, {"operator": alfire.Operator(nonlinearity=lambda s: s**3)}, {"bcs": []}],
    ids=["plain", "budget", "nonlinear", "insulated"],
)
def test_a_coarse_start_keeps_the_answer(small, more):
    cold = alfire.solve(on(UnitSquareMesh(32, 32), **more))
    assert not small
    warm = alfire.solve(on(MeshHierarchy(UnitSquareMesh(8, 8), 2)[-1], **more))
    assert small and warm.objective == pytest.approx(cold.objective, rel=2e-6)


@pytest.mark.everywhere
@pytest.mark.parametrize(("family", "degree"), [("DG", 0), ("RT", 1), ("Quadrature", 5)])
@pytest.mark.long
def test_data_in_any_space_do_not_stop_a_run_that_could_start_coarse(small, family, degree):
    def solved(mesh):
        x, y = SpatialCoordinate(mesh)
        element = FiniteElement(family, triangle, degree, quad_scheme="default" if family == "Quadrature" else None)
        data = Function(FunctionSpace(mesh, element)).interpolate(as_vector([y, -x]) if family == "RT" else x * y)
        return alfire.solve(on(mesh, operator=alfire.Operator(reaction=20 * inner(data, data)))).objective

    cold = solved(UnitSquareMesh(32, 32))
    assert solved(MeshHierarchy(UnitSquareMesh(8, 8), 2)[-1]) == pytest.approx(cold, rel=2e-6)


@pytest.mark.everywhere
def test_data_at_other_quadrature_points_are_refused():
    mesh = UnitSquareMesh(4, 4)
    data = Function(FunctionSpace(mesh, FiniteElement("Quadrature", triangle, 2, quad_scheme="default")))
    with pytest.raises(alfire.InputError, match="quadrature points, which must be those of degree 5"):
        alfire.solve(on(mesh, operator=alfire.Operator(reaction=data)))


@pytest.mark.everywhere
def test_a_coarse_mesh_does_not_decide_the_verdict(small):
    """The control's region is too small for the coarse mesh, and then the bounds conflict on every mesh."""
    problem = examples.build("square", 32)
    x, y = SpatialCoordinate(problem.mesh)
    alfire.solve(dataclasses.replace(problem, control_region=lt((x - 0.53) ** 2 + (y - 0.53) ** 2, 1e-4)))
    with pytest.raises(alfire.Infeasible) as caught:
        alfire.solve(dataclasses.replace(problem, state_bounds=(sin(pi * x) * sin(pi * y), None)))
    assert caught.value.solution.mesh is problem.mesh


@pytest.mark.everywhere
def test_a_mesh_that_was_moved_starts_cold(small):
    mesh = MeshHierarchy(UnitSquareMesh(8, 8), 2)[-1]
    mesh.coordinates.dat.data[:] *= 2
    alfire.solve(on(mesh))
    assert not small
