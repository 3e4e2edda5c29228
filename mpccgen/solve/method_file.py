"""Runs a user's method file. It is Python code, and can do whatever its reader can."""

import traceback
from collections.abc import Mapping
from pathlib import Path

from mpccgen.dsl import Kernel, Method
from mpccgen.equations.methods import METHODS
from mpccgen.errors import InputError
from mpccgen.files import read_text

MAX_BYTES = 1_000_000
VERSION = 1


def read_method(path: Path) -> Method:
    return method_in(run_file(path), path)


def run_file(path: Path) -> dict[str, object]:
    """The names that a file sets."""
    code = read_text(path, "a method file", MAX_BYTES)
    names: dict[str, object] = {"__name__": "method_file", "__file__": str(path)}
    try:
        exec(compile(code, str(path), "exec"), names)
    except (Exception, SystemExit) as error:
        raise InputError(_explained(error, path, code)) from None

    if (version := names.get("format_version", 1)) not in range(1, VERSION + 1):
        raise InputError(f"{path} has format_version = {version!r:.20}, but this mpccgen reads {VERSION}. Upgrade it.")
    return names


def method_in(names: Mapping[str, object], path: Path) -> Method:
    """The value that the file calls `method`, or else the only method that it makes."""
    shipped = METHODS.values()
    made = [value for value in names.values() if isinstance(value, Method) and not any(value is s for s in shipped)]
    method = names.get("method", made[0] if len(made) == 1 else None)
    if not isinstance(method, Method):
        aside = ". Only `cost` and `show` take a file that sets `kernel`." if "kernel" in names else ""
        raise InputError(f"{path} must set `method` to a method, as in: method = mpcc.prune('EPV'){aside}")
    return method.named(path.stem) if any(method.name == s.name and method != s for s in shipped) else method


def read_method_or_kernel(path: Path) -> Method | Kernel:
    """A file is a kernel's if it sets `kernel` to one, and does not set `method`."""
    names = run_file(path)
    kernel = names.get("kernel")
    return kernel if isinstance(kernel, Kernel) and "method" not in names else method_in(names, path)


def _explained(error: BaseException, path: Path, code: str) -> str:
    """The error at its line of the file, without the frames of the package."""
    numbers = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    message = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    if isinstance(error, SyntaxError) and not numbers:
        numbers, message = [error.lineno], f"SyntaxError: {error.msg}"
    lines = code.splitlines()
    if not (numbers and (number := numbers[-1]) and number <= len(lines)):
        return f"{path}: {message}"
    return f"{path}, line {number}: {message}\n    {lines[number - 1].strip()[:200]}"
