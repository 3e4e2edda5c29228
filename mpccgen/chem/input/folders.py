"""The XYZ files in folders, and the short names by which an equation may call them."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from mpccgen.errors import InputError

OF_ITS_FOLDER = "struc.xyz"  # as GMTKN55 calls each species' geometry


def xyz_files(path: str) -> list[str]:
    """A file itself, or all that lie at any depth in a folder and are not hidden, with 2 before 10."""
    if not os.path.isdir(path):  # noqa: PTH112  (never raises)
        return [path]
    found = glob.glob("**/*.[xX][yY][zZ]", root_dir=path, recursive=True)  # noqa: PTH207  (it follows links)
    if not found:
        raise InputError(f"The folder {path} has no .xyz file. Give XYZ files, or a folder that holds some.")
    return [str(Path(path, name)) for name in sorted(found, key=_in_counting_order)]


def short_names(paths: Iterable[str]) -> dict[str, list[str]]:
    """The paths that each name fits: the end of a path, with or without its extension, or else of its folder's."""
    files, folders = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    for path in (paths := list(paths)):
        whole = Path(os.path.abspath(path))  # noqa: PTH100  (a link keeps its name)
        for name in {*_endings(whole), *_endings(whole.with_suffix("")), str(Path(path).with_suffix(""))}:
            files[name].append(path)
        for name in _endings(whole.parent):
            folders[name].append(path)
    chosen = {name: [p for p in own if Path(p).name == OF_ITS_FOLDER] or own for name, own in folders.items()}
    return chosen | files | {path: [path] for path in paths}


def _endings(path: Path) -> list[str]:
    return [Path(*path.parts[k:]).as_posix() for k in range(len(path.parts))]


def _in_counting_order(name: str) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]
