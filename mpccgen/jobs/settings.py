"""The options that every command shares, read from Python values or from the command line's text."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from mpccgen.chem.basis.names import BasisNames
from mpccgen.chem.input.point_charges import read_point_charges
from mpccgen.cluster.scheduler import cluster_of
from mpccgen.errors import InputError, unknown

from .basis_pair import BasisPair
from .levels import COMPARISONS

MAX_ATOM = 100_000  # far beyond any molecule's, and small enough to list a range
_DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-"))
_MEMORY = re.compile(r"(\d+\.?\d*|\.\d+)(e\+?\d{1,2})? ?(?:([kmgt])(i?)b?|(b))?", re.ASCII)
_WHOLE = re.compile(r"[+-]?\d{1,9}", re.ASCII)
_RANGE = re.compile(r"(\d{1,9})(?:-(\d{1,9}))?", re.ASCII)


@dataclass(frozen=True)
class Settings:
    """Each field is the option of that name, and `dca=False` is `--no-dca`. `Settings.of` reads and checks them."""

    basis: Any = None  # a name, text with one for each element, or a dictionary. None: a PySCF molecule's own
    charge: int | None = None  # None: the file's, else 0
    multiplicity: int | None = None  # None: the file's, else 1
    reference: str | None = None  # None: rhf for a singlet, else uhf
    unit: str = "angstrom"
    auxbasis: Any = None
    scf_auxbasis: Any = None
    stability: str = "check"
    x2c: bool | None = None  # None: if the basis needs it
    solvent: str | None = None
    point_charges: Any = None  # a path, or rows of x, y, z and the charge
    frozen: int | str = 0
    minao: str | None = None
    threshold: float = 0.2
    size: tuple[int, ...] | None = None  # occupied and virtual; then perhaps the beta spin's
    natural: int = 0
    occupation: float | None = None  # None: the method's
    triples_occupation: float | None = None
    compare: str | None = None  # methods, with commas between them
    ao: tuple[str, ...] | None = None
    atoms: tuple[int, ...] | None = None
    method: Any = "mpcc"
    low_level: str = "exact"
    form: str = "auto"
    dca: bool = True
    drop: tuple[str, ...] = ()
    given: tuple[tuple[str, float], ...] = ()  # the values of a method file's parameters
    tol: float | None = None
    max_cycle: int = 200
    precision: str = "mixed"
    max_memory: float | None = None  # MB
    dry_run: bool = False
    checkpoint: str | None = None
    scheduler: Any = None  # once read, a Cluster

    @classmethod
    def of(cls, **options: Any) -> "Settings":
        """None stands for an option's default. What depends on the molecule is checked with the job."""
        names = [field.name for field in fields(cls)]
        for name in options:
            if name not in names:
                raise unknown("option", name, names)
        given = {name: value for name, value in options.items() if value is not None}
        return cls(**{name: _READERS[name](value) if name in _READERS else value for name, value in given.items()})

    @property
    def basis_pair(self) -> BasisPair | None:
        """The two sets of an extrapolation."""
        return BasisPair.of(self.basis, self.auxbasis, self.scf_auxbasis)

    def connected(self) -> AbstractContextManager[Any]:
        """Keeps the scheduler's workers, if there are any, and gives their crew."""
        return self.scheduler.connected() if self.scheduler else nullcontext()

    def changed(self, *names: str) -> list[str]:
        """Those of the named options that are not at their defaults, as the command line spells them."""
        return [flag(name) for name in names if getattr(self, name) != getattr(Settings, name)]

    def as_document(self) -> dict[str, Any]:
        return {field.name: _as_json(getattr(self, field.name)) for field in fields(self)}


def flag(name: str) -> str:
    return "--no-dca" if name == "dca" else "--" + name.replace("_", "-")


