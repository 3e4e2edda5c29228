"""Basis sets by name. PySCF runs the text of a basis as Python, so only names from its library ever reach it."""

import functools
import re
import warnings
from pathlib import Path

import numpy as np
from pyscf import df, gto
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
    for suffix in ("", "-ri", "-jkfit", "-pp")
}
_DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-"))


def library_name(name: str, kind: str = "basis") -> str:
    """The name as it is safe to give to PySCF, or an error that suggests the nearest."""
    if not isinstance(name, str):
        raise InputError(f"The {kind} must be a name such as 'cc-pvdz', not {type(name).__name__}.")
    name = name.strip().translate(_DASHES).lower()
    key = gto.basis._format_basis_name(name)
    if len(name) > 60 or not (key in gto.basis.ALIAS or _POPLE.fullmatch(key)):
        raise unknown(kind, name[:60], [_SPELLINGS.get(known, known) for known in gto.basis.ALIAS])
    while Path(name).is_file():  # PySCF prefers a file of that name, and ignores underscores
        name += "_"
    return name


def shells_of(name: str, element: str, kind: str = "basis") -> list:
    """An element's shells in a basis whose name came from `library_name`."""
    shells = _load(name, element)
    if not shells:
        options = ("def2-universal-jkfit",) if "fitting" in kind else ("def2-svp", "ano-rcc")
        remedy = next((f", such as {other}" for other in options if _load(other, element)), "")
        raise InputError(f"The {kind} {name!r} has no functions for {element}. Choose one that has{remedy}.")
    return shells


@functools.cache
def lacks_core(name: str, element: str) -> bool:
    """Whether the basis was made for a core potential: it comes with one, or cannot describe the 1s orbital."""
    charge = elements.charge(element)
    if charge <= 2:
        return False
    if core_potential(name, element):
        return True
    s_shells = [shell for shell in _load(name, element) if shell[0] == 0]
    one_s = [0, [0.27 * (charge - 0.3) ** 2, 1.0]]  # the best single Gaussian, with Slater's screening
    atom = gto.M(atom=[(element, (0, 0, 0))], basis={element: [*s_shells, one_s]}, spin=None, verbose=0)
    overlap = atom.intor("int1e_ovlp")
    described = overlap[-1, :-1] @ np.linalg.pinv(overlap[:-1, :-1], hermitian=True) @ overlap[-1, :-1]
    return bool(described < 0.8)


def core_potential(name: str, element: str) -> list:
    """The effective core potential that belongs to the basis, in PySCF's format; empty if there is none."""
    key = gto.basis._format_basis_name(name)
    if "def2" in key:
        key = "def2svp" if elements.charge(element) > 36 else ""  # the family shares its potentials
    elif key.endswith("pp"):
        key = key.removeprefix("aug").replace("pwcv", "pv")
    file = gto.basis.ALIAS.get(key)
    if not (isinstance(file, str) and file.endswith(".dat")):
        return []
    try:
        return gto.basis.load_ecp(library_name(key), element)
    except gto.basis.BasisNotFoundError:
        return []


def fitting_basis(mol: gto.Mole, name: str | dict | None, correlation: bool) -> dict:
    """A fitting basis for each kind of atom: the named one, else the basis's RI set (correlation) or JK set.

    A dictionary in PySCF's format is passed on.
    """
    if isinstance(name, dict):
        for symbol, _ in mol._atom:
            if not any(name.get(key) for key in (symbol, element_of(symbol), "default")):
                raise InputError(f"The fitting basis has no functions for {symbol}. Add them to its dictionary.")
        return name
    kinds = {symbol: element_of(symbol) for symbol, _ in mol._atom}
    if name is not None:
        name = library_name(name, "fitting basis")
        return {symbol: shells_of(name, element, "fitting basis") for symbol, element in kinds.items()}
    quiet = mol.copy(deep=False)
    quiet.verbose = 0
    with warnings.catch_warnings(action="ignore"):
        chosen = df.make_auxbasis(quiet, mp2fit=correlation)
    for symbol, element in kinds.items():
        if elements.is_ghost_atom(symbol) and not isinstance(chosen.get(symbol), str):
            # PySCF would generate only s functions for a ghost. Counterpoise needs those of the real atom.
            real = gto.M(atom=[(element, (0, 0, 0))], basis={element: _own_shells(mol, symbol)}, spin=None, verbose=0)
            chosen[symbol] = df.aug_etb(real)[element]
    return chosen


def fitting_size(mol: gto.Mole, name: str | dict | None, correlation: bool) -> int:
    """The number of fitting functions."""
    return int(df.addons.make_auxmol(mol, fitting_basis(mol, name, correlation)).nao)


def element_of(symbol: str) -> str:
    """The element of one of PySCF's atom symbols, such as O1 or GHOST-O."""
    return elements._std_symbol_without_ghost(symbol)


def _own_shells(mol: gto.Mole, symbol: str) -> list:
    return mol._basis.get(symbol) or mol._basis[elements._rm_digit(symbol)]


@functools.cache
def _load(name: str, element: str) -> list:
    try:
        with warnings.catch_warnings(action="ignore"):
            return gto.basis.load(name, element)
    except (gto.basis.BasisNotFoundError, KeyError, OSError):  # a Pople name may ask for a file that does not exist
        return []
