"""The functions of a reference basis that define a fragment, chosen by labels and atoms."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

from pyscf import gto
from pyscf.data import elements

from mpccgen.chem.basis import core_potential, lacks_core, library_name, shells_of
from mpccgen.errors import InputError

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


@dataclass(frozen=True)
class _Label:
    text: str
    atom: int | None
    symbol: str | None
    n: int | None
    l: str | None
    component: str

    def names_atom(self, mol: gto.Mole, atom: int) -> bool:
        symbols = (None, mol.atom_pure_symbol(atom).lower(), mol.atom_symbol(atom).lower())
        return self.atom in (None, atom) and self.symbol in symbols

    def names(self, mol: gto.Mole, function: Function) -> bool:
        shell = self.n in (None, function.n) and self.l in (None, function.l)
        return shell and self.component in ("", function.component) and self.names_atom(mol, function.atom)


def choose_reference(
    mol: gto.Mole, ao: str | Sequence[str] | None, atoms: Iterable[int] | None, minao: str | None
) -> Reference:
    """The functions that match any label and lie on any of the atoms. Every label must match one."""
    labels = _parse_labels(ao)
    default = "minao" if any(label.l for label in labels) else "def2-svp"
    name = library_name(default if minao is None else minao, "reference basis")
    allowed = _checked_atoms(mol, atoms)
    for label in labels:
        if not any(label.names_atom(mol, atom) for atom in allowed):
            among = "" if atoms is None else " among those chosen with --atoms"
            existing = _listing([f"{atom} {mol.atom_pure_symbol(atom)}" for atom in allowed])
            raise InputError(f"The label {label.text!r} matches no atom{among}. The atoms are: {existing}.")
    used = [atom for atom in allowed if not labels or any(label.names_atom(mol, atom) for label in labels)]
    reference = _reference_molecule(mol, used, name)
    functions = [
        Function(used[atom], int(shell[:-1]), shell[-1], component)
        for atom, _, shell, component in reference.ao_labels(fmt=False)
    ]
    for label in labels:
        if not any(label.names(mol, function) for function in functions):
            existing = _listing(
                [
                    f"{mol.atom_pure_symbol(f.atom)} {f.n}{f.l}{f.component if label.component else ''}"
                    for f in functions
                    if label.names_atom(mol, f.atom)
                ]
            )
            raise InputError(
                f"The label {label.text!r} matches no function of the reference basis {name!r}, which has: "
                f"{existing}. Choose from those, or give a larger --minao."
            )
    chosen = {k: f for k, f in enumerate(functions) if not labels or any(label.names(mol, f) for label in labels)}
    return Reference(name, reference, chosen)


def atomic_occupation(element: str, function: Function) -> float:
    """The electrons that the free, spherical atom has in a function."""
    l = "spdfghik".index(function.l)
    electrons = (*elements.CONFIGURATION[elements.charge(element)], 0, 0, 0, 0)[l]
    return min(2.0, max(0.0, electrons / (2 * l + 1) - 2 * (function.n - l - 1)))


def real_atoms(mol: gto.Mole) -> list[int]:
    """The atoms that are not ghosts."""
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


def _checked_atoms(mol: gto.Mole, atoms: Iterable[int] | None) -> list[int]:
    """The real atoms among those given. Ghosts are passed over, so that one list serves a dimer and its monomers."""
    if atoms is None:
        return real_atoms(mol)
    if isinstance(atoms, str) or not isinstance(atoms, Iterable):
        raise InputError(f"The atoms must be a list of numbers such as [0, 1], not {atoms!r:.60}.")
    given: set[int] = set()
    for atom in atoms:
        if isinstance(atom, bool) or not isinstance(atom, Integral) or not 0 <= int(atom) < mol.natm:
            existing = _listing([f"{k} {mol.atom_pure_symbol(k)}" for k in range(mol.natm)])
            raise InputError(f"There is no atom {atom!s:.60}. Atoms count from 0 to {mol.natm - 1}: {existing}.")
        given.add(int(atom))
    return [atom for atom in real_atoms(mol) if atom in given]


def _reference_molecule(mol: gto.Mole, atoms: list[int], name: str) -> gto.Mole:
    if not atoms:
        return gto.Mole(verbose=0)
    basis, potentials = {}, {}
    for atom in atoms:
        element = mol.atom_pure_symbol(atom)
        basis[element] = shells_of(name, element, "reference basis (--minao)")
        if lacks_core(name, element):
            # The potential only makes PySCF number the shells from above the core.
            potentials[element] = core_potential(name, element) or core_potential("def2-svp", element)
        elif mol.atom_nelec_core(atom):
            working = "def2-svp" if elements.charge(element) > 36 else "the molecule's own basis"
            raise InputError(
                f"The reference basis {name!r} is all-electron, but atom {atom} ({element}) has a core potential. "
                f"For --minao give {working}, or leave that atom out of the fragment."
            )
    geometry = [(mol.atom_pure_symbol(atom), mol.atom_coord(atom)) for atom in atoms]
    ecp = {element: potential for element, potential in potentials.items() if potential}
    return gto.M(atom=geometry, unit="bohr", basis=basis, ecp=ecp, spin=None, cart=mol.cart, verbose=0)


def _listing(names: list[str], most: int = 30) -> str:
    distinct = list(dict.fromkeys(names))
    return (", ".join(distinct[:most]) + (", ..." if len(distinct) > most else "")) or "none"
