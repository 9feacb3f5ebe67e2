"""Finds the header and the rows of a text table, and what its columns mean."""

import csv
import re
from collections import Counter

from alfire.support.errors import InputError, suggestion

Rows = list[tuple[int, list[str]]]  # each with its line's number
SEPARATORS = "\t;,| "
TITLE_LINES = 200  # the header lies within so many
# A coordinate's name: plain, as Fluent, Ansys or STAR-CCM+ write it, or by its index as ParaView does.
COORDINATE = re.compile(
    r"(?:(?:coord(?:inate)?s?|position|centroid)[ .:\[-]?)?(?P<axis>[xyz])\]?"
    r"(?:[ -]?(?:coord(?:inate)?|location|position))?"
    r"|(?:points|coordinates|coords)[ :](?:(?P<index>[012])|(?P<letter>[xyz]))"
)
# Columns that count the rows or mark them. They are values only when they are asked for.
BOOKKEEPING = re.compile(r"(?:node|cell|point|element) ?(?:number|id|label)|vtk\w*|arc length|")
UNIT = r"\s*(?:\(.*\)|\[[^\]]{2,}\]|\[[^xyzXYZ]\])(?:\s*@.*)?$|\s*@.*$"


def bare(name: str) -> str:
    """A column's name without a comment sign or a unit: "# X [m]" is X."""
    return re.sub(UNIT, "", name.strip("#% \xa0"))


def plain(name: str) -> str:
    return re.sub(r"[\s_]+", " ", bare(name)).casefold()


def axis_of(name: str) -> str | None:
    found = COORDINATE.fullmatch(plain(name))
    return found and (found["axis"] or found["letter"] or "xyz"[int(found["index"])])


def _cells(separator: str, lines: list[str]) -> Rows:
    stripped = (line.strip() if separator == " " else line for line in lines)
    reader = csv.reader(stripped, delimiter=separator, skipinitialspace=True)
    split = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    return [(line, row) for line, row in split if any(row)]


def _data(rows: Rows) -> Rows:
    """Without comments and Markdown's fences. #N/A is no comment."""
    return [(line, row) for line, row in rows if not re.match(r"#(?![A-Z/0]+[!?]?$|#+$)|%|```", row[0])]


def _headers(separator: str, line: str, row: list[str]) -> list[list[str]]:
    """The ways to read a line as a header. Where spaces separate, a name or a unit may hold spaces too."""
    if separator != " ":
        return [row]
    line = line.strip().lstrip("#%").strip()
    glued = re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*(?:\((?:[^()]|\([^()]*\))*\)|\[[^\]]*\]))*(?:\s+@\s+\S+)?', line)
    return [[name.strip('"') for name in names] for names in (glued, re.split(r"\s{2,}", line))]


def split(lines: list[str], dimension: int, values: int = 1) -> tuple[list[str], Rows]:
    """The header is the first row that names the coordinates; rows above it are titles.

    Beside those a row has at least so many `values`.
    """
    for separator in SEPARATORS:
        for line, row in _cells(separator, lines[:TITLE_LINES]):
            headers = [h for h in _headers(separator, lines[line - 1], row) if _names_coordinates(h, dimension, values)]
            if headers:
                body = _data([(n, cells) for n, cells in _cells(separator, lines) if n > line and cells != row])
                if body and not any(re.match(r"[-+.,]*\d|#|nan|inf", cell.lower()) for cell in body[0][1]):
                    del body[0]  # a row of units
                return _fitting(headers, line, body) if separator == " " and body else headers[0], body
    for separator in SEPARATORS:  # no header: the coordinates, then the value
        rows = _data(_cells(separator, lines[:TITLE_LINES]))
        widths = [len(row) if all(re.fullmatch(r"[-+\d.,eE]+", c) for c in row) else 0 for _, row in rows]
        if set(widths[:3]) == {dimension + values}:
            return [*"xyz"[:dimension], *[""] * values], _data(_cells(separator, lines))
        if (
            len(widths) > 2
            and len(set(widths[-3:])) == 1
            and widths[-1] > 4
            and not any(0 < w != widths[-1] for w in widths)
        ):
            raise InputError(
                f"is a matrix of numbers, {widths[-1]} wide, with no coordinates, such as a camera's pixels. "
                f"It needs one row for each point, under a header such as {', '.join('xyz'[:dimension])}, T"
            )
    raise InputError(f"no row names the columns {', '.join('xyz'[:dimension])} and a value")


def _names_coordinates(header: list[str], dimension: int, values: int) -> bool:
    return len(header) >= dimension + values and set("xyz"[:dimension]) <= set(map(axis_of, header))


def _fitting(headers: list[list[str]], line: int, body: Rows) -> list[str]:
    """With spaces between the cells, only the count of columns shows that a header was read rightly."""
    width = Counter(len(row) for _, row in body).most_common(1)[0][0]
    for header in headers:
        if len(header) == width:
            return header
    raise InputError(
        f"line {line} seems to name {len(headers[0])} columns, but the rows have {width}; separate the cells by commas"
    )


def coordinates(header: list[str]) -> dict[str, int]:
    axes = [axis_of(name) for name in header]
    for axis in "xyz":
        if axes.count(axis) > 1:
            raise InputError(f"has two columns named {axis}")
    return {axis: axes.index(axis) for axis in "xyz" if axis in axes}


def value_column(header: list[str], field: str | None) -> int:
    named = [i for i, name in enumerate(header) if plain(name) and not axis_of(name)]
    values = [i for i in named if not BOOKKEEPING.fullmatch(plain(header[i]))] or named
    chosen = values or [i for i, name in enumerate(header) if not plain(name)][-1:]
    listing = ", ".join(header[i] for i in values)
    if field is not None and (listing or field in header):
        matches = ([i for i, name in enumerate(header) if form(name) == form(field)] for form in (str, bare, plain))
        if not (chosen := next(filter(None, matches), [])):
            raise InputError(f"has no column '{field}'{suggestion(field, header)}; its value columns: {listing}")
    if len(chosen) != 1:
        raise InputError(f"say with `field` which one column to use; its value columns: {listing or 'none'}")
    return chosen[0]
