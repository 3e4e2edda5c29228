"""The standard streams, which may be closed, full, or pipes that nobody reads any more."""

import errno
import io
import os
import sys
from typing import Any, TextIO


class StdoutFailed(Exception):
    """Not an OSError, which could be any file's, and which Typer would end with the status 1."""

    def __init__(self, error: OSError) -> None:
        super().__init__(error.strerror)
        self.is_closed_pipe = error.errno == errno.EPIPE or (sys.platform == "win32" and error.errno == errno.EINVAL)


class _Stderr(io.FileIO):
    """What cannot be written is dropped: a log on a full disk must not cost the run."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError:
            return len(data)


class _Stdout(io.FileIO):
    has_failed = False

    def write(self, data: Any) -> int:
        if self.has_failed:  # Python tries again as it exits
            return len(data)
        try:
            return super().write(data)
        except OSError as error:
            self.has_failed = True
            raise StdoutFailed(error) from None


def guard_streams() -> bool:
    """Replace sys.stdout and sys.stderr. Says whether there is a stdout."""
    has_stdout = sys.stdout is not None
    # A closed stream's number would go to the next file opened, and a library would print into that.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    sys.stdout, sys.stderr = _guarded(sys.stdout, 1, _Stdout), _guarded(sys.stderr, 2, _Stderr)
    return has_stdout


def _guarded(stream: TextIO | None, descriptor: int, kind: type[io.FileIO]) -> TextIO:
    if stream is not None and (stream.isatty() or stream not in (sys.__stdout__, sys.__stderr__)):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
        return stream
    writer = io.BufferedWriter(kind(descriptor, "w", closefd=False))
    return io.TextIOWrapper(writer, stream.encoding if stream else "utf-8", "backslashreplace", line_buffering=True)
