"""The text of compiled kernels, kept on disk between runs. Any failure here only costs a compilation.

An entry's first line is a checksum of its key and its text, so jobs that share the folder use all of it or none.
"""

import hashlib
import os
import sys
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from tempfile import NamedTemporaryFile

from platformdirs import user_cache_path

VARIABLE, DISABLED = "MPCCGEN_CACHE", ("", "0", "off")
SUFFIX = ".mpccgen-kernel"  # no other file in the folder is ever touched
MOST_BYTES = 100_000_000


def folder() -> Path | None:
    if (chosen := os.environ.get(VARIABLE)) is None:
        return user_cache_path("mpccgen", appauthor=False)
    return None if chosen.strip().lower() in DISABLED else Path(os.path.expanduser(chosen))  # noqa: PTH111  (never raises)


def read(key: str) -> str | None:
    """None unless the entry is whole, and nobody else can have written it: it is code that will be run."""
    if path := _path(key):
        with suppress(OSError), path.open("rb") as file:
            status, heading, body = os.fstat(file.fileno()), file.readline(200), file.read(MOST_BYTES)
            is_private = sys.platform == "win32" or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)
            if is_private and heading == _heading(path, body):
                with suppress(OSError):
                    os.utime(path)  # so that it is among the last to go
                return body.decode()
    return None


def write(key: str, text: str) -> None:
    """And remove the entries that have lain unused longest, until the rest fit."""
    if path := _path(key):
        with suppress(OSError):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with NamedTemporaryFile(suffix=SUFFIX, dir=path.parent, delete=False) as file:
                file.write(_heading(path, text.encode()) + text.encode())
            Path(file.name).replace(path)
            room = MOST_BYTES
            for entry in sorted(path.parent.glob(f"*{SUFFIX}"), key=os.path.getmtime, reverse=True):
                if (room := room - entry.stat().st_size) < 0:
                    entry.unlink()


@cache
def compiler_digest() -> str:
    """Of all that decides a kernel's text beside its key: this package's source, and the planning libraries."""
    digest = hashlib.sha256(f"{version('sympy')} {version('opt_einsum')}".encode())
    for root in (Path(str(files(package))) for package in ("mpccgen", "mpccgen.equations")):
        for path in sorted([*root.rglob("*.py"), *root.rglob("*.jinja")]):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _path(key: str) -> Path | None:
    parent = folder()
    return parent and parent / (hashlib.sha256(f"{compiler_digest()} {key}".encode()).hexdigest()[:40] + SUFFIX)


def _heading(path: Path, body: bytes) -> bytes:
    return f"# mpccgen kernel cache {hashlib.sha256(path.name.encode() + body).hexdigest()}\n".encode()
