"""A job's gradient and dipole: analytic, or else by finite differences."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from pyscf.data import nist

from mpccgen.chem.gradient.response import nuclear_dipole, scf_response
from mpccgen.chem.orbitals.views import natural_molden
from mpccgen.errors import NoAnalyticGradient
from mpccgen.methods.embedding import Embedding
from mpccgen.methods.mean_field import Uncorrelated
from mpccgen.remarks import Doubt, Notice, Remark, log
from mpccgen.runtime import memory

from .job import Job
from .result import Derivatives

LOOSEST = 1e-8  # residual, so that the energies' noise over a step stays near 1e-6
TWO_POINTS = {1e-3: 1 / 2e-3}  # each step in Bohr, with the weight of the difference across it
FOUR_POINTS = {4e-3: 8 / 48e-3, 8e-3: -1 / 48e-3}  # for a tolerance under the loosest
FIELD_STEP = 0.1  # atomic units of field, for each Bohr of a displacement's step; a guess

Energies = Callable[[Job], np.ndarray]  # the total one and the SCF's


def derivatives_of(job: Job, calculation: Embedding, energies: Energies, atoms: Sequence[int] = ()) -> Derivatives:
    """If `atoms` are named, finite differences move only those, and leave zeros for the others."""
    if job.derivatives == ("gradient",) and len(job.geometry.symbols) == 1 and not job.hamiltonian.point_charges:
        return Derivatives({"gradient": np.zeros((1, 3))}, True)
    start, reason = time.perf_counter(), None
    try:
        found = _analytic(job, calculation)
    except NoAnalyticGradient as error:
        reason = error.reason  # its traceback would keep arrays alive
    if reason:
        doubts = calculation.check_movable()
        calculation.reference.integrals.close()
        found = _by_differences(job.holding(calculation), energies, reason, atoms)
        found = replace(found, remarks=(*found.remarks, *doubts))
    log.info("  %s: done  (%.1f s)", job.derivatives[0].replace("_", " "), seconds := time.perf_counter() - start)
    return replace(found, seconds=seconds)


def _analytic(job: Job, calculation: Embedding | Uncorrelated) -> Derivatives:
    mf, response = calculation.mf, calculation.response(forces="gradient" in job.derivatives)
    responses = {"": response}
    if job.is_part and not isinstance(calculation, Uncorrelated):
        responses["hf_"] = scf_response(mf, tolerance=job.settings.tol or 1e-6, room=job.limit - memory.resident())
    arrays = {f"{level}dipole": nist.AU2DEBYE * own.dipole for level, own in responses.items()}
    arrays |= {f"{level}gradient": own.gradient for level, own in responses.items() if own.gradient is not None}
    if "hessian" in job.derivatives and isinstance(calculation, Uncorrelated):
        arrays["hessian"] = calculation.hessian()
    orbitals = natural_molden(mf.mol, response.density) if "natural_orbitals" in job.derivatives else None
    return Derivatives(arrays, True, remarks=response.remarks, natural_orbitals=orbitals)


def _by_differences(job: Job, energies: Energies, reason: str, atoms: Sequence[int]) -> Derivatives:
    tolerance, place, wanted = min(job.settings.tol or 1, LOOSEST), job.geometry.coordinates, job.derivatives
    stencil = FOUR_POINTS if tolerance < LOOSEST else TWO_POINTS
    job = replace(job.with_settings(tol=tolerance, precision="double", stability="skip", compare=None), derivatives=())
    is_free = not (atoms or job.hamiltonian.point_charges)  # so that its forces add up to zero, which gives the last's
    moved = list(atoms or range(len(place) - is_free)) if "gradient" in wanted else []
    count = 6 * len(stencil) * (len(moved) + ("dipole" in wanted))
    fact = f"There is no analytic gradient with {reason}. Finite differences take its place, at the cost of {count} "
    remarks: list[Remark] = [Notice(fact + f"more energies, each converged to {tolerance:g}.")]
    log.info("  %s", remarks[0].fact)

    def slope(changed: Callable[[np.ndarray], Job], way: np.ndarray) -> np.ndarray:
        return np.sum([w * (energies(changed(h * way)) - energies(changed(-h * way))) for h, w in stencil.items()], 0)

    def in_field(step: np.ndarray) -> Job:
        return replace(job, hamiltonian=replace(job.hamiltonian, field=tuple(FIELD_STEP * step)))

    slopes = {}  # whose last axis is that of `energies`
    if "gradient" in wanted:
        slopes["gradient"] = rows = np.zeros((len(place), 3, 2))
        for atom in moved:
            ways = [np.outer(np.eye(len(place))[atom], axis) for axis in np.eye(3)]
            rows[atom] = [slope(lambda step: job.moved(place + nist.BOHR * step), way) for way in ways]
        rows[-1] -= is_free * rows.sum(axis=0)
    if "dipole" in wanted:
        electrons = np.array([slope(in_field, axis) for axis in np.eye(3)]) / FIELD_STEP
        slopes["dipole"] = nist.AU2DEBYE * (nuclear_dipole(job.mol)[:, None] - electrons)
    levels = ("", "hf_") if job.is_part else ("",)
    arrays = {level + name: both[..., axis] for name, both in slopes.items() for axis, level in enumerate(levels)}
    if has_orbitals := "natural_orbitals" in wanted:
        remarks.append(Doubt("Finite differences give no density, so no natural orbitals were written."))
    return Derivatives(arrays, False, remarks=tuple(remarks), natural_orbitals="" if has_orbitals else None)
