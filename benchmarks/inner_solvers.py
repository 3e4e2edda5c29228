"""What the inner solvers' limits cost the energy: python benchmarks/inner_solvers.py quadrature | eigenvectors"""

import sys
from unittest.mock import patch

import numpy as np
from pyscf import gto, lib, scf

import mpccgen
from mpccgen.runtime import eigen
from mpccgen.runtime.quadrature import fit_reciprocal, knee_of

RANGES = [
    ("Li 0 0 0; F 0 0 5", "aug-cc-pvdz"),
    ("N 0 0 0; N 0 0 2", "cc-pvdz"),
    ("O 0 0 0; H 0 .757 .587; H 0 -.757 .587", "cc-pvtz"),
    ("F 0 0 0; F 0 0 1.412", "cc-pcvdz"),
    ("N 0 0 0; N 0 0 1.098", "cc-pcvtz"),
    ("Ne 0 0 0; Ne 0 0 3.1", "cc-pcvdz"),
    ("Ar 0 0 0", "cc-pcvtz"),
    ("Cl 0 0 0; Cl 0 0 1.988", "cc-pcvdz"),
    ("Cu 0 0 0; H 0 0 1.463", "def2-svp"),
    ("Zn 0 0 0", "def2-tzvp"),
    ("Br 0 0 0; Br 0 0 2.28", "cc-pvdz"),
]
# Two atoms at (radius, angle), three times around an axis: C3h, most with long bonds.
RINGS = [
    (("H", 1.3, 0), ("H", 2.4, 0.5), "cc-pvdz"),
    (("Li", 1.7, 0), ("H", 3.0, 0.7), "cc-pvdz"),
    (("F", 1.7, 0), ("H", 1.9, 0.8), "cc-pvdz"),
    (("O", 1.4, 0), ("Be", 2.2, 0.7), "6-31g*"),
    (("N", 1.3, 0), ("B", 1.8, 0.8), "6-31g*"),
]


def mean_field(atoms, basis):
    return scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0)).density_fit("def2-universal-jkfit").run()


def quadrature():
    """The error of MP2's energy, with the error of 1/x held to 1e-6 / x_min alone, and with the knee."""
    for atoms, basis in RANGES:
        mf = mean_field(atoms, basis)
        o, C, e = mf.mol.nelectron // 2, mf.mo_coeff, mf.mo_energy
        J = np.concatenate([C[:, :o].T @ lib.unpack_tril(rows) @ C[:, o:] for rows in mf.with_df.loop()])
        g, singles = np.tensordot(J, J, (0, 0)), e[o:] - e[:o, None]
        numerators, x = g * (2 * g - g.transpose(0, 3, 2, 1)), np.add.outer(singles, singles)
        low = 1.6 * (e[o] - e[o - 1])
        ratio = 2.1 * (e[-1] - e[0]) / low
        line = f"{'-'.join(mf.mol.elements):8} {basis:12} ratio {ratio:5.0f}"
        for knee in (np.inf, knee_of(ratio)):
            points, weights = fit_reciprocal(ratio, 1e-6, knee)
            error = sum(w / low * np.exp(-s * x / low) for s, w in zip(points, weights)) - 1 / x
            line += f"   knee {knee:4.1f}: {len(points):2} points, {abs(np.vdot(numerators, error)):.1e} Eh"
        print(line, flush=True)


def eigenvectors():
    """The spectral form's error, beside the square of the largest remainder that symmetrising left."""
    diagonalised, remainders = eigen.diagonalised, []

    def measured(matrix):
        values, vectors, inverse = diagonalised(matrix)
        remainders.append(np.linalg.norm(vectors * values @ inverse - matrix))
        return values, vectors, inverse

    for *atoms, basis in RINGS:
        turns = 2 * np.pi / 3 * np.arange(3)
        mf = mean_field([(s, (r * np.cos(a + t), r * np.sin(a + t), 0)) for t in turns for s, r, a in atoms], basis)
        fragment = mpccgen.avas(mf, minao="minao")
        with patch.multiple(eigen, diagonalised=measured, MOST_REMAINDER=np.inf):
            spectral = mpccgen.MPCC(mf, fragment, form="spectral").run(conv_tol=1e-6).e_corr
        error = abs(spectral - mpccgen.MPCC(mf, fragment, form="laplace").run(conv_tol=1e-6).e_corr)
        remainder = max(remainders[-2:])
        print(
            f"({atoms[0][0]}{atoms[1][0]})3 remainder {remainder:.1e}: {error:.1e} Eh, "
            f"{error / remainder**2:.2f} of its square",
            flush=True,
        )


if __name__ == "__main__":
    {"quadrature": quadrature, "eigenvectors": eigenvectors}[sys.argv[1]]()
