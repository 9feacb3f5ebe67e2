"""Find the separator, the header and the data rows of a text table, leaving out titles, comments and totals."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress, count

from alfire.inputs.data.columns import axis_of, listing
from alfire.support.errors import InputError

Rows = list[tuple[int, list[str]]]  # each row's line number, from 1, and its cells
SEPARATORS = "\t;,| "
# How a separator shows in a row whose cells have spaces, as dates do. Another comma may be a decimal mark.
BETWEEN_CELLS = {";": re.compile(r"\S;\S"), "|": re.compile(r"\S\|\S"), ",": re.compile(r"(?::\d\d|[AP]M),\S")}
MAX_TITLE_LINES = 200  # the header is looked for within this many lines
NUMBER = re.compile(r"[-+\u2212]?[\d.,' ]*\d[\d.,]*(?:[eE][-+]?\d+)?")
MISSING = re.compile(r"(?i)|[-+]?nan|n/?a|#n/a|null|none|-+|\u2014")
MISSING_WORDS = ["", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None", "-", "--", "---"]
# A cell in a row of units above the header. Without one that is this plainly a unit, such a row is taken for a title.
PLAIN_UNIT = re.compile(r"(?i)units?:?|[\[(].+[\])]|[mµu]?s|sec|min|h|hr|d|days?|[mck]?m|ft|°[CF]|k?W")
DATA_CELL = re.compile(r"(?i)[-+.,\u2212]*\d(?!/[a-z])|#|nan|inf|n/a")  # a row without one is no data
SUMS_UP = "a total or a mean of the others"
SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|summe|average|avg|mean):?")
# A spreadsheet's error value, such as #N/A, is not a comment. Neither is a row's label such as #2.
COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$|#+$)|%|```")
NUMBERED_LABEL = re.compile(r"[#%]\d+[A-Za-z]?")
SECTION = re.compile(r"\[\w[\w ]*\]")  # a section of a CFX export, whose table is in the section [Data]
# The row types, in the first cell, of a SimNIBS electrode cap. Landmarks only describe the shape of the head.
ELECTRODES, LANDMARKS = ("electrode", "referenceelectrode"), ("fiducial", "headpoint")
# A spreadsheet quotes a cell that has line breaks. A quote that stays open for more lines is taken as a stray one.
OPEN_CELL, CLOSED_CELL, MAX_CELL_LINES = re.compile(r'(?:^|[,;\t])"[^"]*$'), re.compile(r'[^"]*"(?:$|[,;\t])'), 4
LEAST_PIXELS = 5  # the least width of a pixel matrix; a narrower row may be coordinates and a value
PROBED_ROWS = 3  # the number of rows from which the separator or the row format is judged
PROBED_CELLS = 12  # the number of leading cells that are searched for a number, to find the last row of data


@dataclass(frozen=True)
class TextLayout:
    """A text table, split into cells.

    Attributes:
        header: the name of each column.
        rows: the data rows.
        names: whether the columns have names. If not, `header` holds empty strings, perhaps after a "name".
        separator: the character between the cells, or "" if the rows are not the file's as they stand.
        units: the cells of a row of units, if the header has one below or above it.
    """

    header: list[str]
    rows: Rows
    names: bool = True
    separator: str = ""
    units: Sequence[str] = ()


def lines_of(text: str) -> list[str]:
    """Split text into lines, and join the lines of a row that has a quoted cell with line breaks.

    Empty lines take the place of the joined ones, so that line numbers stay valid.
    """
    lines = text.split("\n")
    quoted = enumerate(lines) if '"' in text else ()
    for start in (start for start, line in quoted if line.count('"') % 2 and OPEN_CELL.search(line)):
        for end in range(start + 1, min(start + MAX_CELL_LINES, len(lines))):
            if lines[end].count('"') % 2 and CLOSED_CELL.match(lines[end]):
                lines[start : end + 1] = [" ".join(lines[start : end + 1]), *[""] * (end - start)]
                break
    return lines


def split_rows(separator: str, lines: list[str]) -> Rows:
    """Split lines into rows, and drop the empty ones. Each is parsed alone, so a stray quote affects no other."""
    split = ((number, _split_line(separator, lines[number - 1])) for number in compress(count(1), lines))
    rows = ((number, [cell.strip() for cell in row]) for number, row in split)
    return [(number, row) for number, row in rows if any(row)]


def _split_line(separator: str, line: str) -> list[str]:
    if '"' in line:
        return next(
            csv.reader([line.strip() if separator == " " else line], delimiter=separator, skipinitialspace=True)
        )
    return line.split() if separator == " " else line.split(separator)


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell))


def is_no_data(first_cell: str) -> bool:
    """Return whether a row's first cell may make it a comment, a total or the start of a section."""
    return bool(COMMENT.match(first_cell) or SUMMARY.fullmatch(first_cell) or SECTION.fullmatch(first_cell))


