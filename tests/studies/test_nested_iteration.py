import dataclasses
from unittest.mock import patch

import numpy as np
import pytest
from firedrake import *  # noqa: F403
from helpers import ROOT, write
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay

import alfire
from alfire import examples
from alfire.mesh import tags
from alfire.mesh.coarser import Coarser
from alfire.mesh.collapse import Collapse
from alfire.studies import nested_iteration


def refined(folder, name, was, now):
    text = (ROOT / "examples" / name).read_text().replace('"../', f'"{ROOT}/').replace(was, now)
    return alfire.read_problem(write(folder / name, text))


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
    starts, start = [], nested_iteration._start
    monkeypatch.setattr(nested_iteration, "MIN_FINE_VERTICES", 0)
    monkeypatch.setattr(nested_iteration, "MIN_COARSE_VERTICES", 60)
    monkeypatch.setattr(nested_iteration, "_start", lambda run, told: (starts.append(told.halvings), start(run, told)))
    return starts


def cold(problem):
    with patch.object(nested_iteration, "MIN_FINE_VERTICES", np.inf):
        return alfire.solve(problem)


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
    known = cold(on(UnitSquareMesh(32, 32), **more)).objective
    assert not small
    for mesh in (MeshHierarchy(UnitSquareMesh(16, 16), 1)[-1], UnitSquareMesh(32, 32)):
        small.clear()
        assert alfire.solve(on(mesh, **more)).objective == pytest.approx(known, rel=2e-6)
        assert small


@pytest.mark.ranks
@pytest.mark.everywhere
def test_a_fine_interval_only_finishes_the_continuation_of_a_coarser_one():
    solution = alfire.solve(examples.build("interval", 50_000))
    assert solution.linear_systems <= 10
    assert solution.errors["state_l2"] < 1e-4


@pytest.mark.parametrize("strength", [1, pytest.param(10, marks=pytest.mark.long)], ids=["point", "long contact"])
def test_any_fine_interval_starts_coarse(strength):
    """On a long contact Newton continuation fails, and a cold interior iteration takes hundreds of systems."""
    mesh = UnitIntervalMesh(50_000)
    bounds = {"control_bounds": (-strength, strength), "state_bounds": (None, 0.05)}
    problem = alfire.Problem(mesh, sin(pi * SpatialCoordinate(mesh)[0]) / 6, beta=1e-6, **bounds)
    assert alfire.solve(problem).linear_systems <= 25


@pytest.mark.everywhere
def test_a_collapsed_interval_keeps_its_tags():
    mesh = UnitIntervalMesh(101)
    left = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(SpatialCoordinate(mesh)[0] < 33 / 101, 1, 0))
    coarse, one = Coarser(RelabeledMesh(mesh, [left], [7]), 3)(3), Constant(1)
    assert FunctionSpace(coarse, "CG", 1).dim() < 20
    sizes = [assemble(one * measure) for measure in (dx(7, domain=coarse), dx(domain=coarse), ds(2, domain=coarse))]
    assert sizes == pytest.approx([33 / 101, 1, 1])


@pytest.mark.everywhere
def test_a_mesh_file_starts_coarse_without_refine(small, folder):
    problem = refined(folder, "plate.toml", "refine = 1", "")
    assert alfire.solve(problem).objective == pytest.approx(cold(problem).objective, rel=2e-6)
    assert small


@pytest.mark.everywhere
def test_a_collapsed_mesh_is_the_same_part():
    """Only the plate's round holes lose some of their size."""
    fine = alfire.read_mesh(ROOT / "meshes" / "plate.msh")
    coarse, one = Coarser(fine, 1)(1), Constant(1)
    assert FunctionSpace(coarse, "CG", 1).dim() < 0.4 * FunctionSpace(fine, "CG", 1).dim()
    for kind, measure in [("cell", dx), ("facet", ds)]:
        for tag in ["everywhere", *tags.tags_of(fine, kind)]:
            sizes = [assemble(one * measure(tag, domain=mesh)) for mesh in (fine, coarse)]
            assert sizes[1] == pytest.approx(sizes[0], rel=0.03)


