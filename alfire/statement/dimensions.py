"""The dimensions of a problem's numbers, as powers of the four quantities whose units the user chooses."""

from dataclasses import astuple, dataclass, replace


@dataclass(frozen=True)
class Dimension:
    """A product of powers. It holds for a mesh of any dimension, since the measure of a cell has its own exponent.

    Attributes:
        length, time, state: the exponents of these. The state's unit is that of a difference.
        strength: the exponent of a device's strength.
        volume: the exponent of a cell's length, area or volume.
        is_reading: whether the number is a value of the state itself, as 20 °C is and a spread of 20 K is not.
    """

    length: float = 0
    time: float = 0
    state: float = 0
    strength: float = 0
    volume: float = 0
    is_reading: bool = False

    def __mul__(self, other: "Dimension") -> "Dimension":
        return Dimension(*(mine + theirs for mine, theirs in zip(astuple(self)[:-1], astuple(other))))

    def __pow__(self, power: float) -> "Dimension":
        return Dimension(*(exponent * power for exponent in astuple(self)[:-1]))

    def __truediv__(self, other: "Dimension") -> "Dimension":
        return self * other**-1

    @property
    def difference(self) -> "Dimension":
        """The dimension of the difference between two such numbers."""
        return replace(self, is_reading=False)


NUMBER = Dimension()
LENGTH = Dimension(length=1)
TIME = Dimension(time=1)
VOLUME = Dimension(volume=1)
AREA = VOLUME / LENGTH
READING = Dimension(state=1, is_reading=True)
STATE = READING.difference
STRENGTH = Dimension(strength=1)
SOURCE = STRENGTH / VOLUME
FLUX = STRENGTH / AREA
FILM = FLUX / STATE
DIFFUSION = FILM * LENGTH
REACTION = SOURCE / STATE
CAPACITY = REACTION * TIME
ENERGY = STRENGTH * TIME
TOTALS = {"budget": STRENGTH, "net": STRENGTH, "energy": ENERGY}  # the limits on the control alone


def of_strength(enters: str | None) -> Dimension:
    """Return the dimension of a device's strength, from how it `enters` the equation."""
    return READING if enters == "dirichlet" else STRENGTH


def of_control_field(enters: str | None, *, on_boundary: bool) -> Dimension:
    """Return the dimension of a control field, from where it acts and how it `enters` the equation."""
    if enters == "dirichlet":
        return READING
    return FLUX if on_boundary else SOURCE


def of_effort(*, in_time: bool) -> Dimension:
    """Return the dimension of the effort, and of the terms of a balance. In time, these are integrals."""
    return ENERGY if in_time else STRENGTH
