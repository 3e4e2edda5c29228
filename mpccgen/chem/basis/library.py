"""PySCF's library of basis sets. It runs the text of a basis as Python, so only the library's names ever reach it."""

import functools
import re
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from pyscf import gto
from pyscf.data import elements

from mpccgen.errors import InputError, unknown

_POPLE = re.compile(r"(321|431|631|6311)\+{0,2}g(\*{0,2}|\(\d?d?\d?f?(,\d?p?\d?d?)?\))")
_COMMON_NAMES = (
    *(f"{aug}cc-p{core}v{zeta}z" for aug in ("", "aug-") for core in ("", "c", "wc") for zeta in "dtq5"),
    *(f"def2-{size}" for size in ("svp", "svpd", "tzvp", "tzvpd", "tzvpp", "tzvppd", "qzvp", "qzvpp")),
    *("sto-3g", "sto-6g", "3-21g", "6-31g", "6-31g*", "6-31g**", "6-31+g*", "6-311g", "6-311g**", "6-311++g**"),
)
_SPELLINGS = {
    gto.basis._format_basis_name(name + suffix): name + suffix
    for name in _COMMON_NAMES
    for suffix in ("", "-ri", "-jkfit", "-pp", "-dk")
}
_TIGHT_D = re.compile(r"pv ?\(([dtq56]) ?\+ ?d\) ?z|pv([dtq56])\+dz")  # the library spells cc-pV(D+d)Z as cc-pvdpdz
# The steps from a variant of a Dunning basis to its parent. Those that keep the Hamiltonian come first.
_VARIANTS = ((r"pwcv", "pcv"), (r"pcv", "pv"), (r"pdz$", "z"), (r"dk3$", "dk"), (r"pp(nr)?$", ""))
_DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-"))


def library_name(name: str, kind: str = "basis") -> str:
    """The name as it is safe to give to PySCF, or an error that suggests the nearest."""
    if not isinstance(name, str):
        raise InputError(f"The {kind} must be a name such as 'cc-pvdz', not {type(name).__name__}.")
    name = _TIGHT_D.sub(r"pv\1\2pdz", name.strip().translate(_DASHES).lower())
    if len(name) > 60 or not is_in_library(name):
        raise unknown(kind, name[:60], [_SPELLINGS.get(known, known) for known in gto.basis.ALIAS])
    while Path(name).is_file():  # PySCF prefers a file of that name, and ignores underscores
        name += "_"
    return name


def key_of(name: str) -> str:
    """What all spellings of a name share."""
    return gto.basis._format_basis_name(name)


def is_in_library(name: str) -> bool:
    return key_of(name) in gto.basis.ALIAS or bool(_POPLE.fullmatch(key_of(name)))


def holds(shells: Iterable, name: str, element: str) -> bool:
    """Whether some shells have every exponent of a library's basis, and so are that basis or an extension of it."""
    own, wanted = exponents(shells), exponents(load(library_name(name), element))
    return bool(wanted) and all(
        np.isclose(values[:, None], own.get(l, []), rtol=1e-3).any(axis=1).all() for l, values in wanted.items()
    )


def exponents(shells: Iterable) -> dict[int, np.ndarray]:
    """By angular momentum."""
    found: dict[int, list[float]] = {}
    for l, *rows in shells:
        found.setdefault(l, []).extend(row[0] for row in rows if np.ndim(row))  # a spinor basis starts with its kappa
    return {l: np.array(values) for l, values in found.items()}


def name_or_parent(name: str, element: str) -> str:
    """The name, unless it is a Dunning variant that leaves the element to its parent, as cc-pcvdz does hydrogen."""
    key = key_of(name)
    if load(name, element) or not key.removeprefix("aug").startswith("ccp"):
        return name
    keys = [key]
    for variant, plain in _VARIANTS:
        keys += [re.sub(variant, plain, known) for known in keys]
    parents = (library_name(_SPELLINGS.get(key, key)) for key in keys if key in gto.basis.ALIAS)
    return next((parent for parent in parents if load(parent, element)), name)


def shells_of(name: str, element: str, kind: str = "basis") -> list:
    """An element's shells in a basis whose name came from `library_name`."""
    shells = load(name, element)
    if not shells:
        others = (other for other in ("def2-svp", "ano-rcc") if load(other, element))
        example = next((f', as in {other} or "{name},{element}={other}"' for other in others), "")
        remedy = "Name none, and a suitable one is chosen." if "fitting" in kind else f"Choose one that has{example}."
        raise InputError(f"The {kind} {name!r} has no functions for {element}. {remedy}")
    if not all(np.any([row for row in shell if np.ndim(row)], axis=0).all() for shell in shells):
        raise InputError(f"PySCF's copy of the {kind} {name!r} has an empty function for {element}. Choose another.")
    return shells


def element_of(symbol: str) -> str:
    """The element of one of PySCF's atom symbols, such as O1 or GHOST-O."""
    return elements._std_symbol_without_ghost(symbol)


@functools.cache
def load(name: str, element: str) -> list:
    """As `shells_of`, but empty if the basis lacks the element."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return gto.basis.load(name, element)
    except (gto.basis.BasisNotFoundError, KeyError, OSError):  # a Pople name may ask for a file that does not exist
        return []
