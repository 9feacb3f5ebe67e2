"""`Contact`: the law by which the state jumps across an interface of the mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

from alfire.mesh.record import Interface, mesh_record
from alfire.statement.equation import coefficient
from alfire.support.aliases import Field, Mesh
from alfire.support.errors import ErrorCollector, InputError, suggestion

NEGATIVE = "must be 0 or more"


@dataclass(frozen=True, eq=False)
class Contact:
    """A thin layer, such as grease or a cut-off wall, across which the flux is `conductance` times the state's jump.

    The arguments are validated by `Problem`, which raises `InputError`.

    Attributes:
        name: the name of an interface, which `split_mesh` or an Abaqus deck has given the mesh.
        conductance: a field of 0 or more. Infinity ties the two sides, and 0 insulates them.
        resistance: the reciprocal of the conductance, given in its place.
    """

    name: str
    conductance: Field | None = None
    resistance: Field | None = None

    @property
    def given(self) -> str:
        """The name of the attribute that states the law."""
        return "resistance" if self.conductance is None else "conductance"

    def check(self, mesh: Mesh) -> None:
        """Validate the arguments against `mesh`, and raise an InputError that lists every mistake."""
        mistakes, names = ErrorCollector(), [interface.name for interface in mesh_record(mesh).interfaces]
        if self.name not in names:
            hint = suggestion(str(self.name), names) or "; `alfire.split_mesh` makes one"
            mistakes.add("name", f"the mesh has no interface {self.name!r}{hint}")
        if (self.conductance is None) == (self.resistance is None):
            mistakes.add("", "needs either a `conductance` or a `resistance`")
        else:
            with mistakes.at(self.given):
                coefficient(mesh, value := getattr(self, self.given))
                if isinstance(value, Real) and not float(value) >= 0:
                    raise InputError(f"{NEGATIVE}, not {value!r}")
        mistakes.raise_any()


def contacts_by_interface(mesh: Mesh, contacts: Sequence[Contact]) -> dict[Interface, Contact]:
    """Return the contact on each interface of a mesh: the one among `contacts`, or else that of the mesh's file.

    Raises:
        InputError: if an interface has no contact, or several.
    """
    by_interface = {}
    for interface in mesh_record(mesh).interfaces:
        stated = [contact for contact in contacts if contact.name == interface.name]
        if not stated and interface.conductance is not None:
            stated = [Contact(interface.name, interface.conductance)]
        if len(stated) != 1:
            raise InputError(f"the interface {interface.name!r} needs one Contact, and has {len(stated)}")
        by_interface[interface] = stated[0]
    return by_interface
