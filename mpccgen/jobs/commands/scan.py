"""Energies along a series of geometries."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from mpccgen.chem.input.geometry import Geometry, NoBonds, bonds, distances
from mpccgen.chem.input.given import GivenMolecule
from mpccgen.chem.input.xyz import MAX_FRAMES
from mpccgen.errors import InputError
from mpccgen.jobs.batch import Batch
from mpccgen.jobs.documents import Document, all_stable, document, kcal_per_mol
from mpccgen.jobs.job import Job, Molecule, checked_choice, read_frames, shared_hamiltonian
from mpccgen.jobs.sentences import gathered, published
from mpccgen.jobs.settings import Settings, read_output
from mpccgen.remarks import Doubt

from .curve import check_plot, csv_bytes, plot_bytes
from .difference import mixed_bases
from .output import count_doubts, write_output

PathLike = str | os.PathLike


def scan(
    paths: Molecule | Iterable[Molecule],
    basis: str | dict | None = None,
    *,
    csv: PathLike | None = None,
    plot: PathLike | None = None,
    **options: Any,
) -> Document:
    """Every frame of every file, or each PySCF molecule, in order: the document of `mpccgen scan`.

    Options are those of `run`. Each frame keeps the first one's fragment counts.
    One that fails is flagged, and the scan goes on.
    """
    settings = Settings.of(basis=basis, **options)
    table, picture = read_output(csv, "--csv"), read_output(plot, "--plot")
    if picture:
        check_plot(picture)
    jobs = _frames(list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths], settings)
    batch = Batch(jobs, settings, {"--csv": table, "--plot": picture})
    if settings.atoms is not None and len({job.geometry.symbols for job in jobs}) > 1:
        fact = "The frames list their atoms in different orders, so --atoms may name different ones."
        batch.remarks.append(Doubt(fact))
    batch.remarks += mixed_bases(jobs)
    if settings.dry_run:
        return published(batch.estimate("scan"))

    points = batch.run_in_series()
    origin = next((point for point in points if point["converged"]), None)
    has_bonds = any(bonds(job.geometry.without_ghosts()).any() for job in jobs)
    for job, point in zip(jobs, points):
        if has_bonds:  # a frame that has none has dissociated, and the unit is not in doubt
            point["remarks"] = [remark for remark in point["remarks"] if not isinstance(remark, NoBonds)]
        has_energy = origin is not None and point["e_tot"] is not None
        point["kcal_per_mol"] = kcal_per_mol([(1, point), (-1, origin or {})]) if has_energy else None
        point["distance"] = _bond_length(job.geometry.without_ghosts())
        point["remarks"] += count_doubts(settings, point["fragment"], "frame")
    body = {
        "method": jobs[0].choice.name,
        "converged": all(point["converged"] for point in points),
        "stable": all_stable(points),
        "points": points,
        "unwritten": [],
    }
    if settings.basis_pair:
        body["extrapolation"] = points[0]["extrapolation"]
    result = document("scan", body, settings, gathered(points) + batch.remarks)
    if table:
        write_output(result, table, csv_bytes(result))
    if picture:
        write_output(result, picture, plot_bytes(result, picture))
    return published(result)


def _frames(paths: list[Any], settings: Settings) -> list[Job]:
    choice, jobs = checked_choice(settings), list[Job]()
    for path in paths:
        frames = read_frames(path, settings)
        for number, frame in enumerate(frames, 1):
            if isinstance(frame, GivenMolecule):
                name = f"{frame.source} frame {len(jobs) + 1}"
            else:
                name = f"{frame.source} frame {number}" if len(frames) > 1 else frame.source
            jobs.append(Job(name, _in_state_of(frames[0], frame), settings, choice))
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
    hamiltonian = shared_hamiltonian(jobs[:1])
    return [replace(job, hamiltonian=hamiltonian) for job in jobs]


def _in_state_of(first: Geometry, frame: Geometry) -> Geometry:
    """A file's charge and spin are often on its first frame only."""
    if frame.charge is None:
        frame = replace(frame, charge=first.charge)
    if frame.multiplicity is None and frame.spin is None:
        frame = replace(frame, multiplicity=first.multiplicity, spin=first.spin)
    return frame


def _bond_length(geometry: Geometry) -> float | None:
    return float(distances(geometry.coordinates).min()) if len(geometry.symbols) == 2 else None
