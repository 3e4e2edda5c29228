"""A basis for each element, as users write it: "cc-pvdz,I=cc-pvdz-pp", or a dictionary of names."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from pyscf.data import elements

from mpccgen.chem.basis.library import key_of, library_name, name_or_parent
from mpccgen.errors import InputError, unknown

MAX_CHARACTERS = 5000  # room for a name for every element
DEFAULT = "default"  # PySCF's key for all other elements
_SEPARATOR = re.compile(r"[,;](?![^()]*\))")  # not within parentheses, as in 6-31g(d,p)


@dataclass(frozen=True)
class BasisNames:
    """Names from PySCF's library: one for all elements, and exceptions. It can be hashed and pickled.

    `str()` gives text that `read` takes back. `spelling` is what to digest.
    """

    default: str | None
    exceptions: tuple[tuple[str, str], ...] = ()  # (element, name), by atomic number

    @classmethod
    def read(cls, value: "Named", kind: str = "basis") -> "BasisNames":
        """From text, or a dictionary whose keys are elements or "default". `kind` names the option in a refusal."""
        if isinstance(value, BasisNames):
            return value
        names: dict[str, str] = {}
        for key, given in _entries(value, kind):
            element, name = _element(key, kind), library_name(given, kind)
            if key_of(names.setdefault(element, name)) != key_of(name):
                subject = "all elements" if element == DEFAULT else element
                raise InputError(
                    f"The {kind} gives both {names[element]!r} and {name!r} for {subject}. "
                    'Give one name, then the exceptions, as in "cc-pvdz,I=cc-pvdz-pp".'
                )
        return cls.of(names.pop(DEFAULT, None), names)

    @classmethod
    def of(cls, default: str | None, names: Mapping[str, str]) -> "BasisNames":
        """From names that are already checked."""
        differing = [element for element, name in names.items() if default is None or key_of(name) != key_of(default)]
        return cls(default, tuple((element, names[element]) for element in sorted(differing, key=elements.charge)))

    def name(self, element: str) -> str | None:
        """The name that was asked for, if any."""
        return dict(self.exceptions).get(element, self.default)

    def name_or_parent(self, element: str) -> str | None:
        """The name that is used: hydrogen in cc-pcvdz gets cc-pvdz."""
        name = self.name(element)
        return name and name_or_parent(name, element)

    @property
    def spelling(self) -> str:
        """The same for any case, hyphens and order. A plain name's is the one that stored checkpoints digest."""
        return key_of(str(self))

    def __str__(self) -> str:
        exceptions = [f"{element}={name}" for element, name in self.exceptions]
        return ",".join([self.default, *exceptions] if self.default else exceptions)


Named = BasisNames | str | Mapping


def _entries(value: object, kind: str) -> Iterable[tuple[object, str]]:
    if isinstance(value, Mapping) and value:
        return value.items()
    if not isinstance(value, str):
        raise InputError(
            f"The {kind} must be a name such as 'cc-pvdz', or a dictionary of names such as "
            f"{{'default': 'cc-pvdz', 'I': 'cc-pvdz-pp'}}, not {value!r:.40}."
        )
    if len(value) > MAX_CHARACTERS:
        raise InputError(f"The {kind} has over {MAX_CHARACTERS} characters. Give a name such as cc-pvdz.")
    parts = [part for part in _SEPARATOR.split(value) if part.strip()] or [""]
    return [(key if equals else DEFAULT, name) for key, equals, name in (part.rpartition("=") for part in parts)]


def _element(key: object, kind: str) -> str:
    word = str(key).strip()[:20]
    if word.lower() == DEFAULT:
        return DEFAULT
    if word.capitalize() not in elements.ELEMENTS[1:]:
        raise unknown(f"element in the {kind}:", word, elements.ELEMENTS[1:])
    return word.capitalize()
