"""The numbers in a table's cells, with either decimal mark."""

import re
from collections.abc import Collection

import numpy as np

from alfire.inputs.data.layout import MISSING, Rows
from alfire.support.errors import InputError
from alfire.support.parallel import Array


def numbers(
    header: list[str], rows: Rows, columns: list[int], decimal: str | None, endless: Collection[int] = ()
) -> Array:
    """A cell that is empty, or says that it has no value, is NaN. Only the columns `endless` may be infinite."""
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
    group = "," if decimal == "." else "."
    values = []
    for line, column, text in cells:
        try:
            if "_" in text or (group in text and not _grouped(text, group)):
                raise ValueError
            values.append(float(text.replace(group, "").replace(decimal, ".")))
        except ValueError:
            values.append(np.nan)
        if not (np.isfinite(values[-1]) or MISSING.fullmatch(text) or (column in endless and np.isinf(values[-1]))):
            raise InputError(
                f"line {line}, column '{header[column] or column + 1}': {text!r:.40} is not a finite number"
            )
    return np.reshape(values, (len(rows), -1))


def _grouped(text: str, mark: str) -> bool:
    """Whether `mark` can be separating thousands."""
    return bool(re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\d{mark}eE]\d*)?", text))


def _decimal_mark(cells: list[tuple[int, int, str]]) -> str:
    """The mark that some number proves to be decimal. 1,234 proves nothing."""
    proofs = {
        mark: next(((line, text) for line, _, text in cells if mark in text and not _grouped(text, mark)), None)
        for mark in ".,"
    }
    if proofs["."] and proofs[","]:
        raise InputError("mixes decimal marks: line {} has {} and line {} has {}".format(*proofs["."], *proofs[","]))
    doubtful = next(((line, text) for line, _, text in cells if text.count(",") == 1), None)
    if doubtful and not any(proofs.values()):
        raise InputError(
            'line {}: {} may have a decimal comma or a thousands separator; set decimal = "," or "."'.format(*doubtful)
        )
    return "," if proofs[","] else "."
