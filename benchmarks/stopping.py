"""Fits the stopping rule, and tests it on other molecules: python benchmarks/stopping.py [--keep FILE]

Each molecule is converged far beyond the rule in several ways, which gives the true error of every iteration.
With --keep, finished molecules are stored, and skipped in the next run. README.md has the result.
"""

import argparse
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from pyscf import gto, scf
from scipy.optimize import linprog

import mpccgen
from mpccgen.chem.basis.library import load
from mpccgen.chem.basis.potentials import core_potential
from mpccgen.chem.scf.meanfield import solve_scf
from mpccgen.solve import equations as method_equations
from mpccgen.solve.stopping import ACCURACY, WEIGHTS, energy_error, error_terms

TIGHT = 1e-8  # the residual of the reference energy
MATTERS = (1e-7, 2e-5)  # Eh: the errors that are fitted
# The errors of these small bases do not fix the first two weights, so they are held up for larger ones. A guess.
LEAST_WEIGHTS = (0.2, 0.03, 0, 0, 0)
# The method, the fragment's reference basis and the micro-iterations, which only larger jobs take by themselves.
WAYS = (("mpcc", "minao", 0), ("mpcc", "minao", 2), ("mpcc", "6-31g", 2), ("ccsd", "minao", 0))


class Molecule(NamedTuple):
    name: str
    atoms: list
    basis: str
    charge: int


class Run(NamedTuple):
    name: str
    terms: list[list[float]]  # of each iteration
    errors: list[float]


def chain(symbols: str, lengths: str, basis: str, charge: int = 0) -> Molecule:
    """Atoms on a line. The bond lengths, in Angstrom, repeat."""
    places = itertools.accumulate(itertools.cycle(map(float, lengths.split())), initial=0.0)
    atoms = [(symbol, (0, 0, z)) for symbol, z in zip(symbols.split(), places)]
    return Molecule(f"{''.join(symbols.split())} {lengths}", atoms, basis, charge)


def bent(centre: str, end: str, length: float, degrees: float, basis: str, charge: int = 0) -> Molecule:
    y, z = length * np.sin(np.radians(degrees / 2)), length * np.cos(np.radians(degrees / 2))
    atoms = [(centre, (0, 0, 0)), (end, (0, y, z)), (end, (0, -y, z))]
    return Molecule(f"{centre}{end}2 {length}", atoms, basis, charge)


FITTED = (
    # Near equilibrium
    bent("O", "H", 0.957, 104.5, "cc-pvdz"),
    bent("C", "H", 1.11, 102, "cc-pvdz"),
    bent("O", "O", 1.272, 116.8, "6-31g*"),
    chain("N N", "1.098", "cc-pvdz"),
    chain("C O", "1.128", "cc-pvdz"),
    chain("Be O", "1.33", "cc-pvdz"),
    chain("Mg O", "1.75", "6-31g*"),
    chain("H C N", "1.07 1.16", "cc-pvdz"),
    # Stretched bonds
    bent("O", "H", 1.5, 104.5, "cc-pvdz"),
    bent("O", "H", 2.0, 104.5, "6-31g*"),
    chain("H H", "3", "cc-pvtz"),
    chain("N N", "1.5", "cc-pvdz"),
    chain("N N", "1.8", "6-31g*"),
    chain("C O", "1.5", "6-31g*"),
    chain("F F", "1.9", "cc-pvdz"),
    chain("H F", "2", "cc-pvdz"),
    chain("Li H", "3.5", "cc-pvdz"),
    chain("Li F", "3", "6-31+g*"),
    chain("B H", "2.4", "cc-pvdz"),
    chain("P P", "2.3", "6-31g*"),
    # Anions
    chain("O H", "0.97", "aug-cc-pvdz", -1),
    chain("C N", "1.18", "6-31+g*", -1),
    bent("N", "O", 1.26, 117, "6-31+g", -1),
    # Heavy atoms
    chain("Cl Cl", "1.988", "cc-pcvdz"),
    chain("H Br", "1.414", "cc-pvdz"),
    chain("Cu H", "1.463", "def2-svp"),
    chain("H I", "1.61", "def2-svp"),
    chain("Si O", "1.51", "cc-pvdz"),
    # Chains
    chain("H " * 4, "2", "cc-pvdz"),
    chain("H " * 6, "1.5", "cc-pvdz"),
    chain("H " * 8, "2.2", "cc-pvdz"),
    chain("H " * 10, "1", "6-31g"),
    chain("H " * 14, "1.2 1.6", "6-31g"),
    chain("Li " * 4, "3", "6-31g"),
    chain("H C C C C H", "1.06 1.21 1.38 1.21", "6-31g"),
)
UNSEEN = (
    bent("Si", "H", 1.52, 92, "cc-pvdz"),
    bent("S", "O", 1.43, 119, "6-31g*"),
    chain("N N O", "1.13 1.18", "6-31g*"),
    chain("B F", "1.26", "cc-pvdz"),
    bent("S", "H", 2.1, 92, "6-31g*"),
    chain("H Be H", "2.3", "cc-pvdz"),
    chain("C S", "1.9", "6-31g*"),
    chain("P N", "1.8", "6-31g*"),
    chain("Na H", "3.6", "cc-pvdz"),
    chain("Cl Cl", "2.8", "6-31g*"),
    chain("S H", "1.35", "aug-cc-pvdz", -1),
    chain("O Cl", "1.7", "6-31+g*", -1),
    chain("N N N", "1.19", "6-31+g", -1),
    chain("Au H", "1.52", "def2-svp"),
    chain("Cu F", "1.75", "6-31g"),
    chain("Ge O", "1.62", "def2-svp"),
    chain("H " * 6, "2.1", "6-31g**"),
    chain("H " * 8, "1.9", "6-31g"),
    chain("H " * 10, "1.5", "6-31g"),
    chain("H " * 16, "1 1.3", "6-31g"),
    chain("H C C C N", "1.06 1.21 1.38 1.16", "6-31g"),
)