def below_header(lines: list[str], is_header: Callable[[list[str]], bool], notices: list[str]) -> TextLayout | None:
    """Split a table at the first row for which `is_header` holds, with any separator. Rows above it are titles."""
    for separator in SEPARATORS:
        rows = split_rows(separator, lines[:MAX_TITLE_LINES])
        for index, (line, row) in enumerate(rows):
            headers = list(filter(is_header, _header_candidates(separator, lines[line - 1], row)))
            if headers and not _is_split_wrongly(separator, lines[line - 1], rows[index + 1 :]):
                below = [(n, other) for n, other in split_rows(separator, lines) if n > line and other != row]
                body = _data_rows(below, headers[0], notices)
                header = _header_of_body_width(headers, line, body) if separator == " " and body else headers[0]
                between = [other for n, other in rows[index + 1 :] if body and n < body[0][0]]
                units = _unit_row(len(header), [other for _, other in rows[:index][-1:]], between)
                return TextLayout(header, body, True, separator, units)
    return None


def _unit_row(width: int, above: list[list[str]], below: list[list[str]]) -> list[str]:
    """Return the row of units among those between a header and its data, or else the one above it, or []."""
    below = [row for row in below if any(character.isalpha() for character in "".join(row))]
    is_plain = [row for row in (*below, *above) if any(PLAIN_UNIT.fullmatch(cell.strip("#% ")) for cell in row)]
    rows = [row for row in (*is_plain, *below) if len(row) == width]
    return [re.sub(r"^[#% ]*[\[(](.*)[\])]$|^[#%] ", r"\1", cell) for cell in rows[0]] if rows else []


def from_first_row(lines: list[str], is_row: Callable[[list[str]], bool], notices: list[str]) -> TextLayout | None:
    """Split a table whose data are the rows with a number for which `is_row` holds, whatever its header says.

    That is the fullest row without numbers above them, if there is one of their width.
    """
    for separator in SEPARATORS:
        rows = split_rows(separator, lines[:MAX_TITLE_LINES])
        for index in (i for i, (_, row) in enumerate(rows) if is_row(row) and any(map(is_number, row))):
            first, width = rows[index][0], len(rows[index][1])
            titles = [row for _, row in rows[:index] if len(row) == width and not any(map(DATA_CELL.match, row[1:]))]
            if titles:
                header = max(titles, key=lambda row: sum(map(bool, row)))
                return below_header(lines, header.__eq__, notices)
            body = _data_rows([row for row in split_rows(separator, lines) if row[0] >= first], ["x"] * width, notices)
            return TextLayout([""] * width, body, False, separator)
    return None


def without_header(lines: list[str], widths: range, notices: list[str]) -> TextLayout | None:
    """Split a table that has no header, and whose count of numbers in a row is in `widths`."""
    return next(filter(None, (_numeric_layout(separator, lines, widths, notices) for separator in SEPARATORS)), None)


