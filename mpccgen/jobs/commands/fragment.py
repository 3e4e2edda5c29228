"""A look at the fragment that some options choose, before any correlation is paid for."""

import os
from typing import Any

import numpy as np
from pyscf import scf

from mpccgen.chem.orbitals.avas import avas_orbitals
from mpccgen.chem.orbitals.views import fragment_molden, molden_doubts, orbital_locations
from mpccgen.chem.spin import spin_square
from mpccgen.errors import InputError
from mpccgen.files import check_outputs, replace_file
from mpccgen.jobs.documents import Document, document, size_entries
from mpccgen.jobs.estimate import Demand, check_demands
from mpccgen.jobs.job import Job, Molecule, log, read_job
from mpccgen.jobs.preamble import preamble
from mpccgen.jobs.sentences import published
from mpccgen.jobs.settings import Settings, read_output
from mpccgen.jobs.stage import calculation_of, fragment_entry, integrals_of
from mpccgen.solve.natural import NaturalOrbitals
from mpccgen.spin import blocks_of

BEYOND_CUT = 5  # orbitals of each environment block that are listed


def fragment(
    path: Molecule, basis: str | dict | None = None, *, molden: str | os.PathLike | None = None, **options: Any
) -> Document:
    """Sizes, AVAS eigenvalues, and where each orbital sits: the document of `mpccgen fragment`.

    molden: a file for the orbitals. Other options are those of `run` for the molecule and the fragment.
    """
    settings = Settings.of(basis=basis, **options)
    if unused := settings.changed("compare", "dry_run", "checkpoint"):
        raise InputError(f"{unused[0]} has no meaning for a look at the fragment. Leave it out.")
    molden = read_output(molden, "--molden")
    job = read_job(path, settings)
    if job.choice.fragment != "chosen":
        raise InputError(f"--method {job.choice.name} takes no fragment, so there is none to look at. Leave it out.")
    check_outputs({"--molden": molden}, job.inputs)
    check_demands([Demand.of(job, solves=False)])
    log.info("%s: %s", job.name, job.reference.upper())
    field = job.solve_scf()
    mf = field.mf
    with integrals_of(job, mf) as integrals:
        calculation = calculation_of(job, integrals)
        chosen, sizes = calculation.fragment, calculation.sizes
    entry = fragment_entry(calculation)
    assert entry
    counts = entry.pop("avas_counts")
    body = {
        "name": job.name,
        "e_hf": float(mf.e_tot),
        "stable": field.stable,
        "s_squared": spin_square(mf),
        **preamble(job),
        **size_entries(sizes),
        **entry,
        **_spectra(job, mf, counts, None if job.occupation is None else calculation.natural),
    }
    remarks = [*body.pop("remarks"), *field.remarks, *chosen.remarks]
    if molden:
        replace_file(molden, fragment_molden(mf, chosen).encode())
        remarks += molden_doubts(mf.mol, molden)
    return published(document("fragment", body, settings, remarks))


def _spectra(job: Job, mf: scf.hf.SCF, counts: list[int], natural: NaturalOrbitals | None) -> Document:
    """The eigenvalues of natural virtuals are their occupations."""
    s, entries = job.settings, dict[str, Any]()
    spaces = avas_orbitals(mf, s.ao, s.atoms, s.minao, s.frozen)
    if natural:
        spaces[1::2] = zip(blocks_of(natural.occupations), blocks_of(natural.orbitals))
    for space, count, (eigenvalues, orbitals) in zip(("occ", "vir", "beta_occ", "beta_vir"), counts, spaces):
        # Beyond the reference basis's rank, the eigenvectors are arbitrary.
        shown = max(count, min(count + BEYOND_CUT, np.count_nonzero(eigenvalues > 1e-8)))
        entries[f"{space}_eigenvalues"] = eigenvalues.tolist()
        entries[f"{space}_orbitals"] = [
            {"eigenvalue": float(eigenvalues[k]), "in_fragment": k < count, "location": location}
            for k, location in enumerate(orbital_locations(mf.mol, orbitals[:, :shown]))
        ]
    return entries
