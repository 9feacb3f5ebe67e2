"""Locking and atomic updates of the output folder, which holds the results of one run.

Files are written to a scratch folder and then moved into place, so a partly written file is never visible. At that
moment an earlier run's files are moved to a backup. The backup is deleted when the run ends, or restored if the new
results cannot be written.
"""

import errno
import fcntl
import glob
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
SWEPT = ".swept"  # marks the folder of a parameter's value, since a user's own folder may have a name like that
# Glob patterns for all files that a run may write.
RESULT_PATTERNS = (
    *(CHECKPOINT, "summary.json", "history.csv", "actuators.csv", "solution.png", "convergence.png", "placed.toml"),
    *("solution.pvd", "solution_[0-9]*.vtu", "solution_[0-9]*.pvtu"),
    *("schedule.csv", "courses.csv", "schedule.png", "design.png", "report.html", "solution_case_[0-9]*.pvd"),
    *("fitted.toml", "fit.csv", "fit.png"),
    *("sweep.csv", "controls.png", "tradeoff.png", "counts.csv", "counts.png", "sweep.html", SWEPT),
)
# The folders that hold such files: the output folder itself, and a subfolder per sweep value or device count.
SUBFOLDERS = ("", "beta_[0-9]*/", "count_[0-9]*/")


class WriteError(InputError):
    """The results cannot be written to the output folder."""


def _result_files(folder: Path) -> list[Path]:
    """Return the result files in a folder and in its subfolders for sweep values and device counts."""
    names = {path.parent.name for path in folder.glob(f"*/{SWEPT}")} - {EARLIER, UNFINISHED, SCRATCH}
    marked = [glob.escape(name) + "/" for name in sorted(names)]
    found = (
        path
        for subfolder in (("", "*/") if folder.name == EARLIER else (*SUBFOLDERS, *marked))
        for name in RESULT_PATTERNS
        for path in folder.glob(subfolder + name)
    )
    return [path for path in dict.fromkeys(found) if path.is_file()]


def _move(path: Path, destination: Path) -> None:
    destination.parent.mkdir(parents=True, exist_ok=True)
    path.replace(destination)


class _FolderLock:
    """Rank 0's exclusive lock on an output folder, with a record of which files belong to the current run.

    Attributes:
        folder: the resolved path of the folder.
        spared: existing files and folders that must stay in place.
        current_paths: the files and folders of the current run, including the spared ones.
        superseded: whether an earlier run's results have been moved to the backup.
        lock: the open lock file.
    """

    def __init__(self, folder: Path, spared: Collection[Path]) -> None:
        self.folder, self.current_paths, self.superseded = folder, {path.resolve() for path in spared}, False
        self.spared, self._emptied = set(self.current_paths), set[Path]()
        while True:
            self.lock = (folder / LOCK).open("a")
            try:
                fcntl.flock(self.lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self.lock.close()
                raise InputError(f"another run is writing to {folder}; wait for it, or choose another folder") from None
            except OSError:  # some network file systems have no locks
                return
            with suppress(FileNotFoundError):  # the previous holder may just have removed the lock file
                if os.path.samestat(os.fstat(self.lock.fileno()), (folder / LOCK).stat()):
                    return
            self.lock.close()

    def _backup_path(self, path: Path) -> Path:
        """Return the backup location of a result file."""
        relative = path.relative_to(self.folder)
        return self.folder / (EARLIER_CHECKPOINT if relative == Path(CHECKPOINT) else EARLIER / relative)

    def supersede(self) -> None:
        """Move an earlier run's results to the backup.

        A backup left by a killed run is kept, since it is the last complete result. The killed run's file is deleted.
        """
        self.superseded = True
        for path in _result_files(self.folder):
            if not {path, path.parent} & self.current_paths:
                self._emptied |= {path.parent} - {self.folder}
                path.unlink() if self._backup_path(path).exists() else _move(path, self._backup_path(path))

    def restore(self) -> str:
        """Restore the backup, moving this run's files to `UNFINISHED`. Return the text to add to the error message.

        Do nothing, and return "", if this run has superseded no earlier results.
        """
        earlier = {
            path: self.folder / path.relative_to(self.folder / EARLIER) for path in _result_files(self.folder / EARLIER)
        }
        if (self.folder / EARLIER_CHECKPOINT).exists():
            earlier[self.folder / EARLIER_CHECKPOINT] = self.folder / CHECKPOINT
        if not (self.superseded and earlier):
            return ""
        unfinished = [path for path in _result_files(self.folder) if not {path, path.parent} & self.spared]
        for path in unfinished:
            _move(path, self.folder / UNFINISHED / path.relative_to(self.folder))
        for path, original in earlier.items():
            _move(path, original)
        return ". The earlier results are unchanged" + f"; what this run wrote is in {UNFINISHED}" * bool(unfinished)

    def release(self, *, finished: bool) -> None:
        """Remove the scratch folder, empty subfolders and the lock. If the run `finished`, delete the backup too."""
        if finished and self.superseded:
            for path in [*_result_files(self.folder / EARLIER), self.folder / EARLIER_CHECKPOINT]:
                path.unlink(missing_ok=True)
        shutil.rmtree(self.folder / SCRATCH, ignore_errors=True)
        for parent in (self.folder / EARLIER, self.folder):
            for directory in [
                *(directory for pattern in SUBFOLDERS[1:] for directory in parent.glob(pattern)),
                *(self.folder / EARLIER).glob("*/"),
                *self._emptied,
                self.folder / EARLIER,
            ]:
                with suppress(OSError):
                    directory.rmdir()  # if it is empty
        (self.folder / LOCK).unlink(missing_ok=True)
        self.lock.close()


_locks: dict[Path, _FolderLock] = {}  # the locks that this process holds, by resolved folder


@contextmanager
def locked_output_folder(comm: MPI.Comm, folder: Path, spared: Collection[Path] = ()) -> Iterator[None]:
    """Create the folder, and lock it against other runs for the duration of the block. Collective. Blocks may nest.

    The paths in `spared` count as part of this run, and stay in place. A WriteError in the block restores the earlier
    results.

    Raises:
        InputError: if the folder cannot be written, or another run holds its lock.
    """

    def acquire() -> bool:
        if folder.resolve() in _locks:
            _locks[folder.resolve()].current_paths.update(path.resolve() for path in spared)
            return False
        try:
            folder.mkdir(parents=True, exist_ok=True)
            _locks[folder.resolve()] = lock = _FolderLock(folder.resolve(), spared)
            if (parent_lock := _locks.get(lock.folder.parent)) is not None:
                # A sweep's subfolder is locked more than once, so it inherits the files written earlier in this run.
                lock.current_paths |= {path for path in parent_lock.current_paths if path.parent == lock.folder}
        except OSError as error:
            cause = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"the output folder {folder} cannot be written: {cause}") from None
        return True

    outermost, finished = on_root(comm, acquire), False
    lock = _locks[folder.resolve()] if outermost and comm.rank == 0 else None
    try:
        yield
        finished = True
    except WriteError as error:
        raise WriteError(str(error) + on_root(comm, lambda: lock.restore() if lock else "")) from None
    finally:
        if lock is not None:
            _locks.pop(lock.folder).release(finished=finished)
    comm.barrier()  # no rank may go on before rank 0 has cleaned up the folder


