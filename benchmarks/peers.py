"""Runs one peer on one molecule in cc-pVTZ, with our fitting bases, and prints a line of JSON.

python benchmarks/peers.py df-mp2|df-ccsd|df-ccsd(t)|fno-ccsd|ebcc|scf MOLECULE.xyz [FNO threshold, or scf's basis]
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

from pyscf import df, gto, scf

TOLERANCES = {"conv_tol": 1e-7, "conv_tol_normt": 1e-4}  # enough for 1e-6 Eh, and no more


def correlation_energy(peer: str, mf: Any, threshold: float) -> float:
    if peer == "ebcc":
        from ebcc import REBCC, NullLogger

        return REBCC(mf, ansatz="CCSD", log=NullLogger(), e_tol=1e-7, t_tol=1e-4).kernel()  # fitted, as mf is
    from pyscf import cc, mp

    if peer == "df-mp2":
        return mp.MP2(mf).kernel(with_t2=False)[0]
    if peer == "df-ccsd":
        return cc.CCSD(mf).run(**TOLERANCES).e_corr
    full = mp.MP2(mf).run()
    frozen, orbitals = full.make_fno(thresh=threshold)
    truncated = mp.MP2(mf, frozen=frozen, mo_coeff=orbitals).run()
    return cc.CCSD(mf, frozen=frozen, mo_coeff=orbitals).run(**TOLERANCES).e_corr + full.e_corr - truncated.e_corr


def with_triples(mf: Any) -> dict[str, Any]:
    """With a frozen core."""
    from pyscf import cc

    solver = cc.CCSD(mf).set_frozen().set(**TOLERANCES)
    integrals = solver.ao2mo()
    doubles, start = solver.kernel(eris=integrals)[0], time.perf_counter()
    triples = float(solver.ccsd_t(eris=integrals))
    return {"e_corr": doubles + triples, "triples": triples, "seconds": {"triples": time.perf_counter() - start}}


def main(peer: str, file: str, option: str = "0") -> None:
    mol = gto.M(atom=file, basis=option if peer == "scf" else "cc-pvtz", verbose=0, max_memory=16000)
    mf = scf.RHF(mol).density_fit(df.make_auxbasis(mol)).run()
    start, result = time.perf_counter(), {"e_corr": 0.0}
    if peer != "scf":
        mf.with_df = df.DF(mol, df.make_auxbasis(mol, mp2fit=True))
        # PySCF's CCSD takes its Fock matrix from the SCF's own fitting basis, which it would otherwise lose here.
        potential = mf.get_ovlp() @ mf.mo_coeff * mf.mo_energy @ mf.mo_coeff.T @ mf.get_ovlp() - mf.get_hcore()
        mf.get_veff = lambda *_, **__: potential
        has_triples = peer == "df-ccsd(t)"
        result = with_triples(mf) if has_triples else {"e_corr": float(correlation_energy(peer, mf, float(option)))}
    seconds = result.get("seconds", {}) | {"correlation": time.perf_counter() - start}
    status = Path("/proc/self/status")
    peak = int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 if status.exists() else 0
    print(json.dumps(result | {"seconds": seconds, "peak_memory_bytes": peak}))


if __name__ == "__main__":
    main(*sys.argv[1:])
