"""The fitting set of each kind of atom: the customary one if it passes a test on the free atom, else a better one.

benchmarks/fitting_survey.py checks the choice against exact integrals.
"""

import functools
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from pyscf import df, gto
from pyscf.data import elements

from mpccgen.chem.basis.atom import Atom
from mpccgen.chem.basis.centres import Centre, entry_for, hashable, name_in, real_atom
from mpccgen.chem.basis.library import key_of, library_name, load, shells_of
from mpccgen.chem.basis.names import BasisNames, Named
from mpccgen.errors import InputError

TOLERANCE = 1e-3  # Hartree an atom, in the Hartree-Fock or the MP2 energy
REPLACEMENT_TOLERANCE = 5e-4  # a set that replaces the customary one should be well inside it
_KIND = "fitting basis"
_DENSE_RATIO = 1.6  # of neighbouring exponents, where AutoAux has 1.8 or more
_VALENCE_EXPONENT = 3  # of an added function, over the basis's lowest. A guess: 2 and 4 do as well
_HIGHEST_L = 5  # of the orbital shells that PySCF's AutoAux can serve

# The stems of the JK and the RI set, as PySCF 2.15 pairs them. They are kept here because its table changes.
_CUSTOMARY = {
    **{key_of(name): (name, name) for zeta in "dtq5" for name in (f"cc-pv{zeta}z", f"aug-cc-pv{zeta}z")},
    **{f"def2{size}": (f"def2-{size}",) * 2 for size in ("svp", "tzvp", "tzvpp", "qzvp", "qzvpp")},
    **{f"def2{size}d": (f"def2-{size}", f"def2-{size}d") for size in ("svp", "tzvp", "tzvpp", "qzvpp")},
    **{f"def2m{size}": (f"def2-{size}",) * 2 for size in ("tzvp", "tzvpp")},
    **dict.fromkeys(("sto3g", "321g"), ("def2-svp",) * 2),
    **{
        f"{pople}{diffuse}g": (f"{aug}cc-pv{zeta}z",) * 2
        for pople, zeta in (("631", "d"), ("6311", "t"))
        for diffuse, aug in (("", ""), ("+", "heavy-aug-"), ("++", "aug-"))
    },
}
_POLARIZATION = re.compile(r"(?<=[1+]g).+")  # of a Pople basis

# The survey shows that the customary sets of these pass, so the commonest runs need not test them.
_ORDINARY_ELEMENTS = ("H", "He", "B", "C", "N", "O", "F", "Ne")
ORDINARY_BASES = (
    *("sto-3g", "3-21g"),
    *(f"{zeta}g{polarization}" for zeta in ("6-31", "6-311") for polarization in ("", "*", "**")),
    *(f"{aug}cc-pv{zeta}z" for aug in ("", "aug-") for zeta in "dtq"),
    *(f"def2-{size}" for size in ("svp", "svpd", "tzvp", "tzvpp", "tzvppd", "qzvpp")),
)


class FittingSet(NamedTuple):
    name: str
    shells: tuple  # in PySCF's format


def fitting_sets(found: list[Centre], named: Named | None, correlation: bool) -> dict[str, FittingSet]:
    """By PySCF's symbols. A ghost gets what its real atom gets, as a counterpoise correction needs."""
    return {c.symbol: named_set(c, named) or default_set(real_atom(c, found), correlation) for c in found}


def named_set(centre: Centre, named: Named | None) -> FittingSet | None:
    """The set that the user asked for, if any. A plain dictionary is in PySCF's format, and must be complete."""
    if named is None:
        return None
    if not isinstance(named, Mapping):
        name = BasisNames.read(named, _KIND).name(centre.element)
        if name is None or centre.is_dummy:
            return None
        return FittingSet(name, hashable(shells_of(name, centre.element, _KIND)))
    given = entry_for(centre.symbol, named)
    if name_in(given) == "autoaux":  # PySCF takes this word for a name
        return _autoaux(centre)
    try:
        (shells,) = gto.format_basis({centre.symbol: given}, sort_basis=False).values() if given else [None]
    except gto.basis.BasisNotFoundError:
        shells = None
    if not shells:
        raise InputError(f"The fitting basis has no functions for {centre.symbol}. Add them to its dictionary.")
    return FittingSet(name_in(given) or "custom", hashable(shells))


@functools.cache
def default_set(atom: Centre, correlation: bool) -> FittingSet:
    """The first set that fits the free atom, with all its electrons correlated."""
    if atom.is_dummy:
        return _autoaux(atom)
    customary = customary_set(atom, correlation)
    if customary and _passes(atom, customary, correlation):
        return customary
    for replacement in _replacements(atom, correlation):
        if abs(fitting_error(atom, replacement, correlation)) < REPLACEMENT_TOLERANCE:
            return replacement
    raise InputError(
        f"No fitting set was found that suits {atom.element} in {atom.basis or 'its basis'}. "
        f"Choose another basis for it, or name a set with {'--auxbasis' if correlation else '--scf-auxbasis'}."
    )


