"""What chem/ gives for each spin, as the one value that the kernels and the solver take."""

from collections.abc import Callable

import numpy as np
from pyscf import gto, scf

from mpccgen.chem.orbitals.fragment import Fragment
from mpccgen.chem.orbitals.transformed import spin_fock_blocks
from mpccgen.chem.orbitals.views import in_lowdin_basis
from mpccgen.chem.scf.meanfield import fock_matrices
from mpccgen.spin import Spun, blocks_of, blockwise, by_name, by_spin


def sizes_of(fragment: Fragment) -> dict[str, Spun]:
    return by_name([own.sizes for own in fragment.spins])


def orbitals_of(fragment: Fragment) -> tuple[Spun, Spun]:
    """The occupied and the virtual ones."""
    spins = fragment.spins
    return by_spin([own.occupied for own in spins]), by_spin([own.virtual for own in spins])


def rotation(mf: scf.hf.SCF, old: Fragment, new: Fragment) -> tuple[Spun, Spun]:
    """Of the occupied and of the virtual orbitals, as [old, new]."""
    overlap = mf.get_ovlp()
    Uo, Uv = (blockwise(np.transpose, x) @ overlap @ y for x, y in zip(orbitals_of(old), orbitals_of(new)))
    return Uo, Uv


def lowdin_orbitals(mol: gto.Mole, fragment: Fragment) -> tuple[Spun, Spun]:
    """The same, in the basis that moves with the atoms."""
    spins = [
        np.split(in_lowdin_basis(mol, np.hstack([own.occupied, own.virtual])), [own.n_occ], axis=1)
        for own in fragment.spins
    ]
    occupied, virtual = map(by_spin, zip(*spins))
    return occupied, virtual


def fock_of(mf: scf.hf.SCF) -> Spun:
    """Over atomic orbitals."""
    return by_spin(list(fock_matrices(mf)))


def fock_in(mf: scf.hf.SCF, fragment: Fragment) -> dict[str, Spun]:
    """F_oo, F_ov and F_vv."""
    return by_name(spin_fock_blocks(mf, fragment))


def changed(fragment: Fragment, change: Callable[..., Fragment], *values: Spun) -> Fragment:
    """With `change(own, *values)` for each spin's own fragment. The remarks stay."""
    return Fragment.of_spins(blocks_of(blockwise(change, by_spin(fragment.spins), *values)), fragment.remarks)