def _header_candidates(separator: str, line: str, row: list[str]) -> list[list[str]]:
    """Return the ways to read a line as a header. With spaces as separators, names and units may hold spaces too."""
    if separator != " ":
        return [row]
    line = line.strip().lstrip("#%").strip()
    with_units = re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*(?:\((?:[^()]|\([^()]*\))*\)|\[[^\]]*\]))*(?:\s+@\s+\S+)?', line)
    ways = (with_units, re.split(r"\s{2,}", line), re.split(r"\s*[,;]\s*", line))
    return [[name.strip('"') for name in names] for names in ways]


def _is_split_wrongly(separator: str, header: str, below: Rows) -> bool:
    """Return whether the numeric rows `below` a supposed `header` line use another separator."""
    numeric = [row for _, row in below if any(re.match(r"[-+.]*\d", cell) for cell in row)][-PROBED_ROWS:]
    for mark, pattern in BETWEEN_CELLS.items() if separator == " " and numeric else ():
        if mark in header and all(pattern.search(" ".join(row)) for row in numeric):
            return True
    return (
        bool(numeric)
        and all(len(row) == 1 or (separator == " " and row[0][-1] in ",;") for row in numeric)
        and any(mark in "".join(numeric[0]) for mark in SEPARATORS.replace(separator, ""))
    )


def _header_of_body_width(headers: list[list[str]], line: int, body: Rows) -> list[str]:
    """Return the candidate header that has as many columns as most rows.

    With spaces as separators, only this count shows that a header was split correctly.
    """
    width = Counter(len(row) for _, row in body).most_common(1)[0][0]
    for header in headers:
        if len(header) == width:
            return header
    raise InputError(
        f"line {line} seems to name {len(headers[0])} columns ({listing(headers[0])}), but the rows have {width}; "
        "separate the cells by commas"
    )


def _data_rows(rows: Rows, header: list[str], notices: list[str]) -> Rows:
    """Return the data rows, and add a notice for the rows left out that could be mistaken for data."""
    kept: Rows = []
    left_out: dict[str, list[int]] = {}
    for line, row, reason in _classify_rows(rows, header):
        if reason is None:
            kept.append((line, row))
        elif reason:
            left_out.setdefault(reason, []).append(line)
    notices += [f"{lines_text(lines)} left out, as {reason}" for reason, lines in left_out.items()]
    return kept


def _classify_rows(rows: Rows, header: list[str]) -> Iterator[tuple[int, list[str], str | None]]:
    """Yield each row with its line number and the reason to leave it out.

    The reason is None for a data row, and "" for a row that is so clearly not data that it needs no notice.
    """
    section, data_begun, labelled = "[data]", False, not axis_of(header[0])
    last_numeric_line = max((line for line, row in rows if sum(map(is_number, row[:PROBED_CELLS])) > 0), default=0)
    for line, row in rows:
        filled, reason = [cell for cell in row if cell], None
        if len(filled) == 1 and SECTION.fullmatch(filled[0]):
            section, reason = filled[0].lower(), ""
        elif section != "[data]":
            reason = f"part of the section {section.title()}" * (section != "[name]")
        elif COMMENT.match(row[0]) and not (labelled and NUMBERED_LABEL.fullmatch(row[0])):
            reason = "a comment" * (len(row) >= len(header) > 1 and is_number(row[-1]))
        elif any(SUMMARY.fullmatch(cell) for cell in filled[:1]) and (data_begun or any(map(is_number, row))):
            reason = SUMS_UP
        elif not data_begun and not any(DATA_CELL.match(cell) for cell in row):
            reason = ""  # a row of units, or the rule under a header
        elif line > last_numeric_line and len(filled) == 1 < len(header):
            reason = "a note below the table"
        data_begun = data_begun or reason is None
        yield line, row, reason


