"""What decides the answer of a command's jobs, as digests by the name that a refusal gives each."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mpccgen.chem.basis.core import RULES, core_sizes
from mpccgen.chem.basis.names import BasisNames
from mpccgen.chem.input.given import GivenMolecule
from mpccgen.methods.embedding.fragment import occupation_of
from mpccgen.methods.mean_field import is_mean_field
from mpccgen.settings import flag
from mpccgen.solve.choice import digest_of
from mpccgen.solve.natural import triples_occupation

from ..job import Job

FOLLOWED = "SCF solution (--stability follow)"
EXTRAPOLATED = "basis-set extrapolation"
CORRECTED = "larger basis (--mp2-basis)"
PURPOSE = "purpose (an energy, a minimum or a transition state)"
FROZEN = "frozen orbitals"
FRAGMENT_OPTIONS = ("ao", "atoms", "minao", "threshold", "size", "natural")


def differences(stored: Mapping[str, str], wanted: Mapping[str, str], jobs: Sequence[Job]) -> list[str]:
    """A job may go on to follow its saddle points, but not back up to them."""
    names = [name for name in {**wanted, **stored} if stored.get(name) != wanted.get(name)]
    if causes := [name for name in (PURPOSE, CORRECTED, EXTRAPOLATED, "geometry") if name in names]:
        return causes[:1]  # which may change the number of jobs, and so every digest
    if FROZEN in names and any(stored[FROZEN] == digest(len(jobs) * [rule]) for rule in _same_cores(jobs)):
        names.remove(FROZEN)
    if "method" in names:  # which decides whether these are in use, and their defaults
        names = [name for name in names if not name.startswith(("fragment (", "triples ("))]
    return [name for name in names if name != FOLLOWED or name in stored]


def _same_cores(jobs: Sequence[Job]) -> list[int | str]:
    """The values of --frozen that mean the same for these molecules."""
    cores: dict[Any, list[int]] = {rule: [sum(core_sizes(job.mol, rule)) for job in jobs] for rule in RULES}
    cores[0] = len(jobs) * [0]
    return [rule for rule, counts in cores.items() if counts == cores.get(jobs[0].settings.frozen)]


def digests(every: Iterable[Mapping[str, Any]]) -> dict[str, str]:
    """Of each trait, over all jobs."""
    rows = list(every)
    return {name: digest([row.get(name) for row in rows]) for name in {name: None for row in rows for name in row}}


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=_plain).encode()).hexdigest()


def key_of(job: Job) -> str:
    """One digest of all its traits. A part of a composite is the same job as one that is run by itself."""
    return digest({name: value for name, value in traits(job).items() if name not in (CORRECTED, EXTRAPOLATED)})


def traits(job: Job) -> dict[str, Any]:
    """Those that are not in use are left out, so that a later release can add more."""
    s, embedded = job.settings, job.method.fragment == "chosen"
    positions = np.rint(job.geometry.coordinates * 1e8).astype(int).tolist()
    fragment = {name: getattr(s, name) for name in FRAGMENT_OPTIONS}
    fragment |= {"minao": _basis(s.minao), "ao": sorted({" ".join(label.lower().split()) for label in s.ao or ()})}
    optional = {
        "PySCF molecule": job.geometry.functions if isinstance(job.geometry, GivenMolecule) else None,
        **{f"Hamiltonian ({flag(name)})": value for name, value in job.hamiltonian.as_dict().items()},
        "Hamiltonian (the FCIDUMP file)": job.model,
        "fragment (--orbitals)": embedded and s.orbitals,
        "multiplicity": job.multiplicity > 1 and job.multiplicity,
        "kind of SCF (--reference)": job.reference != "rhf" and job.reference,
        EXTRAPOLATED: job.cardinal,
        CORRECTED: bool(job.share.mp2),
        "fragment (--occupation)": _in_use(occupation_of(job.method, s)),
        "triples (--triples-occupation)": _in_use(triples_occupation(job.method, s)),
        FOLLOWED: s.stability == "follow",
    }
    return {
        "geometry": [job.geometry.symbols, positions, job.ghosts],
        "charge": job.charge,
        "basis": _basis(s.basis),
        "fitting basis": [x if isinstance(x, Mapping) else _basis(x) for x in (s.auxbasis, s.scf_auxbasis)],
        FROZEN: s.frozen,
        "method": [job.functional if is_mean_field(job.method) else digest_of(job.method), embedded and s.low_level],
        **{f"fragment ({flag(name)})": embedded and value for name, value in fragment.items()},
        **{name: value for name, value in optional.items() if value},
    }


def _in_use(occupation: float | None) -> str | None:
    return None if occupation is None else repr(float(occupation))  # 0 is in use too


def _basis(named: Any) -> str | None:
    return None if named is None else BasisNames.read(named).spelling


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else repr(value)
