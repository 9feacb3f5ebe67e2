"""The output folder, which holds one run.

Files are written beside their place and then moved into it, so none is ever half there. At that moment an earlier
run's files are set aside. They go when the run ends, or come back if its results cannot be written.
"""

import errno
import fcntl
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from alfire.support.errors import InputError
from alfire.support.parallel import on_root

CHECKPOINT, EARLIER_CHECKPOINT = "checkpoint.h5", "checkpoint.earlier.h5"
EARLIER, UNFINISHED, SCRATCH, LOCK = "earlier.run", "unfinished.run", ".partial", ".lock"
# All that a run may write, in the folder itself or in one for a value of a sweep or for a count.
RESULTS = (
    *(CHECKPOINT, "summary.json", "history.csv", "actuators.csv", "solution.png", "convergence.png", "placed.toml"),
    *("solution.pvd", "solution_[0-9]*.vtu", "solution_[0-9]*.pvtu"),
    *("schedule.csv", "courses.csv", "schedule.png", "design.png", "report.html", "solution_case_[0-9]*.pvd"),
    *("sweep.csv", "controls.png", "tradeoff.png", "counts.csv", "counts.png"),
)
PARTS = ("", "beta_[0-9]*/", "count_[0-9]*/")


class WriteError(InputError):
    """The folder does not take the results."""


def _results(folder: Path) -> list[Path]:
    return [path for part in PARTS for name in RESULTS for path in folder.glob(part + name) if path.is_file()]


def _move(path: Path, to: Path) -> None:
    to.parent.mkdir(parents=True, exist_ok=True)
    path.replace(to)


class _Claim:
    """Rank 0's hold on a folder. `mine` has the files and the folders that belong to this run."""

    def __init__(self, folder: Path, spared: Collection[Path]) -> None:
        self.folder, self.mine, self.superseded = folder, {path.resolve() for path in spared}, False
        self.spared = set(self.mine)
        while True:
            self.lock = (folder / LOCK).open("a")
            try:
                fcntl.flock(self.lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self.lock.close()
                raise InputError(f"another run is writing to {folder}; wait for it, or choose another folder") from None
            except OSError:  # some network file systems have no locks
                return
            with suppress(FileNotFoundError):  # its last holder may just have removed it
                if os.path.samestat(os.fstat(self.lock.fileno()), (folder / LOCK).stat()):
                    return
            self.lock.close()

    def _aside(self, path: Path) -> Path:
        inner = path.relative_to(self.folder)
        return self.folder / (EARLIER_CHECKPOINT if inner == Path(CHECKPOINT) else EARLIER / inner)

    def supersede(self) -> None:
        """What a killed run has set aside stays there, since it is the last whole result."""
        self.superseded = True
        for path in _results(self.folder):
            if not {path, path.parent} & self.mine:
                path.unlink() if self._aside(path).exists() else _move(path, self._aside(path))

    def restore(self) -> str:
        """Bring the earlier run back. Returns what a message has to say of that."""
        earlier = {
            path: self.folder / path.relative_to(self.folder / EARLIER) for path in _results(self.folder / EARLIER)
        }
        if (self.folder / EARLIER_CHECKPOINT).exists():
            earlier[self.folder / EARLIER_CHECKPOINT] = self.folder / CHECKPOINT
        if not (self.superseded and earlier):
            return ""
        own = [path for path in _results(self.folder) if not {path, path.parent} & self.spared]
        for path in own:
            _move(path, self.folder / UNFINISHED / path.relative_to(self.folder))
        for path, place in earlier.items():
            _move(path, place)
        return ". The earlier results are unchanged" + f"; what this run wrote is in {UNFINISHED}" * bool(own)

    def release(self, *, finished: bool) -> None:
        if finished and self.superseded:
            for path in [*_results(self.folder / EARLIER), self.folder / EARLIER_CHECKPOINT]:
                path.unlink(missing_ok=True)
        shutil.rmtree(self.folder / SCRATCH, ignore_errors=True)
        for parent in (self.folder / EARLIER, self.folder):
            for inner in [*(inner for part in PARTS[1:] for inner in parent.glob(part)), self.folder / EARLIER]:
                with suppress(OSError):
                    inner.rmdir()  # if it is empty
        (self.folder / LOCK).unlink(missing_ok=True)
        self.lock.close()


_claims: dict[Path, _Claim] = {}


@contextmanager
def claimed(comm: MPI.Comm, folder: Path, spared: Collection[Path] = ()) -> Iterator[None]:
    """Make the folder, and keep other runs out of it. Blocks may nest. What is `spared` counts as this run's."""

    def claim() -> bool:
        if folder.resolve() in _claims:
            _claims[folder.resolve()].mine.update(path.resolve() for path in spared)
            return False
        try:
            folder.mkdir(parents=True, exist_ok=True)
            _claims[folder.resolve()] = own = _Claim(folder.resolve(), spared)
            if (whole := _claims.get(own.folder.parent)) is not None:  # a part of a sweep is claimed more than once
                own.mine |= {path for path in whole.mine if path.parent == own.folder}
        except OSError as error:
            cause = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"the output folder {folder} cannot be written: {cause}") from None
        return True

    outermost, finished = on_root(comm, claim), False
    own = _claims[folder.resolve()] if outermost and comm.rank == 0 else None
    try:
        yield
        finished = True
    except WriteError as error:
        raise WriteError(str(error) + on_root(comm, lambda: own.restore() if own else "")) from None
    finally:
        if own is not None:
            _claims.pop(own.folder).release(finished=finished)
    comm.barrier()  # so that no rank finds the folder as it was


def require_space(comm: MPI.Comm, folder: Path, size: float) -> None:
    """Trying is the one test that also knows a quota."""

    def reserve() -> None:
        try:
            with tempfile.TemporaryFile(dir=folder) as file:
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, int(size))
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                raise _failure(folder, f"{error.strerror}, and about {size / 1e6:.2g} MB are needed") from None

    on_root(comm, reserve)


def _failure(folder: Path, cause: str) -> WriteError:
    cause = cause.replace(os.strerror(errno.ENOSPC), "the disk is full (no space left on device)")
    return WriteError(f"the results cannot be written to {folder}: {cause}")


@contextmanager
def staged(comm: MPI.Comm, folder: Path, *, last: str = "", supersedes: bool = True) -> Iterator[Path]:
    """A scratch folder whose contents go into `folder` if the block succeeds.

    Unless it `supersedes` them, they are more files of the results that are there.
    """
    scratch = folder / SCRATCH

    def clear() -> None:
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir()

    def publish() -> None:
        items, place = sorted(scratch.iterdir(), key=lambda item: item.name == last), folder.resolve()
        for item in items:
            with item.open("rb") as file:
                os.fsync(file.fileno())
        for claim in (_claims[holder] for holder in (place.parent, place) if holder in _claims):
            if supersedes:
                claim.supersede()
            claim.mine.update(place / item.name for item in items)
        for item in items:
            item.replace(folder / item.name)
        scratch.rmdir()

    with claimed(comm, folder):
        try:
            on_root(comm, clear)
            yield scratch
            comm.barrier()
            on_root(comm, publish)
        except InputError as error:
            raise _failure(folder, str(error).rpartition(": ")[2]) from None
