"""A look at the fragment that some options choose, before any correlation is paid for."""

from typing import Any

import numpy as np
from pyscf import scf

from mpccgen import values
from mpccgen.chem.orbitals.avas import avas_orbitals
from mpccgen.chem.orbitals.views import fragment_molden, molden_doubts, orbital_locations
from mpccgen.chem.spin import spin_square
from mpccgen.errors import InputError
from mpccgen.files import check_outputs
from mpccgen.methods.reference import Reference
from mpccgen.remarks import Notice, log
from mpccgen.solve.natural import NaturalOrbitals
from mpccgen.spin import blocks_of

from ..documents import Document, document, published, setup_entries, write_output
from ..job import Job, Molecule, Output, read_job, read_settings
from ..preamble import input_remarks
from ..records import fragment_entry, size_entries

BEYOND_CUT = 5  # orbitals of each environment block that are listed


@published
def fragment(path: Molecule, basis: str | dict | None = None, *, molden: Output = None, **options: Any) -> Document:
    """Sizes, AVAS eigenvalues, and where each orbital sits: the document of `mpccgen fragment`.

    molden: a file for the orbitals. Other options are those of `run` for the molecule and the fragment.
    """
    settings = read_settings(basis=basis, **options | {"method": options.get("method") or "mpcc"})
    if unused := settings.changed("compare", "dry_run", "checkpoint"):
        raise InputError(f"{unused[0]} has no meaning for a look at the fragment. Leave it out.")
    molden = values.output(molden, "--molden")
    job = read_job(path, settings)
    if job.method.fragment != "chosen":
        raise InputError(f"--method {job.method.name} takes no fragment, so there is none to look at. Leave it out.")
    check_outputs({**settings.outputs, "--molden": molden}, job.inputs)
    job.estimate(solves=False).check(job.limit)
    log.info("%s: %s", job.name, job.reference.upper())
    field, *others = job.solve_scf()
    with Reference(mf := field.mf, settings) as reference:
        chosen = job.calculation(reference)
        sizes, entry = chosen.sizes, fragment_entry(chosen) or {}
    body = {"name": job.name, "e_hf": float(mf.e_tot), "stable": field.stable, "s_squared": spin_square(mf)}
    spectra = _spectra(job, mf, entry.pop("avas_counts"), None if entry["occupation"] is None else chosen.natural)
    body |= setup_entries(job) | size_entries(sizes) | entry | spectra
    remarks = [*input_remarks(job), *field.remarks, *chosen.fragment.remarks]
    if others:
        remarks.append(Notice(f"This is the lowest of {len(others) + 1} SCF solutions, all of which `run` correlates."))
    remarks += molden_doubts(mf.mol, molden) if molden else []
    result = document("fragment", body, settings, remarks)
    write_output(result, molden, fragment_molden(mf, chosen.fragment).encode() if molden else b"")
    return result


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
