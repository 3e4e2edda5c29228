"""The options that commands share, from their declarations in `Settings`. They arrive as text, which it reads."""

import inspect
from collections.abc import Callable, Iterable
from typing import Annotated, Any

import typer

from mpccgen.settings import HELP, flag

Text = str | None
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document, and nothing else, on stdout.")]
ONE_BASIS = "Required with a molecule. Such as cc-pvtz, or cc-pvdz,I=cc-pvdz-pp for another on iodine."
REPEATABLE = ("ao", "compare", "drop", "given")


def option(metavar: str, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, show_default=False)


def argument(metavar: str, help: str) -> Any:
    return typer.Argument(metavar=metavar, help=help, show_default=False)


def takes(names: Iterable[str], **helps: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Declare the settings that a command receives as `**options`, some with other `helps`. Use `as_keywords`."""

    def parameter(name: str) -> inspect.Parameter:
        _, metavar, text = HELP[name]
        kind = bool if metavar is None else list[str] | None if name in REPEATABLE else Text
        declared = typer.Option(flag(name), metavar=metavar, help=helps.get(name, text), show_default=False)
        default, annotation = False if kind is bool else None, Annotated[kind, declared]  # type: ignore[valid-type]
        return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)

    def declare(command: Callable[..., None]) -> Callable[..., None]:
        own = [p for p in inspect.signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
        shared = list(map(parameter, names))
        command.__signature__ = inspect.Signature(own + shared)  # type: ignore[attr-defined]
        command.__annotations__ |= {p.name: p.annotation for p in shared}
        return command

    return declare


def as_keywords(options: dict[str, Any]) -> dict[str, Any]:
    """Those that were given, as the Python functions take them."""
    given = {name: value for name, value in options.items() if value not in (None, False, [])}
    return given | ({"dca": False} if "dca" in given else {})  # its flag is --no-dca
