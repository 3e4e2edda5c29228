"""Checkpoints of earlier versions. They open, but a result that a later fix may change is computed again."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpccgen.chem.basis.core import may_not_be_lowest
from mpccgen.chem.basis.survey import default_fitting_changed, relativistic_basis
from mpccgen.remarks import Doubt, log
from mpccgen.solve.choice import is_shipped
from mpccgen.solve.snapshot import Snapshot
from mpccgen.solve.stopping import energy_error

from ..job import Job
from ..progress import Progress, Store
from ..result import Stage
from .fingerprint import fingerprint
from .identity import digest, digests, traits

UPGRADE_STEP = "It is from a release with other defaults: for those, add --method mpcc --frozen 0 --stability check."
# Up to these, the terms of today's stopping rule that grow with the amplitudes stay under 1e-6 Eh wherever that
# version stopped.
LARGE_AMPLITUDE, LARGE_SINGLE = 0.25, 0.035
_CHARGE = re.compile(r"(?<![\w-])charge\s*=\s*[\"']?([+-]?\d{1,4})", re.IGNORECASE)


def first_identity(jobs: Sequence[Job], found: Mapping[str, str]) -> dict[str, str]:
    """What version 1 would have stored for this command. `found` is what the file has."""
    expected = digests(map(_old_traits, jobs))
    charges = [_old_charge(job) for job in jobs]
    if found["charge"] in (digest(charges), digest(charges[:1] * len(jobs))):  # a scan's is on its first frame
        expected["charge"] = found["charge"]
    return expected


def completed(record: dict[str, Any]) -> dict[str, Any]:
    """A stage's record, with what an earlier version left out."""
    added: dict[str, Any] = {"corrections": {}, "correction_seconds": {}, "s_squared": 0.0, "stable": None}
    added |= {"scf_remarks": [], "remarks": [Doubt(text).as_json() for text in record.get("warnings", ())]}
    return added | {"stability": "skip" if record.get("stable") is None else "check"} | record


def migrate(version: int, jobs: Sequence[Job], store: Store, found: Mapping[str, str]) -> None:
    has_other_charges = found["charge"] != digest([job.charge for job in jobs])
    is_followed = any(job.follows for job in jobs)
    for job, progress in zip(jobs, store.progress):
        if (has_other_charges and _old_charge(job) != job.charge) or job.follows:
            cause, progress.density, progress.snapshots = "it may be of another state", None, {}
        else:
            cause = _fixed_since_2(job) or (_fixed_since_1(job, progress) if version == 1 else "")
        # Triples that were under way had other factors, and MP2 may have had other orbitals, fitting sets or points.
        changes: dict[str, Any] = {"corrections": None} | ({"e_mp2": None} if cause or version == 1 else {})
        progress.snapshots = {name: replace(own, **changes) for name, own in progress.snapshots.items()}
        if cause and (progress.stages or store.history):
            log.info("%s: the checkpoint is from an earlier release, and is only a start: %s", job.name, cause)
            progress.stages, store.history = {}, []
        if cause or job.mol.has_ecp() or (is_followed and not job.ghosts):
            progress.scf = None  # it may have lacked its core potential, or a monomer needs its density


def _fixed_since_2(job: Job) -> str:
    if job.method.fragment == "chosen" and (job.ghosts or job.geometry.ghosts):
        return "ghost atoms brought no virtual orbitals to the fragment"
    if isinstance(job.settings.frozen, str) and may_not_be_lowest(job.mol):
        return "its core was the lowest orbitals"
    return "its method may have two open-shell forms" if job.reference != "rhf" and not is_shipped(job.method) else ""


def _fixed_since_1(job: Job, progress: Progress) -> str:
    s, plans = job.settings, [stage.correlation.plan for stage in progress.stages.values()]
    if job.hamiltonian.x2c:
        return "it had no X2C"
    if default_fitting_changed(job.mol, s.scf_auxbasis, False) or default_fitting_changed(job.mol, s.auxbasis, True):
        return "the default fitting sets have changed"
    if not is_shipped(job.method):
        return "it could not tell every two methods apart"
    if any(plan.form == "laplace" or plan.low_level == "boundary" for plan in plans):
        return "its quadrature was not checked"
    early = any(_stopped_early(stage, progress.snapshots.get(name)) for name, stage in progress.stages.items())
    return "it may have stopped too early" if early else ""


def _stopped_early(stage: Stage, snapshot: Snapshot | None) -> bool:
    """Whether today's stopping rule may put the result over 1e-6 Eh off. Not every result's amplitudes were kept."""
    found = stage.correlation
    if not (found.converged and stage.tol is None and found.iterations > 0):
        return False
    figures, n_occ = found.diagnostics, found.sizes["o"]
    amplitude = max(figures["largest_fragment_amplitude"], figures["largest_environment_amplitude"])
    single = min(amplitude, figures["t1"] * np.sqrt(2 * n_occ))  # at most
    if snapshot:
        single, no_singles = abs(snapshot.state.amplitudes["t1"]).max(), np.zeros((n_occ, 0))
        if energy_error(no_singles, snapshot.state.residual, amplitude, (0, 0), single) > 1e-6:
            return True
    return single > LARGE_SINGLE or amplitude > LARGE_AMPLITUDE


def _old_traits(job: Job) -> dict[str, Any]:
    s, embedded, new = job.settings, job.method.fragment == "chosen", traits(job)
    if job.hamiltonian.x2c and (s.x2c is None or relativistic_basis(job.mol)):
        del new["Hamiltonian (--x2c)"]
    return new | {
        "basis": _spelling(s.basis),
        "fitting basis": [_spelling(s.auxbasis), _spelling(s.scf_auxbasis)],
        "method": [fingerprint(job.method), embedded and s.low_level],
        "fragment (--minao)": embedded and _spelling(s.minao),
    }


def _old_charge(job: Job) -> int:
    """Only charge=N was read from a title."""
    if job.settings.charge is not None:
        return job.settings.charge
    match = _CHARGE.search(job.geometry.title)
    return int(match[1]) if match else 0


def _spelling(basis: Any) -> str:
    return "".join(character for character in str(basis).lower() if character.isalnum() or character in "+*(),")