@given(seed=st.integers(0, 10_000), stretch=st.sampled_from([1.0, 100.0]))
@settings(max_examples=15)
def test_collapsing_folds_no_cell_and_keeps_the_size_of_each_tag(seed, stretch):
    rng, side = np.random.default_rng(seed), np.linspace(0, 1, 21)
    halves = []
    for left in (0, 1):  # two squares of random, graded points, which share a side
        rim = [(x, y) for x in side for y in side if x in (0, 1) or y in (0, 1)]
        points = np.vstack([rim, 0.02 + 0.96 * rng.random((300, 2)) ** 2])
        halves.append(points[Delaunay(points).simplices] + [left, 0])
    points, cells = np.unique(np.concatenate(halves).reshape(-1, 2), axis=0, return_inverse=True)
    kinds = np.repeat([0, 1], list(map(len, halves)))
    line = np.flatnonzero((points[:, 0] == 1) & (points[:, 1] <= side[7]))  # a tag on a part of that side
    collapse = Collapse(points * [stretch, 1], cells.reshape(-1, 3), kinds, {5: np.column_stack([line[:-1], line[1:]])})
    for _ in range(3):
        collapse.halve()
        areas = np.linalg.det(points[collapse.cells[:, 1:]] - points[collapse.cells[:, :1]]) / 2
        assert areas.min() > 0 and np.bincount(kinds[collapse.origins], areas) == pytest.approx([1, 1])
        assert np.ptp(points[collapse.facets[5], 1], axis=1).sum() == pytest.approx(side[7])
    assert len(collapse.cells) < len(kinds) / 5


@pytest.mark.everywhere
@pytest.mark.parametrize(("family", "degree"), [("DG", 0), ("RT", 1), ("Quadrature", 5)])
@pytest.mark.long
def test_data_in_any_space_do_not_stop_a_run_that_could_start_coarse(small, family, degree):
    def solved(mesh, solve):
        x, y = SpatialCoordinate(mesh)
        element = FiniteElement(family, triangle, degree, quad_scheme="default" if family == "Quadrature" else None)
        data = Function(FunctionSpace(mesh, element)).interpolate(as_vector([y, -x]) if family == "RT" else x * y)
        return solve(on(mesh, operator=alfire.Operator(reaction=20 * inner(data, data)))).objective

    known = solved(UnitSquareMesh(32, 32), cold)
    assert solved(UnitSquareMesh(32, 32), alfire.solve) == pytest.approx(known, rel=2e-6)


def test_a_conductivity_by_cell_keeps_the_coarse_start(small):
    mesh = UnitSquareMesh(32, 32)
    conductivity = Function(FunctionSpace(mesh, "DG", 0)).interpolate(1 + SpatialCoordinate(mesh)[0])
    alfire.solve(on(mesh, operator=alfire.Operator(diffusion=conductivity)))
    assert small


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


def test_a_mesh_that_cannot_be_coarsened_starts_cold(small, monkeypatch):
    monkeypatch.setattr(Collapse, "halve", lambda self: None)
    alfire.solve(on(UnitSquareMesh(32, 32)))
    assert not small


@pytest.mark.everywhere
def test_a_subset_of_cells_follows_to_other_meshes(small):
    """With `subdomain_data`, the left half reacts. A condition on the coordinates says the same."""
    mesh = UnitSquareMesh(16, 16)
    left = lt(SpatialCoordinate(mesh)[0], 0.5)
    subset = dx(subdomain_data=SubDomainData(left))

    def solved(reaction):
        return alfire.solve(
            on(mesh, operator=lambda s, v: inner(grad(s), grad(v)) * dx + reaction(s * v)), accuracy=1e-4
        )

    found, known = solved(lambda term: 50 * term * subset), solved(lambda term: conditional(left, 50, 0) * term * dx)
    assert small and len(found.levels) > 1
    assert found.estimate.objective == pytest.approx(known.estimate.objective, rel=1e-5)
