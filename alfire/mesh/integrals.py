"""Assembly of UFL forms into numbers, arrays and matrices, with cut cells integrated part by part."""

from collections.abc import Callable
from typing import Any

import ufl
from pyadjoint import stop_annotating

from alfire.compat.internals import form_assembler, repeated_assembly
from alfire.mesh.cuts.quadrature import conditions_of, passes
from alfire.mesh.evaluation import constant_values
from alfire.support.parallel import Array

# An integral below this fraction of a typical one counts as 0: a basis function vanishes only up to rounding.
NO_WEIGHT = 1e-11


def assemble(form: ufl.Form, **options: Any) -> Any:
    """Assemble a form as `firedrake.assemble` does, but exactly in cut cells, and never on pyadjoint's tape."""
    return Assembler(form, **options).tensor()


def integrate(form: ufl.Form) -> Array:
    """Assemble a linear form, and return its entries at this rank's owned nodes."""
    return Assembler(form)()


def integrate_each(form: ufl.Form) -> Array:
    """Assemble a linear form one integral at a time, so that other forms with the same integral share its kernel."""
    return sum(integrate(ufl.Form([part])) for part in form.integrals())


class Assembler:
    """Assembles a form repeatedly, for the current values of its coefficients. `options` are Firedrake's.

    The kernels are looked up only once. On a small mesh, that look-up takes most of an assembly's time.
    """

    def __init__(self, form: ufl.Form, **options: Any) -> None:
        self.form, self.options, self._conditions = form, options, conditions_of(form)
        self._assemblers: list[Any] = []
        self._kept: tuple[Any, Callable[[], None]] | None = None
        self._constants: tuple[float, ...] | None = None  # the values in the conditions for which the cells were cut

    def tensor(self) -> Any:
        """Return the number, the Cofunction or the matrix. Collective."""
        with stop_annotating():
            if (constants := constant_values(*self._conditions)) != self._constants:
                forms = passes(self.form) if self._conditions else [self.form]
                self._assemblers, self._constants = [form_assembler(form, **self.options) for form in forms], constants
            results = (assembler.assemble() for assembler in self._assemblers)
            result = next(results)
            for other in results:
                if hasattr(result, "petscmat"):
                    result.petscmat.axpy(1.0, other.petscmat)
                    other.petscmat.destroy()
                elif hasattr(result, "dat"):
                    result.dat.data[:] += other.dat.data_ro
                else:
                    result += other
        return result

    def __call__(self) -> Any:
        """Return the number, or the vector's entries at this rank's owned nodes. Collective."""
        result = self.tensor()
        return result.dat.data_ro.copy() if self.form.arguments() else result

    @property
    def keeps_result(self) -> bool:
        """Whether `again` returns the same object each time, which must then not be destroyed."""
        return self._kept is not None

    def again(self) -> Any:
        """Return the Cofunction or the matrix, quickly if it is asked for often. The next call may overwrite it."""
        if self._kept is not None:
            self._kept[1]()
            return self._kept[0]
        result = self.tensor()
        is_plain = isinstance(self.form, ufl.Form) and not (self._conditions or self.form.base_form_operators())
        if is_plain and result.comm.size == 1:
            self._kept = result, repeated_assembly(self._assemblers[0], result)
        return result
