"""Counterpoise-corrected interaction energies."""

from dataclasses import replace
from typing import Any

import numpy as np

from mpccgen.chem.input.geometry import Geometry, bonded_groups, firm_bonds, partners
from mpccgen.errors import InputError
from mpccgen.jobs.batch import Batch
from mpccgen.jobs.documents import Document
from mpccgen.jobs.job import Job, Molecule, checked_choice, read_geometry, shared_hamiltonian
from mpccgen.jobs.sentences import published
from mpccgen.jobs.settings import Settings, read_pair, read_whole
from mpccgen.remarks import Doubt, Notice, Remark, Remedy

from .coupling import with_multiplicities
from .difference import check_one_rule, difference


def interaction(
    path: Molecule,
    basis: str | dict | None = None,
    *,
    split: int | None = None,
    charges: Any = None,
    multiplicities: Any = None,
    **options: Any,
) -> Document:
    """The dimer's energy less its monomers', all three in the dimer's basis: the document of `mpccgen interaction`.

    path: an XYZ file or a PySCF molecule, whose own ghosts are in all three runs.
    split: the number of atoms of the first monomer; by default the monomers are found by their bonds.
    charges, multiplicities: the monomers'. Other options are those of `run`, and are the dimer's.
    """
    settings = Settings.of(basis=basis, **options)
    check_one_rule(settings, "an interaction")
    geometry = read_geometry(path, settings)
    dimer = Job(geometry.source, geometry, settings, checked_choice(settings))
    first, second = _monomers(geometry, split)
    charge_a, charge_b = _charges(dimer, charges)
    jobs = [
        replace(dimer, name="dimer").with_settings(charge=charge_a + charge_b),
        replace(dimer, name="monomer A", ghosts=tuple(second)).with_settings(charge=charge_a),
        replace(dimer, name="monomer B", ghosts=tuple(first)).with_settings(charge=charge_b),
    ]
    jobs, on_the_spins = with_multiplicities(jobs, multiplicities)
    hamiltonian = shared_hamiltonian(jobs[:1])
    batch = Batch([replace(job, hamiltonian=hamiltonian) for job in jobs], settings)
    batch.remarks += _on_the_split(geometry, first, is_given=split is not None) + on_the_spins
    if settings.dry_run:
        result = batch.estimate("interaction")
    else:
        entries = {"monomers": [first, second], "charges": [charge_a, charge_b]}
        entries["multiplicities"] = [job.multiplicity for job in jobs[1:]]
        result = difference("interaction", batch, [1, -1, -1], entries)
    return published(result, refused=["size"])


def _monomers(geometry: Geometry, split: Any) -> list[list[int]]:
    real = geometry.real_atoms
    if len(real) < 2:
        raise InputError(f"{geometry.source} has one atom. Give a file with both monomers.")
    if split is None:
        groups = partners(geometry.without_ghosts())
        if len(groups) != 2:
            found = "one molecule" if len(groups) == 1 else f"{len(groups)} molecules"
            raise InputError(
                f"By its bonds {geometry.source} holds {found}, not two. "
                "Give --split N, the number of atoms of the first monomer, which must come first in the file."
            )
        return [[real[place] for place in group] for group in groups]
    if not real[0] < (split := read_whole(split, "--split")) <= real[-1]:
        raise InputError(
            f"--split is {split}, but each monomer needs an atom. Give a number from {real[0] + 1} to {real[-1]}."
        )
    return [[atom for atom in real if atom < split], [atom for atom in real if atom >= split]]


def _on_the_split(geometry: Geometry, first: list[int], *, is_given: bool) -> list[Remark]:
    real, in_first = geometry.without_ghosts(), np.isin(geometry.real_atoms, first)
    if firm_bonds(real)[in_first][:, ~in_first].any():
        return [Doubt("Atoms of the two monomers are as close as bonded ones.", (Remedy("Check --split."),))]
    if not is_given and len(bonded_groups(real)) == 1:
        atoms = " ".join(f"{geometry.symbols[atom]}{atom}" for atom in first)
        return [Notice(f"The complex is cut at its weakest contact, so monomer A is {atoms}.")]
    return []


def _charges(dimer: Job, charges: Any) -> tuple[int, int]:
    if charges is None:
        if dimer.charge:
            raise InputError(
                f"The dimer has charge {dimer.charge}. Say which monomer carries it, as in --charges {dimer.charge},0."
            )
        return 0, 0
    pair = read_pair(charges, "--charges", "0,-1")
    if sum(pair) != dimer.charge and (dimer.settings.charge, dimer.geometry.charge) != (None, None):
        raise InputError(f"--charges add up to {sum(pair)}, but the dimer's charge is {dimer.charge}. Make them agree.")
    return pair
