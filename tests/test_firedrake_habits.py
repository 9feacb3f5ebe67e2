"""What users of Firedrake and PETSc expect to work, or to be told."""

import dataclasses

import numpy as np
import pyadjoint
import pytest
from firedrake import *  # noqa: F403
from helpers import WORLD, peak, write

import alfire
from alfire import examples
from alfire.compat import patches
from alfire.inputs.formats.reading import read_raw
from alfire.inputs.meshes.repair import repair
from alfire.support import processor

pytestmark = pytest.mark.everywhere


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pc_type": "lu"}, "pc_type cannot be set to lu; use --linear-solver"),
        ({"snes_type": "newtonls"}, "snes_type cannot be set"),
        ({"ksp_type": "gmers"}, "PETSc refuses an option.*gmers"),
    ],
)
def test_options_that_cannot_work_are_named(options, message):
    with pytest.raises(alfire.InputError, match=message):
        alfire.solve(examples.build("square", 4), solver_parameters=options)


def test_a_krylov_method_and_a_prefix_without_its_underscore():
    problem, database = examples.build("square", 12), PETSc.Options()
    plain, krylov = alfire.solve(problem), alfire.solve(problem, solver_parameters={"ksp_type": "gmres"})
    assert (
        krylov.objective == pytest.approx(plain.objective, rel=1e-6)
        and krylov.linear_iterations > plain.linear_iterations
    )
    database["mine_pc_type"] = "lu"
    try:
        with pytest.raises(alfire.InputError, match="mine_pc_type"):
            alfire.solve(problem, options_prefix="mine")
    finally:
        database.delValue("mine_pc_type")


def test_a_missing_tag_in_a_form():
    problem = alfire.Problem(
        UnitSquareMesh(4, 4), 1, operator=lambda s, v: inner(grad(s), grad(v)) * dx + s * v * ds(9)
    )
    with pytest.raises(alfire.InputError, match="operator: the mesh has no facet tag 9; its facet tags: 1, 2, 3, 4"):
        alfire.solve(problem)


def test_inner_facets_on_a_shape(folder):
    def stabilised(mesh):
        n = FacetNormal(mesh)
        return lambda s, v: inner(grad(s), grad(v)) * dx + 0.05 * jump(grad(s), n) * jump(grad(v), n) * dS

    text = 'mesh = { shape = "rectangle", resolution = 8 }\nobjective = { target = 1, alpha = 1e-3 }'
    shape, own = (
        alfire.read_problem(write(folder / "a.toml", text)),
        UnitSquareMesh(8, 8, diagonal="right", comm=COMM_SELF),
    )
    expected = alfire.solve(alfire.Problem(own, 1, alpha=1e-3, operator=stabilised(own))).objective
    assert alfire.solve(dataclasses.replace(shape, operator=stabilised(shape.mesh))).objective == pytest.approx(
        expected
    )


def test_a_complex_petsc_is_refused(monkeypatch):
    mesh = UnitIntervalMesh(4)
    monkeypatch.setattr(patches.PETSc, "ScalarType", np.complex128)
    monkeypatch.setattr("alfire.statement.problem.prepare_firedrake", patches.prepare_firedrake.__wrapped__)
    with pytest.raises(alfire.InputError, match="real numbers in double precision; this one has complex128"):
        alfire.Problem(mesh, 1.0)


def test_the_kernel_cache_follows_the_processor(monkeypatch):
    monkeypatch.setattr(processor.os, "environ", environment := {})
    for name in ("login", "compute"):
        monkeypatch.setattr(processor, "processor", lambda name=name: name)
        processor.use_cache("/kernels")
        assert environment["PYOP2_CACHE_DIR"] == f"/kernels/pyop2-{name}"


def test_a_periodic_mesh(folder):
    """The one actuator straddles the seam at x = 0."""

    def problem():
        mesh = PeriodicUnitSquareMesh(16, 8, direction="x")
        x, y = SpatialCoordinate(mesh)
        return alfire.Problem(
            mesh, cos(2 * pi * (x - 1 / 16)) * sin(pi * y), beta=1e-2, alpha=1e-3, control_bounds=(0, 9)
        )

    solution = alfire.solve(problem(), checkpoint=folder)
    assert [a.centre for a in solution.actuators] == [pytest.approx((1 / 16, 0.5), abs=1e-3)]
    again = alfire.solve(problem(), checkpoint=folder, resume=True)
    assert (again.objective, again.linear_systems) == (pytest.approx(solution.objective), solution.linear_systems)
    alfire.save(solution, folder)
    clean = repair(read_raw(folder / "solution.pvd"))
    corners = clean.points[clean.cells]
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) == pytest.approx(np.full(256, 1 / 128))


@pytest.mark.parametrize("cells", ["triangles", "hexahedra"])
def test_results_read_back_as_data_and_as_a_mesh(folder, cells):
    """They are read by VTK, as ParaView reads them."""
    mesh = UnitCubeMesh(3, 3, 3, hexahedral=True) if cells == "hexahedra" else UnitSquareMesh(7, 5)
    solution = alfire.solve(alfire.Problem(mesh, 1.0, alpha=1e-3))
    alfire.save(solution, folder, plots=False)
    state = alfire.read_data(folder / "solution.pvd", mesh, "state", notify=pytest.fail)
    assert peak(state.dat.data_ro - solution.state.dat.data_ro) < 1e-12
    again = alfire.read_mesh(folder / "solution.pvd", notify=pytest.fail)
    assert FunctionSpace(again, "CG", 1).dim() == state.function_space().dim() and WORLD.size == again.comm.size


