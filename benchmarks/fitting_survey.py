"""The errors of PySCF's default fitting sets and of mpccgen's, against exact integrals. README.md has the result.

    python benchmarks/fitting_survey.py atoms [BASIS ...]      every element to Rn, on the radial grid
    python benchmarks/fitting_survey.py hydrides [BASIS ...]   molecules, by PySCF's four-index integrals
    python benchmarks/fitting_survey.py oxides [BASIS ...]     the same, for short and polar bonds between heavy atoms

Each error is taken at fixed orbitals. With --keep FILE, finished cases are stored, and skipped in the next run.
"""

import argparse
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pyscf import ao2mo, gto, scf
from pyscf.data import elements, radii

from mpccgen.chem.basis.centres import Centre, centres
from mpccgen.chem.basis.fitting_sets import (
    ORDINARY_BASES,
    TOLERANCE,
    FittingSet,
    customary_set,
    default_set,
    fitting_error,
)
from mpccgen.chem.basis.library import load, name_or_parent
from mpccgen.chem.basis.potentials import core_potential
from mpccgen.chem.integrals.fitting import Fitting

DUNNING = (("cc-pcv", ""), ("cc-pwcv", ""), ("cc-pv", "-pp"), ("aug-cc-pv", "-pp"), ("cc-pwcv", "-pp"))
ATOM_BASES = (
    *ORDINARY_BASES,
    *("6-31+g*", "6-31++g**", "6-31g(2df,p)", "6-311+g*", "6-311++g**", "6-311++g(3df,3pd)"),
    *(f"{family}{zeta}z{pp}" for family, pp in DUNNING for zeta in "dtq"),
    "lanl2dz",
)
MOLECULE_BASES = (
    *("sto-3g", "3-21g", "6-31g*", "6-311g*", "def2-svp", "lanl2dz"),
    *("cc-pvdz", "aug-cc-pvdz", "cc-pcvdz", "cc-pvdz-pp"),
)
LINEAR = "H Li Be B F Na Mg Al Cl K Ca Sc Cu Zn Ga Br Rb Sr Y Ag Cd In I Cs Ba Au Hg Tl At"
BENT = "C O Si S Ge Se Pd Sn Te Pb Po"
OXIDES = "Be C Mg Si Ca Zn Ge Sr Sn Ba Hg Pb"


class Case(NamedTuple):
    """One element in one basis, for Hartree-Fock or MP2. Errors are in Hartree an atom."""

    basis: str
    element: str
    correlation: bool
    replacement: str | None  # of the element's customary set
    customary_error: float
    chosen_error: float


def atom_cases(basis: str, element: str) -> Iterator[Case]:
    (atom,) = centres(molecule(basis, [(element, (0, 0, 0))]))
    for correlation in (False, True):
        sets = both_sets(atom, correlation)
        errors = {fitting: fitting_error(atom, fitting, correlation) for fitting in set(sets)}
        yield Case(basis, element, correlation, replacement(*sets), errors[sets[0]], errors[sets[1]])


def hydride_cases(basis: str, element: str) -> Iterator[Case]:
    charge = elements.charge(element)
    bond = radii.COVALENT[charge] + radii.COVALENT[1]
    places = [(0, 0, bond), (0, bond, 0) if element in BENT.split() else (0, 0, -bond)][: 2 - charge % 2]
    return molecule_cases(basis, element, molecule(basis, [(element, (0, 0, 0)), *(("H", place) for place in places)]))


def oxide_cases(basis: str, element: str) -> Iterator[Case]:
    bond = 0.85 * (radii.COVALENT[elements.charge(element)] + radii.COVALENT[8])
    return molecule_cases(basis, element, molecule(basis, [(element, (0, 0, 0)), ("O", (0, 0, bond))]))


