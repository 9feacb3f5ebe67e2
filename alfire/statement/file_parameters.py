"""What a problem remembers of the `[parameters]` of its file, so that a fit can change and report them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FileParameter:
    """One parameter of a problem file.

    Attributes:
        value: the number in the problem's units, or NaN if the parameter is no number.
        obstacle: why the parameter cannot be fitted, as the end of a sentence, or "".
        unit: the unit in which the file states it, as it is written between brackets, or "".
        symbol: that unit as it is printed.
        factor, offset: the number in that unit is `factor * value + offset`.
    """

    value: float
    obstacle: str = ""
    unit: str = ""
    symbol: str = ""
    factor: float = 1.0
    offset: float = 0.0
