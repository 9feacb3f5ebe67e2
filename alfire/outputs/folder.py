"""The output folder. Files are written beside their place and then moved into it, so none is ever half there."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from alfire.support.errors import InputError
from alfire.support.parallel import on_root


def prepare_folder(comm: MPI.Comm, folder: Path) -> None:
    """Make the folder, and prove that it can be written to."""

    def probe() -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder) as file:
                file.write(b"alfire")
        except OSError as error:
            cause = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"the output folder {folder} cannot be written: {cause}") from None

    on_root(comm, probe)


@contextmanager
def staged(comm: MPI.Comm, folder: Path, *, last: str = "") -> Iterator[Path]:
    """A scratch folder whose contents replace their namesakes in `folder` if the block succeeds."""
    scratch = folder / ".partial"

    def clear() -> None:
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir()

    def publish() -> None:
        for item in sorted(scratch.iterdir(), key=lambda item: item.name == last):
            if item.is_file():
                with item.open("rb") as file:
                    os.fsync(file.fileno())
            item.replace(folder / item.name)
        scratch.rmdir()

    on_root(comm, clear)
    yield scratch
    comm.barrier()
    on_root(comm, publish)
