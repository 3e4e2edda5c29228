"""A look at the fragment that some options choose, before any correlation is paid for."""

import os
from typing import Any

import numpy as np
from pyscf import scf

from mpccgen.calculation.natural import NaturalOrbitals
from mpccgen.chem.avas import avas_orbitals
from mpccgen.chem.orbitals import orbital_locations, write_molden
from mpccgen.errors import InputError
from mpccgen.files import check_outputs
from mpccgen.jobs.documents import Document, document, size_entries
from mpccgen.jobs.estimate import Demand, check_demands
from mpccgen.jobs.job import Job, Molecule, log, read_job
from mpccgen.jobs.preamble import preamble
from mpccgen.jobs.sentences import published
from mpccgen.jobs.settings import Settings, read_path
from mpccgen.jobs.stage import calculation_of, integrals_of
from mpccgen.remarks import Doubt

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
    molden = None if molden is None else read_path(molden, "--molden")
    job = read_job(path, settings)
    if job.choice.fragment != "chosen":
        raise InputError(f"--method {job.choice.name} takes no fragment, so there is none to look at. Leave it out.")
    check_outputs({"--molden": molden}, [job.geometry.source, settings.point_charges])
    demand = Demand.of(job)
    check_demands([demand], solving=False)
    log.info("%s: RHF", job.name)
    field = job.solve_scf()
    mf = field.mf
    with integrals_of(job, mf) as integrals:
        calculation = calculation_of(job, integrals)
        chosen, triples = calculation.fragment, calculation.triples_fragment
    assert chosen.threshold_counts
    counts = settings.size or chosen.threshold_counts
    sizes = {"o": chosen.n_occ, "v": chosen.n_vir, "I": chosen.n_frag_occ, "A": chosen.n_frag_vir}
    body = {
        "name": job.name,
        "e_hf": float(mf.e_tot),
        "stable": field.stable,
        **preamble(job),
        **size_entries(sizes | {"Q": demand.sizes["Q"]}, demand.n_ao),
        "minao": chosen.minao,
        "threshold_counts": list(chosen.threshold_counts),
        "natural": chosen.n_frag_vir - counts[1],
        "occupation": job.occupation,
        "n_triples_vir": triples.n_frag_vir if triples else None,
        **_spectra(job, mf, counts, None if job.occupation is None else calculation.natural),
    }
    remarks = [*body.pop("remarks"), *field.remarks, *chosen.remarks]
    if molden:
        remarks += map(Doubt, write_molden(molden, mf, chosen))
    return published(document("fragment", body, settings, remarks))


def _spectra(job: Job, mf: scf.hf.RHF, counts: tuple[int, int], natural: NaturalOrbitals | None) -> Document:
    """The eigenvalues of natural virtuals are their occupations."""
    s, entries = job.settings, dict[str, Any]()
    spaces = avas_orbitals(mf, s.ao, s.atoms, s.minao, s.frozen)
    if natural:
        spaces[1] = natural.occupations, natural.orbitals
    for space, count, (eigenvalues, orbitals) in zip(("occ", "vir"), counts, spaces):
        # Beyond the reference basis's rank, the eigenvectors are arbitrary.
        shown = max(count, min(count + BEYOND_CUT, np.count_nonzero(eigenvalues > 1e-8)))
        entries[f"{space}_eigenvalues"] = eigenvalues.tolist()
        entries[f"{space}_orbitals"] = [
            {"eigenvalue": float(eigenvalues[k]), "in_fragment": k < count, "location": location}
            for k, location in enumerate(orbital_locations(mf.mol, orbitals[:, :shown]))
        ]
    return entries
