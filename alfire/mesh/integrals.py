"""Assembly of UFL forms into numbers, arrays and matrices."""

from functools import cached_property
from typing import Any

import ufl
from pyadjoint import stop_annotating

from alfire.compat.internals import form_assembler
from alfire.support.parallel import Array

# An integral below this fraction of a typical one counts as 0: a basis function vanishes only up to rounding.
NO_WEIGHT = 1e-11


def assemble(form: ufl.Form, **options: Any) -> Any:
    """Assemble a form as `firedrake.assemble` does, but never on pyadjoint's tape."""
    with stop_annotating():
        return form_assembler(form, **options).assemble()


def integrate(form: ufl.Form) -> Array:
    """Assemble a linear form, and return its entries at this rank's owned nodes."""
    return assemble(form).dat.data_ro.copy()


def integrate_each(form: ufl.Form) -> Array:
    """Assemble a linear form one integral at a time, so that other forms with the same integral share its kernel."""
    return sum(integrate(ufl.Form([part])) for part in form.integrals())


class Assembler:
    """Assembles a number or a vector repeatedly, for the current values of the form's coefficients.

    The kernels are looked up only once. On a small mesh, that look-up takes most of an assembly's time.
    """

    def __init__(self, form: ufl.Form) -> None:
        self.form = form

    @cached_property
    def assembler(self) -> Any:
        return form_assembler(self.form)

    def __call__(self) -> Any:
        """Return the number, or the vector's entries at this rank's owned nodes."""
        with stop_annotating():
            result = self.assembler.assemble()
        return result.dat.data_ro.copy() if self.form.arguments() else result
