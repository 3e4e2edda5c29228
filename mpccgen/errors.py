"""The errors that a user can mend."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class DeclarationError(InputError):
    """A wrong declaration of a space, tensor, term or method."""


class NoAnalyticGradient(InputError):
    """A calculation has a part that cannot be differentiated. `reason` names it, as in "a solvent"."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"There is no analytic gradient or relaxed density with {self.reason}."


class Missed(ArithmeticError):
    """An inner solver missed its accuracy. The message names the solver, the miss and a remedy."""


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest known one."""
    names = {known_name.lower(): known_name for known_name in known}
    nearest = difflib.get_close_matches(name.lower(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
    choices = f" Choose from: {', '.join(names.values())}." if 0 < len(names) <= 20 else ""
    return InputError(f"Unknown {kind} {name!r}.{hint}{choices}")