def test_an_operator_that_leaves_out_half_of_the_mesh_is_called_singular():
    mesh = UnitSquareMesh(8, 8)
    left = dx(subdomain_data=SubDomainData(lt(SpatialCoordinate(mesh)[0], 0.5)))
    with pytest.raises(alfire.InputError, match="operator: is singular"):
        alfire.solve(alfire.Problem(mesh, 1.0, beta=1.0, operator=lambda s, v: inner(grad(s), grad(v)) * left))


def test_no_public_function_leaves_a_block_on_the_callers_tape(folder):
    mesh = UnitSquareMesh(6, 6)
    bc = DirichletBC(FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0] / 10, "on_boundary")
    text = 'mesh.file = "solution.pvd"\nobjective.target = { file = "solution.pvd", field = "state" }'
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        try:
            problem = alfire.Problem(mesh, 1.0, beta=1e-2, control_bounds=(0, 5), bcs=bc)
            alfire.save(alfire.solve(problem, estimate=True), folder, plots=False)
            alfire.simulate(problem)
            alfire.sweep(problem, [1e-2])
            alfire.place(problem, 1, radius=0.2)
            loaded = alfire.load(folder)
            assert loaded.actuators and loaded.sets and loaded.subgradient is not None and loaded.support_fraction
            alfire.read_mesh(folder / "solution.pvd", refine=1)
            alfire.read_data(folder / "solution.pvd", mesh, "state")
            alfire.read_problem(write(folder / "a.toml", text))
            assert pyadjoint.annotate_tape()
        finally:
            pyadjoint.pause_annotation()
    assert tape.get_blocks() == []


def test_a_condition_on_a_vector_is_refused():
    mesh = UnitSquareMesh(3, 3)
    vectors, scalars = VectorFunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "CG", 1)
    for space in (vectors, vectors.sub(0), (vectors * scalars).sub(0), TensorFunctionSpace(mesh, "CG", 1)):
        with pytest.raises(alfire.InputError, match="bcs: .* the state is one continuous scalar"):
            alfire.Problem(mesh, 1.0, bcs=DirichletBC(space, 0, "on_boundary"))


@pytest.mark.parametrize(
    "operator",
    [
        lambda u, v: inner(sym(grad(u)), sym(grad(v))) * dx,
        lambda u, v: div(u) * div(v) * dx,
        lambda u, v: u[0] * v[1] * dx,
        lambda u, v: inner(dot(grad(u), u), v) * dx,
        lambda u, v: inner(grad(u), TestFunction(VectorFunctionSpace(u.function_space().mesh(), "CG", 1))) * dx,
    ],
    ids=["strain", "divergence", "components", "advection", "own test function"],
)
def test_a_vector_form_is_refused(operator):
    with pytest.raises(alfire.InputError, match="operator: .* the state is one continuous scalar"):
        alfire.solve(alfire.Problem(UnitSquareMesh(3, 3), 1.0, beta=1.0, operator=operator))


def test_a_condition_with_nodes_of_its_own_is_refused_unless_they_are_its_facets():
    """-y'' = 1 with y(0) = 0 and y'(1) = 0 has y(1) = 1/2."""
    mesh = UnitIntervalMesh(20)
    space, origin = FunctionSpace(mesh, "CG", 1), np.flatnonzero(mesh.coordinates.dat.data_ro < 1e-9)

    class AtOrigin(DirichletBC):
        nodes = origin

    assigned = DirichletBC(space, 0, "on_boundary")
    assigned.nodes = origin
    for bc in (assigned, AtOrigin(space, 0, "on_boundary")):
        with pytest.raises(alfire.InputError, match="nodes are not the nodes of its sub_domain, on_boundary"):
            alfire.Problem(mesh, bcs=bc)
    used = DirichletBC(space, 0, 1)
    used.apply(Function(space))  # Firedrake now has stored its nodes
    for bc in (used, AtOrigin(space, 0, 1)):
        problem = alfire.Problem(mesh, bcs=bc, source=1.0, control_bounds=(0, 0))
        assert alfire.simulate(problem).state_max == pytest.approx(0.5)


@pytest.mark.parametrize("value", ["t", "expression", "homogenized"])
def test_a_firedrake_condition_follows_the_time(value):
    """y_t = y_xx with y(0, t) = t and y_x(1, t) = 0 has y(1, 1) = 1/2 + 16 / pi^3 exp(-pi^2 / 4), to ten digits."""
    mesh, t = UnitIntervalMesh(20), alfire.Time.t
    bc = DirichletBC(FunctionSpace(mesh, "CG", 1), t if value == "t" else t * (1 + SpatialCoordinate(mesh)[0]), 1)
    exact = 0.5 + 16 / np.pi**3 * np.exp(-(np.pi**2) / 4)
    if value == "homogenized":
        bc.homogenize()
        exact = 0.0
    stated = {"capacity": 1.0, "time": alfire.Time(1.0, steps=20), "probes": [alfire.Probe(at=(1.0,), when="end")]}
    solution = alfire.simulate(alfire.Problem(mesh, bcs=bc, control_bounds=(0, 0), **stated))
    assert solution.probes[0].mean == pytest.approx(exact, abs=2.5e-3)  # the square of the step, and of the cell
