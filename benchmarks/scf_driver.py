"""What our parts of the SCF gain on PySCF's own, in CPU time on one thread and in the solutions that they reach.

OMP_NUM_THREADS=1 python benchmarks/scf_driver.py [MOLECULE.xyz] [BASIS]
"""

import sys
import time
from collections.abc import Callable
from itertools import product
from typing import Any

from measure import MOLECULES
from pyscf import gto, scf

from mpccgen.chem.input.molecule import make_molecule
from mpccgen.chem.input.xyz import read_xyz
from mpccgen.chem.scf.meanfield import solve_scf

FIT = "def2-universal-jkfit"
HARD = {
    "N2 at 2.5": "N 0 0 0; N 0 0 2.5",
    "water at 2.4": "O 0 0 0; H 0 1.9 1.5; H 0 -1.9 1.5",
    "square H4": "H 0 0 0; H 1.2 0 0; H 0 1.2 0; H 1.2 1.2 0",
    "C2": "C 0 0 0; C 0 0 1.24",
    "BN": "B 0 0 0; N 0 0 1.28",
    "HF at 4": "H 0 0 0; F 0 0 4",
}


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def pyscf_rhf(mol: gto.Mole) -> scf.hf.SCF:
    return scf.RHF(mol).density_fit(FIT).run(conv_tol_grad=1e-6, conv_check=False, chkfile=None)


def pyscf_minimum(mol: gto.Mole) -> scf.hf.SCF:
    """Its second-order solver, from the orbitals that its test of stability gives."""
    mf = pyscf_rhf(mol).newton().run()
    for _ in range(10):
        orbitals, _, stable, _ = mf.stability(return_status=True)
        if stable:
            break
        mf.kernel(orbitals, mf.mo_occ)
    return mf


def costs(mol: gto.Mole) -> None:
    solve_scf(mol, FIT, stability="skip")  # to warm up
    skip, check, auto = (timed(lambda m=m: solve_scf(mol, FIT, stability=m))[1] for m in ("skip", "check", "auto"))
    mf, plain = timed(lambda: pyscf_rhf(mol))
    test = timed(mf.stability)[1]
    print(f"ours: SCF {skip:.1f} s, with check {check:.1f} s, with auto {auto:.1f} s")
    print(f"PySCF: SCF {plain:.1f} s, with stability() {plain + test:.1f} s")


def minima() -> None:
    for basis, (name, atoms) in product(("6-31g", "cc-pvdz"), HARD.items()):
        mol = gto.M(atom=atoms, basis=basis, verbose=0)
        (ours,), seconds = timed(lambda mol=mol: solve_scf(mol, FIT, stability="follow"))
        theirs, their_seconds = timed(lambda mol=mol: pyscf_minimum(mol))
        state = f"{1e3 * (theirs.e_tot - ours.mf.e_tot):+.3f} mEh{'' if theirs.converged else ', unconverged'}"
        print(f"{basis:9}{name:14}{ours.mf.e_tot:.6f} in {seconds:.2f} s; PySCF {state} in {their_seconds:.2f} s")


if __name__ == "__main__":
    path = sys.argv[1] if len(sys.argv) > 1 else MOLECULES / "tpa_2.xyz"
    costs(make_molecule(read_xyz(path)[0], sys.argv[2] if len(sys.argv) > 2 else "cc-pvtz"))
    minima()
