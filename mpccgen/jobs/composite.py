"""From a job's parts in several basis sets to its result: at the basis-set limit, or with MP2 in a larger basis."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpccgen.chem.basis.names import BasisNames
from mpccgen.chem.basis.pair import BasisPair, at_cardinal
from mpccgen.chem.input.molecule import frozen_count
from mpccgen.errors import InputError
from mpccgen.remarks import Doubt, Remark, Remedy

from .job import Job
from .result import Derivatives, Result, Stage, all_stable

SAME_SPIN = 0.1  # of <S^2>, from one basis to another; a guess


def combined(job: Job, parts: Sequence[Result]) -> Result:
    """All that is neither an energy nor a verdict is that of the method's largest basis, which is the last part."""
    if len(parts) == 1:
        return parts[0]
    names = [name for name in ("total", "ccsd") if name in parts[-1].stages and all(part.stages for part in parts)]
    stages = {name: _stage(parts, name) for name in names}
    doubts = _other_solutions(parts) if stages else ()
    return Result(job, stages, any(part.resumed for part in parts), doubts, tuple(parts))


def check_cores(job: Job) -> None:
    """MP2 that freezes more than the method does would take the core's correlation out again."""
    if job.settings.frozen == "auto" and len(job.parts) > 1:
        *others, own = (frozen_count(part.mol, "auto") for part in job.parts)
        if max(others) > own:
            raise InputError("--basis is made to correlate the core, but --mp2-basis is not. Give --frozen core or 0.")


def pair_doubts(jobs: Sequence[Job]) -> list[Remark]:
    """On a basis that does not grow."""
    s, doubts = jobs[0].settings, list[Remark]()
    elements = dict.fromkeys(symbol for job in jobs for symbol in job.real_symbols)
    for basis in (s.basis, s.mp2_basis):
        if pair := BasisPair.of(basis):
            small, large = (BasisNames.read(at_cardinal(basis, cardinal)) for cardinal in pair.cardinals)
            if fixed := ", ".join(element for element in elements if small.name(element) == large.name(element)):
                fact = f"The basis on {fixed} is the same in both runs, so the result is not the basis-set limit."
                doubts.append(Doubt(fact, (Remedy("Give each name the brackets."),)))
    if s.mp2_basis and max(part.mol.nao for part in jobs[0].parts if part.share.hf) < jobs[0].parts[-1].mol.nao:
        doubts.append(Doubt("--mp2-basis has fewer functions than --basis.", (Remedy("Exchange the two."),)))
    return doubts


def _stage(parts: Sequence[Result], name: str) -> Stage:
    """A part that is only MP2 serves a comparison too."""
    stages = [part.stages.get(name, part.total) for part in parts]
    last, found = stages[-1], [stage.correlation for stage in stages]
    hf, own, mp2 = np.transpose([part.job.share for part in parts])
    names, e_mp2 = max((each.corrections for each in found), key=len), [each.e_mp2 for each in found]
    correlation = replace(
        last.correlation,
        e_corr=float(own @ [each.e_corr for each in found] + mp2 @ e_mp2),
        e_mp2=float((own + mp2) @ e_mp2),
        corrections={key: float(own @ [each.corrections.get(key, 0.0) for each in found]) for key in names},
        converged=all(each.converged for each in found),
    )
    energy, seconds = float(hf @ [stage.scf.energy for stage in stages]), sum(stage.scf.seconds for stage in stages)
    scf = replace(last.scf, energy=energy, stable=all_stable(parts), seconds=seconds)
    spent = {each: sum(stage.correction_seconds.get(each, 0.0) for stage in stages) for each in names}
    derivatives = _derivatives(parts) if name == "total" else None
    return Stage(scf, correlation, last.tol, sum(stage.seconds for stage in stages), spent, derivatives=derivatives)


def _derivatives(parts: Sequence[Result]) -> Derivatives | None:
    """A part's stage "mp2" has those of its MP2 energy."""
    own = [part.total.derivatives for part in parts]
    mp2 = [part.stages.get("mp2", part.total).derivatives for part in parts]
    if not (last := own[-1]) or not all([*own, *mp2]):
        return None
    arrays: dict[str, Any] = {}
    for name in (name for name in ("gradient", "dipole", "hessian") if all(x and x.has(name) for x in own + mp2)):
        total, of_hf = np.zeros(1), np.zeros(1)
        for (w_hf, w_own, w_mp2), first, second in zip((part.job.share for part in parts), own, mp2):
            assert first and second
            hf = first.arrays.get(f"hf_{name}", first.arrays[name])  # which are the same for Hartree-Fock
            total = total + w_hf * hf + w_own * (first.arrays[name] - hf) + w_mp2 * (second.arrays[name] - hf)
            of_hf = of_hf + w_hf * hf
        arrays |= {name: total, f"hf_{name}": of_hf}
    every = [x for part in parts for stage in part.stages.values() if (x := stage.derivatives)]
    is_analytic, seconds = all(x.analytic for x in every), sum(x.seconds for x in every)
    return Derivatives(arrays, is_analytic, seconds, natural_orbitals=last.natural_orbitals)


def _other_solutions(parts: Sequence[Result]) -> tuple[Doubt, ...]:
    spins = [part.total.scf.s_squared for part in parts]
    if np.ptp(spins) < SAME_SPIN and not {True, False} <= {part.stable for part in parts}:
        return ()
    fact = "The SCF is not on the same kind of solution in every basis, so their energies may not belong together."
    return (Doubt(fact, (Remedy("Compare them under `bases`, and try --stability follow or check.", ("stability",)),)),)
