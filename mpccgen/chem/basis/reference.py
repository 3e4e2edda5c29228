"""The functions of a reference basis that define a fragment, chosen by labels and atoms."""

import functools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

from pyscf import gto
from pyscf.data import elements

from mpccgen.chem.basis.centres import Centre, centres, real_atom
from mpccgen.chem.basis.library import element_of, load, shells_of
from mpccgen.chem.basis.names import BasisNames, Named
from mpccgen.chem.basis.potentials import core_potential, lacks_core
from mpccgen.errors import InputError

_KIND = "reference basis (--minao)"
_VALENCE_BASES = ("cc-pvdz-pp", "lanl2dz", "sbkjc", "ccecp-cc-pvdz", "ccecp-he-cc-pvdz")
_LABEL = re.compile(
    r"(?:(?P<atom>\d{1,9})(?: |$))?"
    r"(?:(?P<symbol>[a-z]{1,2}(?:[@_]?\d{1,9})?)(?: |$))?"
    r"(?:(?P<n>\d{1,2})?(?P<l>[spdfghi])(?P<component>[xyz0-9^+-]*))?",
    re.ASCII,
)


class Function(NamedTuple):
    """One function of the reference basis, such as 0 O 2px."""

    atom: int
    n: int
    l: str
    component: str


@dataclass(frozen=True)
class Reference:
    """A reference basis on the fragment's atoms, and the chosen functions with their places in it."""

    name: str
    mol: gto.Mole
    chosen: dict[int, Function]
    labels: tuple[str, ...] | None  # that chose them
    atoms: tuple[int, ...] | None


@dataclass(frozen=True)
class _Label:
    text: str
    atom: int | None
    symbol: str | None
    n: int | None
    l: str | None
    component: str

    def names_atom(self, mol: gto.Mole, atom: int) -> bool:
        symbols = (None, _element(mol, atom).lower(), mol.atom_symbol(atom).lower())
        return self.atom in (None, atom) and self.symbol in symbols

    def names(self, mol: gto.Mole, function: Function) -> bool:
        shell = self.n in (None, function.n) and self.l in (None, function.l)
        return shell and self.component in ("", function.component) and self.names_atom(mol, function.atom)


def choose_reference(
    mol: gto.Mole, ao: str | Sequence[str] | None, atoms: Iterable[int] | None, minao: Named | None
) -> Reference:
    """The functions that match any label and lie on any of the atoms.

    A ghost has its real atom's, so that a dimer and its monomers project onto the same functions.
    """
    labels = _parse_labels(ao)
    allowed = _checked_atoms(mol, atoms)
    named = [atom for atom in allowed if not labels or any(label.names_atom(mol, atom) for label in labels)]
    used = [atom for atom in named if elements.charge(_element(mol, atom)) and mol.atom_nshells(atom)]
    names = _reference_names(labels, minao, _potentials(mol, used))
    for label in labels:
        _check_label(mol, label, allowed, names)
    _check_cores(mol, used, names)
    reference, functions = _functions(mol, used, names)
    chosen = {k: f for k, f in enumerate(functions) if not labels or any(label.names(mol, f) for label in labels)}
    texts = tuple(label.text for label in labels)
    return Reference(str(names), reference, chosen, texts or None, None if atoms is None else tuple(allowed))


def options_for_each(mols: Sequence[gto.Mole], ao: str | Sequence[str] | None, minao: Named | None) -> list[dict]:
    """One fragment rule for several species, as each one's `ao`, `atoms` and `minao`.

    A species takes the labels that match in it. Only a label that matches in none is refused.
    """
    labels = _parse_labels(ao)
    names = _reference_names(labels, minao, [centre for mol in mols for centre in _potentials(mol, range(mol.natm))])
    texts: list[list[str]] = [[] for _ in mols]
    for label in labels:
        for mol, own in zip(mols, texts):
            if any(label.names(mol, f) for f in _candidates(mol, label, real_atoms(mol), names)):
                own.append(label.text)
        if not any(label.text in own for own in texts):
            everything = functools.reduce(gto.conc_mol, mols)
            _check_label(everything, label, real_atoms(everything), names)
            raise InputError(f"The label {label.text!r} matches in no species. Leave out the atom's number.")
    return [{"ao": own or None, "atoms": [] if labels and not own else None, "minao": str(names)} for own in texts]