def read_memory(value: Any) -> float:
    """In MB, from text such as 8GB or 1.5GiB. A bare number is in MB, as in PySCF."""
    megabytes = _real(value) or 0.0
    if isinstance(value, str) and len(value) < 40 and (match := _MEMORY.fullmatch(" ".join(value.lower().split()))):
        digits, exponent, prefix, binary, in_bytes = match.groups()
        scale = 1 if in_bytes else (1024 if binary else 1000) ** (" kmgt".index(prefix or "m"))
        megabytes = float(digits + (exponent or "")) * scale / 1e6
    if not 0 < megabytes < 1e15:
        raise InputError(f"Cannot read --max-memory {value!r:.40}. Give an amount such as 8GB, 1200MB or 1.5GiB.")
    return megabytes


def read_atoms(value: Any) -> tuple[int, ...]:
    """From text such as 0,1,4-7, or from numbers."""
    error = InputError(f"Cannot read --atoms {value!r:.60}. Give numbers from 0, and rising ranges, as in 0,1,4-7.")
    atoms: set[int] = set()
    if isinstance(value, str):
        value = re.sub(" ?- ?", "-", " ".join(value.translate(_DASHES).split()))
    for item in _items(value):
        match = _RANGE.fullmatch(str(item))
        if not match or not int(match[1]) <= int(match[2] or match[1]) < MAX_ATOM:
            raise error
        atoms.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    if not atoms and isinstance(value, str):
        raise error
    return tuple(sorted(atoms))


def read_pair(value: Any, option: str, example: str) -> tuple[int, int]:
    numbers = [_whole(item) for item in _items(value)]
    if len(numbers) != 2 or numbers[0] is None or numbers[1] is None:
        raise InputError(f"Cannot read {option} {value!r:.40}. Give two whole numbers, as in {option} {example}.")
    return numbers[0], numbers[1]


def read_whole(value: Any, option: str, least: int | None = None) -> int:
    number = _whole(value)
    if number is None or (least is not None and number < least):
        bound = "" if least is None else f" of at least {least}"
        raise InputError(f"Cannot read {option} {value!r:.40}. Give a whole number{bound}.")
    return number


def read_path(value: Any, what: str) -> str:
    path = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(path, str) or not path or "\0" in path:
        raise InputError(f"{what} must be a file's path, not {value!r:.60}.")
    return os.path.expanduser(path)  # noqa: PTH111  (Path's raises on a name such as ~old.xyz)


def read_output(value: Any, option: str) -> str | None:
    """The path of a file that may not have been asked for."""
    return None if value is None else read_path(value, option)


def _read_number(value: Any, option: str, example: str) -> float:
    try:
        number = float(value.translate(_DASHES).lower().replace("d", "e")) if isinstance(value, str) else _real(value)
    except ValueError:
        number = None
    if number is None:
        raise InputError(f"Cannot read {option} {value!r:.40}. Give a number such as {example}.")
    return number


def _read_frozen(value: Any) -> int | str:
    if _word(value) == "core":
        return "core"
    if (count := _whole(value)) is None or count < 0:
        raise InputError(f"Cannot read --frozen {value!r:.40}. Give a number of orbitals, or 'core'.")
    return count


def _read_size(value: Any) -> tuple[int, ...]:
    items = list(_items(value))
    if len(items) == 4:
        return tuple(read_whole(item, "--size") for item in items)
    return read_pair(value if isinstance(value, str) else items, "--size", "4,8")


def _read_occupation(value: Any, option: str, example: str) -> float:
    if not 0 <= (number := _read_number(value, option, example)) < 1:
        raise InputError(f"{option} is {number:g}. Give an occupation from 0 to below 1, such as {example}.")
    return number


def _read_given(value: Any) -> tuple[tuple[str, float], ...]:
    """From a dictionary, or from texts like kappa=1.45."""
    texts = (
        [f"{name}={x}" for name, x in value.items()] if isinstance(value, Mapping) else _read_names(value, "--given")
    )
    values: dict[str, float] = {}
    for text in texts:
        name, equals, number = (part.strip() for part in text.partition("="))
        if not equals or name in values:
            raise InputError(f"Cannot read --given {text!r:.40}. Give each parameter once, as in kappa=1.45.")
        values[name] = _read_number(number, f"--given {name:.40}", "1.45")
    return tuple(sorted(values.items()))


