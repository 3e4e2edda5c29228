"""The gradient and the Hessian of a mean field's own energy, Hartree-Fock or Kohn-Sham, in Hartree and Bohr."""

import numpy as np
from pyscf import scf

from mpccgen.chem.input.geometry import Geometry
from mpccgen.chem.scf.given import molecule_at, solve_like
from mpccgen.chem.spin import reference_of
from mpccgen.chem.vibrations import displacements, hessian_from

from .one_electron import OneElectron

DISPLACED_TOLERANCE = 1e-7  # of the orbital gradient, whose error a difference magnifies
RESPONSE_TOLERANCE = 3e-5  # a guess; PySCF's own takes six times as long for HCO, and gains under 0.1 cm^-1
ASYMMETRY = 2e-4  # Eh/Bohr^2; a guess, over what converged response equations leave


def scf_gradient(mf: scf.hf.SCF) -> np.ndarray:
    """As [atom, xyz]. A functional's grid moves with the atoms, so that this is the slope of the very energy."""
    # PySCF refuses point charges beside X2C, so their part is ours.
    bare = mf.undo_qmmm() if vars(mf).get("mm_mol") else mf
    method = bare.nuc_grad_method().set(base=mf, max_memory=mf.max_memory)
    if isinstance(mf, scf.hf.KohnShamDFT):
        method.grid_response = True
    try:
        gradient = method.kernel()
    finally:
        _release(mf)
    if bare is not mf:
        density = np.reshape(np.asarray(mf.make_rdm1()), (-1, mf.mol.nao, mf.mol.nao)).sum(axis=0)
        gradient += OneElectron(mf).gradient(density) - OneElectron(bare).gradient(density)
    return gradient


def has_analytic_hessian(mf: scf.hf.SCF) -> bool:
    """PySCF's leaves out point charges without a word, and fails for a spin without electrons."""
    if any(vars(mf).get(part) for part in ("with_solvent", "mm_mol")) or mf.mol.pseudo:
        return False
    is_nonlocal = isinstance(mf, scf.hf.KohnShamDFT) and mf.do_nlc()
    has_rotations = all(0 < count < np.shape(mf.mo_coeff)[-1] for count in mf.mol.nelec)
    return reference_of(mf) != "rohf" and has_rotations and not is_nonlocal


def scf_hessian(mf: scf.hf.SCF) -> np.ndarray:
    """As [3 atom + xyz, 3 atom + xyz]: PySCF's, or differences of gradients where it has none or misses."""
    mol = mf.mol
    if mol.natm > 1 and has_analytic_hessian(mf) and (hessian := _analytic_hessian(mf)) is not None:
        return hessian
    ghosts = tuple(np.flatnonzero(mol.atom_charges() == 0).tolist())
    geometry, gradients = Geometry(tuple(mol.elements), mol.atom_coords("angstrom"), ghosts=ghosts), []
    for displaced in displacements(geometry):
        there = molecule_at(mol, mol.set_geom_(displaced.coordinates, unit="angstrom", inplace=False))
        gradients.append(scf_gradient(solve_like(mf, there, tolerance=DISPLACED_TOLERANCE)[0].mf))
    return hessian_from(geometry, gradients)


def _analytic_hessian(mf: scf.hf.SCF) -> np.ndarray | None:
    """None if its response equations did not converge, which leaves it unsymmetric."""
    loose = mf.copy().set(conv_tol_cpscf=RESPONSE_TOLERANCE / mf.mol.natm)  # which PySCF multiplies by that count
    try:
        if vars(mf).get("with_df"):
            mf.with_df.build()  # first, or the long-range fitting keeps functions that this replaces
        blocks = loose.Hessian().set(max_memory=mf.max_memory).kernel()  # [atom, atom, xyz, xyz]
    except RuntimeError:
        return None
    finally:
        _release(mf)
    atoms = np.arange(len(blocks))
    # A grid that stands still spoils an atom's own block, by its core. That moving all atoms is free gives it anew.
    blocks[atoms, atoms] -= blocks.sum(axis=1)
    hessian = blocks.transpose(0, 2, 1, 3).reshape(3 * len(atoms), -1)
    return (hessian + hessian.T) / 2 if abs(hessian - hessian.T).max() < ASYMMETRY else None


def _release(mf: scf.hf.SCF) -> None:
    """A mean field of ours holds no integrals."""
    for name in ("with_df", "with_solvent"):
        if part := vars(mf).get(name):
            part.reset()
