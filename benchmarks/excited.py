"""EOM-CCSD beside PySCF's, on the same fitted integrals with a frozen core: the time, and whether roots are missed.

python benchmarks/excited.py time [--molecule tpa_2] [--basis cc-pvdz] [--states 5] [--kinds singlet triplet ip ea]
python benchmarks/excited.py roots

`time` runs each program in a process of its own, and counts all after the SCF: the integrals, the ground state and the
states. Ours includes compiling its kernels, and oscillator strengths. PySCF's runs at its default tolerances, in
memory, with its fastest BLAS kernel. `roots` compares the search with a dense diagonalisation.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from measure import MOLECULES, best_blas, describe_machine, table
from mpccgen.equations import ccsd
from mpccgen.equations.excited import KINDS
from pyscf import ao2mo, cc, df, gto, lib, scf

from mpccgen.methods.embedding import Embedding
from mpccgen.methods.excited import for_ground_state, spectrum
from mpccgen.methods.reference import Reference
from mpccgen.settings import Settings
from mpccgen.solve.excited import TOLERANCE, states_plan
from mpccgen.solve.excited.davidson import Subspace, followed, lowest
from mpccgen.solve.excited.jacobian import Jacobian, Model, operands

PYSCF = {"singlet": "eomee_ccsd_singlet", "triplet": "eomee_ccsd_triplet", "ip": "ipccsd", "ea": "eaccsd"}
SYMMETRIC = {  # with degenerate levels and low doubles, and small enough to diagonalise
    "Be": ("Be 0 0 0", "cc-pvdz"),
    "BH": ("B 0 0 0; H 0 0 1.23", "cc-pvdz"),
    "C2": ("C 0 0 0; C 0 0 1.25", "sto-3g"),
    "CH4": ("C 0 0 0; H .63 .63 .63; H -.63 -.63 .63; H -.63 .63 -.63; H .63 -.63 -.63", "sto-3g"),
    "O3": ("O 0 0 0; O 0 1.09 .67; O 0 -1.09 .67", "sto-3g"),
    "stretched N2": ("N 0 0 0; N 0 0 1.6", "sto-3g"),
    "stretched HF": ("H 0 0 0; F 0 0 1.9", "6-31g"),
}


def mean_field(atoms: str, basis: str) -> scf.hf.RHF:
    return scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0, max_memory=16000)).run(conv_tol=1e-11)


def ground_state(mf: scf.hf.RHF) -> Embedding:
    method, settings = for_ground_state(ccsd, Settings(frozen="core"), KINDS["singlet"])
    ground = Embedding(Reference(mf, settings), method, settings)
    ground.solve()
    return ground


def ours(mf: scf.hf.RHF, kind: str, count: int) -> list[float]:
    return [state.energy for state in spectrum(ground_state(mf), KINDS[kind], count).states]


def theirs(mf: scf.hf.RHF, kind: str, count: int) -> list[float]:
    fock, factors = mf.get_fock(), df.incore.cholesky_eri(mf.mol, auxbasis=df.make_auxbasis(mf.mol, mp2fit=True))
    mf._eri, mf.get_fock = ao2mo.restore(8, lib.dot(factors.T, factors), mf.mol.nao), lambda *_, **__: fock
    solver = cc.CCSD(mf).set_frozen()
    integrals = solver.ao2mo()
    solver.kernel(eris=integrals)
    return np.atleast_1d(getattr(solver, PYSCF[kind])(count, eris=integrals)[0]).tolist()


def run_here(program: str, molecule: str, basis: str, kind: str, count: str) -> None:
    mf = mean_field(str(MOLECULES / f"{molecule}.xyz"), basis)
    wall, cpu = time.perf_counter(), time.process_time()
    energies = {"ours": ours, "theirs": theirs}[program](mf, kind, int(count))
    print(json.dumps({"energies": energies, "wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}))


def printed(*arguments: str, **environment: str) -> Any:
    command = [sys.executable, *arguments]
    return json.loads(subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True).stdout)


def time_rows(options: argparse.Namespace) -> Iterator[list[str]]:
    blas = best_blas()
    for kind in options.kinds:
        job = (options.molecule, options.basis, kind, str(options.states))
        own, peer = printed(__file__, "ours", *job, MPCCGEN_CACHE="off"), printed(__file__, "theirs", *job, **blas)
        # PySCF may miss a root, so each of its own is set against the nearest of ours, up to our last.
        found = np.array([energy for energy in peer["energies"] if energy < own["energies"][-1] + 1e-4])
        difference = abs(found[:, None] - own["energies"]).min(axis=1).max(initial=0)
        seconds = [f"{run['wall']:.1f}" for run in (own, peer)]
        ratios = [f"{own[clock] / peer[clock]:.2f}" for clock in ("wall", "cpu")]
        yield [kind, *seconds, *ratios, f"{difference:.0e}", str(options.states - len(found))]


def root_rows() -> Iterator[list[str]]:
    for name, molecule in SYMMETRIC.items():
        solution, errors = ground_state(mean_field(*molecule)).solution, []
        for kind in KINDS.values():
            with operands(solution, plan := states_plan(solution.plan, kind, 1)) as constants:
                model, matrix = Model(plan, constants), np.empty((size := plan.layout.size, size))
                Jacobian(plan, constants)(np.eye(size), matrix)
            exact = np.sort_complex(np.linalg.eigvals(matrix))
            for count in range(1, 9):
                space = Subspace(
                    lambda x, out, A=matrix: np.matmul(x, A, out=out), size, 8 * followed(count), plan.dtype
                )
                errors.append(abs(lowest(space, model, count, TOLERANCE, 200)[0].values[:count] - exact[:count]).max())
        yield [name, molecule[1], str(len(errors)), f"{max(errors):.0e}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["time", "roots"])
    parser.add_argument("--molecule", default="tpa_2", help="from tests/molecules")
    parser.add_argument("--basis", default="cc-pvdz")
    parser.add_argument("--states", type=int, default=5)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    options = parser.parse_args()
    if options.part == "roots":
        table("The 1 to 8 lowest of each kind", ["", "Basis", "Searches", "Largest error, Eh"], root_rows())
        return
    describe_machine()
    header = ["", "Ours, s", "PySCF, s", "Ratio", "In CPU time", "Largest difference, Eh", "Roots that PySCF missed"]
    table(f"{options.states} states of {options.molecule} in {options.basis}", header, time_rows(options))


if __name__ == "__main__":
    run_here(*sys.argv[1:]) if sys.argv[1:2] in (["ours"], ["theirs"]) else main()
