"""The words and the default units of each field of physics."""

from typing import NamedTuple


class Physics(NamedTuple):
    """The words and the default units of a field of physics.

    Attributes:
        state, strength: the names of these quantities.
        adding, removing, device: the name of a device that only puts in, that only takes out, and of any other.
        state_unit, strength_unit: the default units, which may refer to the `length`, the `time` and the `state`.
    """

    state: str = "state"
    strength: str = "strength"
    adding: str = "device"
    removing: str = "device"
    device: str = "device"
    state_unit: str = ""
    strength_unit: str = ""


PHYSICS = {
    "heat": Physics("temperature", "power", "heater", "cooler", "device", "degC", "W"),
    "groundwater": Physics("head", "flow rate", "well", "well", "well", "{length}", "({length})^3/({time})"),
    "electric": Physics("potential", "current", "anode", "cathode", "electrode", "V", "A"),
    "transport": Physics(
        "concentration", "rate", "source", "sink", "device", "kg/({length})^3", "({state})*({length})^3/({time})"
    ),
}
