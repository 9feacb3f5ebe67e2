import pytest
from firedrake import *  # noqa: F403

import alfire
from alfire.discretisation.model import Model
from alfire.solver.tape import taylor_orders


def orders(**arguments):
    mesh = UnitSquareMesh(8, 8)
    x, y = SpatialCoordinate(mesh)
    return taylor_orders(Model(alfire.Problem(mesh, 1 + x * y, source=3.0, observation_region=x > 0.25, **arguments)))


@pytest.mark.parametrize(
    "region",
    [None, alfire.Boundary(2), pytest.param(alfire.Boundary([2, 3], "dirichlet"), marks=pytest.mark.everywhere)],
)
def test_the_adjoint_gradient_passes_the_taylor_test(region):
    operator = alfire.Operator(diffusion=[[2, 0.3], [0.1, 1]], convection=[4, -2], reaction=1)
    bcs = [alfire.Dirichlet(1, 0.5), alfire.Robin(4, 2.0, 1.0)]
    assert orders(operator=operator, bcs=bcs, control_region=region)["gradient"] > 1.9


@pytest.mark.parametrize(
    "operator",
    [
        alfire.Operator(nonlinearity=lambda y: 5 * y**3),
        lambda y, v: (1 + y**2) * inner(grad(y), grad(v)) * dx + y**4 * v * ds(2),
    ],
)
@pytest.mark.parametrize("region", [None, alfire.Boundary(3, "dirichlet")])
@pytest.mark.long
def test_the_hessian_passes_the_taylor_test(operator, region):
    found = orders(operator=operator, bcs=[alfire.Dirichlet(1, 0.5)], control_region=region)
    assert found["gradient"] > 1.9 and found["Hessian"] > 2.9