def options_for_part(
    mol: gto.Mole, part: list[int], ao: Sequence[str] | None, atoms: Iterable[int] | None, minao: Named | None
) -> dict:
    """The same fragment rule, for the molecule that a `part` of the atoms makes by itself."""
    labels, allowed = _parse_labels(ao), [atom for atom in part if atoms is None or atom in atoms]
    names = _reference_names(labels, minao, _potentials(mol, part))
    own = [label.text for label in labels if any(label.names(mol, f) for f in _candidates(mol, label, allowed, names))]
    own = [re.sub(r"^\s*\d+(?=\s|$)", lambda number: str(part.index(int(number[0]))), text) for text in own]
    return {
        "ao": own or None,
        "atoms": [] if labels and not own else list(map(part.index, allowed)),
        "minao": str(names),
    }


def atomic_occupation(element: str, function: Function) -> float:
    """The electrons that the free, spherical atom has in a function."""
    l = "spdfghik".index(function.l)
    electrons = (*elements.CONFIGURATION[elements.charge(element)], 0, 0, 0, 0)[l]
    return min(2.0, max(0.0, electrons / (2 * l + 1) - 2 * (function.n - l - 1)))


def real_atoms(mol: gto.Mole) -> list[int]:
    """The atoms that are neither ghosts nor dummies."""
    return [atom for atom in range(mol.natm) if elements.charge(mol.atom_symbol(atom)) > 0]


def _parse_labels(ao: str | Sequence[str] | None) -> list[_Label]:
    labels = []
    for text in [] if ao is None else ao if isinstance(ao, Iterable) and not isinstance(ao, str) else [ao]:
        match = _LABEL.fullmatch(" ".join(text.lower().split())) if isinstance(text, str) else None
        if not match or not match[0]:
            raise InputError(
                f"Cannot read the label {text!r:.60}. Write an atom's number, its symbol, a shell, or several of "
                "them in that order: 'C', 'C 2p', '0 C 2pz'. Give each label on its own."
            )
        atom, n = (None if match[key] is None else int(match[key]) for key in ("atom", "n"))
        labels.append(_Label(text, atom, match["symbol"], n, match["l"], match["component"] or ""))
    return labels


def _reference_names(labels: list[_Label], minao: Named | None, with_potentials: list[Centre]) -> BasisNames:
    """Those asked for, and defaults for the rest: a valence basis where the default one is all-electron."""
    default = "minao" if any(label.l for label in labels) else "def2-svp"
    asked = BasisNames(None) if minao is None else BasisNames.read(minao, "reference basis")
    valence = {
        centre.element: _valence_basis(centre)
        for centre in with_potentials
        if asked.default is None and not (load(default, centre.element) and lacks_core(default, centre.element))
    }
    names = {element: name for element, name in valence.items() if name} | dict(asked.exceptions)
    return BasisNames.of(asked.default or default, names)


def _potentials(mol: gto.Mole, atoms: Iterable[int]) -> list[Centre]:
    """The kinds of atom among those that have a core potential, or that stand for an atom with one."""
    symbols, found = {mol.atom_symbol(atom) for atom in atoms}, centres(mol)
    kinds = (real_atom(centre, found) for centre in found if centre.symbol in symbols and not centre.is_dummy)
    return [kind for kind in kinds if kind.core_electrons]


def _valence_basis(centre: Centre) -> str | None:
    """A small basis for the same number of valence electrons, if the library has one."""
    potentials = {name: core_potential(name, centre.element) for name in _VALENCE_BASES if load(name, centre.element)}
    return next((name for name, own in potentials.items() if own and own[0] == centre.core_electrons), None)


