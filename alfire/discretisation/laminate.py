"""The diffusion coefficient of cells in which it jumps, as that of a laminate.

The state has a kink where the diffusion jumps, which no polynomial on a cut cell has. With the plain integral, a sliver
of a good conductor would short-circuit its whole cell. So a cut cell takes the arithmetic mean of the coefficient along
the jump, and the harmonic mean across it, as layers in parallel and in series do. In 1D this is exact at the vertices.
"""

import firedrake as fd
import numpy as np
import ufl

from alfire.discretisation.space import Space
from alfire.mesh.cuts.subdivision import Subdivision
from alfire.mesh.elements import by_cell, cell_function
from alfire.mesh.evaluation import conditions_in
from alfire.mesh.integrals import assemble
from alfire.statement.clock import depends_on_time
from alfire.statement.equation import at_state, has_state
from alfire.support.aliases import Expression
from alfire.support.parallel import Array, anywhere


class Laminate:
    """A diffusion coefficient that jumps within cells. Call `fit` before its `expression` is assembled.

    Attributes:
        expression: the coefficient as a matrix. It is the stated one, except in the cut cells.
        matrices: the cut cells' matrices at the typical state, as a Function that is 0 elsewhere.
    """

    def __init__(self, diffusion: Expression, space: Space, cuts: Subdivision) -> None:
        mesh, d = space.mesh, space.mesh.geometric_dimension
        self._space, self._cells, self._normals = space, np.flatnonzero(cuts.is_cut), cuts.normal_tensors()
        self._stated = diffusion if diffusion.ufl_shape else diffusion * ufl.Identity(d)
        self._typical = fd.Constant(0.0)
        self._at_typical = at_state(self._stated, self._typical)
        self.matrices = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0, shape=(d, d)))
        # A law keeps its dependence on the state, as a factor on the cell's matrix.
        factor = ufl.tr(self._stated) / ufl.tr(self._at_typical) if has_state(diffusion) else 1
        self.expression = ufl.conditional(ufl.gt(self.matrices[0, 0], 0), factor * self.matrices, self._stated)

    @classmethod
    def of(cls, diffusion: Expression, space: Space) -> "Laminate | None":
        """Return the laminate for a coefficient, or None if it jumps in no cell, or varies in time. Collective."""
        if not (conditions := conditions_in(diffusion)) or depends_on_time(diffusion):
            return None
        cuts = space.subdivision(conditions)
        return cls(diffusion, space, cuts) if anywhere(space.comm, cuts.is_cut) else None

    def fit(self, typical: float) -> None:
        """Compute the cut cells' matrices at a `typical` state. Collective.

        With the arithmetic mean `A`, the harmonic mean `H` and the mean `N` of the normal's outer product with itself,
        a matrix is `A - (A - H)^(1/2) N (A - H)^(1/2)`. A cell whose means are not finite keeps the stated coefficient.
        """
        self._typical.assign(typical)
        arithmetic, inverse = self._means(self._at_typical), self._means(ufl.inv(self._at_typical))
        is_valid = np.isfinite(arithmetic + inverse).all(axis=(1, 2))
        is_valid[is_valid] = np.linalg.det(inverse[is_valid]) > 0
        difference = arithmetic[is_valid] - np.linalg.inv(inverse[is_valid])
        eigenvalues, eigenvectors = np.linalg.eigh((difference + difference.mT) / 2)
        root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[:, None] @ eigenvectors.mT
        reduction, space = root @ self._normals[is_valid] @ root, self.matrices.function_space()
        matrices = arithmetic[is_valid] - (reduction + reduction.mT) / 2
        self.matrices.assign(cell_function(space, self._cells[is_valid], matrices))

    def _means(self, matrix: Expression) -> Array:
        """Return the mean of a matrix over each cut cell."""
        mesh, d = self._space.mesh, matrix.ufl_shape[0]
        space = fd.VectorFunctionSpace(mesh, "DG", 0, dim=d * d + 1)
        entries = ufl.as_vector([*(matrix[i, j] for i in range(d) for j in range(d)), 1])
        sums = by_cell(assemble(ufl.dot(entries, fd.TestFunction(space)) * self._space.dx))[self._cells]
        return (sums[:, :-1] / sums[:, -1:]).reshape(-1, d, d)

    def uncertain_part(self) -> fd.Function:
        """Return the part of each cut cell's matrix that its true, uneven layering may change. Collective.

        Across the jump, that is the fraction of the cell's resistance that would have to move for it to be uniform.
        Along the jump it is the same fraction of the conductance.
        """
        space, d = self.matrices.function_space(), self._normals.shape[1]
        scalar, fractions = ufl.tr(self._at_typical), []
        for density in (1 / scalar, scalar):
            means = self._means(density * ufl.Identity(d))
            deviations = self._means(abs(density - cell_function(space, self._cells, means)[0, 0]) * ufl.Identity(d))
            fractions.append(np.nan_to_num(deviations[:, :1, :1] / means[:, :1, :1]) / 2)
        matrices = by_cell(self.matrices).reshape(-1, d, d)[self._cells]
        shares = fractions[0] * self._normals + fractions[1] * (np.eye(d) - self._normals)
        return cell_function(space, self._cells, shares @ matrices)
