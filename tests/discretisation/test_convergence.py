"""Orders of convergence against exact solutions."""

import pytest
from firedrake import *  # noqa: F403
from helpers import order

import alfire
from alfire import examples
from alfire.mesh import shapes


@pytest.mark.parametrize(
    ("name", "beta", "resolutions"),
    [("interval", None, (100, 400, 1600)), ("disk", 0.0, (10, 20, 40)), ("cube", None, (6, 12, 20))],
)
def test_the_examples_converge_to_their_exact_solutions(name, beta, resolutions):
    tol = 1e-8 if name == "interval" else 1e-6  # the finest interval's error is below the default gap
    solutions = [alfire.solve(examples.build(name, n, beta), tol=tol) for n in resolutions]
    # A control that jumps can be met to the order 1/2 at best.
    assert order(resolutions, [s.errors["control_l2"] for s in solutions]) > 0.4
    assert order(resolutions, [s.errors["state_l2"] for s in solutions]) > 1.0
    assert solutions[-1].multiplier.dat.data_ro.max() > 0


def manufactured(term, n):
    """The target is a chosen state that the source gives with no control, so the optimal control is 0."""
    mesh = {
        "1D": lambda: shapes.box([[0, 1]], n, COMM_WORLD),
        "3D": lambda: shapes.box([[0, 1]] * 3, n, COMM_WORLD),
    }.get(term, lambda: UnitSquareMesh(n, n, quadrilateral=term == "quadrilaterals"))()
    X, normal = SpatialCoordinate(mesh), FacetNormal(mesh)
    x, y = X[0], X[len(X) - 1]
    state = exp(x) * cos(2 * y) + x
    diffusion = as_matrix([[2 + x, y / 2], [y / 2, 1 + y**2]]) if term == "matrix" else Constant(1)
    flow = as_vector([3 * y, 1 - x]) if term == "convection" else 0 * X
    reaction = 5 + x if term == "reaction" else 0
    cube = (lambda s: s**3) if term == "nonlinearity" else None
    flux = dot(grad(state), normal)
    bcs = {
        "neumann": [alfire.Dirichlet(1, state), alfire.Neumann([2, 3, 4], flux)],
        "robin": [alfire.Robin("all", 2 + y, flux + (2 + y) * state)],
    }.get(term, [DirichletBC(FunctionSpace(mesh, "CG", 1), state, "on_boundary")])
    return alfire.Problem(
        mesh,
        state,
        source=-div(diffusion * grad(state)) + dot(flow, grad(state)) + reaction * state + (cube(state) if cube else 0),
        operator=alfire.Operator(
            diffusion=diffusion,
            convection=flow if term == "convection" else None,
            reaction=reaction or None,
            nonlinearity=cube,
        ),
        bcs=bcs,
        beta=0.1,
        control_bounds=(-1, 1),
        exact_state=state,
    )


@pytest.mark.parametrize(
    "term",
    [
        "1D",
        "3D",
        "quadrilaterals",
        "matrix",
        "convection",
        "reaction",
        "neumann",
        pytest.param("robin", marks=pytest.mark.everywhere),
        "nonlinearity",
    ],
)
def test_each_term_and_condition_has_order_two(term):
    resolutions = (6, 12)
    assert order(resolutions, [alfire.solve(manufactured(term, n)).errors["state_l2"] for n in resolutions]) > 1.9


def with_contact(kind, n):
    """alpha = 0, beta > 0, and a state on its bound over a stretch, from the optimality system."""
    mesh = UnitSquareMesh(n, n)
    x, y = SpatialCoordinate(mesh)
    s = sin(pi * x) * sin(pi * y)
    side = -1 if kind == "lower bound" else 1
    state, multiplier = side * (1 - max_value(1 - 1.5 * s, 0) ** 3), side * max_value(3 * s - 2, 0) ** 2
    walls = kind == "neumann control"
    adjoint_state = 0.02 * (cos(pi * x) * (1.5 + 0.5 * cos(pi * y)) if walls else sin(2 * pi * x) * sin(pi * y))
    beta = 0.01
    control = conditional(adjoint_state > beta, -5, conditional(adjoint_state < -beta, 5, 0))
    target = state + multiplier + div(grad(adjoint_state))
    arguments = {"source": -div(grad(state)) - control}
    if kind == "semilinear":
        target -= 3 * state**2 * adjoint_state
        arguments = {
            "source": arguments["source"] + state**3,
            "operator": lambda s, v: (inner(grad(s), grad(v)) + s**3 * v) * dx,
        }
    if walls:
        target -= adjoint_state
        arguments = {
            "source": -div(grad(state)) + state,
            "operator": alfire.Operator(reaction=1),
            "control_region": alfire.Boundary("all"),
            "bcs": [alfire.Neumann("all", dot(grad(state), FacetNormal(mesh)) - control)],
        }
    bounds = (-1, None) if side < 0 else (None, 1)
    return alfire.Problem(
        mesh,
        target,
        beta=beta,
        control_bounds=(-5, 5),
        state_bounds=bounds,
        exact_control=control,
        exact_state=state,
        **arguments,
    )


@pytest.mark.parametrize(
    "kind",
    ["lower bound", *(pytest.param(kind, marks=pytest.mark.everywhere) for kind in ("semilinear", "neumann control"))],
)
def test_sparse_problems_with_an_active_state_bound(kind):
    resolutions = (12, 24, 48)
    solutions = [alfire.solve(with_contact(kind, n)) for n in resolutions]
    assert order(resolutions, [s.errors["control_l2"] for s in solutions]) > 0.35
    assert order(resolutions, [s.errors["state_l2"] for s in solutions]) > 1.2
    last = solutions[-1]
    assert norm(last.multiplier) > 0 and last.state_violation < 1e-6 and 0 < last.support_fraction < 1
    assert (last.gap is None) == (last.lower_bound is None) == ("stationary" in last.message) == (kind == "semilinear")


@pytest.mark.everywhere
def test_regions_converge_to_an_exact_optimum():
    """On (0, 1), control on x < 1/2, a target seen on x > 1/2, and a bound that holds on x < 1/4 only.

    With alpha = 1 the adjoint is linear where the control acts. The state exceeds the bound outside its region.
    """
    errors, resolutions = [], (16, 64)
    for n in resolutions:
        mesh = UnitIntervalMesh(n)
        (x,) = SpatialCoordinate(mesh)
        right = max_value(x - 0.5, 0)
        adjoint_state, state = -x + 8 * right**3, sin(pi * x)
        control = conditional(x < 0.5, -adjoint_state, 0)
        problem = alfire.Problem(
            mesh,
            conditional(x > 0.5, state + 48 * right, 1e3),
            source=pi**2 * state - control,
            alpha=1.0,
            exact_control=control,
            control_region=x < 0.5,
            observation_region=x > 0.5,
            state_region=x < 0.25,
            state_bounds=(None, 0.8),
        )
        solution = alfire.solve(problem)
        assert abs(solution.gap) < 1e-6
        errors.append(solution.errors["control_l2"])
    assert order(resolutions, errors) > 1.9
