"""Read the boundary conditions and the laws of the contacts of a problem file."""

from functools import partial

from alfire.inputs import schema
from alfire.inputs.drawing_tables import contact_name
from alfire.inputs.films import checked_film
from alfire.inputs.values import LawKind, ValueReader
from alfire.statement.contacts import Contact
from alfire.statement.equation import Condition, Dirichlet, Film, Neumann, Robin

LAWS = {"neumann": LawKind.FLUX} | dict.fromkeys(("robin", "film", "emissivity"), LawKind.COEFFICIENT)


def conditions(reader: ValueReader) -> list[Condition | Film] | None:
    """Return the valid conditions of the `[[boundary]]` entries, or None if there are no entries."""
    tables = reader.document.boundary
    stated = [_condition(reader, f"boundary[{number}]", table) for number, table in enumerate(tables, 1)]
    return list(filter(None, stated)) if tables else None


def _condition(reader: ValueReader, key: str, table: schema.BoundaryTable) -> Condition | Film | None:
    """Return the condition of one entry, or None if its `on` is missing or invalid."""
    on = reader.get(f"{key}.on", lambda source: reader.tagged("facet", source), table=table)
    value, flux, robin, film, ambient, emissivity = (
        reader.get(f"{key}.{name}", partial(reader.coefficient, law=LAWS.get(name)), 0.0, table)
        for name in ("dirichlet", "neumann", "robin", "film", "ambient", "emissivity")
    )
    has_surroundings = table.film is not None or table.emissivity is not None
    is_natural = has_surroundings or table.neumann is not None or table.robin is not None
    if table.on is None:
        reader.mistakes.add(f"{key}.on", "is required")
    if has_surroundings != (table.ambient is not None):
        reader.mistakes.add(
            key, f"needs `{'film' if table.emissivity is None else 'emissivity'}` and `ambient` together"
        )
    elif is_natural == (table.dirichlet is not None):
        reader.mistakes.add(key, "needs either `dirichlet`, or `neumann` and/or one of `robin` and `film`")
    elif has_surroundings and table.robin is not None:
        reader.mistakes.add(key, "takes `film` or `robin`, but not both; `emissivity` goes with `film`")
    if on is None:
        return None
    if has_surroundings:
        extras = (None if table.neumann is None else flux, None if table.emissivity is None else emissivity)
        return checked_film(reader, key, Film(on, film, ambient, *extras))
    if not is_natural:
        return Dirichlet(on, value)
    return Neumann(on, flux) if table.robin is None else Robin(on, robin, flux)


def contacts(reader: ValueReader) -> list[Contact]:
    """Return the contacts of the `[[contact]]` entries. A law that is not valid becomes 1, so the rest is checked."""
    stated = []
    for number, table in enumerate(reader.document.contact, 1):
        given = [name for name in ("conductance", "resistance") if getattr(table, name) is not None]
        laws = {name: reader.get(f"contact[{number}].{name}", reader.coefficient, 1.0, table) for name in given}
        stated.append(Contact(contact_name(table, number), **laws))
    return stated
