"""Parse the numbers in a table's cells, with a decimal point or a decimal comma."""

import re
from collections.abc import Collection

import numpy as np

from alfire.inputs.data.layout import MISSING, Rows
from alfire.support.errors import InputError
from alfire.support.parallel import Array


def numbers(
    header: list[str], rows: Rows, columns: list[int], decimal: str | None, may_be_infinite: Collection[int] = ()
) -> Array:
    """Return the numbers in `columns` as an array with one row for each of `rows`.

    A cell that is empty or marked as missing gives NaN. Infinity is accepted only in the columns `may_be_infinite`. If
    `decimal` is None, the decimal mark is detected.
    """
    if not rows:
        raise InputError("has no rows of numbers")
    cells = []
    for line, row in rows:
        if any(row[len(header) :]):
            raise InputError(
                f"line {line} has more cells than the header; with decimal commas, separate cells by semicolons"
            )
        cells += [
            (line, i, re.sub(r"[\s'\u2019]", "", row[i]).replace("\u2212", "-") if i < len(row) else "")
            for i in columns
        ]
    decimal = decimal or _decimal_mark(cells)
    thousands = "," if decimal == "." else "."
    values = []
    for line, column, text in cells:
        try:
            if "_" in text or (thousands in text and not _separates_thousands(text, thousands)):
                raise ValueError
            values.append(float(text.replace(thousands, "").replace(decimal, ".")))
        except ValueError:
            values.append(np.nan)
        if not (
            np.isfinite(values[-1]) or MISSING.fullmatch(text) or (column in may_be_infinite and np.isinf(values[-1]))
        ):
            raise InputError(
                f"line {line}, column '{header[column] or column + 1}': {text!r:.40} is not a finite number"
            )
    return np.reshape(values, (len(rows), -1))


def _separates_thousands(text: str, mark: str) -> bool:
    """Return whether `mark` can be a thousands separator in `text`."""
    return bool(re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\d{mark}eE]\d*)?", text))


def _decimal_mark(cells: list[tuple[int, int, str]]) -> str:
    """Detect the decimal mark from a number in which it cannot separate thousands, as it could in 1,234.

    `cells` holds each cell's line, column and text. Conflicting or ambiguous evidence raises an InputError.
    """
    evidence = {
        mark: next(
            ((line, text) for line, _, text in cells if mark in text and not _separates_thousands(text, mark)), None
        )
        for mark in ".,"
    }
    if evidence["."] and evidence[","]:
        raise InputError(
            "mixes decimal marks: line {} has {} and line {} has {}".format(*evidence["."], *evidence[","])
        )
    ambiguous = next(((line, text) for line, _, text in cells if text.count(",") == 1), None)
    if ambiguous and not any(evidence.values()):
        raise InputError(
            'line {}: {} may have a decimal comma or a thousands separator; set decimal = "," or "."'.format(*ambiguous)
        )
    return "," if evidence[","] else "."
