"""Whether `--stability auto` finds a metal's lowest SCF solution, against descents from random occupations.

python benchmarks/occupations.py [--reference rohf] [--starts 8] [--correlate] [NAME ...]

Each row has the solutions of `auto` in mEh above its lowest (a saddle has a *), and the minima of the random starts.
A negative one among those is a miss. With --correlate, each solution's CCSD(T) energy follows it.
"""

import argparse
import time
from contextlib import suppress

import numpy as np
from pyscf import gto

import mpccgen
from mpccgen.chem.scf.meanfield import MeanField, solve_scf
from mpccgen.errors import InputError

ATOMS = "Sc2 Ti3 V4 Cr7 Mn6 Fe5 Co4 Ni3 Cu2 Fe3 Ni1 Zr3 Nb6 Ru5 Rh4 Pd1 Ta4 W5 Os5 Ir4 Pt3 La2 Ce3"
IONS = "Sc+3 Ti+4 V+5 Fe+6 Fe+4 Co+3 Ni+2 Cu+1 Cu+3 Y+1 Hf+2 Fe++5"
DIATOMICS = {  # multiplicity, and bond length in Angstrom
    "Sc O": (2, 1.668),
    "Ti O": (3, 1.620),
    "Fe O": (5, 1.616),
    "V H": (5, 1.70),
    "Cr H": (6, 1.656),
    "Fe H": (4, 1.61),
    "Co H": (3, 1.53),
    "Ni H": (2, 1.475),
    "Sc F": (1, 1.787),
    "Fe F": (6, 1.78),
}


def molecules() -> dict[str, gto.Mole]:
    """An atom's name ends in its multiplicity."""
    rows = {
        name: (f"{name[:-1].strip('+')} 0 0 0", name.count("+"), int(name[-1])) for name in f"{ATOMS} {IONS}".split()
    }
    for name, (multiplicity, length) in DIATOMICS.items():
        metal, ligand = name.split()
        rows[metal + ligand] = (f"{metal} 0 0 0; {ligand} 0 0 {length}", 0, multiplicity)
    return {name: _built(*row) for name, row in rows.items()}


def _built(atoms: str, charge: int, multiplicity: int) -> gto.Mole:
    metal = atoms.split()[0]
    basis = "stuttgart_rsc" if metal == "Ce" else "def2-svp"
    potential = {metal: basis} if gto.charge(metal) > 36 else {}
    return gto.M(atom=atoms, basis=basis, ecp=potential, charge=charge, spin=multiplicity - 1, verbose=0)


def random_minima(field: MeanField, reference: str | None, starts: int) -> list[float]:
    """Each start shuffles the occupations of some of the highest occupied and the lowest virtual orbitals."""
    mf, rng, energies = field.mf, np.random.default_rng(0), []
    mol = mf.mol
    for _ in range(starts):
        filling = np.array(mf.mo_occ)
        for own in filling.reshape(-1, filling.shape[-1]):
            count = np.count_nonzero(own)
            rng.shuffle(own[max(0, count - rng.integers(1, 7)) : count + rng.integers(1, 9)])
        with suppress(InputError):
            guess = mf.make_rdm1(mf.mo_coeff, filling)
            energies.append(solve_scf(mol, reference=reference, guesses=[guess], stability="follow")[0].mf.e_tot)
    return energies


def correlated(field: MeanField) -> str:
    cc = mpccgen.MPCC(field.mf, method="ccsd-t", frozen="core").run()
    return f" ({cc.e_tot:.6f}{'' if cc.converged else ', unconverged'})"


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*")
    parser.add_argument("--reference")
    parser.add_argument("--starts", type=int, default=8)
    parser.add_argument("--correlate", action="store_true")
    options, known = parser.parse_args(), molecules()
    for name in options.names or known:
        (checked,) = solve_scf(known[name], reference=options.reference, stability="check")
        start = time.process_time()
        fields = solve_scf(known[name], reference=options.reference)
        seconds, lowest = time.process_time() - start, fields[0].mf.e_tot
        found = ", ".join(
            f"{1e3 * (field.mf.e_tot - lowest):.2f}{'' if field.stable else '*'}"
            + (correlated(field) if options.correlate and len(fields) > 1 else "")
            for field in fields
        )
        minima = {round(1e3 * (e - lowest), 2) for e in random_minima(checked, options.reference, options.starts)}
        print(
            f"{name:6}{lowest:.6f} {seconds:4.1f} s  check {1e3 * (checked.mf.e_tot - lowest):.2f}  auto {found}  "
            f"random {', '.join(f'{e:.2f}' for e in sorted(minima))}",
            flush=True,
        )


if __name__ == "__main__":
    main()
