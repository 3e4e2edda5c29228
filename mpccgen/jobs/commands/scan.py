"""Energies along a series of geometries."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from mpccgen import values
from mpccgen.chem.input.geometry import Geometry, bonds, distances
from mpccgen.chem.input.given import GivenMolecule
from mpccgen.chem.input.xyz import MAX_FRAMES
from mpccgen.chem.spin import spin_names
from mpccgen.errors import InputError
from mpccgen.methods.mean_field import method_of
from mpccgen.remarks import Doubt, Remedy
from mpccgen.report.plot import check_plot, picture_of
from mpccgen.report.views import sections_of
from mpccgen.settings import Settings

from ..batch import Batch
from ..documents import Document, document, dry_run_document, method_entries, published, run_document, write_output
from ..frames import run_frames
from ..job import Job, Molecule, Output, in_one_hamiltonian, read_frames, read_settings
from ..result import Result, all_stable, difference_entries, remarks_of
from .difference import mixed_bases


class CountsKept(Doubt):
    """The threshold would give a frame another fragment than the first frame's."""


@published
def scan(
    paths: Molecule | Iterable[Molecule],
    basis: str | dict | None = None,
    *,
    csv: Output = None,
    plot: Output = None,
    **options: Any,
) -> Document:
    """Every frame of every file, or each PySCF molecule, in order: the document of `mpccgen scan`.

    Options are those of `run`. All frames of an embedding keep the same orbital counts.
    One that fails is flagged, and the scan goes on.
    """
    settings, picture = read_settings(basis=basis, csv=csv, **options), values.output(plot, "--plot")
    if picture:
        check_plot(picture)
    jobs = _frames(list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths], settings)
    batch = Batch(jobs, settings, {"--plot": picture})
    if settings.atoms is not None and len({job.geometry.symbols for job in jobs}) > 1:
        fact = "The frames list their atoms in different orders, so --atoms may name different ones."
        batch.remarks.append(Doubt(fact))
    batch.remarks += mixed_bases(jobs)
    if settings.dry_run:
        return dry_run_document("scan", batch)

    results = [result.with_remarks(_count_doubts(result)) for result in run_frames(batch)]
    origin, points = next((result for result in results if result.converged), None), []
    for result in results:
        relative = (
            difference_entries([(1, result), (-1, origin)]) if origin and result.stages else {"kcal_per_mol": None}
        )
        points.append(run_document(result) | relative | {"distance": _bond_length(result.job.geometry)})
    body = {"converged": all(result.converged for result in results), "stable": all_stable(results), "points": points}
    curve = document("scan", method_entries(jobs[0]) | body, settings, remarks_of(results) + batch.remarks)
    write_output(curve, picture, picture_of(sections_of(curve)[-1].plot, picture) if picture else b"")
    return curve


def _frames(paths: list[Any], settings: Settings) -> list[Job]:
    method, jobs = method_of(settings), list[Job]()
    for path in paths:
        frames = read_frames(path, settings)
        for number, frame in enumerate(frames, 1):
            if isinstance(frame, GivenMolecule):
                name = f"{frame.source} frame {len(jobs) + 1}"
            else:
                name = f"{frame.source} frame {number}" if len(frames) > 1 else frame.source
            jobs.append(Job(name, in_state_of(frames[0], frame), settings, method))
        if len(jobs) > MAX_FRAMES:
            raise InputError(f"The scan has more than the limit of {MAX_FRAMES} frames. Split it into shorter ones.")
    if not jobs:
        raise InputError("The scan has no file. Give one XYZ file or more.")
    for job in jobs:
        if (sorted(job.real_symbols), job.charge) != (sorted(jobs[0].real_symbols), jobs[0].charge):
            raise InputError(
                f"{job.name} has other atoms or another charge than {jobs[0].name}. A scan follows one molecule: "
                "use `mpccgen run` for each, or `mpccgen reaction`."
            )
        if job.multiplicity != jobs[0].multiplicity:
            raise InputError(
                f"{job.name} has the multiplicity {job.multiplicity}, and {jobs[0].name} has {jobs[0].multiplicity}. "
                "A scan follows one state: give --multiplicity, or use `mpccgen reaction` for a spin gap."
            )
    if any(bonds(job.geometry.without_ghosts()).any() for job in jobs):  # a frame without any has dissociated
        jobs = [replace(job, expects_bonds=False) for job in jobs]
    return in_one_hamiltonian(jobs, 1)


def in_state_of(first: Geometry, frame: Geometry) -> Geometry:
    """A file's charge and spin are often on its first frame only."""
    if frame.charge is None:
        frame = replace(frame, charge=first.charge)
    if frame.multiplicity is None and frame.spin is None:
        frame = replace(frame, multiplicity=first.multiplicity, spin=first.spin)
    return frame


def _bond_length(geometry: Geometry) -> float | None:
    return float(distances(geometry.without_ghosts().coordinates).min()) if len(geometry.real_atoms) == 2 else None


def _count_doubts(result: Result) -> list[Doubt]:
    """Natural virtuals are chosen by their worth, so a few more or fewer do not matter."""
    if result.job.settings.size or not result.stages or not (cut := (found := result.total.correlation).cut):
        return []
    own, held = found.threshold_counts.fragment or (), found.counts.fragment or ()
    if own == held or (cut.occupation is not None and own[::2] == held[::2]):
        return []
    spins = zip(own[::2], own[1::2], spin_names(len(own) // 2))
    would = ", and ".join(f"{I} {spin}occupied and {A} {spin}virtual" for I, A, spin in spins)
    kept = ", and ".join(f"{I} and {A}" for I, A in zip(held[::2], held[1::2]))
    fact = f"The threshold would choose {would} orbitals here. The first frame's counts, {kept}, are kept for a smooth "
    return [CountsKept(fact + "curve.", (Remedy("For others, give --size.", ("size",)),))]
