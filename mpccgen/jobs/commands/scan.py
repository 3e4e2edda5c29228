"""Energies along a series of geometries."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from mpccgen.chem.geometry import Geometry, bonds, distances, geometry_warnings
from mpccgen.chem.xyz import MAX_FRAMES, read_xyz
from mpccgen.errors import InputError
from mpccgen.files import replace_file
from mpccgen.jobs.batch import Batch
from mpccgen.jobs.documents import Document, document, gathered_warnings, kcal_per_mol
from mpccgen.jobs.job import Job, checked_choice
from mpccgen.jobs.settings import Settings, read_path

from .curve import check_plot, csv_bytes, plot_bytes

PathLike = str | os.PathLike


def scan(
    paths: PathLike | Iterable[PathLike],
    basis: str | None = None,
    *,
    csv: PathLike | None = None,
    plot: PathLike | None = None,
    **options: Any,
) -> Document:
    """Every frame of every file, in order: the document of `mpccgen scan`. Options are those of `run`.

    Each frame keeps the first one's fragment counts. One that fails is flagged, and the scan goes on.
    """
    settings = Settings.of(basis=basis, **options)
    table, picture = (None if p is None else read_path(p, flag) for p, flag in ((csv, "--csv"), (plot, "--plot")))
    if picture:
        check_plot(picture)
    jobs = _frames(list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths], settings)
    batch = Batch(jobs, settings, {"--csv": table, "--plot": picture})
    if settings.atoms is not None and len({job.geometry.symbols for job in jobs}) > 1:
        batch.warnings.append("The frames list their atoms in different orders, so --atoms may name different ones.")
    if settings.dry_run:
        return batch.estimate("scan")

    points = batch.run_in_series()
    origin = next((point for point in points if point["converged"]), None)
    has_bonds = any(bonds(job.geometry).any() for job in jobs)
    for job, point in zip(jobs, points):
        if has_bonds and not bonds(job.geometry).any():  # it has dissociated, and the unit is not in doubt
            point["warnings"] = [w for w in point["warnings"] if w not in geometry_warnings(job.geometry)]
        has_energy = origin is not None and point["e_tot"] is not None
        point["kcal_per_mol"] = kcal_per_mol([(1, point), (-1, origin or {})]) if has_energy else None
        point["distance"] = _bond_length(job.geometry)
        if settings.size is None:
            point["warnings"] += _count_warnings(point["fragment"])
    body = {"method": jobs[0].choice.name, "converged": all(point["converged"] for point in points), "points": points}
    result = document("scan", body | {"unwritten": []}, settings, gathered_warnings(points) + batch.warnings)
    if table:
        _write(result, table, csv_bytes(result))
    if picture:
        _write(result, picture, plot_bytes(result, picture))
    return result


def _frames(paths: list[Any], settings: Settings) -> list[Job]:
    choice, jobs = checked_choice(settings), list[Job]()
    for path in paths:
        frames = read_xyz(read_path(path, "A scan's geometry"), settings.unit)
        for number, frame in enumerate(frames, 1):
            name = f"{frame.source} frame {number}" if len(frames) > 1 else frame.source
            # A file's charge is often on its first frame only.
            charged = frame if frame.charge is not None else replace(frame, charge=frames[0].charge)
            jobs.append(Job(name, charged, settings, choice))
        if len(jobs) > MAX_FRAMES:
            raise InputError(f"The scan has more than the limit of {MAX_FRAMES} frames. Split it into shorter ones.")
    if not jobs:
        raise InputError("The scan has no file. Give one XYZ file or more.")
    for job in jobs:
        if (sorted(job.geometry.symbols), job.charge) != (sorted(jobs[0].geometry.symbols), jobs[0].charge):
            raise InputError(
                f"{job.name} has other atoms or another charge than {jobs[0].name}. A scan follows one molecule: "
                "use `mpccgen run` for each, or `mpccgen reaction`."
            )
    return jobs


def _bond_length(geometry: Geometry) -> float | None:
    return float(distances(geometry.coordinates).min()) if len(geometry.symbols) == 2 else None


def _count_warnings(fragment: Document | None) -> list[str]:
    if not fragment or fragment["threshold_counts"] == fragment["avas_counts"]:
        return []
    (occupied, virtual), (kept_occupied, kept_virtual) = fragment["threshold_counts"], fragment["avas_counts"]
    return [
        f"The threshold would choose {occupied} occupied and {virtual} virtual orbitals here. The first frame's "
        f"counts, {kept_occupied} and {kept_virtual}, are kept for a smooth curve. For others, give --size."
    ]


def _write(result: Document, path: str, content: bytes) -> None:
    """The energies are worth more than the file, so a failure is noted and they are still returned."""
    try:
        replace_file(path, content)
    except OSError as error:
        result["unwritten"].append(path)
        result["warnings"].append(f"Cannot write {path}: {error.strerror}. Free some space, or give another path.")
