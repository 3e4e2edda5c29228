"""A user's mean field at another geometry, with the original left as it is."""

from typing import Any

import numpy as np
from pyscf import gto, lib, scf

from mpccgen.chem.scf.meanfield import forget_fock
from mpccgen.errors import InputError, Missed

TIGHTEST_GRADIENT = 5e-9  # that PySCF's DIIS reaches reliably
MOST_CYCLES = 200


def molecule_at(mol: gto.Mole, where: Any) -> gto.Mole:
    """From a molecule, or from whatever `set_geom_` takes. It is a copy, since optimisers move theirs in place."""
    new = where.copy() if isinstance(where, gto.MoleBase) else mol.set_geom_(where, inplace=False)
    if (new.elements, new.nelec, new.nao) != (mol.elements, mol.nelec, mol.nao):
        raise InputError(
            "The molecule has other atoms, electrons or basis functions than this calculation's, so its fragment "
            "cannot be kept. Make a new MPCC object for it."
        )
    return new


def scf_at(mf: scf.hf.SCF, mol: gto.Mole, tolerance: float) -> scf.hf.SCF:
    """Run by PySCF from the old density, until the orbital gradient's norm is under `tolerance`."""
    if replaced := [name for name in vars(mf) if name.startswith(("get_", "energy_")) and hasattr(type(mf), name)]:
        raise InputError(
            f"The mean field has its own {replaced[0]}, which may hold for this geometry only, so it cannot be moved. "
            "Run each geometry's SCF and MPCC yourself."
        )
    moved = _detached(mf, {}).reset(mol)
    forget_fock(moved)
    moved.mo_coeff, moved.chkfile, moved.max_cycle = None, None, max(mf.max_cycle, MOST_CYCLES)
    moved.conv_tol_grad = min(mf.conv_tol_grad or 1, max(tolerance, TIGHTEST_GRADIENT))
    moved.kernel(dm0=np.asarray(mf.make_rdm1()))
    if not moved.converged:
        raise Missed(f"The SCF at the new geometry did not converge in {moved.max_cycle} cycles.")
    return moved


def _detached(part: lib.StreamObject, copies: dict[int, Any]) -> Any:
    """A copy that shares nothing which `reset` changes, such as the fitting, X2C or a solvent.

    A part that two layers share stays shared between their copies, since only one of them resets it.
    """
    if id(part) in copies:
        return copies[id(part)]
    copy = copies[id(part)] = part.copy()
    for name, value in vars(part).items():
        if isinstance(value, lib.StreamObject) and not isinstance(value, gto.MoleBase):
            setattr(copy, name, _detached(value, copies))
    if "_cderi_to_save" in vars(copy):  # the fitting's file
        copy._cderi_to_save = None
    return copy
