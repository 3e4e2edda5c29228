"""Excited, ionised and attached states."""

import time
from dataclasses import replace
from typing import Any

from mpccgen import values
from mpccgen.equations.excited import KINDS
from mpccgen.errors import InputError, unknown
from mpccgen.methods import excited
from mpccgen.methods.embedding import Embedding
from mpccgen.remarks import announce
from mpccgen.units import EV_PER_HARTREE

from ..batch import Batch
from ..compute import compute
from ..documents import Document, dry_run_document, published, run_document
from ..job import Molecule, read_settings
from ..model_job import read_job_or_model
from ..preamble import input_remarks


@published
def excite(
    path: Molecule,
    basis: str | dict | None = None,
    *,
    kind: str | None = None,
    states: int | None = None,
    **options: Any,
) -> Document:
    """The document of `mpccgen excite --json`: that of `run` for the ground state, with `kind` and `states`.

    `kind` is "singlet" (the default), "triplet", "ip" or "ea", and `states` is how many of the lowest, by default 3.
    Other options are those of `run`, and the method is by default ccsd.
    """
    if (name := "singlet" if kind is None else values.word(kind)) not in KINDS:
        raise unknown("kind of state", name, KINDS)
    count = 3 if states is None else values.whole(states, "--states", least=1)
    settings = read_settings(basis=basis, **options | {"method": options.get("method") or "ccsd"})
    if settings.compare:
        raise InputError("--compare has no meaning for excited states. Leave it out.")
    job = read_job_or_model(path, settings)
    job.check_spin()
    excited.check_closed(job.reference)
    method, settings = excited.for_ground_state(job.method, settings, KINDS[name])
    job = replace(job, method=method, settings=settings, keeps_calculation=True)
    needs = excited.estimate(job.estimate(keeps=True), method, settings, KINDS[name], count, job.limit)
    if not settings.dry_run:
        needs.check(job.limit)
    batch = Batch([job], settings)
    if settings.dry_run:
        batch.estimates = dict.fromkeys(batch.estimates, needs)
        return dry_run_document("excite", batch) | {"kind": name}

    announce(input_remarks(job))
    with batch.opened() as store:
        (progress,) = store.progress
        if any(stage.derivatives for stage in progress.stages.values()):
            progress = progress.copy()  # so the checkpoint keeps its gradient, and the amplitudes that gave it
        for own in (progress, *progress.rivals):
            own.stages.pop("total", None)  # a finished run is taken up from its amplitudes, which the states need
        result = compute(job, progress, save=store.save)
    start, ground = time.perf_counter(), result.total.calculation
    assert isinstance(ground, Embedding)
    with ground.reference:
        found = excited.spectrum(ground, KINDS[name], count)
    document = run_document(result.with_remarks([*batch.remarks, *found.remarks]), command="excite")
    document["seconds"]["states"] = time.perf_counter() - start
    return document | {"kind": name, "states": [_entries(state, found.n_occupied) for state in found.states]}


def _entries(state: excited.State, n_occupied: int) -> Document:
    def named(orbitals: tuple[int, ...]) -> str:
        frontier = (("HOMO", n + 1 - n_occupied) if n < n_occupied else ("LUMO", n - n_occupied) for n in orbitals)
        return ", ".join(f"{name}{offset:+d}" if offset else name for name, offset in frontier)

    orbitals = [
        {
            "from": list(holes),
            "to": list(particles),
            "weight": weight,
            "label": f"{named(holes)} -> {named(particles)}".strip(),
        }
        for weight, holes, particles in state.leading
    ]
    entries = {
        "ev": state.energy * EV_PER_HARTREE,
        "energy": state.energy,
        "singles": state.singles,
        "orbitals": orbitals,
    }
    return entries | ({} if state.oscillator_strength is None else {"oscillator_strength": state.oscillator_strength})
