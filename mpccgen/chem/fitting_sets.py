"""The fitting set of each kind of atom: the customary one if it passes a test on the free atom, else a better one.

benchmarks/fitting_survey.py checks the choice against exact integrals.
"""

import functools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from pyscf import df, gto
from pyscf.data import elements

from mpccgen.chem.atom import Atom
from mpccgen.chem.basis_names import BasisNames, Named
from mpccgen.chem.centres import Centre, entry_for, hashable, name_in
from mpccgen.chem.library import core_potential, key_of, library_name, load, shells_of
from mpccgen.errors import InputError

TOLERANCE = 1e-3  # Hartree an atom, in the Hartree-Fock or the MP2 energy
REPLACEMENT_TOLERANCE = 5e-4  # a set that replaces the customary one should be well inside it
_KIND = "fitting basis"
_DENSE_RATIO = 1.6  # of neighbouring exponents, where AutoAux has 1.8 or more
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


def real_atom(centre: Centre, found: list[Centre]) -> Centre:
    """The atom that a ghost stands for, with its core potential. With no label, like atoms share a test."""
    alike = (other for other in found if (other.element, other.shells) == (centre.element, centre.shells))
    twin = centre if centre.is_real else next((other for other in alike if other.is_real), None)
    if twin is None and centre.basis and (potential := core_potential(centre.basis, centre.element)):
        twin = replace(centre, potential=hashable(potential), core_electrons=potential[0])
    return replace(twin or centre, symbol=centre.element)


@functools.cache
def default_set(atom: Centre, correlation: bool) -> FittingSet:
    """The first set that fits the free atom, with all its electrons correlated."""
    if atom.is_dummy:
        return _autoaux(atom)
    customary = customary_set(atom, correlation)
    if customary and is_known_to_pass(atom, customary, correlation):
        return customary
    if customary and abs(fitting_error(atom, customary, correlation)) < TOLERANCE:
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
    if atom.is_dummy or _missing_momenta(atom.shells):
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
    customary = customary_set(atom, correlation)
    return customary is not None and customary.shells == fitting.shells


def _replacements(atom: Centre, correlation: bool) -> Iterator[FittingSet]:
    """From the smallest to the largest."""
    if not correlation and (universal := _from_library("def2-universal-jkfit", atom)):
        yield universal
    yield _autoaux(atom)
    yield _dense(atom)


def _autoaux(atom: Centre) -> FittingSet:
    """PySCF's AutoAux (Stoychev, Auer and Neese, 2017), which fails unless a basis has every shell that it expects."""
    shells = [shell for shell in atom.shells if shell[0] <= _HIGHEST_L]
    most_diffuse = min(row[0] for shell in atom.shells for row in shell[1:] if isinstance(row, tuple))
    # p is added to a basis of s functions too: a bond's density is not spherical.
    shells += [(l, (4 * most_diffuse, 1.0)) for l in _missing_momenta(shells, up_to=1)]
    # It reads from the atomic number whether d and f are occupied, though a core potential may hold them.
    heaviest = {1: "Ca", 2: "Ba"}.get(max(shell[0] for shell in shells), "Og")
    element = "Ne" if atom.is_dummy else min(atom.element, heaviest, key=elements.charge)
    (generated,) = df.autoaux(_lone_atom(element, shells)).values()
    return FittingSet("autoaux", hashable(generated))


def _dense(atom: Centre) -> FittingSet:
    """Closely spaced exponents over the primitives' whole range. AutoAux can miss the tight part of a contraction."""
    wide = _autoaux(replace(atom, shells=hashable(gto.uncontract(atom.shells)))).shells
    shells = []
    for l in sorted({shell[0] for shell in wide}):
        exponents = [exponent for own, (exponent, _) in wide if own == l]
        count = 2 + math.ceil(math.log(max(exponents) / min(exponents), _DENSE_RATIO))
        shells += gto.expand_etb(l, count, min(exponents), _DENSE_RATIO)
    return FittingSet("dense-even-tempered", hashable(shells))


def _missing_momenta(shells: tuple | list, up_to: int = 0) -> list[int]:
    """The angular momenta that have no shell, below the highest that has one or up to a given one."""
    present = {shell[0] for shell in shells}
    return [l for l in range(max([up_to, *present]) + 1) if l not in present]


def _from_library(name: str, atom: Centre) -> FittingSet | None:
    shells = load(library_name(name), atom.element)
    return FittingSet(name, hashable(shells)) if shells else None


def _lone_atom(element: str, shells: tuple | list) -> gto.Mole:
    return gto.M(atom=[(element, (0, 0, 0))], basis={element: shells}, spin=None, verbose=0, parse_arg=False)


@functools.lru_cache(maxsize=32)
def _solved(atom: Centre) -> Atom:
    return Atom(atom)