def lines_text(lines: list[int]) -> str:
    """Return the subject and verb of a notice about some lines, such as "line 3 was"."""
    return f"line {lines[0]} was" if len(lines) == 1 else f"{len(lines)} rows, the first on line {lines[0]}, were"


def _numeric_layout(separator: str, lines: list[str], widths: range, notices: list[str]) -> TextLayout | None:
    """Return the layout of a SimNIBS cap, or of rows of numbers that may each start with a name; else None."""
    first_rows = [row for _, row in split_rows(separator, lines[:MAX_TITLE_LINES]) if not COMMENT.match(row[0])][
        :PROBED_ROWS
    ]
    if first_rows and all(row[0].lower() in (*ELECTRODES, *LANDMARKS) and len(row) > 3 for row in first_rows):
        return _electrode_cap_layout(_data_rows(split_rows(separator, lines), ["type", *"xyz"], notices), notices)
    for start in (0, 1):
        row_widths = {
            len(row) - start if all(map(is_number, row[start:])) and is_number(row[0]) != start else 0
            for row in first_rows
        }
        if len(row_widths) == 1 and (width := row_widths.pop()) in widths:
            header = ["name"] * start + [""] * width
            return TextLayout(
                header,
                _data_rows(split_rows(separator, lines), ["name" if start else "x", *header[1:]], notices),
                False,
                separator,
            )
    return None


def _electrode_cap_layout(rows: Rows, notices: list[str]) -> TextLayout:
    """Return the electrodes of a SimNIBS cap as a table with the columns x, y, z and name.

    Each row has a type, a point, perhaps a second point that orients the electrode, and a name.
    """
    if landmark_lines := [line for line, row in rows if row[0].lower() in LANDMARKS]:
        notices.append(f"{lines_text(landmark_lines)} left out, as no electrode")
    electrodes = [
        (line, [*row[1:4], row[7] if len(row) > 7 else "".join(row[4:5])])
        for line, row in rows
        if line not in landmark_lines
    ]
    return TextLayout([*"xyz", "name"], electrodes)


def matrix(lines: list[str]) -> Rows | None:
    """Return the last rows of a file if they form a matrix of numbers, else None.

    A camera may write a label before the first row's numbers; it is dropped.
    """
    for separator in SEPARATORS:
        rows = [(line, _trimmed(row)) for line, row in split_rows(separator, lines) if not COMMENT.match(row[0])]
        numeric = [(line, row) for line, row in rows if all(is_number(c) or MISSING.fullmatch(c) for c in row)]
        if not numeric:
            continue
        width = Counter(len(row) for _, row in numeric).most_common(1)[0][0]
        first = next(line for line, row in numeric if len(row) == width)
        if width > 1 and len(matrix_rows := [(line, row) for line, row in rows if line >= first]) > 1:
            return matrix_rows
    return None


def _trimmed(row: list[str]) -> list[str]:
    """Return a row without a label or an empty cell before its numbers, and without an empty cell after them."""
    row = row[:-1] if len(row) > 1 and not row[-1] else row
    return row[1:] if len(row) > 1 and not is_number(row[0]) and (not row[0] or not MISSING.fullmatch(row[0])) else row


def guess_header(lines: list[str]) -> list[str]:
    """Guess the header: the first row without numbers that lies above the first numeric row and is as wide.

    Return empty names if there is no such row, and [] if no row is numeric.
    """
    for separator in SEPARATORS:
        rows = split_rows(separator, lines[:MAX_TITLE_LINES])
        for index, (_, row) in enumerate(rows):
            if len(row) > 1 and any(map(is_number, row)) and not COMMENT.match(row[0]):
                above = (
                    h
                    for line, earlier_row in rows[:index]
                    for h in _header_candidates(separator, lines[line - 1], earlier_row)
                )
                fitting = [header for header in above if len(header) == len(row) and not any(map(is_number, header))]
                return fitting[0] if fitting else [""] * len(row)
    return []
