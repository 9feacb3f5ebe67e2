"""Distributed sparse matrices that act on NumPy arrays of a rank's own entries."""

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

NO_COMPLIANCE = 1e-60  # as good as 0 in `D`, and a product of three inverses is still finite


def local_rows(matrix: PETSc.Mat) -> sp.csr_matrix:
    """This rank's rows, with global column numbers."""
    indptr, indices, values = matrix.getValuesCSR()
    return sp.csr_matrix((values, indices, indptr), shape=(matrix.getLocalSize()[0], matrix.getSize()[1]))


def from_rows(comm: MPI.Comm, rows: sp.csr_matrix, local_columns: int | None = None) -> PETSc.Mat:
    columns = rows.shape[0] if local_columns is None else local_columns
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (columns, rows.shape[1])), csr=csr, comm=comm)


def transposed(comm: MPI.Comm, rows: sp.csr_matrix) -> sp.csr_matrix:
    """Of a square matrix. Zeros are kept."""
    if comm.size == 1:
        return rows.T.tocsr()
    matrix = from_rows(comm, rows)
    found = local_rows(turned := matrix.transpose(PETSc.Mat()))
    matrix.destroy()
    turned.destroy()
    return found


def entry_rows(rows: sp.csr_matrix) -> Array:
    """The local row of each stored entry."""
    return np.repeat(np.arange(rows.shape[0], dtype=rows.indptr.dtype), np.diff(rows.indptr))


def diagonal_rows(comm: MPI.Comm, values: Array) -> sp.csr_matrix:
    counts, size = comm.allgather(len(values)), len(values)
    columns = sum(counts[: comm.rank]) + np.arange(size)
    return sp.csr_matrix((values, columns, np.arange(size + 1)), shape=(size, sum(counts)))


def aligned(rows: sp.csr_matrix, pattern: sp.csr_matrix) -> Array:
    """The values of `rows` at the entries of `pattern`."""
    if not pattern.nnz or (
        np.array_equal(rows.indptr, pattern.indptr) and np.array_equal(rows.indices, pattern.indices)
    ):
        return rows.data[: pattern.nnz].copy()
    return np.asarray(rows[entry_rows(pattern), pattern.indices]).ravel()


def hollow(comm: PETSc.Comm | MPI.Comm, sizes: tuple[int, int | None]) -> PETSc.Vec:
    """A vector that takes up no memory until it is written to. `sizes` are its local and global ones."""
    return PETSc.Vec().createWithArray(np.empty(sizes[0]), sizes, comm=comm)


class Map:
    """A PETSc operation from one vector to another, as a function of arrays."""

    def __init__(
        self, operation: Callable[[PETSc.Vec, PETSc.Vec], Any], like: PETSc.Mat, *, transpose: bool = False
    ) -> None:
        self.operation = operation
        self.result, self.source = (hollow(like.comm, sizes) for sizes in like.getSizes()[:: -1 if transpose else 1])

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
    """Read a PETSc object's options, with `defaults` for those that the user did not give."""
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
    """Within the block, PETSc's options database also holds these options, unless it has them already."""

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
    """The matrices `K` and `K^T`, and if it is `curved` `H`, on one pattern that never changes.

    `H` comes from a nonlinear equation or from local rows. `points` are the coordinates of this rank's vertices.
    `version` counts the changes of `K`, and `revision` those of any.
    Where multigrid's levels mix, `tiers` says which each vertex is from.
    A `supg_term` holds the rows of `T` and `T^T`, where `T` moves the controls' loads along a fast flow.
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
        self.tiers, self.has_supg = tiers, bool(supg_term)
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
        size = np.abs(self.values["K"][self.on_diagonal])[entry_rows(self.pattern)]
        self.symmetric = constant and not anywhere(comm, np.abs(self.values["K"] - self.values["KT"]) > 1e-13 * size)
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

    @cached_property
    def fronts(self) -> Fronts:
        """The plan that all factorisations on this pattern share. Its first use is collective."""
        return Fronts(self.comm, self.pattern, self.points, self.tiers)

    @property
    def diagonal(self) -> Array:
        return self.values["K"][self.on_diagonal]

    @property
    def fields(self) -> int:
        """The unknowns of a vertex in a factorisation. `T D T^T` would widen the pattern, so it gets a third."""
        return 2 + self.has_supg

    def last_diagonal(self, D: Array) -> Array:
        """That of the last of those fields."""
        return 1 / np.maximum(D, NO_COMPLIANCE) if self.has_supg else -D

    def padded(self, right: Array) -> Array:
        return np.pad(right, ((0, 1), (0, 0))) if self.has_supg else right

    def supg_term(self, load: Array) -> Array:
        return self.times["T"](load) if self.has_supg else load

    def at_controls(self, adjoint: Array) -> Array:
        """With the transpose: the adjoint that the control at each vertex meets."""
        return self.times["TT"](adjoint) if self.has_supg else adjoint

    def correct_sums(self, sums: Array) -> None:
        """Make products with `K` and `K^T` act as if `K` had exactly these row sums.

        The rounding of a diagonal entry is a reaction term of the size `eps / h^2`, with a bias. At a million cells
        along a line that moves a control's switching points. It is too small to be mended in the matrix itself.
        """
        products = {name: Map(self.matrices[name].mult, self.matrices[name]) for name in ("K", "KT")}
        correction = sums - products["K"](np.ones(self.size))
        for name, product in products.items():
            self.times[name] = lambda values, product=product: product(values) + correction * values  # type: ignore[misc]

    def rows(self, name: str) -> sp.csr_matrix:
        return sp.csr_matrix((self.values[name], self.pattern.indices, self.pattern.indptr), shape=self.pattern.shape)

    def refill(self, name: str, rows: sp.csr_matrix) -> None:
        self.assign(name, aligned(rows, self.pattern))

    def assign(self, name: str, values: Array) -> None:
        self.values[name] = values
        self.matrices[name].setValuesCSR(self.pattern.indptr, self.pattern.indices, self.values[name])
        self.matrices[name].assemble()
        self.version, self.revision = self.version + (name != "H"), self.revision + 1

    def curve(self, values: Array | float) -> None:
        """Make these the values of `H`. Whatever was built on the same ones stays."""
        if self.curved and anywhere(self.comm, values != self.values["H"]):
            self.assign("H", values + np.zeros(self.pattern.nnz))

    def product_with(self, values: Array) -> Map:
        """The matrix that has these values on the pattern."""
        rows = sp.csr_matrix((values, self.pattern.indices, self.pattern.indptr), shape=self.pattern.shape)
        matrix = from_rows(self.comm, rows)
        return Map(matrix.mult, matrix)

    def scale(self, factor: float) -> None:
        """Multiply `K` and its transpose."""
        for name in ("K",) if self.symmetric else ("K", "KT"):
            self.values[name] *= factor
            self.matrices[name].scale(factor)
        self.version, self.revision = self.version + 1, self.revision + 1


def _pattern(rows: sp.csr_matrix, prune: bool) -> sp.csr_matrix:
    """Ones at the entries that count. Right angles give zeros, and dropping them thins the factors."""
    keep = np.ones(rows.nnz)
    if prune and rows.nnz:
        keep[np.abs(rows.data) <= 1e-15 * abs(rows).max(axis=1).toarray().ravel()[entry_rows(rows)]] = 0
    return sp.csr_matrix((keep, rows.indices, rows.indptr), shape=rows.shape)
