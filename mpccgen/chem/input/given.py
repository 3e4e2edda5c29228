"""A user's own PySCF molecule in place of a file. Its basis, potentials, ghosts and nuclei stay as they are."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data import elements

from mpccgen.chem.basis.centres import centres, check_potentials, entry_for
from mpccgen.chem.basis.library import element_of
from mpccgen.chem.basis.names import Named
from mpccgen.chem.input.geometry import Geometry, atomic_number
from mpccgen.chem.input.molecule import make_molecule
from mpccgen.chem.spin import unpaired_count
from mpccgen.errors import InputError
from mpccgen.remarks import Notice

_OWN_SCF = "Run its SCF in PySCF, and pass that to mpccgen.MPCC."
_NO_SYMMETRY = Notice("The molecule's point group is not used, so the SCF may break its symmetry.")


@dataclass(frozen=True, eq=False)
class GivenMolecule(Geometry):
    """The geometry of a molecule, with a quiet copy of it."""

    mol: gto.Mole = field(kw_only=True)

    @classmethod
    def of(cls, given: gto.MoleBase) -> "GivenMolecule":
        mol = _checked_copy(given)
        labels = [mol.atom_symbol(atom) for atom in range(mol.natm)]
        real = Counter(element_of(label) for label in labels if elements.charge(label))
        return cls(
            tuple(map(element_of, labels)),
            mol.atom_coords("angstrom"),
            charge=int(mol.atom_charges().sum() - mol.nelectron),
            source="".join(f"{symbol}{count}" if count > 1 else symbol for symbol, count in real.items()),
            multiplicity=abs(int(mol.spin)) + 1,
            remarks=(_NO_SYMMETRY,) if given.symmetry else (),
            ghosts=tuple(atom for atom, label in enumerate(labels) if not elements.charge(label)),
            isotopes=tuple(enumerate(map(float, mol.atom_mass_list(isotope_avg=True)))) if mol.nucprop else (),
            mol=mol,
        )

    @property
    def functions(self) -> dict[str, Any]:
        """All that decides its integrals, beside the positions."""
        kinds = {centre.symbol: [centre.basis, centre.shells, centre.potential] for centre in centres(self.mol)}
        labels = [label for label, _ in self.mol._atom]
        return {"labels": labels, "kinds": kinds, "pseudo": self.mol._pseudo, **self._model}

    def moved(self, coordinates: np.ndarray) -> "GivenMolecule":
        mol = self.mol.set_geom_(np.array(coordinates, float), unit="angstrom", inplace=False)
        return replace(self, coordinates=mol.atom_coords("angstrom"), mol=mol)

    def only(self, atoms: Sequence[int]) -> "GivenMolecule":
        labels, nuclei = [self.mol._atom[atom] for atom in atoms], {}
        for name, old in self._model.items():  # a nucleus's model may be given by its number, from 1
            if isinstance(old, dict):
                places = {atom + 1: place for place, atom in enumerate(atoms, 1)}
                nuclei[name] = {
                    places.get(key, key): own for key, own in old.items() if key in places or isinstance(key, str)
                }
        mol = self.mol.copy().set(atom=labels, unit="bohr", charge=0, spin=None, nelectron=None, magmom=[], **nuclei)
        mol.set(_ecp={}, _pseudo={}).build(dump_input=False, parse_arg=False)
        return GivenMolecule(**vars(super().only(atoms)), mol=mol)

    def molecule(self, basis: Named | None, charge: int, ghosts: Collection[int], multiplicity: int = 1) -> gto.Mole:
        """With that charge and multiplicity, and further ghosts. A `basis` replaces its own, and its potentials."""
        if basis is not None:
            if not all(map(atomic_number, self.symbols)):
                raise InputError(
                    "A dummy atom has no functions in a named basis. Leave out `basis`, or use a ghost atom."
                )
            mol = make_molecule(self, basis, charge, [*self.ghosts, *ghosts], multiplicity)
            return mol.set(**self._model).build(dump_input=False, parse_arg=False)
        check_potentials(self.mol)
        mol = self.mol.copy().set(charge=charge, spin=multiplicity - 1, nelectron=None, magmom=[])
        if ghosts:
            labels = [label for label, _ in mol._atom]
            renamed = [f"GHOST-{label}" if atom in ghosts else label for atom, label in enumerate(labels)]
            own = {centre.symbol: centre.basis or centre.shells for centre in centres(mol)}
            basis_sets = {new: own[old] for old, new in zip(labels, renamed) if old in own}
            mol.set(atom=list(zip(renamed, mol.atom_coords().tolist())), unit="bohr", basis=basis_sets)
            mol.set(
                ecp=_of_real_atoms(mol._ecp, renamed), pseudo=_of_real_atoms(mol._pseudo, renamed), _ecp={}, _pseudo={}
            )
            mol.build(dump_input=False, parse_arg=False)
        subject = f"With charge {charge}, {self.source} has {mol.nelectron} electrons"
        if not 0 < mol.nelectron <= 2 * mol.nao - mol.spin:
            raise InputError(f"{subject}. Check the charge{' and the multiplicity' if mol.spin else ''}.")
        unpaired_count(mol.nelectron, multiplicity, subject)  # core potentials leave fewer
        return mol

    @property
    def _model(self) -> dict[str, Any]:
        return {"cart": bool(self.mol.cart), "nucmod": self.mol.nucmod, "nucprop": self.mol.nucprop}


def _of_real_atoms(potentials: dict, labels: list[str]) -> dict:
    found = {label: entry_for(label, potentials) for label in labels if elements.charge(label)}
    return {label: potential for label, potential in found.items() if potential}


def _checked_copy(given: gto.MoleBase) -> gto.Mole:
    if not isinstance(given, gto.Mole) or hasattr(given, "lattice_vectors"):
        raise InputError(f"A {type(given).__name__} is not a molecule. Give a pyscf.gto.Mole.")
    if given.omega:
        raise InputError("The molecule has a range-separated Coulomb operator, which is not supported. Set omega = 0.")
    quiet = {"verbose": 0, "output": None, "symmetry": False}
    rebuilt = given.copy().set(**quiet)
    try:
        rebuilt.build(dump_input=False, parse_arg=False)
    except (RuntimeError, KeyError, ValueError) as error:
        raise InputError(f"PySCF cannot build the molecule: {error}") from None
    if not rebuilt.natm:
        raise InputError("The molecule has no atoms. Give it some, as in gto.M(atom='He 0 0 0', basis='cc-pvdz').")
    if given.natm and not _have_the_same_integrals(given, rebuilt):
        raise InputError(
            "The molecule was changed after it was built, so it is unclear which one is meant. "
            f"Call its build(). For a change that this would undo: {_OWN_SCF}"
        )
    return rebuilt


def _have_the_same_integrals(first: gto.Mole, second: gto.Mole) -> bool:
    def figures(mol: gto.Mole) -> np.ndarray:
        exponents = [mol.bas_exp(shell) for shell in range(mol.nbas)]
        return np.concatenate([mol.atom_charges(), mol.atom_coords().ravel(), *exponents])

    old, new = figures(first), figures(second)
    return old.shape == new.shape and np.allclose(old, new, rtol=1e-10, atol=1e-8)
