"""Reject a file whose header declares more data than the file can hold, before memory is allocated for them."""

from pathlib import Path

from alfire.support.errors import InputError

# The most numbers that one byte of a compressed file is believed to hold: twice deflate's best compression ratio.
MAX_NUMBERS_PER_BYTE = 2000.0


def require_plausible(path: Path, numbers: float, what: str, *, compressed: bool = False) -> None:
    """Raise an InputError if a file is too small for so many `numbers`, which the message calls `what`.

    A number takes at least one byte, unless the file is compressed (`compressed`).
    """
    size = path.stat().st_size
    if numbers > size * (MAX_NUMBERS_PER_BYTE if compressed else 1):
        raise InputError(f"is damaged or cut short: it claims {numbers:,.0f} {what}, which {size:,} bytes cannot hold")
