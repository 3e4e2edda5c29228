"""The spins of a dimer and of its monomers: each fills in what the other leaves unsaid, and they must agree."""

from collections.abc import Sequence
from typing import Any

from mpccgen.chem.input.geometry import electrons
from mpccgen.errors import InputError
from mpccgen.jobs.job import Job
from mpccgen.jobs.settings import read_pair
from mpccgen.remarks import Notice, Remark, Remedy


def with_multiplicities(jobs: Sequence[Job], given: Any) -> tuple[list[Job], list[Remark]]:
    """The dimer's job and its monomers', each with a multiplicity. `given` are the monomers'."""
    dimer, *monomers = jobs
    counts = [electrons(job.real_symbols, job.charge) for job in monomers]
    for job, count in zip(monomers, counts):
        if count <= 0:
            raise InputError(f"With charge {job.charge}, {job.name} has no electrons. Check --split and --charges.")
    stated, remarks = dimer.stated_multiplicity, list[Remark]()
    if stated:
        dimer.check_spin()
    first, second = _implied(stated, monomers, counts) if given is None else _read(given)
    monomers = [job.with_settings(multiplicity=own) for job, own in zip(monomers, (first, second))]
    for job in monomers:
        job.check_spin()
    couplings = range(abs(first - second) + 1, first + second, 2)
    if stated is None:
        dimer = dimer.with_settings(multiplicity=couplings[-1]) if couplings[-1] > 1 else dimer
        if len(couplings) > 1:
            fact = f"The dimer is run with multiplicity {couplings[-1]}: the monomers' spins are parallel."
            remarks.append(Notice(fact, (Remedy("For another, give --multiplicity."),)))
    elif stated not in couplings:
        raise InputError(
            f"Monomers with the multiplicities {first} and {second} couple to {' or '.join(map(str, couplings))}, "
            f"but the dimer's is {stated}. Correct --multiplicities or --multiplicity."
        )
    elif given is None and stated > 1:
        remarks.append(Notice(f"The monomers' multiplicities are {first} and {second}, as the dimer's implies."))
    return [dimer, *monomers], remarks


def _read(given: Any) -> tuple[int, int]:
    pair = read_pair(given, "--multiplicities", "2,1")
    if min(pair) < 1:
        raise InputError("Each of --multiplicities is 2S+1, so 1 or more, as in --multiplicities 2,1.")
    return pair


def _implied(stated: int | None, monomers: Sequence[Job], counts: Sequence[int]) -> tuple[int, int]:
    """Singlets; or doublets where the electrons are odd, if those give the dimer's stated spin when parallel."""
    first, second = (1 + count % 2 for count in counts)
    if first + second - 1 == (stated or 1):
        return first, second
    if stated not in (None, 1):
        raise InputError(
            f"The dimer has the multiplicity {stated}. Say which monomer carries the spin, "
            f"as in --multiplicities {stated - second + 1},{second}."
        )
    job, count = next((job, count) for job, count in zip(monomers, counts) if count % 2)
    raise InputError(
        f"With charge {job.charge}, {job.name} ({' '.join(job.real_symbols[:20])}) has {count} electrons, so it is a "
        f"radical. Check --split and --charges. If that is meant, give --multiplicities {first},{second}."
    )
