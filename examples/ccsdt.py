"""CCSDT in spin orbitals: derived from its operators, compiled, and solved."""

import argparse

import numpy as np
from pyscf import ao2mo, gto, lib, scf

from mpccgen.dsl import Definition, Intermediate, Kernel, Space, Tensor
from mpccgen.emit import load
from mpccgen.transforms import Vacuum, project, similarity

O, V = Space("O", "o", "ijklmn"), Space("V", "v", "abcdef")
HOLES, PARTICLES = O.indices("i j k"), V.indices("a b c")


def derive(rank: int) -> Kernel:
    """The energy, and for each level of excitation its residual over the orbital energies: the step to take."""
    vacuum, eo, ev = Vacuum(O, V), Tensor("eo", [O]), Tensor("ev", [V])
    f, v = vacuum.integrals("f", 1), vacuum.integrals("v", 2)
    T = vacuum.excitation(*(vacuum.amplitudes(f"t{n}", n) for n in range(1, rank + 1)))
    transformed = similarity(vacuum.hamiltonian(f, v), T)

    results = [Definition(Tensor("energy")[()], project(transformed))]
    for n in range(1, rank + 1):
        holes, particles = HOLES[:n], PARTICLES[:n]
        gaps = [(1, eo[i]) for i in holes] + [(-1, ev[a]) for a in particles]
        step = vacuum.amplitudes(f"step{n}", n)[holes + particles]
        results.append(Intermediate(step, project(transformed, holes, particles), denominator=gaps))
    return Kernel("iterate", [result.left for result in results], results, {"o": 10, "v": 40}, fixed=[f, v, eo, ev])


def integrals(mf: scf.ghf.GHF) -> tuple[np.ndarray, np.ndarray]:
    """The Fock matrix and <pq||rs> in the spin orbitals."""
    orbitals, n = mf.mo_coeff, mf.mo_coeff.shape[1]
    spins = np.split(orbitals, 2)
    coulomb = sum(ao2mo.general(mf.mol, (x, x, y, y), compact=False) for x in spins for y in spins)
    direct = np.reshape(coulomb, (n, n, n, n)).swapaxes(1, 2)
    return orbitals.T @ mf.get_fock() @ orbitals, direct - direct.swapaxes(2, 3)


def solve(kernel: Kernel, mf: scf.ghf.GHF) -> float:
    """The correlation energy."""
    module, (f, v), o = load(kernel), integrals(mf), mf.mol.nelectron
    cuts, sizes = {"o": slice(o), "v": slice(o, None)}, {"o": o, "v": len(f) - o}
    whole = {1: f.diagonal(), 2: f, 4: v}
    arguments = module.PREPARE_SIGNATURE.arguments
    prepared = module.prepare(**{name: whole[len(axes)][*map(cuts.get, axes)] for name, axes in arguments.items()})

    shapes = {f"t{n}": [o] * n + [sizes["v"]] * n for n in range(1, len(kernel.outputs))}
    ends = np.cumsum([np.prod(shape) for shape in shapes.values()])
    vector, diis = np.zeros(ends[-1]), lib.diis.DIIS(incore=True)
    for _ in range(100):
        amplitudes = {name: part.reshape(shapes[name]) for name, part in zip(shapes, np.split(vector, ends))}
        energy, *steps = module.iterate(**prepared, **amplitudes)
        step = np.concatenate(steps, axis=None)
        if np.linalg.norm(step) < 1e-7:
            return float(energy)
        vector = diis.update(vector + step, step)
    raise SystemExit("The amplitudes did not converge in 100 iterations.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--atoms", default="O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692", help="or a file")
    parser.add_argument("--basis", default="6-31g", help="the molecule's basis")
    options = parser.parse_args()
    mean_field = scf.HF(gto.M(atom=options.atoms, basis=options.basis, spin=None, verbose=0)).run(conv_tol=1e-12)
    if not mean_field.converged:
        raise SystemExit("The SCF did not converge.")
    print(f"CCSDT correlation energy: {solve(derive(3), scf.addons.convert_to_ghf(mean_field)):.9f} Eh")
