"""From a job's parts in two basis sets to its result at the basis-set limit."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from mpccgen.chem.basis.names import BasisNames
from mpccgen.remarks import Doubt, Remark, Remedy

from .job import Job
from .result import Derivatives, Result, Stage, all_stable


def combined(job: Job, parts: Sequence[Result]) -> Result:
    """All that is neither an energy nor a verdict is the larger basis's."""
    if not (pair := job.basis_pair):
        return parts[0]
    names = parts[0].stages.keys() & parts[1].stages.keys()
    stages = {name: _limit(pair.weights, [part.stages[name] for part in parts], all_stable(parts)) for name in names}
    return Result(job, stages, any(part.resumed for part in parts), parts=tuple(parts))


def pair_doubts(jobs: Sequence[Job]) -> list[Remark]:
    """On the elements whose basis does not grow."""
    if not jobs[0].basis_pair:
        return []
    small, large = (BasisNames.read(part.settings.basis) for part in jobs[0].parts)
    elements = dict.fromkeys(symbol for job in jobs for symbol in job.real_symbols)
    fixed = [element for element in elements if small.name(element) == large.name(element)]
    fact = f"The basis on {', '.join(fixed)} is the same in both runs, so the result is not the basis-set limit."
    return [Doubt(fact, (Remedy("Give each name the brackets."),))] if fixed else []


def _limit(weights: Sequence[float], stages: Sequence[Stage], stable: bool | None) -> Stage:
    def limit(values: Iterable[Any]) -> Any:
        return sum(weight * value for weight, value in zip(weights, values))

    large, found = stages[-1], [stage.correlation for stage in stages]
    names = max((own.corrections for own in found), key=len)
    correlation = replace(
        large.correlation,
        e_corr=limit(own.e_corr for own in found),
        e_mp2=limit(own.e_mp2 for own in found),
        corrections={name: limit(own.corrections.get(name, 0.0) for own in found) for name in names},
        converged=all(own.converged for own in found),
    )
    derivatives, slopes = None, [stage.derivatives for stage in stages if stage.derivatives]
    if len(slopes) == len(stages):
        arrays = dict(slopes[-1].arrays)
        for name in {"gradient", "dipole"}.intersection(*(own.arrays for own in slopes)):
            arrays[name] = arrays[f"hf_{name}"] + limit(own.arrays[name] - own.arrays[f"hf_{name}"] for own in slopes)
        is_analytic, seconds = all(own.analytic for own in slopes), sum(own.seconds for own in slopes)
        derivatives = Derivatives(arrays, is_analytic, seconds, natural_orbitals=slopes[-1].natural_orbitals)
    scf = replace(large.scf, stable=stable, seconds=sum(stage.scf.seconds for stage in stages))
    spent = {name: sum(stage.correction_seconds.get(name, 0.0) for stage in stages) for name in names}
    return Stage(scf, correlation, large.tol, sum(stage.seconds for stage in stages), spent, derivatives=derivatives)