def require_space(comm: MPI.Comm, folder: Path, size: float) -> None:
    """Raise a WriteError unless `size` bytes can be allocated in `folder`. Collective.

    The space is really allocated, since that is the only test that also detects a quota. Where the system
    cannot allocate in advance, the test passes.
    """

    def reserve() -> None:
        try:
            with tempfile.TemporaryFile(dir=folder) as file:
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, int(size))
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                raise _write_error(folder, f"{error.strerror}, and about {size / 1e6:.2g} MB are needed") from None

    on_root(comm, reserve)


def mark_as_swept(comm: MPI.Comm, folder: Path) -> None:
    """Create the subfolder for a value of a sweep, marked so that a later run replaces its results. Collective."""
    with atomic_write(comm, folder, supersedes=False) as scratch:
        on_root(comm, (scratch / SWEPT).touch)


def _write_error(folder: Path, cause: str) -> WriteError:
    cause = cause.replace(os.strerror(errno.ENOSPC), "the disk is full (no space left on device)")
    return WriteError(f"the results cannot be written to {folder}: {cause}")


@contextmanager
def atomic_write(comm: MPI.Comm, folder: Path, *, last: str = "", supersedes: bool = True) -> Iterator[Path]:
    """Yield a scratch folder, whose files are moved into `folder` if the block succeeds. Collective.

    Args:
        comm: the ranks that write.
        folder: the output folder.
        last: the name of a file to move after all the others.
        supersedes: True if the files replace an earlier run's results, False if they add to those results.

    Raises:
        WriteError: if the files cannot be written.
    """
    scratch = folder / SCRATCH

    def clear() -> None:
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir()

    def publish() -> None:
        items, destination = sorted(scratch.iterdir(), key=lambda item: item.name == last), folder.resolve()
        for item in items:
            with item.open("rb") as file:
                os.fsync(file.fileno())
        for lock in (
            _locks[locked_folder] for locked_folder in (destination.parent, destination) if locked_folder in _locks
        ):
            if supersedes:
                lock.supersede()
            lock.current_paths.update(destination / item.name for item in items)
        for item in items:
            item.replace(folder / item.name)
        scratch.rmdir()

    with locked_output_folder(comm, folder):
        try:
            on_root(comm, clear)
            yield scratch
            comm.barrier()
            on_root(comm, publish)
        except InputError as error:
            raise _write_error(folder, str(error).rpartition(": ")[2]) from None
