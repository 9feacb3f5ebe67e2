"""Refuses a file whose header claims more than it can hold, before anything is allocated for that."""

from pathlib import Path

from alfire.support.errors import InputError

# A compressed file holds at most so many numbers in a byte. That is twice the most that deflate reaches.
PACKED = 2000.0


def require_plausible(path: Path, numbers: float, what: str, *, packed: bool = False) -> None:
    """A number takes at least a byte, unless the file is `packed`."""
    size = path.stat().st_size
    if numbers > size * (PACKED if packed else 1):
        raise InputError(f"is damaged or cut short: it claims {numbers:,.0f} {what}, which {size:,} bytes cannot hold")
