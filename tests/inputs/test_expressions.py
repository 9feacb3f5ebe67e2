import math

import pytest
from firedrake import Constant
from hypothesis import given
from hypothesis import strategies as st

from alfire import InputError
from alfire.inputs.expressions import Scope


def value(text, x=0.25):
    scope = Scope([Constant(x)])
    scope.define("twice", "2 * x")
    return float(scope.scalar(text))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2^3 * 2", 17),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("(x - 1)^3", -0.421875),
        ("1/12", 1 / 12),
        ("twice ** 2", 0.25),
        ("where(0 < x < 1 and not x > 0.5, 3, 4)", 3),
        ("where(x > 1 or 1 > 2, 3, 4)", 4),
        ("5 * (x <= 0.25)", 5),
        ("min(3, x, 1) + max(x, 2)", 2.25),
        ("atan2(1, 1) + abs(-x) + sign(-x)", math.pi / 4 - 0.75),
        ("log(exp(x))", 0.25),
    ],
)
def test_expressions_have_their_usual_meaning(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "not allowed"),
        ("x.real", "not allowed"),
        ("[x for x in x]", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("open(1)", "unknown function"),
        ("twise", "did you mean 'twice'"),
        ("z", "no such coordinate"),
        ("9^9^9^9", "no finite value"),
        ("1/0", "no finite value"),
        ("x/0", "no finite value"),
        ("sqrt(-1)", "no finite value"),
        ("1,5", "decimals with a point"),
        ("sin(1, 2)", "takes 1 argument"),
        ("where(x, 1, 2)", "need comparisons"),
        ("2 x", "cannot read"),
        ("(" * 99 + "1" + ")" * 99, "limit"),
        ("-" * 9000 + "x", "limit"),
        ("x+" * 9000 + "x", "limit"),
        ("1" * 30000, "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        value(text)


def test_parameters_cannot_multiply_without_limit():
    scope = Scope([Constant(1.0)])
    scope.define("a0", "x")
    with pytest.raises(InputError, match="limit"):
        for n in range(40):
            scope.define(f"a{n + 1}", f"a{n} * a{n} + 1")


@given(
    st.lists(
        st.sampled_from([*"x1()+-*/^,<. '[", "sin(", "where(", " and ", "not ", "inf", "1e400", "0", "=="]), max_size=12
    ).map("".join)
)
def test_any_text_is_read_or_refused(text):
    try:
        result = Scope([Constant(0.5)]).scalar(text)
    except InputError:
        return
    assert isinstance(result, float) or result.ufl_shape == ()