def molecule_cases(basis: str, element: str, mol: gto.Mole) -> Iterator[Case]:
    mf = scf.RHF(mol).run(conv_tol=1e-5)
    if not mf.converged:
        mf = mf.newton().run()
    occupied, virtual = np.hsplit(mf.mo_coeff, [mol.nelectron // 2])
    gaps = mf.mo_energy[mf.mo_occ == 0] - mf.mo_energy[mf.mo_occ > 0, None]

    def energy(integrals: np.ndarray, correlation: bool) -> float:
        """From (ia|jb), or from (ij|kl)."""
        if correlation:
            return -(integrals * (2 * integrals - integrals.swapaxes(1, 3)) / np.add.outer(gaps, gaps)).sum()
        return 2 * np.einsum("iijj", integrals) - np.einsum("ijij", integrals)

    for correlation, right in ((False, occupied), (True, virtual)):
        shape = (occupied.shape[1], right.shape[1]) * 2
        exact = energy(ao2mo.general(mf._eri, (occupied, right) * 2, compact=False).reshape(shape), correlation)
        sets = {atom.symbol: both_sets(atom, correlation) for atom in centres(mol)}
        errors = []
        for which in (0, 1):
            stack = Fitting(mol, {symbol: both[which].shells for symbol, both in sets.items()}).integrals(float, False)
            factors = occupied.T @ stack.unpack(stack.read(0, len(stack))) @ right
            errors.append((energy(np.tensordot(factors, factors, (0, 0)), correlation) - exact) / mol.natm)
        yield Case(basis, element, correlation, replacement(*sets[element]), *errors)


def both_sets(atom: Centre, correlation: bool) -> tuple[FittingSet, FittingSet]:
    return customary_set(atom, correlation) or FittingSet("none", ()), default_set(atom, correlation)


def replacement(customary: FittingSet, chosen: FittingSet) -> str | None:
    return None if chosen == customary else chosen.name


def molecule(basis: str, atoms: list) -> gto.Mole:
    names = {element: name_or_parent(basis, element) for element, _ in atoms}
    ecp = {element: potential for element, name in names.items() if (potential := core_potential(name, element))}
    return gto.M(atom=atoms, unit="bohr", basis=names, ecp=ecp, spin=None, verbose=0)


def report(basis: str, cases: list[Case]) -> None:
    for correlation in (False, True):
        own = [case for case in cases if case.correlation == correlation]
        before = max(own, key=lambda case: abs(case.customary_error))
        after = max(own, key=lambda case: abs(case.chosen_error))
        replaced = [case for case in own if case.replacement]
        sets = [
            f"{name}: {' '.join(case.element for case in replaced if case.replacement == name)}"
            for name in dict.fromkeys(case.replacement for case in replaced)
        ]
        print(
            f"{basis:18}{'MP2' if correlation else 'HF':4}{len(own):3}",
            f"{1000 * before.customary_error:11.2f} {before.element:2}",
            f"{1000 * after.chosen_error:6.2f} {after.element:3}",
            "; ".join(sets),
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("subject", choices=("atoms", "hydrides", "oxides"))
    parser.add_argument("bases", nargs="*")
    parser.add_argument("--keep", type=Path)
    arguments = parser.parse_args()
    measure, bases, symbols = {
        "atoms": (atom_cases, ATOM_BASES, elements.ELEMENTS[1:87]),
        "hydrides": (hydride_cases, MOLECULE_BASES, sorted(f"{LINEAR} {BENT}".split(), key=elements.charge)),
        "oxides": (oxide_cases, MOLECULE_BASES, OXIDES.split()),
    }[arguments.subject]
    kept = json.loads(arguments.keep.read_text()) if arguments.keep and arguments.keep.exists() else {}
    print("basis, energy, elements, worst mEh an atom with PySCF's sets and with mpccgen's, what is replaced")
    everything: list[Case] = []
    for basis in arguments.bases or bases:
        key = f"{arguments.subject} {basis}"
        if key not in kept:
            kept[key] = list(itertools.chain(*(measure(basis, symbol) for symbol in symbols if load(basis, symbol))))
            if arguments.keep:
                arguments.keep.write_text(json.dumps(kept))
        cases = [Case(*case) for case in kept[key]]
        report(basis, cases)
        everything += cases
    before = sum(abs(case.customary_error) > TOLERANCE for case in everything)
    after = sum(abs(case.chosen_error) > TOLERANCE for case in everything)
    print(f"Of {len(everything)} energies, {before} miss by over 1 mEh with PySCF's sets, and {after} with mpccgen's.")


if __name__ == "__main__":
    main()
