"""The kinds of atom in any PySCF molecule, each with its own basis and core potential."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyscf import gto
from pyscf.data import elements

from mpccgen.chem.library import element_of


@dataclass(frozen=True)
class Centre:
    """The atoms that share one of PySCF's symbols, such as O, H1, GHOST-O, or X for a dummy."""

    symbol: str
    basis: str | None  # None if it was given as shells
    shells: list
    potential: list  # in PySCF's format; empty if there is none
    core_electrons: int  # that a potential replaces

    @property
    def element(self) -> str:
        return element_of(self.symbol)

    @property
    def is_real(self) -> bool:
        return elements.charge(self.symbol) > 0


def centres(mol: gto.Mole) -> list[Centre]:
    """In the order of their first atoms. Those with no basis functions are left out."""
    found: dict[str, Centre] = {}
    for atom, (symbol, _) in enumerate(mol._atom):
        if symbol not in found and mol.atom_nshells(atom):
            given = entry_for(symbol, mol.basis) if isinstance(mol.basis, Mapping) else mol.basis
            name = given if isinstance(given, str) and "\n" not in given else None
            core = int(mol.atom_nelec_core(atom))
            potential = entry_for(symbol, mol._ecp) if elements.charge(symbol) else None
            found[symbol] = Centre(symbol, name, entry_for(symbol, mol._basis), potential or [], core)
    return list(found.values())


def entry_for(symbol: str, table: Mapping) -> Any:
    """What a dictionary in PySCF's style gives an atom: by its symbol, its default, or its element. Else None."""
    entries = {key if key == "default" else elements._atom_symbol(key): entry for key, entry in table.items()}
    unlabelled = elements._std_symbol(symbol)
    other_ghost = unlabelled.replace("X-", "GHOST-") if "X-" in unlabelled else unlabelled.replace("GHOST-", "X-")
    keys = (symbol, "default", unlabelled, other_ghost, element_of(symbol))
    return next((entries[key] for key in keys if key in entries), None)
