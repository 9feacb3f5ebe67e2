"""Format lists for messages."""

# A long list shows this many items and then the number of the others, so that it fits a line or two.
NAMED = 6


def listed(items: list[str]) -> str:
    """Return the items as in "a, b and c".

    A list of more than `NAMED + 1` items shows the first `NAMED`, and ends as in "and 3 more".
    """
    items = items if len(items) <= NAMED + 1 else [*items[:NAMED], f"{len(items) - NAMED} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
