"""Localised orbitals: bonds and lone pairs, whatever the molecule's orientation and its atoms' order."""

import numpy as np
import pytest
from pyscf import gto, scf
from scipy.spatial.transform import Rotation

from mpccgen.chem.orbitals import localise
from mpccgen.chem.orbitals.fragment import whole_space
from mpccgen.errors import Missed


def ring(radius, count):
    return [[radius * np.cos(angle), radius * np.sin(angle), 0] for angle in np.arange(count) * 2 * np.pi / count]


BENZENE = (6 * ["C"] + 6 * ["H"], ring(1.39, 6) + ring(2.48, 6), 0)
NITRATE = (list("NOOO"), [[0, 0, 0], *ring(1.25, 3)], -1)


def localised(symbols, coordinates, charge):
    """Their populations as [atom, orbital], and their Fock matrix."""
    mol = gto.M(atom=list(zip(symbols, coordinates)), basis="sto-3g", charge=charge, verbose=0)
    mf = scf.RHF(mol).run(conv_tol=1e-11)
    orbitals = localise.localised(mol, whole_space(mf, "core").occupied, fock := mf.get_fock())
    assert orbitals.T @ mf.get_ovlp() @ orbitals == pytest.approx(np.eye(orbitals.shape[1]), abs=1e-10)
    weights = np.add.reduceat((localise.atomic_orbitals(mol) @ orbitals) ** 2, mol.aoslice_by_atom()[:, 2])
    return weights, orbitals.T @ fock @ orbitals


@pytest.mark.parametrize("molecule", [BENZENE, NITRATE], ids=["benzene", "nitrate"])
def test_they_are_the_same_bonds_in_any_orientation_and_order(molecule):
    symbols, coordinates, charge = molecule
    order = np.random.default_rng(0).permutation(len(symbols))
    turned = Rotation.from_rotvec([0.4, 1.0, -0.6]).apply(coordinates)[order]
    (weights, first), (_, second) = localised(*molecule), localised(np.array(symbols)[order].tolist(), turned, charge)
    assert np.sort(abs(first), axis=None) == pytest.approx(np.sort(abs(second), axis=None), abs=1e-5)
    assert np.sort(weights, axis=0)[-2:].sum(axis=0).min() > 0.7  # on two atoms; benzene's pi orbitals have 13/18


def test_a_search_that_does_not_end_gives_no_orbitals(monkeypatch):
    monkeypatch.setattr(localise, "MOST_STEPS", 1)
    with pytest.raises(Missed, match="not localised in 1 steps"):
        localised(*NITRATE)
