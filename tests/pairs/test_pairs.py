"""Every pair of features either agrees with an independent model, or is refused by name."""

from functools import partial
from itertools import combinations, product

import numpy as np
import pytest
from additions import ADDITIONS, NOT_HERE, REFUSED_ADDITIONS, WITH_ADDITIONS, AddedTwins, completed
from combinations import FEATURES, REFUSED, covering
from helpers import WORLD, long
from twins import BETA, Twins, best

import alfire
from scripts.reference import refute
from scripts.stress.quantities import of_wishes, optimum

# One rank runs them all, and so compiles the kernels for the runs on 2 and 3.
COMBINATIONS = [features for features in covering() if WORLD.size in (1, features[-1])]
# Hexahedra of degree 2 have the dearest kernels of the covering, so they are among the long tests.
SLOW = [features for features in COMBINATIONS if {"hexahedra", "degree 2"} <= set(features)]
# Their kernels take a minute to compile, so the covering avoids them.
DEAR = [
    (
        "hexahedra",
        "plain",
        "value",
        "net",
        "no sensors",
        "regions",
        "peak goal",
        "steady",
        "sweep",
        "accuracy",
        "degree 1",
        "joined",
        "no units",
        1,
    ),
    (
        "hexahedra",
        "streamline",
        "field",
        "net",
        "sensors",
        "regions",
        "no quantity",
        "steady",
        "solve",
        "estimate",
        "degree 1",
        "joined",
        "no units",
        1,
    ),
    (
        "quadrilaterals",
        "revolved",
        "flux",
        "no total",
        "sensors",
        "no regions",
        "peak goal",
        "steady",
        "sweep",
        "accuracy",
        "degree 1",
        "joined",
        "no units",
        1,
    ),
]


def solutions(twins, **options):
    problem, (lower, upper) = twins.problem(), twins.bounds
    if twins.has("sweep"):
        return alfire.sweep(problem, [2 * BETA, BETA], **options)
    try:
        if twins.has("place"):
            return [alfire.place(problem, 2, radius=0, lower=lower, upper=upper, **options)]
        return [alfire.solve(problem, **options)]
    except alfire.NotConverged as error:
        return [error.solution]


def assert_ends_as_it_should(solution, accuracy, most_vertices):
    """Assert that it converged, with the accuracy if one was asked for, or else used up its vertices and says so."""
    if accuracy and solution.cause == "vertex_limit":
        assert solution.status == "not_converged"
        assert f"the limit of {most_vertices} vertices was reached" in solution.message
    else:
        assert solution.status == "converged", solution.message
        assert not accuracy or solution.estimate.uncertainty <= accuracy * solution.estimate.objective


def test_no_pair_is_left_out():
    """The exceptions are written out here, so that a pair cannot be dropped by editing the generator's lists alone."""
    columns = list(FEATURES.values())
    left_out = {
        pair
        for first, second in combinations(range(len(columns)), 2)
        for pair in product(columns[first], columns[second])
        if not any((row[first], row[second]) == pair for row in COMBINATIONS)
    }
    refused = {(cells, "revolved") for cells in ("intervals", "tetrahedra", "hexahedra")}
    refused |= {(control, "place") for control in ("value", "devices", "count")}
    refused |= {(feature, "degree 2") for feature in ("field", "flux", "value", "upwind")}
    placed = {("field", "degree 2")}  # `place` turns that field into devices
    assert left_out == (refused - placed) | {("insulated", "time"), ("hexahedra", "accuracy")}
    assert set(map(frozenset, refused)) == set(map(frozenset, REFUSED))  # each has its refusal tested below
    assert any({"hexahedra", "accuracy"} <= set(row) for row in DEAR)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "features", [*(c for c in COMBINATIONS if c not in SLOW), *long(*SLOW, *DEAR)], ids=lambda c: ", ".join(c[:-1])
)
def test_a_combination_agrees_with_the_model(features):
    assert_agrees(Twins(features).bind())


