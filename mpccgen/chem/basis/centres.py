"""The kinds of atom in any PySCF molecule, each with its own basis and core potential."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data import elements

from mpccgen.chem.basis.library import element_of
from mpccgen.chem.basis.potentials import core_potential, needs_potential
from mpccgen.errors import InputError


@dataclass(frozen=True)
class Centre:
    """The atoms that share one of PySCF's symbols, such as O, H1, GHOST-O, or X for a dummy. It can be hashed."""

    symbol: str
    basis: str | None  # None if it was given as shells
    shells: tuple  # in PySCF's format, as the potential is
    cartesian: bool = False
    potential: tuple = ()
    core_electrons: int = 0  # that a potential replaces

    @property
    def element(self) -> str:
        return element_of(self.symbol)

    @property
    def is_real(self) -> bool:
        return elements.charge(self.symbol) > 0

    @property
    def is_dummy(self) -> bool:
        """Whether it stands for no element, as a midbond centre may."""
        return elements.charge(self.element) == 0

    @property
    def core_orbitals(self) -> int:
        """Those that --frozen core freezes on one atom."""
        return max(0, elements.chemcore_atm[elements.charge(self.symbol)] - self.core_electrons // 2)


def centres(mol: gto.Mole) -> list[Centre]:
    """In the order of their first atoms. Those with no basis functions are left out."""
    found: dict[str, Centre] = {}
    for atom, (symbol, _) in enumerate(mol._atom):
        if symbol not in found and mol.atom_nshells(atom):
            name = name_in(entry_for(symbol, mol.basis) if isinstance(mol.basis, Mapping) else mol.basis)
            shells, core = hashable(entry_for(symbol, mol._basis)), int(mol.atom_nelec_core(atom))
            potential = hashable(entry_for(symbol, mol._ecp) or ()) if elements.charge(symbol) else ()
            found[symbol] = Centre(symbol, name, shells, bool(mol.cart), potential, core)
    return list(found.values())


def real_atom(centre: Centre, found: list[Centre]) -> Centre:
    """The atom that a ghost stands for, with its core potential. With no label, like atoms share a test."""
    alike = (other for other in found if (other.element, other.shells) == (centre.element, centre.shells))
    twin = centre if centre.is_real else next((other for other in alike if other.is_real), None)
    if twin is None and centre.basis and (potential := core_potential(centre.basis, centre.element)):
        twin = replace(centre, potential=hashable(potential), core_electrons=potential[0])
    return replace(twin or centre, symbol=centre.element)


def check_potentials(mol: gto.Mole) -> None:
    """Refuse a molecule that lacks the potential for which its basis was made. PySCF attaches none unless asked to."""
    for centre in centres(mol):
        if not centre.is_real:
            continue
        own, basis = core_potential(centre.basis or "", centre.element), centre.basis or "its basis"
        if centre.core_electrons or centre.potential or entry_for(centre.symbol, mol._pseudo):
            if own and own[0] > centre.core_electrons:
                raise InputError(
                    f"{centre.element} has a core potential for {centre.core_electrons} electrons, but {basis} was "
                    f"made for one of {own[0]}. Build the molecule with a basis and a potential that belong together."
                )
        elif needs_potential(centre.basis, centre.element, centre.shells):
            raise InputError(
                f"{centre.element} has no core potential, but {basis} was made for one. Build the molecule with "
                "that potential, by PySCF's ecp= or pseudo= argument, or with an all-electron basis."
            )


def entry_for(symbol: str, table: Mapping) -> Any:
    """What a dictionary in PySCF's style gives an atom: by its symbol, its default, or its element. Else None."""
    entries = {key if key == "default" else elements._atom_symbol(key): entry for key, entry in table.items()}
    unlabelled = elements._std_symbol(symbol)
    keys = (symbol, "default", unlabelled, symbol.removeprefix("X-").removeprefix("GHOST-"), element_of(symbol))
    return next((entries[key] for key in keys if key in entries), None)


def name_in(entry: object) -> str | None:
    """A basis's name, if PySCF was given one rather than shells or the text of a file."""
    return entry if isinstance(entry, str) and "\n" not in entry else None


def hashable(nested: Any) -> Any:
    """With tuples for lists."""
    return tuple(map(hashable, nested)) if isinstance(nested, list | tuple | np.ndarray) else nested
