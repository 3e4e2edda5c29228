"""Checkpoints of version 1. They open as they are, but a result that a later fix may change is computed again."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpccgen.chem.basis.survey import default_fitting_changed, relativistic_basis
from mpccgen.remarks import Doubt
from mpccgen.solve.choice import is_shipped
from mpccgen.solve.fingerprint import fingerprint
from mpccgen.solve.snapshot import Snapshot
from mpccgen.solve.stopping import energy_error

from .documents import Document
from .identity import digest, digests, traits
from .job import Job, log
from .progress import Progress
from .sentences import stored

# Up to these, the terms of today's stopping rule that grow with the amplitudes stay under 1e-6 Eh wherever that
# version stopped.
LARGE_AMPLITUDE, LARGE_SINGLE = 0.25, 0.035
_CHARGE = re.compile(r"(?<![\w-])charge\s*=\s*[\"']?([+-]?\d{1,4})", re.IGNORECASE)


def old_identity(jobs: Sequence[Job], found: Mapping[str, str]) -> dict[str, str]:
    """What version 1 would have stored for this command. `found` is what the file has."""
    expected = digests(map(_old_traits, jobs))
    charges = [_old_charge(job) for job in jobs]
    if found["charge"] in (digest(charges), digest(charges[:1] * len(jobs))):  # a scan's is on its first frame
        expected["charge"] = found["charge"]
    return expected


def migrate(jobs: Sequence[Job], every: Sequence[Progress], found: Mapping[str, str]) -> None:
    """Bring the jobs' progress to today's layout."""
    has_other_charges = found["charge"] != digest([job.charge for job in jobs])
    for job, progress in zip(jobs, every):
        for result in progress.results.values():
            result["remarks"] = [stored(Doubt(sentence)) for sentence in result.pop("warnings")]
            result |= {"stable": None, "scf_remarks": []}
        # Their MP2 energy may have come from another fitting set, or from the quadrature.
        progress.snapshots = {stage: replace(snapshot, e_mp2=None) for stage, snapshot in progress.snapshots.items()}
        if has_other_charges and _old_charge(job) != job.charge:
            cause = "its title's charge was passed over"
            progress.density, progress.snapshots = None, {}
        else:
            cause = (_change_of_equations(job) or _inaccuracy(progress)) if progress.results else ""
        if cause and progress.results:
            log.info("%s: the checkpoint is from an earlier release, and is only a start: %s", job.name, cause)
            progress.results = {}


def _change_of_equations(job: Job) -> str:
    s, mol = job.settings, job.molecule()
    if job.hamiltonian.x2c:
        return "it had no X2C"
    if default_fitting_changed(mol, s.scf_auxbasis, False) or default_fitting_changed(mol, s.auxbasis, True):
        return "the default fitting sets have changed"
    return "it could not tell every two methods apart" if not is_shipped(job.choice) else ""


def _inaccuracy(progress: Progress) -> str:
    results = progress.results.values()
    if any(result["plan"]["form"] == "laplace" or result["plan"]["low_level"] == "boundary" for result in results):
        return "its quadrature was not checked"
    early = any(_stopped_early(result, progress.snapshots.get(stage)) for stage, result in progress.results.items())
    return "it may have stopped too early" if early else ""


def _stopped_early(result: Document, snapshot: Snapshot | None) -> bool:
    """Whether today's stopping rule may put the result over 1e-6 Eh off. Not every result's amplitudes were kept."""
    if not (result["converged"] and result["tol"] is None and result["iterations"] > 0):
        return False
    figures, n_occ = result["diagnostics"], result["n_occ"]
    amplitude = max(figures["largest_fragment_amplitude"], figures["largest_environment_amplitude"])
    single = min(amplitude, figures["t1"] * np.sqrt(2 * n_occ))  # at most
    if snapshot:
        single, no_singles = abs(snapshot.state.amplitudes["t1"]).max(), np.zeros((n_occ, 0))
        if energy_error(no_singles, snapshot.state.residual, amplitude, (0, 0), single) > 1e-6:
            return True
    return single > LARGE_SINGLE or amplitude > LARGE_AMPLITUDE


def _old_traits(job: Job) -> dict[str, Any]:
    s, embedded, new = job.settings, job.choice.fragment == "chosen", traits(job)
    if job.hamiltonian.x2c and (s.x2c is None or relativistic_basis(job.molecule())):
        del new["Hamiltonian (--x2c)"]
    return new | {
        "basis": _spelling(s.basis),
        "fitting basis": [_spelling(s.auxbasis), _spelling(s.scf_auxbasis)],
        "method": [fingerprint(job.choice), embedded and s.low_level],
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
