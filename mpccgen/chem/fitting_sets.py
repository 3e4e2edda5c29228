"""The fitting set of each kind of atom."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

from pyscf import df, gto

from mpccgen.chem.basis_names import BasisNames, Named
from mpccgen.chem.centres import Centre, centres, entry_for
from mpccgen.chem.library import load, shells_of
from mpccgen.errors import InputError


class FittingSet(NamedTuple):
    name: str
    shells: list


def named_set(centre: Centre, named: Named | None) -> FittingSet | None:
    """The set that the user asked for, if any. A plain dictionary is in PySCF's format, and must be complete."""
    if named is None:
        return None
    if not isinstance(named, Mapping):
        name = BasisNames.read(named, "fitting basis").name(centre.element)
        return None if name is None else FittingSet(name, shells_of(name, centre.element, "fitting basis"))
    given = entry_for(centre.symbol, named)
    if not given:
        raise InputError(f"The fitting basis has no functions for {centre.symbol}. Add them to its dictionary.")
    (shells,) = gto.format_basis({centre.symbol: given}).values()
    return FittingSet(given if isinstance(given, str) and "\n" not in given else "custom", shells)


def released_set(mol: gto.Mole, centre: Centre, correlation: bool) -> FittingSet:
    """PySCF's default."""
    basis = {centre.element: centre.basis or centre.shells}
    atom = gto.M(atom=[(centre.element, (0, 0, 0))], basis=basis, spin=None, verbose=0)
    with warnings.catch_warnings(action="ignore"):
        (chosen,) = df.make_auxbasis(atom, mp2fit=correlation).values()
    if isinstance(chosen, str):
        return FittingSet(chosen, load(chosen, centre.element))
    return FittingSet("even-tempered", chosen)


def fitting_sets(mol: gto.Mole, named: Named | None, correlation: bool) -> dict[str, FittingSet]:
    return {c.symbol: named_set(c, named) or released_set(mol, c, correlation) for c in centres(mol)}
