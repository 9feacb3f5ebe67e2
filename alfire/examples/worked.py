"""The worked examples that `alfire new` copies.

In the repository, this package's `files` and `meshes` are links to the top-level folders `examples` and `meshes`.
"""

import re
from importlib.resources import files
from pathlib import PurePosixPath

NAMED = re.compile(r'(?<=\bfile = ")[^"]+')  # matches the path in `file = "..."`


def questions() -> dict[str, str]:
    """Return the question that each example answers, which is the first line of its file, by the example's name."""
    paths = sorted((path for path in (files(__package__) / "files").iterdir() if path.name.endswith(".toml")), key=str)
    return {path.name.removesuffix(".toml"): path.read_text("utf-8").splitlines()[0].lstrip("# ") for path in paths}


def files_of(name: str) -> dict[str, bytes]:
    """Return the contents of an example's problem file and of every file that it reads, by file name.

    The paths in the problem file are rewritten so that all files can lie in one folder.
    """
    package = files(__package__)
    text = (package / "files" / f"{name}.toml").read_text("utf-8")
    paths = map(PurePosixPath, NAMED.findall(text))
    data = {path.name: (package / (path.parent.name or "files") / path.name).read_bytes() for path in paths}
    text = NAMED.sub(lambda match: PurePosixPath(match[0]).name, text).replace(f"examples/{name}.toml", f"{name}.toml")
    return {f"{name}.toml": text.encode(), **data}
