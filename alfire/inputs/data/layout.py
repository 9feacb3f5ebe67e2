"""Finds the header and the rows of a text table, and leaves out what is no row."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from alfire.inputs.data.columns import axis_of, listing
from alfire.support.errors import InputError

Rows = list[tuple[int, list[str]]]  # each with its line's number
SEPARATORS = "\t;,| "
TITLE_LINES = 200  # the header lies within so many
NUMBER = re.compile(r"[-+\u2212]?[\d.,' ]*\d[\d.,]*(?:[eE][-+]?\d+)?")
MISSING = re.compile(r"(?i)|[-+]?nan|n/?a|#n/a|null|none|-+|\u2014")
SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|summe|average|avg|mean):?")
# #N/A is no comment, and neither is a name such as #2.
COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$|#+$)|%|```")
NUMBERED = re.compile(r"[#%]\d+[A-Za-z]?")
SECTION = re.compile(r"\[\w[\w ]*\]")  # of CFX, whose table is its [Data]
# The first cell of a row in an electrode cap of SimNIBS. The others mark the head's shape.
ELECTRODES, LANDMARKS = ("electrode", "referenceelectrode"), ("fiducial", "headpoint")
# A spreadsheet quotes a cell that has line breaks. A quote that is open for more lines than this is a stray one.
OPEN_CELL, CLOSED_CELL, CELL_LINES = re.compile(r'(?:^|[,;\t])"[^"]*$'), re.compile(r'[^"]*"(?:$|[,;\t])'), 4
LEAST_PIXELS = 5  # in a row of a matrix. Fewer numbers are coordinates and a value.


@dataclass(frozen=True)
class TextLayout:
    """Without a row that `names` them, the header has only the coordinates and perhaps a "name"."""

    header: list[str]
    rows: Rows
    names: bool = True


def lines_of(text: str) -> list[str]:
    """A row whose cell has line breaks is put on its first line. Empty lines keep the numbers of the others."""
    lines = text.split("\n")
    for at in (at for at, line in enumerate(lines) if line.count('"') % 2 and OPEN_CELL.search(line)):
        for end in range(at + 1, min(at + CELL_LINES, len(lines))):
            if lines[end].count('"') % 2 and CLOSED_CELL.match(lines[end]):
                lines[at : end + 1] = [" ".join(lines[at : end + 1]), *[""] * (end - at)]
                break
    return lines


def cells(separator: str, lines: list[str]) -> Rows:
    """Each line on its own, so that a stray quote swallows no other."""
    options = {"delimiter": separator, "skipinitialspace": True}
    stripped = (line.strip() if separator == " " else line for line in lines)
    split = (next(csv.reader([line], **options)) if '"' in line else _split(separator, line) for line in stripped)  # type: ignore[arg-type]
    rows = ((number, [cell.strip() for cell in row]) for number, row in enumerate(split, 1))
    return [(number, row) for number, row in rows if any(row)]


def _split(separator: str, line: str) -> list[str]:
    return line.split() if separator == " " else line.split(separator)


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell))


def split(lines: list[str], is_header: Callable[[list[str]], bool], widths: range, notices: list[str]) -> TextLayout:
    """The header is the first row that `is_header`; rows above it are titles.

    Without one, the rows must have one of the `widths`: the coordinates, and then any values.
    """
    for separator in SEPARATORS:
        rows = cells(separator, lines[:TITLE_LINES])
        for at, (line, row) in enumerate(rows):
            headers = list(filter(is_header, _headers(separator, lines[line - 1], row)))
            if headers and not _is_split_wrongly(separator, rows[at + 1 :]):
                below = [(n, own) for n, own in cells(separator, lines) if n > line and own != row]
                body = _body(below, headers[0], notices)
                return TextLayout(_fitting(headers, line, body) if separator == " " and body else headers[0], body)
    for separator in SEPARATORS:
        if found := _unnamed(separator, lines, widths, notices):
            return found
    raise LookupError


def _headers(separator: str, line: str, row: list[str]) -> list[list[str]]:
    """The ways to read a line as a header. Where spaces separate, a name or a unit may hold spaces too."""
    if separator != " ":
        return [row]
    line = line.strip().lstrip("#%").strip()
    glued = re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*(?:\((?:[^()]|\([^()]*\))*\)|\[[^\]]*\]))*(?:\s+@\s+\S+)?', line)
    return [[name.strip('"') for name in names] for names in (glued, re.split(r"\s{2,}", line))]


def _is_split_wrongly(separator: str, below: Rows) -> bool:
    """A title can look like a header, if it is cut where the numbers below it are not."""
    numeric = [row for _, row in below if any(re.match(r"[-+.]*\d", cell) for cell in row)][-3:]
    return (
        bool(numeric)
        and all(len(row) == 1 or (separator == " " and row[0][-1] in ",;") for row in numeric)
        and any(mark in "".join(numeric[0]) for mark in SEPARATORS.replace(separator, ""))
    )


def _fitting(headers: list[list[str]], line: int, body: Rows) -> list[str]:
    """With spaces between the cells, only the count of columns shows that a header was read rightly."""
    width = Counter(len(row) for _, row in body).most_common(1)[0][0]
    for header in headers:
        if len(header) == width:
            return header
    raise InputError(
        f"line {line} seems to name {len(headers[0])} columns ({listing(headers[0])}), but the rows have {width}; "
        "separate the cells by commas"
    )


def _body(rows: Rows, header: list[str], notices: list[str]) -> Rows:
    """The rows that are data. Any other that has numbers gets a notice."""
    kept: Rows = []
    left_out: dict[str, list[int]] = {}
    for line, row, why in _judged(rows, header):
        if why is None:
            kept.append((line, row))
        elif why:
            left_out.setdefault(why, []).append(line)
    notices += [f"{lines_text(lines)} left out, as {why}" for why, lines in left_out.items()]
    return kept


def _judged(rows: Rows, header: list[str]) -> Iterator[tuple[int, list[str], str | None]]:
    """Each row, with why it is left out. The reason is empty if nobody could take it for data."""
    section, begun, labelled = "[data]", False, not axis_of(header[0])
    last = max((line for line, row in rows if sum(map(is_number, row[:12])) > 0), default=0)
    for line, row in rows:
        filled, why = [cell for cell in row if cell], None
        if len(filled) == 1 and SECTION.fullmatch(filled[0]):
            section, why = filled[0].lower(), ""
        elif section != "[data]":
            why = f"part of the section {section.title()}" * (section != "[name]")
        elif COMMENT.match(row[0]) and not (labelled and NUMBERED.fullmatch(row[0])):
            why = "a comment" * (len(row) >= len(header) > 1 and is_number(row[-1]))
        elif any(SUMMARY.fullmatch(cell) for cell in filled[:1]):
            why = "a total or a mean of the others"
        elif not begun and not any(re.match(r"[-+.,\u2212]*\d|#|nan|inf|n/a", cell.lower()) for cell in row):
            why = ""  # a row of units, or the rule under a header
        elif line > last and len(filled) == 1 < len(header):
            why = "a note below the table"
        begun = begun or why is None
        yield line, row, why


def lines_text(lines: list[int]) -> str:
    return f"line {lines[0]} was" if len(lines) == 1 else f"{len(lines)} rows, the first on line {lines[0]}, were"


def _unnamed(separator: str, lines: list[str], widths: range, notices: list[str]) -> TextLayout | None:
    """Rows of numbers, perhaps each after its name; or a cap of SimNIBS."""
    first = [row for _, row in cells(separator, lines[:TITLE_LINES]) if not COMMENT.match(row[0])][:3]
    if first and all(row[0].lower() in (*ELECTRODES, *LANDMARKS) and len(row) > 3 for row in first):
        return _cap(_body(cells(separator, lines), ["type", *"xyz"], notices), notices)
    for start in (0, 1):
        shapes = {
            len(row) - start if all(map(is_number, row[start:])) and is_number(row[0]) != start else 0 for row in first
        }
        if len(shapes) == 1 and (width := shapes.pop()) in widths:
            header = ["name"] * start + [""] * width
            return TextLayout(
                header, _body(cells(separator, lines), ["name" if start else "x", *header[1:]], notices), False
            )
    return None


def _cap(rows: Rows, notices: list[str]) -> TextLayout:
    """A row has a type and a point, perhaps a second point that turns the electrode, and a name."""
    if marks := [line for line, row in rows if row[0].lower() in LANDMARKS]:
        notices.append(f"{lines_text(marks)} left out, as no electrode")
    named = [
        (line, [*row[1:4], row[7] if len(row) > 7 else "".join(row[4:5])]) for line, row in rows if line not in marks
    ]
    return TextLayout([*"xyz", "name"], named)


def matrix(lines: list[str]) -> Rows | None:
    """The last rows of the file, if they are a matrix of numbers. A camera may put a word before the first."""
    for separator in SEPARATORS:
        rows = [(line, _trimmed(row)) for line, row in cells(separator, lines) if not COMMENT.match(row[0])]
        numeric = [(line, row) for line, row in rows if all(is_number(c) or MISSING.fullmatch(c) for c in row)]
        if not numeric:
            continue
        width = Counter(len(row) for _, row in numeric).most_common(1)[0][0]
        first = next(line for line, row in numeric if len(row) == width)
        if width > 1 and len(found := [(line, row) for line, row in rows if line >= first]) > 1:
            return found
    return None


def _trimmed(row: list[str]) -> list[str]:
    """Without a label or an empty cell before the numbers, and without an empty one after them."""
    row = row[:-1] if len(row) > 1 and not row[-1] else row
    return row[1:] if len(row) > 1 and not is_number(row[0]) and (not row[0] or not MISSING.fullmatch(row[0])) else row


def best_guess(lines: list[str]) -> list[str]:
    """For a refusal: the first row of words above rows of as many cells with numbers."""
    for separator in SEPARATORS:
        rows = cells(separator, lines[:TITLE_LINES])
        for at, (_, row) in enumerate(rows):
            if len(row) > 1 and any(map(is_number, row)) and not COMMENT.match(row[0]):
                above = (h for line, own in rows[:at] for h in _headers(separator, lines[line - 1], own))
                fitting = [header for header in above if len(header) == len(row) and not any(map(is_number, header))]
                return fitting[0] if fitting else [""] * len(row)
    return []
