"""Assembly of UFL forms into numbers, arrays and matrices."""

from functools import cached_property
from typing import Any

import ufl
from pyadjoint import stop_annotating

from alfire.compat.internals import form_assembler
from alfire.support.parallel import Array

# A basis function leaves its rounding where it is 0. An integral below this share of a usual one is none.
NO_WEIGHT = 1e-11


def assemble(form: ufl.Form, **options: Any) -> Any:
    """Assemble a form as `firedrake.assemble` does, but never on pyadjoint's tape."""
    with stop_annotating():
        return form_assembler(form, **options).assemble()


def integrate(form: ufl.Form) -> Array:
    return assemble(form).dat.data_ro.copy()


def integrate_each(form: ufl.Form) -> Array:
    """Each integral on its own, so that it shares its kernel with every other form that has it."""
    return sum(integrate(ufl.Form([part])) for part in form.integrals())


class Assembler:
    """Assembles a number or a vector again and again, for the values that the form's coefficients have then.

    It looks its kernels up only once. On a small mesh that look-up is most of an assembly.
    """

    def __init__(self, form: ufl.Form) -> None:
        self.form = form

    @cached_property
    def assembler(self) -> Any:
        return form_assembler(self.form)

    def __call__(self) -> Any:
        """Return the number, or the vector's entries at this rank's own nodes."""
        with stop_annotating():
            result = self.assembler.assemble()
        return result.dat.data_ro.copy() if self.form.arguments() else result
