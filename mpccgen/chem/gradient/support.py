"""Which calculations have an analytic gradient.

A mean field can be changed in many ways. So its Hamiltonian is built anew from the terms that are differentiated here,
and must come out the same.
"""

from collections.abc import Sequence

import numpy as np
from pyscf import gto, scf

from mpccgen.chem.orbitals.fragment import Fragment
from mpccgen.chem.scf.meanfield import fock_matrices
from mpccgen.chem.spin import reference_of, spaces_of
from mpccgen.errors import NoAnalyticGradient
from mpccgen.remarks import Doubt

from .cuts import OWN_ORBITALS, Projector, check_frozen
from .field import scf_density
from .one_electron import OneElectron

SAME = 1e-7  # Eh, beside rounding errors


def check_differentiable(mf: scf.hf.SCF, fragments: Sequence[Fragment]) -> None:
    """Raises NoAnalyticGradient. It needs no two-electron integrals, so a change to those alone is found later."""
    _check_kind(mf)
    _check_hamiltonian(mf)
    overlap = mf.mol.intor_symmetric("int1e_ovlp")
    for (occupied, virtual), fragment in zip(spaces_of(mf), fragments, strict=True):
        _check_span(np.hstack([occupied, virtual]), overlap)
        check_frozen(occupied, fragment, overlap)
        check_cuts(mf.mol, fragment, virtual.shape[1], overlap)


def check_cuts(mol: gto.Mole, fragment: Fragment, n_vir: int, overlap: np.ndarray) -> list[Doubt]:
    """That one spin's fragment has all `n_vir` virtual orbitals, and no cut but AVAS's and the natural orbitals'."""
    if fragment.n_vir < n_vir:
        raise NoAnalyticGradient("virtual orbitals that are left out")
    if fragment.projection:
        return [doubt for cut in Projector(mol, fragment.projection).cuts(fragment, overlap) for doubt in cut.doubts()]
    if 0 < fragment.n_frag_occ < fragment.n_occ or 0 < fragment.n_frag_vir < fragment.n_vir:
        raise NoAnalyticGradient(OWN_ORBITALS)
    return []


def check_same(ours: np.ndarray | float, theirs: np.ndarray | float, what: str) -> None:
    if not np.allclose(ours, theirs, rtol=0, atol=SAME + 1e-11 * np.abs(theirs).max(initial=0)):
        raise NoAnalyticGradient(f"a mean field whose {what} has an unknown addition")


def _check_kind(mf: scf.hf.SCF) -> None:
    x2c, charges = vars(mf).get("with_x2c"), vars(mf).get("mm_mol")
    for reason, applies in {
        "an ROHF reference": reference_of(mf) == "rohf",
        "a solvent": vars(mf).get("with_solvent") is not None,
        "GTH pseudopotentials": bool(mf.mol.pseudo),
        "X2C in a basis of its own": bool(x2c) and getattr(x2c, "basis", None) is not None,
        "smeared point charges": getattr(charges, "charge_model", "point") != "point",
    }.items():
        if applies:
            raise NoAnalyticGradient(reason)


def _check_hamiltonian(mf: scf.hf.SCF) -> None:
    terms = OneElectron(mf)
    core, density = terms.matrix(), scf_density([occupied for occupied, _ in spaces_of(mf)])
    check_same(mf.mol.intor_symmetric("int1e_ovlp"), mf.get_ovlp(), "overlap")
    check_same(core, mf.get_hcore(), "one-electron Hamiltonian")
    check_same(terms.nuclear_energy() + np.sum(density * (core + fock_matrices(mf))) / 2, mf.e_tot, "energy")


def _check_span(orbitals: np.ndarray, overlap: np.ndarray) -> None:
    """Where there are fewer orbitals than functions, the overlap's lowest eigenvectors must be what is missing."""
    if n_dropped := len(orbitals) - orbitals.shape[1]:
        values, vectors = np.linalg.eigh(overlap)
        weights = abs(values[:n_dropped]) @ np.square(vectors[:, :n_dropped].T @ orbitals).sum(axis=1)
        if weights > 1e-10:
            raise NoAnalyticGradient("basis functions that were removed in an unknown way")
