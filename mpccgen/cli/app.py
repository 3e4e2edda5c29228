"""Puts the commands together, and turns every ending into a message and an exit status."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any, NoReturn

import typer

from mpccgen import __version__
from mpccgen.errors import InputError, Missed
from mpccgen.remarks import NOTICE_LEVEL, listening
from mpccgen.report.document import printable

from . import chemist, developer
from .streams import StdoutFailed, guard_streams

BAD_INPUT = 2
BAR, CLEAR_LINE = 20, "\x1b[2K"
CLOSED_PIPE = 141  # as a shell reports SIGPIPE, which Windows lacks
# Typer has its own copy of Click in some versions, and exports only this subclass in all of them.
UsageError = next(kind for kind in typer.BadParameter.__mro__ if kind.__name__ == "ClickException")

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,  # Rich takes longer to import than a small molecule to run
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 120},
)
_COMMANDS: list[Callable[..., None]] = [
    *(chemist.run, chemist.fragment, chemist.interaction, chemist.scan, chemist.reaction, chemist.batch),
    *(chemist.gradient, chemist.optimize, chemist.frequencies, chemist.excite),
    *(developer.generate, developer.cost, developer.show, developer.check),
]
for _command in _COMMANDS:
    app.command()(_command)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    """MPCC coupled-cluster embedding, on kernels generated from its equations.

    Start with: mpccgen run water.xyz --basis cc-pvdz

    Exit status: 0 done; 1 a check found a difference; 2 bad input; 3 not converged.
    """
    if version or not context.invoked_subcommand:
        print(f"mpccgen {__version__}" if version else context.get_help())
        raise typer.Exit


def main() -> NoReturn:
    if not guard_streams():
        _complain(f"Cannot write to stdout: it is closed. Redirect it to a file, or to {os.devnull}.")
        sys.exit(BAD_INPUT)
    with _stoppable() as received:
        try:
            status = execute(sys.argv[1:])
            sys.stdout.flush()
        except StdoutFailed as error:
            status = CLOSED_PIPE if error.is_closed_pipe else BAD_INPUT
            if not error.is_closed_pipe:
                _complain(f"Cannot write to stdout: {error}. Redirect it to another file.")
        except BaseException:  # a library may have turned the stop into an error of its own
            if not received:
                raise
    if received:
        resumable = any(argument.startswith("--checkpoint") for argument in sys.argv)
        remedy = "The checkpoint is intact: run the same command to resume."
        print(
            f"Stopped by {signal.Signals(received[0]).name}.",
            remedy if resumable else "With --checkpoint FILE, a stopped run can resume.",
            file=sys.stderr,
        )
        status = 128 + received[0]
    sys.exit(status)


def execute(arguments: Sequence[str]) -> int:
    """Run a command line, and return its exit status."""
    try:
        with listening(_Progress()):
            return app(list(arguments), prog_name="mpccgen", standalone_mode=False) or 0
    except InputError as error:
        message = str(error)
    except Missed as error:
        _complain(str(error))
        return chemist.NOT_CONVERGED
    except MemoryError:
        message = "The machine ran out of memory. Give a --max-memory that it really has free."
    except Exception as error:
        if not isinstance(error, UsageError):
            raise
        usage: Any = error
        command = usage.ctx.command_path if getattr(usage, "ctx", None) else "mpccgen"
        message = f"{usage.format_message().rstrip('.')}. See `{command} --help`.".replace("?.", "?")
    _complain(message)
    return BAD_INPUT


def _complain(message: str) -> None:
    print("Error:", "\n".join(map(printable, message.split("\n"))), file=sys.stderr)


class _Stop(BaseException):
    """Ctrl-C or SIGTERM."""


@contextmanager
def _stoppable() -> Iterator[list[int]]:
    """Unwinds the stack on a signal, and yields the list of those received."""
    received: list[int] = []

    def stop(number: int, _frame: object) -> None:
        received.append(number)
        raise _Stop

    def unraisable(event: Any) -> None:
        if event.exc_type is _Stop:  # raised inside a finalizer, where Python would drop it
            threading.Timer(0.05, os.kill, (os.getpid(), received[0])).start()
        else:
            sys.__unraisablehook__(event)

    numbers = [number for number in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, stop) for number in numbers}
    sys.unraisablehook = unraisable
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_IGN if received else handler)


class _Progress:
    """Prints progress as it comes, with a bar on a terminal, and each notice and warning once."""

    def __init__(self) -> None:
        self.told: set[str] = set()

    def __call__(self, record: logging.LogRecord) -> None:
        text, end = printable(record.getMessage()), "\n"
        if record.levelno >= NOTICE_LEVEL:
            if text in self.told:
                return
            self.told.add(text)
            text = f"Warning: {text}" if record.levelno >= logging.WARNING else f"Notice: {text}"
        if sys.stderr.isatty():
            if (share := getattr(record, "share", None)) is not None:
                text, end = f"  [{'#' * round(BAR * share):{BAR}}]{text}", "\r" if share < 1 else "\n"
            text = CLEAR_LINE + text
        print(text, end=end, file=sys.stderr, flush=True)
