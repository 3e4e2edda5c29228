"""Counterpoise-corrected interaction energies."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from mpccgen import values
from mpccgen.chem.basis.reference import options_for_part
from mpccgen.chem.input.dimer import NAMES, coupled, monomer_atoms, monomer_charges, monomer_multiplicities
from mpccgen.chem.input.geometry import Unclear
from mpccgen.methods.embedding.fragment import occupation_of
from mpccgen.methods.local import between
from mpccgen.methods.mean_field import method_of
from mpccgen.remarks import Doubt, Notice
from mpccgen.solve.choice import is_local
from mpccgen.units import KCAL_PER_HARTREE

from ..batch import Batch, Series
from ..documents import Document, dry_run_document, published, run_document
from ..job import FAILURES, Job, Molecule, in_one_hamiltonian, read_geometry, read_settings
from ..result import Result, Terms, correlations, difference_entries, kcal_per_mol
from .difference import check_one_rule, difference_document

REFUSED = ("size",)


@published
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
    settings = read_settings(basis=basis, **options)
    check_one_rule(settings, "an interaction")
    geometry = read_geometry(path, settings)
    groups, remarks = monomer_atoms(geometry, None if split is None else values.whole(split, "--split"))
    charges = None if charges is None else values.pair(charges, "--charges", "0,-1")
    given = None if multiplicities is None else values.pair(multiplicities, "--multiplicities", "2,1")
    unclear = Unclear(*("" if answer else sign for answer, sign in zip((charges, given), geometry.unclear)))
    dimer = Job("dimer", replace(geometry, unclear=unclear), settings, method_of(settings))
    charges = monomer_charges(None if settings.charge is geometry.charge is None else dimer.charge, charges)
    dimer = dimer.with_settings(charge=sum(charges))
    if stated := dimer.state[1]:
        dimer.check_spin()
    spins = monomer_multiplicities([[geometry.symbols[atom] for atom in own] for own in groups], charges, stated, given)
    # An open shell keeps the state that it has in the dimer.
    monomers = [
        replace(dimer.with_settings(charge=charge, multiplicity=spin), name=name, ghosts=tuple(other), follows=spin > 1)
        for name, charge, spin, other in zip(NAMES, charges, spins, groups[::-1])
    ]
    for job in monomers:
        job.check_spin()
    multiplicity, on_the_spins = coupled(*spins, stated)
    if multiplicity != dimer.multiplicity:
        dimer = dimer.with_settings(multiplicity=multiplicity)
    elif not given and multiplicity > 1:
        remarks.append(Notice(f"The monomers' multiplicities are {spins[0]} and {spins[1]}, as the dimer's implies."))

    batch = Batch(in_one_hamiltonian([dimer, *monomers], 1), settings)
    batch.remarks += remarks + on_the_spins
    if settings.dry_run:
        return _dry_run(batch, groups)
    with batch.opened():
        terms = list(zip([1, -1, -1], results := batch.run_opened()))
        plain = _without_counterpoise(batch, results[0], groups)
    entries: Document = {"monomers": groups, "charges": list(charges), "multiplicities": list(spins)}
    entries["without_counterpoise"] = plain
    if is_local(dimer.method):
        entries["decomposition"] = _decomposition(terms, groups[0])
    return difference_document("interaction", batch, terms, entries, REFUSED)


def _dry_run(batch: Batch, groups: list[list[int]]) -> Document:
    """It counts the monomers in their own bases too, which run after the others."""
    jobs = list(batch.asked)
    for index in (0, 1):
        with _dispensable(batch, index):
            jobs += _batch_alone(batch, index, groups).asked
    whole = Batch(jobs, batch.settings)
    whole.remarks = batch.remarks
    return dry_run_document("interaction", whole, REFUSED) | {"side_by_side": batch.fit_side_by_side(len(batch.jobs))}


def _without_counterpoise(batch: Batch, dimer: Result, groups: list[list[int]]) -> Document | None:
    """With each monomer in its own basis."""
    results: dict[int, Result] = {}

    def series(index: int) -> Series:
        with _dispensable(batch, index):
            own = _batch_alone(batch, index, groups)
            yield from own.series_in(batch.store)
            (results[index],) = own.combined()

    if batch.fit_side_by_side(2):
        batch.run_side_by_side(map(series, (0, 1)))
    else:
        for index in (0, 1):
            batch.run_here(series(index))
    if len(results) < 2:
        return None
    converged = dimer.converged and all(own.converged for own in results.values())
    if dimer.converged and not converged:
        batch.remarks.append(Doubt("A monomer did not converge in its own basis, so the uncorrected energy is off."))
    entries = difference_entries([(1, dimer), (-1, results[0]), (-1, results[1])]) | {"converged": converged}
    return entries | {"parts": [run_document(results[index], REFUSED) for index in (0, 1)]}


@contextmanager
def _dispensable(batch: Batch, index: int) -> Iterator[None]:
    """A monomer's failure in its own basis does not cost the corrected energy."""
    try:
        yield
    except FAILURES as error:
        batch.remarks.append(Notice(f"There is no uncorrected energy, since {NAMES[index]} alone failed. {error}"))


def _batch_alone(batch: Batch, index: int, groups: list[list[int]]) -> Batch:
    return Batch([_alone(batch.asked[1 + index], groups[index])], batch.settings.without_outputs())


def _alone(monomer: Job, atoms: list[int]) -> Job:
    """Without ghosts, and with the dimer's rule for the fragment in its own atoms' numbers."""
    job = replace(
        monomer, name=f"{monomer.name} alone", geometry=monomer.geometry.only(atoms), ghosts=(), follows=False
    )
    s, job = job.settings, replace(job, expects_bonds=False)
    if job.method.fragment != "chosen" or (s.ao is None and s.atoms is None):
        return job
    rule = options_for_part(monomer.parts[-1].mol, atoms, s.ao, s.atoms, s.minao)
    return job.with_settings(**rule, occupation=occupation_of(job.method, s))


def _decomposition(terms: Terms, first: list[int]) -> dict[str, float]:
    energies = kcal_per_mol(terms)
    across = KCAL_PER_HARTREE * sum(
        weight * between(found.by_atoms, first) for weight, found in correlations(terms[:1])
    )
    own = KCAL_PER_HARTREE * sum(weight * found.e_corr for weight, found in correlations(terms))
    added = {"mp2_basis": energies["total"] - energies["hf"] - own} if terms[0][1].job.settings.mp2_basis else {}
    return {"hf": energies["hf"], "between": across, "within": own - across} | added
