"""How a Solution shows itself in a Python session and in a notebook. Nothing here is collective."""

from html import escape
from typing import TYPE_CHECKING

from alfire.result.headline import headline
from alfire.result.tables import design_table, limit_table, parameter_table, reading_tables
from alfire.result.text_table import TextTable

if TYPE_CHECKING:
    from alfire.result.solution import Solution

SHOWN_ROWS = 20  # of each table


def _parts(solution: "Solution") -> tuple[list[str], list[TextTable]]:
    """Return the sentences and the tables.

    A field's actuators are listed on one rank only, since they are collective.
    """
    actuators = solution.actuators if solution.devices or solution.mesh.comm.size == 1 else None
    sentences = [headline(solution, actuators), f"{solution.message}; objective {solution.objective:.7g}"]
    tables = [
        parameter_table(solution),
        design_table(solution, actuators or []),
        limit_table(solution),
        *reading_tables(solution),
    ]
    return [*sentences, *filter(None, [solution.estimate_message]), *solution.warnings], [t for t in tables if t.rows]


def as_text(solution: "Solution") -> str:
    sentences, tables = _parts(solution)
    return "\n\n".join(["\n".join(sentences), *("\n".join(table.lines(SHOWN_ROWS)) for table in tables)])


def as_html(solution: "Solution") -> str:
    (answer, *sentences), tables = _parts(solution)
    parts = [f"<p><b>{escape(answer)}</b></p>", *(f"<p>{escape(text)}</p>" for text in sentences)]
    for table in tables:
        rows = ["".join(f"<th>{escape(name)}</th>" for name in table.header)]
        rows += ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in table.rows[:SHOWN_ROWS]]
        parts.append(f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>")
        parts += [f"<p>And {len(table.rows) - SHOWN_ROWS} more.</p>"] * (len(table.rows) > SHOWN_ROWS)
    # The two classes keep a notebook's MathJax from typesetting a name with dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
