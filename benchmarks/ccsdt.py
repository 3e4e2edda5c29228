"""CCSDT beside PySCF's, on the same fitted integrals with a frozen core, each to 1e-6 Eh.

python benchmarks/ccsdt.py [--molecules tpa_1 water] [--basis cc-pvdz] [--peers default highm]

Each runs in a process of its own, and all after the SCF is counted. `default` is pyscf.cc.RCCSDT as it comes. `highm`
is its faster form, which holds all of T3, with TBLIS if `pytblis` is installed. Both get PySCF's fastest BLAS kernel.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from importlib.util import find_spec

from measure import MOLECULES, best_blas, describe_machine, table
from peers import TOLERANCES
from pyscf import df, gto, scf
from pyscf.cc import rccsdt, rccsdt_highm

import mpccgen


def measure(program: str, molecule: str, basis: str) -> dict[str, float]:
    mol = gto.M(atom=str(MOLECULES / f"{molecule}.xyz"), basis=basis, verbose=0, max_memory=16000)
    fit = df.make_auxbasis(mol, mp2fit=True)
    mf = scf.RHF(mol).density_fit(fit).run(conv_tol=1e-11)
    exact = mf.undo_df().set(_eri=mf.with_df.get_eri()) if program != "ours" else None
    wall, cpu = time.perf_counter(), time.process_time()
    if program == "ours":
        solver = mpccgen.MPCC(mf, method="ccsdt", frozen="core", auxbasis=fit).run()
    else:
        solver = (rccsdt_highm if program == "highm" else rccsdt).RCCSDT(exact).set_frozen()
        solver.run(einsum_backend="pytblis" if program == "highm" and find_spec("pytblis") else "numpy", **TOLERANCES)
    if not solver.converged:
        raise SystemExit(f"{program} did not converge")
    iterations = solver.iterations if program == "ours" else solver.cycles
    seconds = {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
    return {"e_corr": float(solver.e_corr), "iterations": int(iterations), **seconds}


def apart(program: str, molecule: str, basis: str) -> dict[str, float]:
    environment = os.environ | ({} if program == "ours" else best_blas())
    command = [sys.executable, __file__, "--one", program, "--molecules", molecule, "--basis", basis]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def rows(molecules: list[str], basis: str, peers: list[str]):
    for molecule in molecules:
        ours = apart("ours", molecule, basis)
        yield molecule, "ours", ours["iterations"], f"{ours['wall']:.1f}", f"{ours['cpu']:.1f}", "", ""
        for peer in peers:
            theirs = apart(peer, molecule, basis)
            seconds = f"{theirs['wall']:.1f}", f"{theirs['cpu']:.1f}"
            ratios = f"{ours['wall'] / theirs['wall']:.2f} ({ours['cpu'] / theirs['cpu']:.2f} of the CPU's)"
            yield molecule, peer, theirs["iterations"], *seconds, ratios, f"{ours['e_corr'] - theirs['e_corr']:.0e}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--molecules", nargs="+", default=["tpa_1"])
    parser.add_argument("--basis", default="cc-pvdz")
    parser.add_argument("--peers", nargs="*", choices=["default", "highm"], default=["default", "highm"])
    parser.add_argument("--one", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(json.dumps(measure(options.one, options.molecules[0], options.basis)))
    else:
        describe_machine()
        header = ("Molecule", "Program", "Iterations", "Seconds", "CPU seconds", "Our time over it", "Ours less it, Eh")
        title = f"CCSDT in {options.basis}, {'with' if find_spec('pytblis') else 'without'} TBLIS"
        table(title, header, rows(options.molecules, options.basis, options.peers))
