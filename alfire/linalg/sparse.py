"""Distributed sparse matrices that act on NumPy arrays of a rank's local entries, and helpers for PETSc options."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI

from alfire.linalg.fronts import Fronts
from alfire.support import vectors
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere

SMALLEST_D = 1e-60  # replaces 0 in `D` before inversion; a product of three inverses is still finite
# `K` counts as symmetric if it differs from its transpose by at most this fraction of each row's diagonal entry.
SYMMETRY_TOLERANCE = 1e-13
# An entry of at most this fraction of its row's largest entry is a rounded 0, and may be dropped from the pattern.
DROP_TOLERANCE = 1e-15


def local_rows(matrix: PETSc.Mat) -> sp.csr_matrix:
    """Return this rank's rows of a PETSc matrix, with global column indices."""
    indptr, indices, values = matrix.getValuesCSR()
    return sp.csr_matrix((values, indices, indptr), shape=(matrix.getLocalSize()[0], matrix.getSize()[1]))


def from_rows(comm: MPI.Comm, rows: sp.csr_matrix, local_columns: int | None = None) -> PETSc.Mat:
    """Build a PETSc matrix from each rank's `rows`, which have global column indices. Collective.

    `local_columns` is the number of columns that this rank owns. By default it equals the number of its rows.
    """
    columns = rows.shape[0] if local_columns is None else local_columns
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (columns, rows.shape[1])), csr=csr, comm=comm)


def transposed(comm: MPI.Comm, rows: sp.csr_matrix) -> sp.csr_matrix:
    """Return the local rows of the transpose of a square matrix, keeping explicit zeros. Collective."""
    if comm.size == 1:
        return rows.T.tocsr()
    matrix = from_rows(comm, rows)
    result = local_rows(transpose := matrix.transpose(PETSc.Mat()))
    matrix.destroy()
    transpose.destroy()
    return result


def entry_rows(rows: sp.csr_matrix) -> Array:
    """Return the local row index of each stored entry."""
    return np.repeat(np.arange(rows.shape[0], dtype=rows.indptr.dtype), np.diff(rows.indptr))


def diagonal_rows(comm: MPI.Comm, values: Array) -> sp.csr_matrix:
    """Return the local rows of the distributed diagonal matrix with these `values`. Collective."""
    counts, size = comm.allgather(len(values)), len(values)
    columns = sum(counts[: comm.rank]) + np.arange(size)
    return sp.csr_matrix((values, columns, np.arange(size + 1)), shape=(size, sum(counts)))


def aligned(rows: sp.csr_matrix, pattern: sp.csr_matrix) -> Array:
    """Return the values of `rows` at the stored entries of `pattern`, in the pattern's order."""
    if not pattern.nnz or (
        np.array_equal(rows.indptr, pattern.indptr) and np.array_equal(rows.indices, pattern.indices)
    ):
        return rows.data[: pattern.nnz].copy()
    return np.asarray(rows[entry_rows(pattern), pattern.indices]).ravel()


def uninitialised_vector(comm: PETSc.Comm | MPI.Comm, sizes: tuple[int, int | None]) -> PETSc.Vec:
    """Return an uninitialised vector, which occupies no memory until it is written to. `sizes` is (local, global)."""
    return PETSc.Vec().createWithArray(np.empty(sizes[0]), sizes, comm=comm)


class Map:
    """Wraps a PETSc `operation(source, result)` on vectors as a function of local arrays.

    The vectors have the layouts of a product with the matrix `like`, or with its transpose if `transpose` is set.
    """

    def __init__(
        self, operation: Callable[[PETSc.Vec, PETSc.Vec], Any], like: PETSc.Mat, *, transpose: bool = False
    ) -> None:
        self.operation = operation
        self.result, self.source = (
            uninitialised_vector(like.comm, sizes) for sizes in like.getSizes()[:: -1 if transpose else 1]
        )

    def __call__(self, values: Array) -> Array:
        result = np.empty(self.result.getLocalSize())
        self.source.placeArray(np.require(vectors.dense(values), float, ["C", "W"]))
        self.result.placeArray(result)
        try:
            self.operation(self.source, self.result)
        finally:
            self.source.resetArray()
            self.result.resetArray()
        return result


def configure(solver: Any, prefix: str, defaults: Mapping[str, Any] | None = None) -> None:
    """Configure a PETSc object from the options under `prefix`, with `defaults` for options that the user did not set.

    Raises:
        InputError: PETSc rejects an option.
    """
    with Defaults(prefix, defaults or {}):
        solver.setOptionsPrefix(prefix or None)
        PETSc.Sys.pushErrorHandler("python")
        try:
            solver.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc refuses an option: {str(error).splitlines()[-1].partition('] ')[2]}") from None
        finally:
            PETSc.Sys.popErrorHandler()


