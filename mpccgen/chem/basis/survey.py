"""What a calculation asks about the basis sets of a molecule, which may be any of PySCF's.

`named` is a fitting basis as the user gave it, or None for the default. `correlation` is False for the SCF's.
"""

import re
from collections.abc import Iterator

from pyscf import df, gto, scf
from pyscf.data import elements

from mpccgen.chem.basis.centres import Centre, centres
from mpccgen.chem.basis.fitting_sets import (
    TOLERANCE,
    customary_set,
    default_set,
    fitting_error,
    fitting_sets,
    is_known_to_pass,
    named_set,
    real_atom,
)
from mpccgen.chem.basis.library import core_potential, element_of, key_of
from mpccgen.chem.basis.names import BasisNames, Named
from mpccgen.remarks import Doubt, Notice, Remark, Remedy

_RELATIVISTIC = re.compile(r"dk[h3]?\d?$|x2c|zora|anorcc|^(unc)?ano$|dyall|faegre|sarc")
_FOR_THE_CORE = re.compile(r"pw?cv|^(unc|ano$|anorcc)|dyall.*(cv|ae)")


def fitting_basis(mol: gto.Mole, named: Named | None, correlation: bool) -> dict:
    """The fitting functions, as a dictionary that PySCF takes."""
    return {symbol: list(chosen.shells) for symbol, chosen in fitting_sets(centres(mol), named, correlation).items()}


def fitting_size(mol: gto.Mole, named: Named | None, correlation: bool) -> int:
    """The number of fitting functions."""
    return int(df.addons.make_auxmol(mol, fitting_basis(mol, named, correlation)).nao)


def fitting_name(mol: gto.Mole, named: Named | None, correlation: bool) -> str:
    """What is really used, for a result: one name if all atoms share it, else as in "H=cc-pvdz-ri,Br=autoaux"."""
    names = {symbol: chosen.name for symbol, chosen in fitting_sets(centres(mol), named, correlation).items()}
    by_element = {element_of(symbol): name for symbol, name in names.items()}
    if len(set(names.values())) == 1:
        return next(iter(names.values()))
    if all(by_element[element_of(symbol)] == name for symbol, name in names.items()):
        names = by_element
    return str(BasisNames.of(None, names))


def default_fitting_changed(mol: gto.Mole, named: Named | None, correlation: bool) -> bool:
    """Whether checkpoints of version 1 had another fitting set, so that their results must be computed again."""
    found = centres(mol)
    atoms = [real_atom(centre, found) for centre in found if named_set(centre, named) is None]
    return any(default_set(atom, correlation) != customary_set(atom, correlation) for atom in atoms)


def relativistic_basis(mol: gto.Mole) -> str | None:
    """The name of a basis of the molecule that was made for a relativistic Hamiltonian, and so needs X2C.

    Ghosts count, so that a dimer and its monomers agree. PySCF has no X2C beside a core potential.
    """
    return next((c.basis for c in centres(mol) if c.basis and _RELATIVISTIC.search(key_of(c.basis))), None)


def basis_remarks(mol: gto.Mole, n_frozen: int | None = None, asked: Named | None = None) -> list[Remark]:
    """On core potentials; with `n_frozen`, on a correlated core; with the basis that was `asked` for, on parents."""
    found = centres(mol)
    remarks: list[Remark] = [_potential_notice(centre) for centre in found if centre.core_electrons]
    remarks += _missing_potentials(found)
    if asked is not None:
        remarks += _parent_notices(found, BasisNames.read(asked))
    if n_frozen is not None and n_frozen < elements.chemcore(mol):
        remarks += _core_notices(found)
    return list(dict.fromkeys(remarks))


def fitting_remarks(mol: gto.Mole, named: Named | None, correlation: bool, n_frozen: int = 0) -> list[Remark]:
    """A doubt for each element that a named fitting set does not suit."""
    option = "--auxbasis" if correlation else "--scf-auxbasis"
    remedy = Remedy(f"Leave out {option}, and a suitable set is chosen.")
    return [Doubt(fact, (remedy,)) for fact in _misfits(mol, named, correlation, n_frozen >= elements.chemcore(mol))]


def own_fitting_remarks(mf: scf.hf.SCF) -> list[Remark]:
    """A doubt for each element that the fitting set of a user's own SCF does not suit, as PySCF's default may not."""
    auxmol = getattr(getattr(mf, "with_df", None), "auxmol", None)
    if auxmol is None or getattr(mf, "only_dfj", False):
        return []
    remedy = Remedy("Run the SCF with no fitting or a larger auxbasis, or pass the molecule to mpccgen.run.")
    named = auxmol.basis if isinstance(auxmol.basis, dict) else {"default": auxmol.basis}
    return [Doubt(fact, (remedy,)) for fact in _misfits(mf.mol, named, correlation=False, frozen_core=False)]


def _misfits(mol: gto.Mole, named: Named | None, correlation: bool, frozen_core: bool) -> list[str]:
    found, facts = centres(mol), []
    for centre in found:
        chosen, atom = named_set(centre, named), real_atom(centre, found)
        if chosen is None or not centre.is_real or is_known_to_pass(atom, chosen, correlation):
            continue
        if (error := abs(fitting_error(atom, chosen, correlation, frozen_core))) >= TOLERANCE:
            facts.append(
                f"The fitting set {chosen.name} does not suit {atom.element} in {atom.basis or 'its basis'}: "
                f"it puts the free atom's {'MP2' if correlation else 'HF'} energy off by {1000 * error:.1f} mEh."
            )
    return list(dict.fromkeys(facts))


def _potential_notice(centre: Centre) -> Notice:
    potential = f"the effective core potential of {centre.basis}" if centre.basis else "an effective core potential"
    return Notice(f"{centre.element} has {potential}, in place of {centre.core_electrons} electrons.")


def _missing_potentials(found: list[Centre]) -> Iterator[Doubt]:
    """PySCF attaches no potential unless it is asked to."""
    for centre in found:
        if centre.is_real and not centre.core_electrons and core_potential(centre.basis or "", centre.element):
            yield Doubt(
                f"{centre.element} has all its electrons, but {centre.basis} was made for a core potential.",
                (Remedy("Build the molecule with that potential, by PySCF's ecp= argument."),),
            )


def _parent_notices(found: list[Centre], asked: BasisNames) -> Iterator[Notice]:
    heirs: dict[tuple[str | None, str | None], list[str]] = {}
    for element in dict.fromkeys(centre.element for centre in found):
        heirs.setdefault((asked.name(element), asked.name_or_parent(element)), []).append(element)
    for (name, parent), symbols in heirs.items():
        if name != parent:
            yield Notice(
                f"{name} has no functions for {', '.join(symbols)}, so the parent basis {parent} is used there."
            )


def _core_notices(found: list[Centre]) -> Iterator[Notice]:
    valence = [
        centre.element
        for centre in found
        if centre.core_orbitals and centre.basis and not _FOR_THE_CORE.search(key_of(centre.basis))
    ]
    if valence:
        yield Notice(
            f"The core of {', '.join(dict.fromkeys(valence))} is correlated in a basis made for valence electrons.",
            (Remedy("Give --frozen core, or a core-valence basis such as cc-pcvtz.", ("frozen",)),),
        )
