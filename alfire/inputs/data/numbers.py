"""Parse the numbers in a table's cells, with a decimal point or a decimal comma, and find the marks for no value."""

import re
from collections.abc import Sequence

import numpy as np

from alfire.inputs.data.layout import MISSING
from alfire.support.errors import InputError
from alfire.support.parallel import Array

# Numbers that loggers and maps write for no value, and that no real reading is likely to hit.
SURE_MARKS = (-9999, -9999.9, -9999.99, -99999, -999999, -999.9, -999.99, -999.25, -7999, -6999, -32768)
OVERFLOW = 1e30  # instruments write 9.9e37 for a reading out of range, and maps -3.4e38 for none
LIKELY_MARKS = (-999, -99.9, -99.99, 999.9, 7999, 9999, 9999.9, 99999, 32767, 65535)  # these may well be readings
PLAUSIBLE_REACH = 1.0  # a mark counts as a reading within this multiple of the other values' range, beyond either end


def not_finite(line: int, column: str, text: str) -> InputError:
    return InputError(f"line {line}, column '{column}': {text!r:.40} is not a finite number")


def parse_numbers(cells: Array, decimal: str, lines: Array, column: str) -> Array:
    """Return the numbers in one column's `cells`, with NaN where one is empty or marked as missing."""
    thousands, values = "," if decimal == "." else ".", []
    for line, cell in zip(lines, cells):
        text = _compact(cell)
        try:
            if "_" in text or (thousands in text and not _separates_thousands(text, thousands)):
                raise ValueError
            values.append(float(text.replace(thousands, "").replace(decimal, ".")))
        except ValueError:
            if not MISSING.fullmatch(text):
                raise not_finite(line, column, cell) from None
            values.append(np.nan)
    return np.array(values)


def _compact(cell: str) -> str:
    return re.sub(r"[\s'\u2019]", "", cell).replace("\u2212", "-")


def _separates_thousands(text: str, mark: str) -> bool:
    """Return whether `mark` can be a thousands separator in `text`."""
    return bool(re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\d{mark}eE]\d*)?", text))


def decimal_mark(columns: Sequence[Array], lines: Array) -> str:
    """Detect the decimal mark of some columns from a number in which it cannot separate thousands, as in 1,234.

    Conflicting or ambiguous evidence raises an InputError.
    """
    rows = zip(lines, zip(*columns))
    cells = [(line, _compact(cell)) for line, row in rows for cell in row if "." in cell or "," in cell]
    evidence = {
        mark: next(
            ((line, text) for line, text in cells if mark in text and not _separates_thousands(text, mark)), None
        )
        for mark in ".,"
    }
    if evidence["."] and evidence[","]:
        raise InputError(
            "mixes decimal marks: line {} has {} and line {} has {}".format(*evidence["."], *evidence[","])
        )
    ambiguous = next(((line, text) for line, text in cells if text.count(",") == 1), None)
    if ambiguous and not any(evidence.values()):
        raise InputError(
            'line {}: {} may have a decimal comma or a thousands separator; set decimal = "," or "."'.format(*ambiguous)
        )
    return "," if evidence[","] else "."


def without_marks(values: Array, missing: float | Sequence[float] | None, notices: list[str]) -> Array:
    """Return measured values with NaN in place of the numbers that mean none.

    Those are the user's `missing`. With None, they are the `SURE_MARKS` that lie further from the other values than
    those do from each other. Such a mark, and one of the `LIKELY_MARKS`, gets a notice.
    """
    if missing is not None:
        marks = np.append(missing, np.float32(missing))  # a file in single precision has them rounded
        return np.where(np.isin(values, marks), np.nan, values)
    is_suspect = np.isin(values, SURE_MARKS + LIKELY_MARKS) | (np.abs(values) >= OVERFLOW)
    if not is_suspect.any() or np.isnan(others := values[~is_suspect]).all():
        return values
    low, high = np.nanmin(others), np.nanmax(others)
    reach = PLAUSIBLE_REACH * (high - low)
    for mark in (mark for mark in np.unique(values[is_suspect]) if not low - reach <= mark <= high + reach):
        found = f"{mark:g}, which it has {np.count_nonzero(values == mark)} time(s),"
        if mark in LIKELY_MARKS:
            notices.append(f"{found} was taken as a reading; if it means none, set missing = {mark:g}")
        else:
            notices.append(f"{found} was taken to mean no value; if it is a reading, set missing = []")
            values = np.where(values == mark, np.nan, values)
    return values
