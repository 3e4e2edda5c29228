"""The text of compiled kernels, kept on disk between runs. Any failure here only costs a compilation.

An entry's first line is a checksum of its key and its text, so jobs that share the folder use all of it or none.
"""

import hashlib
import os
import stat
import sys
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from platformdirs import user_cache_path

from mpccgen.files import replace_file

VARIABLE, DISABLED = "MPCCGEN_CACHE", ("", "0", "off")
SUFFIX = ".mpccgen-kernel"  # no other file in the folder is ever touched
VERSION = 1  # of an entry's layout
MOST_BYTES = 100_000_000


def folder() -> Path | None:
    if (chosen := os.environ.get(VARIABLE)) is None:
        return user_cache_path("mpccgen", appauthor=False)
    return None if chosen.strip().lower() in DISABLED else Path(os.path.expanduser(chosen))  # noqa: PTH111  (never raises)


def read(key: str) -> str | None:
    """None unless the entry is whole, and nobody else can have written it: it is code that will be run."""
    if not (path := _path(key)):
        return None
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            heading, body = file.readline(200), file.read(MOST_BYTES)
    except OSError:
        return None
    if heading != _heading(path, body):
        return None
    with suppress(OSError):
        os.utime(path)  # so that it is among the last to go
    return body.decode()


def write(key: str, text: str) -> None:
    if not (path := _path(key)):
        return
    body = text.encode()
    with suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # or the entry would take over that file's owner and mode
        path.touch(mode=0o600, exist_ok=False)
        replace_file(str(path), _heading(path, body) + body)
        _trim(path.parent)


@cache
def compiler_digest() -> str:
    """Of all that decides a kernel's text beside its key: this package's source, and the planning libraries."""
    digest = hashlib.sha256(f"{version('sympy')} {version('opt_einsum')}".encode())
    for package in ("mpccgen", "mpccgen.equations"):
        spec = find_spec(package)
        assert spec and spec.origin
        root = Path(spec.origin).parent
        for path in sorted([*root.rglob("*.py"), *root.rglob("*.jinja")]):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _path(key: str) -> Path | None:
    if not (parent := folder()):
        return None
    return parent / (hashlib.sha256(f"{compiler_digest()} {key}".encode()).hexdigest()[:40] + SUFFIX)


def _heading(path: Path, body: bytes) -> bytes:
    return f"# mpccgen kernel cache {VERSION} {hashlib.sha256(path.name.encode() + body).hexdigest()}\n".encode()


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # its access lists do not show in the mode
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _trim(parent: Path) -> None:
    """Remove the entries that have lain unused longest, until the rest fit."""
    entries = []
    for path in parent.glob(f"*{SUFFIX}"):
        with suppress(OSError):  # another job has just removed it
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    kept = 0
    for _, size, path in sorted(entries, reverse=True):
        kept += size
        if kept > MOST_BYTES:
            with suppress(OSError):
                path.unlink()