@functools.cache
def customary_set(atom: Centre, correlation: bool) -> FittingSet | None:
    """PySCF's default: the library's partner of the basis, else even-tempered functions, if it can make them."""
    stems = _CUSTOMARY.get(_POLARIZATION.sub("", key_of(atom.basis or "")))
    if stems and (partner := _from_library(f"{stems[1]}-ri" if correlation else f"{stems[0]}-jkfit", atom)):
        return partner
    momenta = _momenta(atom.shells)
    if atom.is_dummy or len(momenta) <= max(momenta):  # it needs every angular momentum up to the highest
        return None
    (shells,) = df.aug_etb(_lone_atom(atom.element, atom.shells)).values()
    return FittingSet("even-tempered", hashable(shells))


def fitting_error(atom: Centre, fitting: FittingSet, correlation: bool, frozen_core: bool = False) -> float:
    """The free atom's fitted less its exact energy: MP2's correlation energy, or else the Hartree-Fock energy."""
    if correlation:
        return _solved(atom).mp2_error(fitting.shells, atom.core_orbitals if frozen_core else 0)
    return _solved(atom).hartree_fock_error(fitting.shells)


def is_known_to_pass(atom: Centre, fitting: FittingSet, correlation: bool) -> bool:
    """Whether it is the customary set of a light element in an ordinary basis."""
    ordinary = atom.element in _ORDINARY_ELEMENTS and not atom.cartesian and not atom.core_electrons
    if not (ordinary and key_of(atom.basis or "") in map(key_of, ORDINARY_BASES)):
        return False
    # A molecule's name for its basis can be stale, as in the sum of two of PySCF's molecules.
    original, customary = _from_library(atom.basis or "", atom), customary_set(atom, correlation)
    is_original = original is not None and set(original.shells) == set(atom.shells)
    return is_original and customary is not None and customary.shells == fitting.shells


def _passes(atom: Centre, fitting: FittingSet, correlation: bool) -> bool:
    if is_known_to_pass(atom, fitting, correlation):
        return True
    # The free atom cannot show this: with no f functions, the bonds of N2 or P4 cost about the whole tolerance.
    has_open_p_shell = elements.CONFIGURATION[elements.charge(atom.element)][1] % 6 > 0
    if not correlation and has_open_p_shell and max(_momenta(fitting.shells)) < 3:
        return False
    return abs(fitting_error(atom, fitting, correlation)) < TOLERANCE


def _replacements(atom: Centre, correlation: bool) -> Iterator[FittingSet]:
    """From the smallest to the largest."""
    if not correlation and (universal := _from_library("def2-universal-jkfit", atom)):
        yield universal
    yield _autoaux(atom)
    yield _dense(atom)


def _autoaux(atom: Centre) -> FittingSet:
    """PySCF's AutoAux (Stoychev, Auer and Neese, 2017), of the basis with polarization functions added.

    A bond's density needs diffuse f functions, which the free atom cannot show and an unpolarized basis does not give.
    AutoAux also fails if an angular momentum is missing.
    """
    shells = [shell for shell in atom.shells if shell[0] <= _HIGHEST_L]
    valence = _VALENCE_EXPONENT * _lowest_exponent(atom.shells)
    highest = max({1 if atom.element in ("H", "He") else 2} | _momenta(shells))
    for l in range(highest + 1):
        lowest = _lowest_exponent([shell for shell in shells if shell[0] == l])
        if lowest == math.inf or (l <= 2 and lowest > 2 * valence):
            shells.append((l, (valence, 1.0)))
    # It expects f functions beyond barium, though a core potential may hold that shell.
    element = "Ne" if atom.is_dummy else "Ba" if highest < 3 and elements.charge(atom.element) > 56 else atom.element
    (generated,) = df.autoaux(_lone_atom(element, shells)).values()
    return FittingSet("autoaux", hashable(generated))


def _dense(atom: Centre) -> FittingSet:
    """Closely spaced exponents over the primitives' whole range. AutoAux can miss the tight part of a contraction."""
    wide = _autoaux(replace(atom, shells=hashable(gto.uncontract(atom.shells)))).shells
    shells = []
    for l in sorted(_momenta(wide)):
        exponents = [exponent for own, (exponent, _) in wide if own == l]
        count = 2 + math.ceil(math.log(max(exponents) / min(exponents), _DENSE_RATIO))
        shells += gto.expand_etb(l, count, min(exponents), _DENSE_RATIO)
    return FittingSet("dense-even-tempered", hashable(shells))


def _momenta(shells: Iterable[tuple]) -> set[int]:
    return {shell[0] for shell in shells}


def _lowest_exponent(shells: Iterable[tuple]) -> float:
    return min((row[0] for shell in shells for row in shell if isinstance(row, tuple)), default=math.inf)


def _from_library(name: str, atom: Centre) -> FittingSet | None:
    shells = load(library_name(name), atom.element)
    return FittingSet(name, hashable(shells)) if shells else None


def _lone_atom(element: str, shells: tuple | list) -> gto.Mole:
    return gto.M(atom=[(element, (0, 0, 0))], basis={element: shells}, spin=None, verbose=0, parse_arg=False)


@functools.lru_cache(maxsize=32)
def _solved(atom: Centre) -> Atom:
    return Atom(atom)
