"""Users' files. Input is read in any usual encoding; output is checked before the work, and replaced whole."""

import math
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from charset_normalizer import from_bytes

from mpccgen.errors import InputError

NARROW = ["ascii", "utf_8", "cp1252", "latin_1"]  # the last takes any bytes, such as a title in another code page
WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]  # in which a digit has a zero byte


def read_text(path: str | Path, kind: str, max_bytes: int) -> str:
    """A file's text. `kind` completes "Give the path of"."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {cause}. Give the path of {kind}.") from None
    if len(data) > max_bytes:
        raise InputError(f"{path} is over the limit of {max_bytes // 10**6} MB. Give a smaller file.")
    # Columns of numbers would look like noise, and a title that names an encoding is only a title.
    encodings = NARROW + WIDE * (0 in data)
    return str(from_bytes(data, cp_isolation=encodings, threshold=math.inf, preemptive_behaviour=False).best())


def check_outputs(outputs: Mapping[str, str | None], inputs: Iterable[object]) -> None:
    """Refuse paths, given by their options, that cannot be written or that would replace another of the job's files."""
    taken = {os.path.realpath(path) for path in inputs if isinstance(path, str | os.PathLike)}
    for option, path in outputs.items():
        if path is None:
            continue
        if (real := os.path.realpath(path)) in taken:
            raise InputError(f"{option} would replace {path}, which this job also uses. Give another path.")
        taken.add(real)
        if cause := _obstacle(path):
            raise InputError(f"Cannot write {path}: {cause}. Give another path for {option}.")


def replace_file(path: str, content: bytes | memoryview) -> None:
    """Whenever the process is stopped, the path holds either the old content or the new."""
    if _is_stream(Path(path)):
        Path(path).write_bytes(content)
        return
    target = Path(os.path.realpath(path))
    partial = _partial(target)
    try:
        partial.unlink(missing_ok=True)  # a killed run's
        with partial.open("xb") as file:
            with suppress(OSError):  # a private file stays private
                partial.chmod(target.stat().st_mode)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def locked(path: str, remedy: str) -> Iterator[None]:
    """Keeps other runs from a file that is replaced again and again. A killed run's lock ends with it."""
    import filelock

    target = Path(os.path.realpath(path))
    lock = filelock.FileLock(target.with_name(f".{target.name}.lock"), timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"{path} is in use by another run. {remedy}") from None
    except OSError as error:
        raise InputError(f"Cannot write beside {path}: {error.strerror}. {remedy}") from None
    try:
        yield
    finally:
        with suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()


def _obstacle(path: str) -> str | None:
    target = Path(os.path.realpath(path))
    try:
        if path.endswith(os.sep) or target.is_dir():
            return "it is a folder"
        if Path(path).exists() and not os.access(path, os.W_OK):
            return "it is read-only"
        if not _is_stream(Path(path)):
            _partial(target).exists()  # raises if the name is too long
            tempfile.TemporaryFile(dir=target.parent).close()
    except FileNotFoundError:
        return "its folder does not exist"
    except OSError as error:
        return error.strerror
    return None


def _is_stream(path: Path) -> bool:
    return path.exists() and not path.is_file()


def _partial(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")