def mean_field(molecule: Molecule) -> scf.hf.RHF:
    symbols = {symbol for symbol, _ in molecule.atoms}
    ecp = {symbol: potential for symbol in symbols if (potential := core_potential(molecule.basis, symbol))}
    mol = gto.M(atom=molecule.atoms, basis=molecule.basis, charge=molecule.charge, ecp=ecp, verbose=0)
    return solve_scf(mol, stability="skip")[0].mf


def runs(molecule: Molecule) -> Iterator[Run]:
    mf, symbols = mean_field(molecule), {symbol for symbol, _ in molecule.atoms}
    for method, minao, micro_cycles in WAYS:
        if all(load(minao, symbol) for symbol in symbols):
            yield recorded(f"{molecule.name}, {method}/{minao}/{micro_cycles}", mf, method, minao, micro_cycles)


def recorded(name: str, mf: scf.hf.RHF, method: str, minao: str, micro_cycles: int) -> Run:
    evaluate, terms, energies = method_equations.Equations.evaluate, [], []

    def with_energy(equations, state):
        found, residuals = evaluate(equations, state)
        energies.append(equations.energy(state.amplitudes) + found.correction if found.energy is None else found.energy)
        return found, residuals

    def with_terms(*figures):
        terms.append(error_terms(*figures).tolist())
        return energy_error(*figures)

    cc = mpccgen.MPCC(mf, mpccgen.avas(mf, minao=minao), method=method)
    with (
        patch.object(method_equations.Equations, "evaluate", with_energy),
        patch.object(method_equations, "energy_error", with_terms),
    ):
        cc.run(conv_tol=TIGHT, micro_cycles=micro_cycles)
    if not cc.converged:
        raise SystemExit(f"{name} did not converge")
    return Run(name, terms, [abs(energy - cc.e_corr) for energy in energies])


def fit(every: list[Run]) -> np.ndarray:
    """The weights with the least mean excess for which no estimate is below its error: a linear programme."""
    terms, errors = np.concatenate([run.terms for run in every]), np.concatenate([run.errors for run in every])
    # An early iteration can be near the right energy by chance.
    near = (MATTERS[0] < errors) & (errors < MATTERS[1]) & (terms[:, 3] < 1e-3)
    ratios = terms[near] / errors[near, None]
    return linprog(ratios.mean(axis=0), -ratios, -np.ones(len(ratios)), bounds=[(w, None) for w in LEAST_WEIGHTS]).x


def report(title: str, every: list[Run]) -> None:
    stops = [np.argmax(np.append(np.dot(run.terms, WEIGHTS)[:-1], 0) < ACCURACY) for run in every]
    errors = np.array([run.errors[stop] for run, stop in zip(every, stops)])
    print(
        f"{title}: {len(every)} runs of {np.mean(stops) + 1:.1f} iterations, median error {np.median(errors):.1e} Eh, "
        f"{(errors > 1e-6).sum()} over 1e-6, worst {errors.max():.1e} ({every[errors.argmax()].name})"
    )


def report_corrected() -> None:
    """A corrected method stops sooner, or has triples that the rule knows nothing of."""
    errors: dict[str, dict[str, float]] = {"mpcc(t)": {}, "ccsd(t)": {}}
    for molecule, method in itertools.product(FITTED + UNSEEN, errors):
        cut = {"occupation": 3e-3} if method == "mpcc(t)" else {}  # at which a small basis has an environment too
        cc = mpccgen.MPCC(mean_field(molecule), method=method, **cut)
        tight = cc.run(conv_tol=TIGHT, micro_cycles=2).e_corr
        if cc.converged and cc.run(conv_tol=None).converged:
            errors[method][molecule.name] = abs(cc.e_corr - tight)
    for method, own in errors.items():
        worst = max(own, key=own.__getitem__)
        median = np.median(list(own.values()))
        print(f"{method}: {len(own)} molecules, median error {median:.1e} Eh, worst {own[worst]:.1e} ({worst})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--corrected", action="store_true", help="test the stop of mpcc(t) and ccsd(t) instead")
    if (arguments := parser.parse_args()).corrected:
        report_corrected()
        return
    keep = arguments.keep
    kept = json.loads(keep.read_text()) if keep and keep.exists() else {}
    for molecule in FITTED + UNSEEN:
        if molecule.name not in kept:
            kept[molecule.name] = list(runs(molecule))
            if keep:
                keep.write_text(json.dumps(kept))
    fitted, unseen = ([Run(*run) for molecule in group for run in kept[molecule.name]] for group in (FITTED, UNSEEN))
    print(f"Fitted weights: {', '.join(f'{weight:.3g}' for weight in fit(fitted))}. In use: {WEIGHTS}")
    report(f"{len(FITTED)} fitted molecules", fitted)
    report(f"{len(UNSEEN)} other molecules", unseen)


if __name__ == "__main__":
    main()
