"""Parse the text of an expression into a syntax tree, within limits on its size."""

import ast
import re
import warnings
from itertools import accumulate
from typing import Any

from alfire.support.errors import InputError

MAX_LENGTH, MAX_BRACKETS = 20_000, 60
MAX_DEPTH = 250  # of the operations, after the parameters are substituted
TOO_DEEP = f"the expression nests operations deeper than the limit of {MAX_DEPTH}"
# A unit in brackets after a number, a name or a parenthesis. It is parsed as a subscript that holds its text.
UNIT = re.compile(r"(?<=[\w.)])\s*\[([^\[\]]*)\]")
BARE_UNIT = re.compile(r"[-+]?[\d.]+(?:e[-+]?\d+)?\s*(?!e\d)[^\W\d]|.*°")  # a number with a unit, but no brackets


def parse(source: Any) -> ast.expr:
    """Return the syntax tree of a number or an expression, or raise an InputError."""
    if isinstance(source, int | float) and not isinstance(source, bool):
        return ast.Constant(source)
    if not isinstance(source, str):
        raise InputError(f"must be a number or an expression in quotes, not {source!r:.60}")
    if len(source) > MAX_LENGTH:
        raise InputError(f"the expression is longer than the limit of {MAX_LENGTH} characters")
    if max(accumulate((c == "(") - (c == ")") for c in source), default=0) > MAX_BRACKETS:
        raise InputError(f"the expression nests brackets deeper than the limit of {MAX_BRACKETS}")
    text = " ".join(source.replace("^", "**").replace("\u2212", "-").split())
    try:
        if "#" in source:
            raise SyntaxError("'#' has no meaning here")
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(UNIT.sub(lambda match: f"[{match[1]!r}]", text), mode="eval").body
    except (SyntaxError, ValueError) as error:
        hint = "; a unit goes in brackets, as in 2[mm]" * bool(BARE_UNIT.match(text))
        raise InputError(f"cannot read the expression {source!r:.80}: {getattr(error, 'msg', error)}{hint}") from None
    except (RecursionError, MemoryError):
        raise InputError(TOO_DEEP) from None
