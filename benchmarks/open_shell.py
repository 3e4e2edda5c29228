"""What an open shell costs, as Markdown. Run it on an idle machine.

python benchmarks/open_shell.py [cation] [peer] [compile] [--tiny]
"""

import argparse
import json
import tempfile
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from measure import MOLECULES, best_blas, describe_machine, ours, table, timed
from peers import TOLERANCES

CATION = "--charge 1 --multiplicity 2"
METHODS = ("mp2", "mpcc", "mpcc-cc2", "ccsd", "dcsd", "mpcc-2", "mpcc-t", "ccsd-t")


class Cases(NamedTuple):
    embedded: str
    canonical: str
    basis: str
    methods: tuple[str, ...]


FULL = Cases("tpa_2", "tpa_1", "cc-pvtz", METHODS)
TINY = Cases("water", "water", "cc-pvdz", ("mp2",))


def compiled(molecule: str, options: str, basis: str) -> dict[str, Any]:
    """A run whose kernels are in the cache: a dry run of the same job puts them there."""
    arguments = ["run", str(MOLECULES / f"{molecule}.xyz"), "--basis", basis, "--json", "--dry-run", *options.split()]
    timed(["-m", "mpccgen", *arguments])
    return ours(molecule, options, basis)


def cation(cases: Cases) -> None:
    """The time an iteration is that of the whole correlated run, integrals included, over its iterations."""
    runs = [compiled(cases.embedded, f"--frozen core --method mpcc {options}", cases.basis) for options in ("", CATION)]
    figures = [(run["seconds"]["correlation"] / run["iterations"], run["peak_memory_bytes"] / 1e9) for run in runs]
    rows = [
        [name, run["iterations"], f"{seconds:.2f}", f"{gigabytes:.2f}"]
        for name, run, (seconds, gigabytes) in zip(("neutral", "cation"), runs, figures)
    ]
    rows.append(["ratio", "", *(f"{open_ / closed:.2f}" for closed, open_ in zip(*figures))])
    table(f"MPCC on {cases.embedded} in {cases.basis}", ["", "Iterations", "s an iteration", "GB"], rows)


def peer(cases: Cases) -> None:
    own = compiled(cases.canonical, f"--frozen core --method ccsd-t {CATION}", cases.basis)
    arguments = [cases.canonical, cases.basis, own["scf_auxbasis"], own["auxbasis"], str(own["n_frozen"])]
    theirs = timed([__file__, "--as-pyscf", *arguments], **best_blas())
    rows = (
        [
            name,
            f"{run['seconds']['correlation']:.1f}",
            f"{theirs['seconds']['correlation'] / run['seconds']['correlation']:.2f}",
            f"{run['e_tot']:.7f}",
        ]
        for name, run in (("PySCF DF-UCCSD(T)", theirs), ("mpccgen", own))
    )
    title = f"CCSD(T) on the cation of {cases.canonical} in {cases.basis}"
    table(title, ["Program", "s after the SCF", "Speed over PySCF's", "Energy, Eh"], rows)
    print(f"\nPySCF's environment: {best_blas() or 'unchanged'}.")


def first_compile(cases: Cases) -> None:
    """A small run with an empty cache, less the same run again."""

    def rows() -> Iterator[list[object]]:
        command = ["-m", "mpccgen", "run", str(MOLECULES / "oh.xyz"), "--basis", "aug-cc-pvdz", "--multiplicity", "2"]
        command += ["--frozen", "0", "--stability", "check", "--json"]
        for method in cases.methods:
            with tempfile.TemporaryDirectory() as cache:
                first, again = (timed([*command, "--method", method], MPCCGEN_CACHE=cache) for _ in range(2))
            yield [method, f"{first['wall'] - again['wall']:.1f}", f"{again['wall']:.1f}"]

    table("A method's first open-shell run", ["Method", "Compiling, s", "The run again, s"], rows())


def as_pyscf(molecule: str, basis: str, scf_auxbasis: str, auxbasis: str, frozen: str) -> None:
    """Prints JSON. The clock starts after the SCF, and covers the correlation's fitted integrals, as ours does."""
    from pyscf import df, gto, scf
    from pyscf.cc import dfuccsd

    mol = gto.M(atom=str(MOLECULES / f"{molecule}.xyz"), basis=basis, charge=1, spin=1, verbose=0, max_memory=16000)
    mf = scf.UHF(mol).density_fit(scf_auxbasis).run(conv_tol_grad=1e-6)
    potential = mf.get_veff()
    mf.get_veff = lambda *_, **__: potential  # the Fock matrix keeps the SCF's own fitting basis
    start = time.perf_counter()
    mf.with_df = df.DF(mol, auxbasis)
    solver = dfuccsd.UCCSD(mf, frozen=int(frozen)).set(**TOLERANCES)
    integrals = solver.ao2mo()
    solver.kernel(eris=integrals)
    if not (mf.converged and solver.converged):
        raise SystemExit("PySCF did not converge.")
    energy = mf.e_tot + solver.e_corr + solver.ccsd_t(eris=integrals)
    print(json.dumps({"e_tot": float(energy), "seconds": {"correlation": time.perf_counter() - start}}))


PARTS = {"cation": cation, "peer": peer, "compile": first_compile}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"of {', '.join(PARTS)}; default: all")
    parser.add_argument("--tiny", action="store_true", help="water in cc-pVDZ, to try the script")
    parser.add_argument("--as-pyscf", nargs=5, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.as_pyscf:
        as_pyscf(*options.as_pyscf)
        return
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"No such part: {', '.join(unknown)}.")
    describe_machine()
    for part in options.parts:
        PARTS[part](TINY if options.tiny else FULL)


if __name__ == "__main__":
    main()
