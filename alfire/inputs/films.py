"""Check the surroundings of a `[[boundary]]` entry as it is read, so that an error names the entry."""

from alfire.inputs.values import ValueReader
from alfire.statement.equation import Film
from alfire.support.errors import InputError


def checked_film(reader: ValueReader, key: str, film: Film) -> Film:
    """Return a film if it is valid. Otherwise record the error, and return a stand-in, so the rest is checked."""
    try:
        if reader.mesh is not None:
            film.as_robin(reader.mesh, reader.units)
    except InputError as error:
        for text in error.mistakes:
            is_of_one_key = text.startswith(("ambient:", "emissivity:"))
            reader.mistakes.add("", f"{key}.{text}" if is_of_one_key else f"{key}: {text}")
        return Film(film.on, 1.0, 0.0)
    return film