class Defaults:
    """A context manager that temporarily adds options to PETSc's database, unless they are set already."""

    def __init__(self, prefix: str, options: Mapping[str, Any]) -> None:
        self.database, self.options = PETSc.Options(prefix or None), options

    def __enter__(self) -> None:
        self.added = [key for key in self.options if not self.database.hasName(key)]
        for key in self.added:
            self.database[key] = self.options[key]

    def __exit__(self, *exception: object) -> None:
        for key in self.added:
            self.database.delValue(key)


class Stencil:
    """The distributed matrices `K`, `K^T` and optionally `H`, `T` and `T^T`, on one fixed sparsity pattern.

    The matrices go by the names "K", "KT", "H", "T" and "TT". Construction, products and changes are collective.

    Args:
        comm: the communicator.
        points: the coordinates of the local vertices.
        forward: the local rows of `K`, with global column indices.
        backward: the local rows of `K^T`.
        constant: whether `K` changes only by scaling, as for a linear equation.
        curved: whether there is a Hessian term `H` from sparse constraint rows. A nonlinear equation always has one.
        tiers: on a coarse multigrid level, 1 plus the index of the level from which each vertex was carried, and 0 for
            a vertex that was not carried (see `hardness.py`).
        supg_term: under SUPG, the local rows of `T` and `T^T`. `T` maps the control to its stabilised load.

    Attributes:
        size, offset, columns: the number of local rows, the global index of the first, and the global size.
        pattern: the local rows of the common sparsity pattern, which includes the diagonal.
        on_diagonal: the positions of the diagonal among the pattern's entries.
        symmetric: whether `K` is constant and symmetric. "KT" then shares the storage of "K".
        values, matrices, times: by name, a matrix's values on the pattern, its PETSc matrix, and the product with it.
        version: the number of changes of `K`.
        revision: the number of changes of any matrix.
        factor: the product of all factors by which `scale` has multiplied `K`.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        points: Array,
        forward: sp.csr_matrix,
        backward: sp.csr_matrix,
        *,
        constant: bool,
        curved: bool = False,
        tiers: Array | None = None,
        supg_term: tuple[sp.csr_matrix, ...] = (),
    ) -> None:
        self.tiers, self.has_supg, self.factor = tiers, bool(supg_term), 1.0
        self.comm, self.points, self.constant, self.version, self.revision = comm, points, constant, 0, 0
        self.size, self.curved = forward.shape[0], curved or not constant
        self.offset = comm.exscan(self.size) or 0
        diagonal = diagonal_rows(comm, np.ones(self.size))
        self.pattern = sum(
            (_pattern(rows, not self.curved) for rows in (forward, backward, *supg_term)), diagonal
        ).tocsr()
        self.pattern.sort_indices()
        self.columns, self.dimension = self.pattern.shape[1], points.shape[1]
        self.on_diagonal = np.flatnonzero(self.pattern.indices == entry_rows(self.pattern) + self.offset)
        self.on_diagonal = self.on_diagonal.astype(self.pattern.indptr.dtype)
        self.values = {"K": aligned(forward, self.pattern), "KT": aligned(backward, self.pattern)}
        self.symmetric = constant and not self.differs_from_transpose()
        self.values |= {name: aligned(rows, self.pattern) for name, rows in zip(("T", "TT"), supg_term)}
        if self.curved:
            self.values["H"] = np.zeros(self.pattern.nnz)
        if self.symmetric:
            self.values["KT"] = self.values["K"]
        self.pattern.data = self.values["K"]
        self.matrices: dict[str, PETSc.Mat] = {}
        for name in self.values:
            shared = name == "KT" and self.symmetric
            self.matrices[name] = self.matrices["K"] if shared else from_rows(comm, self.rows(name))
        self.times: dict[str, Callable[[Array], Array]] = {name: Map(m.mult, m) for name, m in self.matrices.items()}

    def differs_from_transpose(self) -> bool:
        """Return whether `K` is at present unsymmetric beyond rounding. Collective."""
        size = np.abs(self.diagonal)[entry_rows(self.pattern)]
        return anywhere(self.comm, ~(np.abs(self.values["K"] - self.values["KT"]) <= SYMMETRY_TOLERANCE * size))

    @cached_property
    def fronts(self) -> Fronts:
        """The symbolic analysis that all factorisations on this pattern share. The first access is collective."""
        return Fronts(self.comm, self.pattern, self.points, self.tiers)

    @cached_property
    def is_tridiagonal(self) -> bool:
        """Whether the nodes lie on a line, each coupled to its neighbours alone. The first access is collective."""
        return self.dimension == 1 and not anywhere(self.comm, np.diff(self.pattern.indptr) > 3)

    @property
    def diagonal(self) -> Array:
        """The local diagonal of `K`."""
        return self.values["K"][self.on_diagonal]

    @property
    def fields(self) -> int:
        """The number of unknowns per vertex in a factorisation: 2, or 3 under SUPG.

        Forming `T D T^T` would widen the pattern, so the control stays an unknown there.
        """
        return 2 + self.has_supg

    def last_diagonal(self, D: Array) -> Array:
        """Return the diagonal block of the last field in a factorisation: `-D`, or `1 / D` under SUPG."""
        return 1 / np.maximum(D, SMALLEST_D) if self.has_supg else -D

    def padded(self, rhs: Array) -> Array:
        """Return a right-hand side of shape (2, n), with a row of zeros appended if there is a third field."""
        return np.pad(rhs, ((0, 1), (0, 0))) if self.has_supg else rhs

    def supg_term(self, load: Array) -> Array:
        """Return `T load`, or `load` itself without SUPG."""
        return self.times["T"](load) if self.has_supg else load

    def at_controls(self, adjoint: Array) -> Array:
        """Return `T^T adjoint`, the adjoint that acts on each vertex's control, or `adjoint` itself without SUPG."""
        return self.times["TT"](adjoint) if self.has_supg else adjoint

    def correct_sums(self, sums: Array) -> None:
        """Make products with `K` and `K^T` act as if `K` had exactly these row sums.

        The rounding error of a diagonal entry acts as a biased reaction term of size `eps / h^2`, for the machine
        precision `eps` and the cell size `h`. With a million cells along a line, that term moves a control's switching
        points. The correction is too small to be represented in the matrix entries.
        """
        products = {name: Map(self.matrices[name].mult, self.matrices[name]) for name in ("K", "KT")}
        correction = sums - products["K"](np.ones(self.size))
        for name, product in products.items():
            self.times[name] = lambda values, product=product: product(values) + correction * values  # type: ignore[misc]

    def rows(self, name: str) -> sp.csr_matrix:
        """Return the local rows of the matrix `name`, without copying its values."""
        return sp.csr_matrix((self.values[name], self.pattern.indices, self.pattern.indptr), shape=self.pattern.shape)

    def refill(self, name: str, rows: sp.csr_matrix) -> None:
        """Replace the matrix `name` by `rows`. Entries outside the pattern are ignored."""
        self.assign(name, aligned(rows, self.pattern))

    def assign(self, name: str, values: Array) -> None:
        """Replace the values of the matrix `name`, given in the pattern's order."""
        self.values[name] = values
        self.matrices[name].setValuesCSR(self.pattern.indptr, self.pattern.indices, self.values[name])
        self.matrices[name].assemble()
        self.version, self.revision = self.version + (name != "H"), self.revision + 1

    def set_hessian(self, values: Array | float) -> None:
        """Set the values of `H`, if there is one. Unchanged values keep `revision`, so cached results stay valid."""
        if self.curved and anywhere(self.comm, values != self.values["H"]):
            self.assign("H", values + np.zeros(self.pattern.nnz))

    def product_with(self, values: Array) -> Map:
        """Return the product with the matrix that has these `values` on the pattern, as a function."""
        rows = sp.csr_matrix((values, self.pattern.indices, self.pattern.indptr), shape=self.pattern.shape)
        matrix = from_rows(self.comm, rows)
        return Map(matrix.mult, matrix)

    def scale(self, factor: float) -> None:
        """Multiply `K` and `K^T` by `factor`."""
        for name in ("K",) if self.symmetric else ("K", "KT"):
            self.values[name] *= factor
            self.matrices[name].scale(factor)
        self.factor *= factor
        self.version, self.revision = self.version + 1, self.revision + 1


def _pattern(rows: sp.csr_matrix, prune: bool) -> sp.csr_matrix:
    """Return `rows` with 1 at each stored entry, but 0 at negligible entries if `prune` is set.

    Right angles in the mesh give zero entries, and dropping them reduces the fill.
    """
    keep = np.ones(rows.nnz)
    if prune and rows.nnz:
        keep[np.abs(rows.data) <= DROP_TOLERANCE * abs(rows).max(axis=1).toarray().ravel()[entry_rows(rows)]] = 0
    return sp.csr_matrix((keep, rows.indices, rows.indptr), shape=rows.shape)
