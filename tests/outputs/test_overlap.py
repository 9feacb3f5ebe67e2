"""Every mesh that reaches the caller has overlap, so that an integral over its inner facets is right on any ranks."""

import pytest
from firedrake import *  # noqa: F403
from helpers import ROOT, WORLD, in_process, write

import alfire

pytestmark = pytest.mark.everywhere


def assert_has_overlap(mesh):
    """Assert that ranks have ghost cells, and that a continuous field has no jump across the inner facets."""
    has_ghost_cells = WORLD.allreduce(mesh.cell_set.total_size > mesh.cell_set.size)
    assert WORLD.size == 1 or has_ghost_cells
    x, y = SpatialCoordinate(mesh)
    assert assemble(jump(Function(FunctionSpace(mesh, "CG", 1)).interpolate(x + 2 * y)) ** 2 * dS) < 1e-20


@pytest.mark.parametrize("study", ["solve", "cases", "place"])
def test_a_refined_mesh_has_overlap(folder, study):
    cases = [alfire.Case(), alfire.Case(changes={"source": 1.0})] if study == "cases" else []
    problem = alfire.Problem(UnitSquareMesh(6, 6), 1.0, beta=0.01, control_bounds=(0, 5), cases=cases)
    options = {"accuracy": 1e-6, "max_vertices": 700 if cases else 120, "checkpoint": folder}
    with pytest.raises(alfire.NotConverged) as caught:
        alfire.place(problem, 1, radius=0.2, **options) if study == "place" else alfire.solve(problem, **options)
    assert caught.value.solution.mesh is not problem.mesh
    assert_has_overlap(caught.value.solution.mesh)
    assert_has_overlap(alfire.load(folder).mesh)


def test_a_result_of_the_command_is_loaded_with_overlap(folder):
    write(folder / "a.toml", 'mesh = { shape = "rectangle", resolution = 4 }\nobjective = { target = 1, alpha = 1e-3 }')
    done = in_process("solve", folder / "a.toml", "--no-plots", "--no-estimate", "--output", folder / "out")
    assert done.returncode == 0
    assert_has_overlap(alfire.load(folder / "out").mesh)
    assert_has_overlap(alfire.read_problem(folder / "a.toml").mesh)


@pytest.mark.parametrize("refine", [0, 1])
def test_a_mesh_from_a_file_has_overlap(refine):
    assert_has_overlap(alfire.read_mesh(ROOT / "meshes" / "l_shape.msh", refine=refine))