def _check_label(mol: gto.Mole, label: _Label, atoms: list[int], names: BasisNames) -> None:
    candidates = _candidates(mol, label, atoms, names)
    if not candidates:
        among = "" if len(atoms) == mol.natm else " among those chosen"
        raise InputError(
            f"The label {label.text!r} matches no atom{among}. The atoms are: {_atom_listing(mol, atoms)}."
        )
    if not any(label.names(mol, function) for function in candidates):
        existing = [f"{_element(mol, f.atom)} {f.n}{f.l}{f.component if label.component else ''}" for f in candidates]
        raise InputError(
            f"The label {label.text!r} matches no function of the reference basis {str(names)!r}, which has: "
            f"{_listing(existing)}. Choose from those, or give a larger --minao."
        )


def _candidates(mol: gto.Mole, label: _Label, atoms: list[int], names: BasisNames) -> list[Function]:
    named = [atom for atom in atoms if label.names_atom(mol, atom) and elements.charge(_element(mol, atom))]
    return _functions(mol, named, names)[1]


def _checked_atoms(mol: gto.Mole, atoms: Iterable[int] | None) -> list[int]:
    if atoms is None:
        return list(range(mol.natm))
    if isinstance(atoms, str) or not isinstance(atoms, Iterable):
        raise InputError(f"The atoms must be a list of numbers such as [0, 1], not {atoms!r:.60}.")
    given: set[int] = set()
    for atom in atoms:
        if isinstance(atom, bool) or not isinstance(atom, Integral) or not 0 <= int(atom) < mol.natm:
            existing = _atom_listing(mol, range(mol.natm))
            raise InputError(f"There is no atom {atom!s:.60}. Atoms count from 0 to {mol.natm - 1}: {existing}.")
        given.add(int(atom))
    return sorted(given)


def _check_cores(mol: gto.Mole, atoms: list[int], names: BasisNames) -> None:
    for atom in atoms:
        element = _element(mol, atom)
        name = _name_for(element, names)
        if mol.atom_nelec_core(atom) and not lacks_core(name, element):
            valence = "def2-svp" if elements.charge(element) > 36 else _valence_basis(_potentials(mol, [atom])[0])
            working = f'"{names.default},{element}={valence}"' if valence else "the atom's own basis"
            raise InputError(
                f"The reference basis {name!r} is all-electron, but atom {atom} ({element}) has a core potential. "
                f"For --minao give {working}, or leave that atom out of the fragment."
            )


def _functions(mol: gto.Mole, atoms: list[int], names: BasisNames) -> tuple[gto.Mole, list[Function]]:
    """The reference basis on some atoms, and its functions in order."""
    if not atoms:
        return gto.Mole(verbose=0), []
    geometry = [(_element(mol, atom), mol.atom_coord(atom)) for atom in atoms]
    sets = {element: _name_for(element, names) for element, _ in geometry}
    basis = {element: shells_of(name, element) for element, name in sets.items()}
    # A potential only makes PySCF number the shells from above the core. minao has none, and follows def2's.
    potentials = {e: core_potential(n, e) or core_potential("def2-svp", e) for e, n in sets.items() if lacks_core(n, e)}
    ecp = {element: potential for element, potential in potentials.items() if potential}
    reference = gto.M(atom=geometry, unit="bohr", basis=basis, ecp=ecp, spin=None, cart=mol.cart, verbose=0)
    labels = reference.ao_labels(fmt=False)
    return reference, [Function(atoms[k], int(shell[:-1]), shell[-1], component) for k, _, shell, component in labels]


def _name_for(element: str, names: BasisNames) -> str:
    name = names.name_or_parent(element)
    assert name is not None  # a reference basis always has a default
    shells_of(name, element, _KIND)
    return name


def _element(mol: gto.Mole, atom: int) -> str:
    return element_of(mol.atom_symbol(atom))


def _atom_listing(mol: gto.Mole, atoms: Iterable[int]) -> str:
    return _listing([f"{atom} {_element(mol, atom)}" for atom in atoms])


def _listing(names: list[str], most: int = 30) -> str:
    distinct = list(dict.fromkeys(names))
    return (", ".join(distinct[:most]) + (", ..." if len(distinct) > most else "")) or "none"
