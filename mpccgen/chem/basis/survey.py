"""What a calculation asks about the basis sets of a molecule, which may be any of PySCF's.

`named` is a fitting basis as the user gave it, or None for the default. `correlation` is False for the SCF's.
"""

import re
from collections.abc import Iterator

from pyscf import df, gto, scf

from mpccgen.chem.basis.centres import Centre, centres, real_atom
from mpccgen.chem.basis.core import core_sizes, correlates_core
from mpccgen.chem.basis.fitting_sets import (
    TOLERANCE,
    customary_set,
    default_set,
    fitting_error,
    fitting_sets,
    is_known_to_pass,
    named_set,
)
from mpccgen.chem.basis.library import element_of, exponents, key_of, load
from mpccgen.chem.basis.names import BasisNames, Named
from mpccgen.remarks import Doubt, Notice, Remark, Remedy

_RELATIVISTIC = re.compile(r"dk[h3]?\d?$|x2c|zora|anorcc|^(unc)?ano$|dyall|faegre|sarc")
_FLEXIBLE_CORE = re.compile(r"^(unc|ano$|anorcc)")  # not made for the core, though it may serve
_SIX_D = re.compile(r"(321|631)\+*g")
_DIFFUSE = re.compile(r"aug|\+|^madef2|def2.*pd$")
DIFFUSE_RATIO = 0.5  # of def2-SVP's lowest exponent; a guess, between large valence sets and augmented ones
_NO_DIFFUSE_FUNCTIONS = Doubt(
    "An anion is run without diffuse functions, which puts its energy too high.",
    (Remedy("Choose a basis that has them, such as aug-cc-pvtz or def2-tzvppd."),),
)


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
    """On potentials and functions; with `n_frozen`, on a correlated core; with the basis `asked` for, on parents."""
    found = centres(mol)
    remarks: list[Remark] = [_potential_notice(centre) for centre in found if centre.core_electrons or centre.potential]
    remarks += _five_d_notices(found)
    if mol.nelectron > mol.atom_charges().sum() > 0 and not any(map(_is_diffuse, found)):
        remarks.append(_NO_DIFFUSE_FUNCTIONS)
    if asked is not None:
        remarks += _parent_notices(found, BasisNames.read(asked))
    if n_frozen is not None and n_frozen < min(sum(core_sizes(mol, "auto")), *mol.nelec):
        remarks += _core_notices(found)
    return list(dict.fromkeys(remarks))


def fitting_remarks(mol: gto.Mole, named: Named | None, correlation: bool, n_frozen: int = 0) -> list[Remark]:
    """A doubt for each element that a named fitting set does not suit."""
    option = "--auxbasis" if correlation else "--scf-auxbasis"
    remedy = Remedy(f"Leave out {option}, and a suitable set is chosen.")
    return [Doubt(fact, (remedy,)) for fact in _misfits(mol, named, correlation, n_frozen)]


def own_fitting_remarks(mf: scf.hf.SCF) -> list[Remark]:
    """A doubt for each element that the fitting set of a user's own SCF does not suit, as PySCF's default may not."""
    auxmol = getattr(getattr(mf, "with_df", None), "auxmol", None)
    if auxmol is None or getattr(mf, "only_dfj", False):
        return []
    remedy = Remedy("Run the SCF with no fitting or a larger auxbasis, or pass the molecule to mpccgen.run.")
    named = auxmol.basis if isinstance(auxmol.basis, dict) else {"default": auxmol.basis}
    return [Doubt(fact, (remedy,)) for fact in _misfits(mf.mol, named, correlation=False, n_frozen=0)]


def _misfits(mol: gto.Mole, named: Named | None, correlation: bool, n_frozen: int) -> list[str]:
    found, facts = centres(mol), []
    all_cores, usual_cores = (n_frozen >= sum(core_sizes(mol, rule)) for rule in ("core", "auto"))
    for centre in found:
        chosen, atom = named_set(centre, named), real_atom(centre, found)
        if chosen is None or not centre.is_real or is_known_to_pass(atom, chosen, correlation):
            continue
        frozen_core = all_cores or (usual_cores and not correlates_core(centre))
        if (error := abs(fitting_error(atom, chosen, correlation, frozen_core))) >= TOLERANCE:
            facts.append(
                f"The fitting set {chosen.name} does not suit {atom.element} in {atom.basis or 'its basis'}: "
                f"it puts the free atom's {'MP2' if correlation else 'HF'} energy off by {1000 * error:.1f} mEh."
            )
    return list(dict.fromkeys(facts))


def _potential_notice(centre: Centre) -> Notice:
    potential = f"the effective core potential of {centre.basis}" if centre.basis else "an effective core potential"
    replaced = f"{centre.core_electrons} electrons" if centre.core_electrons else "its bare nucleus"
    return Notice(f"{centre.element} has {potential}, in place of {replaced}.")


def _five_d_notices(found: list[Centre]) -> Iterator[Notice]:
    for centre in found:
        if _SIX_D.match(key_of(centre.basis or "")) and 2 in exponents(centre.shells) and not centre.cartesian:
            yield Notice(
                f"{centre.basis} has five d functions here. Programs that give it six have lower energies.",
                (Remedy("For six, pass a PySCF molecule with cart=True."),),
            )


def _is_diffuse(centre: Centre) -> bool:
    if _DIFFUSE.search(key_of(centre.basis or "")):
        return True
    own, usual = (exponents(shells) for shells in (centre.shells, load("def2-svp", centre.element)))
    lowest = [min((values.min() for values in table.values()), default=0) for table in (own, usual)]
    return lowest[0] < DIFFUSE_RATIO * lowest[1] and centre.element not in ("H", "He")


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
    named = [centre for centre in found if centre.basis and not _FLEXIBLE_CORE.match(key_of(centre.basis))]
    valence = [centre.element for centre in named if centre.core_orbitals and not correlates_core(centre)]
    if valence:
        yield Notice(
            f"The core of {', '.join(dict.fromkeys(valence))} is correlated in a basis made for valence electrons.",
            (Remedy("Give --frozen auto, or a core-valence basis such as cc-pcvtz.", ("frozen",)),),
        )
