"""Format lists, numbers and sentences for messages."""

# A long list shows this many items and then the number of the others, so that it fits a line or two.
NAMED = 6
COUNTS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven", "twelve")
PLAIN_BELOW = 1e9  # a smaller number is written out, with all digits before its point, and not with an exponent
# So many digits identify a value of a sweep, in tables and in the name of its folder. With them, 50 °F is just 10 °C.
VALUE_DIGITS = 12
WARNING = "WARNING: "  # the start of each warning


def listed(items: list[str]) -> str:
    """Return the items as in "a, b and c".

    A list of more than `NAMED + 1` items shows the first `NAMED`, and ends as in "and 3 more".
    """
    items = items if len(items) <= NAMED + 1 else [*items[:NAMED], f"{len(items) - NAMED} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def counted(count: int) -> str:
    """Return a count as a word, if it is small."""
    return COUNTS[count] if count < len(COUNTS) else str(count)


def number(value: float, digits: int = 5) -> str:
    """Return a number with `digits` significant digits, or with more where that spares it an exponent."""
    text = f"{value + 0.0:.{digits}g}"
    return f"{value:.0f}" if "e+" in text and abs(value) < PLAIN_BELOW else text


def with_unit(value: float | str | None, unit: str | None, digits: int = 5) -> str:
    """Return a number, or a text of numbers, followed by its printed unit if it has one. None gives ""."""
    if value is None:
        return ""
    text = value if isinstance(value, str) else number(value, digits)
    return f"{text} {unit}" if unit else text


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."
