"""The entries that a job's derivatives add to its result: analytic ones, or else finite differences."""

import time
from dataclasses import replace
from itertools import count

import numpy as np
from pyscf.data import nist

from mpccgen.calculation.differences import Differences, unit_steps
from mpccgen.chem.gradient.response import nuclear_dipole, scf_response
from mpccgen.chem.orbitals.views import natural_molden
from mpccgen.errors import Missed, NoAnalyticGradient
from mpccgen.remarks import Doubt, Remark
from mpccgen.runtime import memory

from .documents import Document
from .job import Job, log
from .progress import Progress
from .sentences import announce, stored
from .stage import Outcome, calculation_of, integrals_of

FIELD_STEP = 0.1  # atomic units of field, for each Bohr of a displacement's step; a guess


def derivatives_of(job: Job, outcome: Outcome, progress: Progress) -> Document:
    """One job of an extrapolation also gets those of its Hartree-Fock energy."""
    start, reason = time.perf_counter(), None
    try:
        entries, remarks = _analytic(job, outcome)
    except NoAnalyticGradient as error:
        reason = error.reason  # its traceback would keep arrays alive
    if reason:
        doubts = outcome.calculation.check_movable()
        outcome.calculation.reference.integrals.close()
        entries, remarks = _by_differences(job.with_counts_of([outcome.result]), progress, reason)
        remarks += doubts
    seconds = time.perf_counter() - start
    log.info("  %s: done  (%.1f s)", job.derivatives[0].replace("_", " "), seconds)
    return entries | {"seconds": seconds, "remarks": list(map(stored, remarks))}


def _analytic(job: Job, outcome: Outcome) -> tuple[Document, list[Remark]]:
    mf, forces = outcome.calculation.mf, "gradient" in job.derivatives
    response = outcome.calculation.response(forces=forces)
    responses, entries = {"": response}, Document(analytic=True)
    if job.cardinal:
        responses["hf_"] = scf_response(mf, tolerance=job.settings.tol or 1e-6, room=job.limit - memory.resident())
    for prefix, own in responses.items():
        entries[f"{prefix}dipole"] = (nist.AU2DEBYE * own.dipole).tolist()
        if own.gradient is not None:
            entries[f"{prefix}gradient"] = own.gradient.tolist()
    if "natural_orbitals" in job.derivatives:
        entries["natural_orbitals"] = natural_molden(mf.mol, response.density)
    return entries, list(response.remarks)


def _by_differences(job: Job, progress: Progress, reason: str) -> tuple[Document, list[Remark]]:
    differences, n_atoms = Differences(job.settings.tol), len(job.geometry.symbols)
    job = job.with_settings(tol=differences.tolerance, precision="double", stability="skip", compare=None)
    is_free = not job.hamiltonian.point_charges  # so that its forces add up to zero, which gives the last atom's
    n_moved = n_atoms - 1 if is_free else n_atoms
    steps = unit_steps(n_atoms)[: 3 * n_moved if "gradient" in job.derivatives else 0]
    fields = FIELD_STEP * np.eye(3)[: 3 if "dipole" in job.derivatives else 0]
    remarks: list[Remark] = [differences.notice(reason, len(steps) + len(fields))]
    announce(remarks)
    numbers, slopes = count(1), {}

    def energies(changed: Job) -> np.ndarray:
        log.info("  finite differences: energy %d", next(numbers))
        return _energies(changed, progress)

    if "gradient" in job.derivatives:
        place = job.geometry.coordinates
        rows = differences.slopes(lambda step: energies(job.moved(place + nist.BOHR * step)), steps).reshape(-1, 3, 2)
        slopes["gradient"] = np.concatenate([rows, -rows.sum(axis=0, keepdims=True)]) if is_free else rows
    if "dipole" in job.derivatives:
        electrons = differences.slopes(lambda field: energies(_in_field(job, field)), fields) / FIELD_STEP
        slopes["dipole"] = nist.AU2DEBYE * (nuclear_dipole(job.molecule())[:, None] - electrons)
    # The last axis is that of `_energies`.
    entries = {"analytic": False} | {name: both[..., 0].tolist() for name, both in slopes.items()}
    if job.cardinal:
        entries |= {f"hf_{name}": both[..., 1].tolist() for name, both in slopes.items()}
    if "natural_orbitals" in job.derivatives:
        entries["natural_orbitals"] = None
        remarks.append(Doubt("Finite differences give no density, so no natural orbitals were written."))
    return entries, remarks


def _in_field(job: Job, field: np.ndarray) -> Job:
    return replace(job, hamiltonian=replace(job.hamiltonian, field=tuple(field)))


def _energies(job: Job, centre: Progress) -> np.ndarray:
    """The total energy and the SCF's, on the solutions that follow from the centre's."""
    mf, start = job.solve_scf([centre.density]).mf, centre.snapshots.get("total")
    with integrals_of(job, mf) as integrals:
        solution = calculation_of(job, integrals).solve(start.as_start() if start else None)
    if not solution.converged:
        raise Missed(
            f"An energy for the finite differences did not converge to {job.settings.tol:g}. Raise --max-cycle."
        )
    return np.array([mf.e_tot + solution.e_corr, mf.e_tot])
