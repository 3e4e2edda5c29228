"""Counterpoise-corrected interaction energies."""

import os
from dataclasses import replace
from typing import Any

from mpccgen.chem.geometry import Geometry, atomic_number, bonded_groups, bonds
from mpccgen.errors import InputError
from mpccgen.jobs.batch import Batch
from mpccgen.jobs.documents import Document
from mpccgen.jobs.job import Job, read_job
from mpccgen.jobs.settings import Settings, read_pair, read_whole

from .difference import check_one_rule, difference


def interaction(
    path: str | os.PathLike, basis: str | None = None, *, split: int | None = None, charges: Any = None, **options: Any
) -> Document:
    """The dimer's energy less its monomers', all three in the dimer's basis: the document of `mpccgen interaction`.

    split: the number of atoms of the first monomer; by default the monomers are found by their bonds.
    charges: the monomers'. Other options are those of `run`, and `atoms` numbers the dimer's.
    """
    settings = Settings.of(basis=basis, **options)
    check_one_rule(settings, "an interaction")
    dimer = read_job(path, settings)
    first, second = _monomers(dimer.geometry, split)
    charge_a, charge_b = _charges(dimer, charges)
    jobs = [
        replace(dimer, name="dimer").with_settings(charge=charge_a + charge_b),
        replace(dimer, name="monomer A", ghosts=tuple(second)).with_settings(charge=charge_a),
        replace(dimer, name="monomer B", ghosts=tuple(first)).with_settings(charge=charge_b),
    ]
    for job in jobs[1:]:
        if (electrons := sum(map(atomic_number, _real_symbols(job))) - job.charge) % 2:
            raise InputError(
                f"With charge {job.charge}, {job.name} ({' '.join(_real_symbols(job)[:20])}) has {electrons} "
                "electrons, so it is a radical. Only closed shells are supported: check --split and --charges."
            )
        if electrons <= 0:
            raise InputError(f"With charge {job.charge}, {job.name} has no electrons. Check --split and --charges.")
    batch = Batch(jobs, settings)
    if bonds(dimer.geometry)[first][:, second].any():
        batch.warnings.append("Atoms of the two monomers are as close as bonded ones. Check --split.")
    if settings.dry_run:
        return batch.estimate("interaction")
    entries = {"monomers": [first, second], "charges": [charge_a, charge_b]}
    return difference("interaction", batch, [1, -1, -1], entries)


def _monomers(geometry: Geometry, split: Any) -> list[list[int]]:
    count = len(geometry.symbols)
    if count < 2:
        raise InputError(f"{geometry.source} has one atom. Give a file with both monomers.")
    if split is None:
        groups = bonded_groups(geometry)
        if len(groups) != 2:
            found = "one molecule" if len(groups) == 1 else f"{len(groups)} molecules"
            raise InputError(
                f"By its bonds {geometry.source} holds {found}, not two. "
                "Give --split N, the number of atoms of the first monomer, which must come first in the file."
            )
        return groups
    if not 0 < (split := read_whole(split, "--split")) < count:
        raise InputError(f"--split is {split}, but each monomer needs an atom. Give a number from 1 to {count - 1}.")
    return [list(range(split)), list(range(split, count))]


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


def _real_symbols(job: Job) -> list[str]:
    return [symbol for atom, symbol in enumerate(job.geometry.symbols) if atom not in job.ghosts]
