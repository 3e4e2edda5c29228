"""Singlet EOM-CCSD excitation energies: the lowest eigenvalues of the Jacobian of the shipped CCSD residuals."""

import argparse
from typing import Any

import numpy as np
from mpccgen.equations import ccsd, residual_kernel, t1, t2
from pyscf import df, gto, lib, scf

from mpccgen import MPCC
from mpccgen.emit import load
from mpccgen.transforms import jvp


def integrals(mf: scf.hf.RHF, orbitals: np.ndarray, auxbasis: Any) -> dict[str, np.ndarray]:
    """The blocks of the Fock matrix and of the three-index integrals."""
    F = orbitals.T @ mf.get_fock() @ orbitals
    J = orbitals.T @ lib.unpack_tril(df.incore.cholesky_eri(mf.mol, auxbasis=auxbasis)) @ orbitals
    cuts = {"o": slice(mf.mol.nelectron // 2), "v": slice(mf.mol.nelectron // 2, None)}
    return {
        f"{name}_{p}{q}": array[..., cuts[p], cuts[q]]
        for name, array in (("F", F), ("J", J))
        for p, q in ("oo", "ov", "vv")
    }


def excitation_energies(mf: scf.hf.RHF, n_roots: int) -> np.ndarray:
    auxbasis = df.make_auxbasis(mf.mol, mp2fit=True)
    cc = MPCC(mf, auxbasis=auxbasis, method="ccsd", precision="double").run(conv_tol=1e-9)
    if not cc.converged:
        raise SystemExit("The ground state did not converge.")
    arrays = integrals(mf, cc.mo_coeff, auxbasis) | {"t1": cc.t1, "t2": cc.t2_fragment}

    # Staged: all that depends on the ground state alone, the blocks of exp(-T) H exp(T), is prepared once.
    module = load(jvp(residual_kernel(ccsd), [t1, t2], staged=True))
    prepared = module.prepare(**arrays)

    def sigma(vector: np.ndarray) -> np.ndarray:
        singles, doubles = np.split(vector, [cc.t1.size])
        doubles = doubles.reshape(cc.t2_fragment.shape)
        doubles = (doubles + doubles.transpose(1, 0, 3, 2)) / 2
        changes = module.residuals_jvp(**prepared, t1_dot=singles.reshape(cc.t1.shape), t2_dot=doubles)
        return np.concatenate(changes, axis=None)

    gaps = arrays["F_vv"].diagonal() - arrays["F_oo"].diagonal()[:, None]
    diagonal = np.concatenate([gaps, gaps[:, None, :, None] + gaps[None, :, None, :]], axis=None)
    # More roots than are asked for, since the lowest gaps need not lead to the lowest states.
    starts = [np.eye(1, diagonal.size, n)[0] for n in np.argsort(gaps, axis=None)[: 2 * n_roots]]
    converged, energies, _ = lib.davidson_nosym1(
        lambda vectors: list(map(sigma, vectors)), starts, diagonal, tol=1e-14, max_cycle=100, nroots=len(starts)
    )
    if not all(converged[:n_roots]):
        raise SystemExit("Davidson's iterations did not converge.")
    return energies[:n_roots]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--atoms", default="O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692", help="or a file")
    parser.add_argument("--basis", default="cc-pvdz", help="the molecule's basis")
    parser.add_argument("--roots", type=int, default=3, help="the number of excited states")
    options = parser.parse_args()
    mean_field = scf.RHF(gto.M(atom=options.atoms, basis=options.basis, verbose=0)).run(conv_tol=1e-12)
    for number, energy in enumerate(excitation_energies(mean_field, options.roots), start=1):
        print(f"State {number}: {energy:.9f} Eh")