def _read_compare(value: Any) -> str | None:
    """From one method or several, in any of their spellings."""
    known = {spelling: name for key, name in COMPARISONS.items() for spelling in (name, key, key.replace("_", "-"))}
    asked = [_word(word) for text in _read_names(value, "--compare") for word in text.split(",")]
    for word in asked:
        if word not in known:
            raise unknown("method for --compare", word, COMPARISONS.values())
    return ",".join(name for name in COMPARISONS.values() if name in map(known.get, asked)) or None


def _read_fitting_basis(value: Any) -> Any:
    """A dictionary of names by element is read as text is, so it may leave elements out. Any other is PySCF's."""
    if isinstance(value, Mapping):
        with suppress(InputError):
            BasisNames.read(value)
            return ",".join(f"{element}={name}" for element, name in value.items())
    return value


def _read_point_charges(value: Any) -> Any:
    """A file is read with the job, which knows its unit."""
    if isinstance(value, str | os.PathLike):
        return read_path(value, "--point-charges")
    return read_point_charges(value) or None


def _read_names(value: Any, option: str) -> tuple[str, ...]:
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"Cannot read {option} {value!r:.60}. Give a name, or a list of names.")
    return names


def read_switch(value: Any, name: str) -> bool:
    if str(value) not in ("True", "False", "1", "0"):
        raise InputError(f"{name} must be True or False, not {value!r:.40}.")
    return str(value) in ("True", "1")


def _items(value: Any) -> Iterable[Any]:
    if isinstance(value, str):
        return re.sub("[,;]", " ", value.strip().strip("[]()")).split()
    return value if isinstance(value, Iterable) else [value]


def _whole(value: Any) -> int | None:
    if isinstance(value, str):
        text = value.strip().translate(_DASHES)
        return int(text) if _WHOLE.fullmatch(text) else None
    return int(value) if isinstance(value, Integral) and _real(value) is not None else None


def _real(value: Any) -> float | None:
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) and abs(value) < 1e15 else None  # type: ignore[operator]


def _word(value: Any) -> str:
    return str(value).strip().lower()[:60]


def _as_json(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_as_json(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): item if isinstance(item, str) else "custom" for key, item in value.items()}
    if value is None or isinstance(value, str | int | float):
        return value
    return os.fspath(value) if isinstance(value, os.PathLike) else str(getattr(value, "name", type(value).__name__))


_READERS: dict[str, Callable[[Any], Any]] = {
    "charge": lambda value: read_whole(value, "--charge"),
    "multiplicity": lambda value: read_whole(value, "--multiplicity", 1),
    "reference": _word,
    "auxbasis": _read_fitting_basis,
    "scf_auxbasis": _read_fitting_basis,
    "stability": _word,
    "x2c": lambda value: read_switch(value, "x2c"),
    "solvent": _word,
    "point_charges": _read_point_charges,
    "frozen": _read_frozen,
    "threshold": lambda value: _read_number(value, "--threshold", "0.2"),
    "size": _read_size,
    "natural": lambda value: read_whole(value, "--natural", 0),
    "occupation": lambda value: _read_occupation(value, "--occupation", "3e-4"),
    "triples_occupation": lambda value: _read_occupation(value, "--triples-occupation", "1e-4"),
    "compare": _read_compare,
    "ao": lambda value: _read_names(value, "--ao") or None,
    "atoms": read_atoms,
    "low_level": _word,
    "form": _word,
    "dca": lambda value: read_switch(value, "dca"),
    "drop": lambda value: _read_names(value, "--drop"),
    "given": _read_given,
    "tol": lambda value: _read_number(value, "--tol", "1e-7"),
    "max_cycle": lambda value: read_whole(value, "--max-cycle", 1),
    "precision": _word,
    "max_memory": read_memory,
    "dry_run": lambda value: read_switch(value, "dry_run"),
    "checkpoint": lambda value: read_path(value, "--checkpoint"),
    "scheduler": cluster_of,
}