def assert_agrees(twins):
    found, accuracy, most = solutions(twins, estimate=not twins.has("no estimate")), 0.0, None
    if twins.has("accuracy"):  # a little more than the first mesh gives, with room for one or two finer ones
        first, most = found[-1].estimate, 3 * found[-1].levels[0].vertices
        most = most if twins.has("steady") else 4**twins.d * most // 3  # there, the estimate halves all cells
        accuracy = 0.3 if first is None else 0.7 * first.uncertainty / first.objective
        found = solutions(twins, accuracy=accuracy, max_vertices=most)
        assert len(found[-1].levels) > 1
    for solution in found:
        assert_ends_as_it_should(solution, accuracy, most)
        elements = twins.elements_of(solution)
        centres = np.array([device.centre for device in solution.devices]) if twins.has("place") else None
        answer = twins.answer(solution, elements)
        program = twins.program(elements, answer.u, beta=solution.beta, centres=centres)
        check = (
            partial(of_wishes, program, requirements)
            if (requirements := twins.requirements(elements))
            else partial(refute.of_optimum, program)
        )
        # An accuracy tightens a limit by its margin. By convexity, that costs at most the margin times the price.
        tightening = sum(limit.price * max(limit.margin, 0) for limit in solution.limits) if accuracy else 0.0
        slack = accuracy + tightening / abs(solution.objective)
        assert check(answer, slack=slack) == refute.Finding("", confirmed=True)
    if twins.has("place") and twins.has("degree 2"):  # the convex problem has degree 1, and so bounds nothing
        assert solution.lower_bound is None
    elif twins.has("place") and solution.lower_bound is None:
        # With an accuracy, the bound is the part's, and so few vertices may not give the convex problem an estimate.
        told = "no bound is known" in solution.message or "vertices was reached" in solution.message
        tilted = twins.has("streamline") and not twins.has("steady")
        assert twins.has("radiating") or twins.has("table") or ((twins.has("accuracy") or tilted) and told)
    elif twins.has("place"):
        assert solution.lower_bound <= solution.objective * (1 + refute.ALLOWED)
    if twins.has("estimate") and solution.estimate is None:
        assert "WARNING" in solution.estimate_message
    elif twins.has("estimate"):
        # The model on a mesh twice as fine is taken to be nearer to the truth than to this mesh.
        model = partial(twins.program, twins.elements(finer=2), centres=centres, scheme="streamline")
        finer, requirements = model(None), twins.requirements(twins.elements(finer=2))
        if requirements and not any(
            optimum(choice, requirements) for choice in finer.choices()
        ):  # no design keeps the limit there
            assert "WARNING: by the estimate, the real part breaks 'w0'" in solution.estimate_message
            return
        for _ in range(3 if twins.has("radiating") else 1):  # it is linearised again at its own optimum
            truth, *_, u = (
                best(finer, requirements) if requirements else refute.least_objective(finer, np.zeros(len(finer.load)))
            )
            finer = model(u)
        assert abs(solution.estimate.objective - truth) <= solution.estimate.uncertainty + abs(
            truth - solution.objective
        )


@pytest.mark.everywhere
@pytest.mark.parametrize("pair", REFUSED, ids=", ".join)
def test_a_pair_that_cannot_be_is_refused_by_name(pair):
    preferred = [*pair, "triangles", *["devices"] * ("degree 2" in pair)]
    features = completed(preferred)
    with pytest.raises(alfire.InputError, match=REFUSED[pair]):
        solutions(Twins(features))


def test_degree_2_refuses_a_bound_on_the_state_in_a_fast_flow():
    """So the twins leave that bound out."""
    twins = Twins(next(row for row in covering() if {"streamline", "degree 2"} <= set(row)))
    twins.upper = 1.0
    with pytest.raises(alfire.InputError, match="undershoots could not be told from the design's"):
        solutions(twins)


def test_no_pair_with_an_addition_is_left_out():
    others = [value for values in FEATURES.values() for value in values]
    wanted = {*product(ADDITIONS, others), *combinations(ADDITIONS, 2)}
    left_out = {pair for pair in wanted if not any(set(pair) <= set(row) for row in WITH_ADDITIONS)}
    # These are keys of a device, so a control field has no place for them, and `place` refuses devices.
    unstated = set(product(("yield", "gain", "pattern"), ("field", "flux", "value", "place")))
    assert {
        ("pattern", "insulated"),
        ("latent", "insulated"),
        ("failures", "insulated"),
        ("failures", "radiating"),
    } == NOT_HERE
    assert left_out == unstated | NOT_HERE | set(REFUSED_ADDITIONS)


ADDED = [row for row in WITH_ADDITIONS if WORLD.size in (1, row[len(FEATURES) - 1])]
QUICK = [row for row in ADDED if row[0] == "intervals" and not {"estimate", "accuracy", "place"} & set(row)]


@pytest.mark.ranks
@pytest.mark.parametrize(
    "features", [*QUICK, *long(*(row for row in ADDED if row not in QUICK))], ids=lambda row: ", ".join(map(str, row))
)
@pytest.mark.filterwarnings("ignore:WARNING.*too long for device")  # the pattern swings within a step, on purpose
def test_a_combination_with_additions_agrees_with_the_model(features):
    assert_agrees(AddedTwins(features).bind())


@pytest.mark.parametrize("pair", REFUSED_ADDITIONS, ids=", ".join)
def test_an_addition_that_cannot_be_is_refused_by_name(pair):
    features = completed([*pair, "devices"])
    with pytest.raises(alfire.InputError, match=REFUSED_ADDITIONS[pair]):
        solutions(AddedTwins([*features, pair[0]]))
