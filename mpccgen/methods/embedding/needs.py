"""What a run will take, known before its SCF."""

from dataclasses import replace

import numpy as np
from pyscf import gto

from mpccgen.chem.basis.survey import fitting_size
from mpccgen.chem.gradient.three_centre import pass_memory
from mpccgen.chem.input.molecule import estimate_sizes, frozen_count, space_sizes
from mpccgen.chem.scf.hamiltonian import Hamiltonian
from mpccgen.chem.scf.meanfield import VACUUM
from mpccgen.chem.spin import reference_for
from mpccgen.cluster.scheduler import cluster_of
from mpccgen.dsl import Method
from mpccgen.errors import InputError
from mpccgen.runtime import memory
from mpccgen.runtime.threads import default_threads
from mpccgen.settings import Settings
from mpccgen.solve.derivatives.plan import obstacle, reverse_plan
from mpccgen.solve.low_levels import LOW_LEVELS
from mpccgen.solve.natural import density_plan, triples_occupation
from mpccgen.solve.planning import Budget, plan_for
from mpccgen.spin import Spun, by_name, paired, total

from ..results import Estimate, PlanSummary
from ..scf_needs import ScfNeeds
from .fragment import occupation_of

# All of these are guesses. The bytes are what stays in the process:
COMPILER = 60_000_000  # after an open shell's or a gradient's kernels have been compiled
LEFT_BEHIND = 40_000_000  # after the energy's run, for the gradient's
RESPONSE_IN_SCFS = 3.5  # the time of the orbitals' response and the derivative integrals
# The natural virtuals that one valence pair keeps in a large basis, and how gradually a small basis runs out of them.
COUNT_AT_1E_4, DECAY, SATURATION = 10, 0.37, 4


def estimate(
    mol: gto.Mole,
    method: Method,
    settings: Settings,
    limit: float = np.inf,
    *,
    forces: bool = False,
    keeps: bool = False,
    solves: bool = True,
    hamiltonian: Hamiltonian = VACUUM,
) -> Estimate:
    """Only a dry run, or one that does not fit, has its leanest plan searched for. Another's `least` is merely enough.

    `keeps`: amplitudes outlive their run, for a restart or the next job. Unless it `solves`, it ends at the fragment.
    """
    sizes, cluster = expected_sizes(mol, method, settings), cluster_of(settings.scheduler)
    reference = reference_for(abs(mol.spin) + 1, settings.reference)
    scf = ScfNeeds.of(mol, settings, hamiltonian, reference)

    has_cuts = bool(settings.natural or occupation_of(method, settings) or triples_occupation(method, settings))
    low_level = LOW_LEVELS[settings.low_level] if method.fragment == "chosen" else None
    is_analytic = forces and not (reference == "rohf" or hamiltonian.solvent or obstacle(method, low_level))
    if forces and not is_analytic:  # finite differences
        settings = settings.replace(precision="double")
    held = scf.left + (COMPILER if is_analytic or reference != "rhf" else 0)
    singles = sizes["o"] * sizes["v"] if settings.compare or settings.low_level == "dense" else sizes["I"] * sizes["A"]
    stored = paired(singles) + sum(paired(sizes["I"] * sizes["A"], len(x.open) // 2) for x in method.unknowns)
    held += scf.buffers + 2 * 8 * stored if keeps else 0

    def within(limit: float) -> Estimate:
        budget = Budget(limit, memory.resident() + held, cluster)
        plan = plan_for(method, sizes, settings, budget, brillouin=reference != "rohf", sketched=True)
        if plan.cluster and not settings.dry_run:
            plan.cluster.check()
        flops, seconds, stages = plan.flops, plan.seconds, [plan.bytes if solves else 0]
        if has_cuts:
            stages.append(density_plan(sizes, settings, budget, sketched=True).bytes)
        if is_analytic:
            reverse = reverse_plan(plan, Budget(limit, budget.held + LEFT_BEHIND), has_cuts=has_cuts)
            stages += [LEFT_BEHIND + reverse.bytes, _response_bytes(mol, settings, sizes, limit - budget.held)]
            flops += (more := reverse.reverse_flops)
            seconds += more / reverse.thread_rate / reverse.executor.threads + RESPONSE_IN_SCFS * scf.seconds
        peak, least = scf.peak_and_least(held + max(stages), limit)  # with a user's method compiled by now
        figures, summary = plan.cluster.as_document(plan.thread_rate) if plan.cluster else None, PlanSummary.of(plan)
        return Estimate(sizes, int(flops), scf.seconds, seconds, peak, least, summary, figures, is_analytic)

    found = within(limit)
    return replace(found, least=within(0).least) if settings.dry_run or not found.fits(limit) else found


def expected_sizes(mol: gto.Mole, method: Method, settings: Settings) -> dict[str, Spun]:
    """This also checks the options against the molecule. I, A and T are estimates."""
    is_closed = reference_for(abs(mol.spin) + 1, settings.reference) == "rhf"
    spins = [_spin_sizes(mol, method, settings, spin) for spin in ([None] if is_closed else [0, 1])]
    return by_name(spins) | {"Q": spins[0]["Q"], "N": int(mol.nao)}


def _spin_sizes(mol: gto.Mole, method: Method, s: Settings, spin: int | None) -> dict[str, int]:
    if method.fragment == "chosen":
        sizes = estimate_sizes(mol, s.auxbasis, s.frozen, s.ao, s.atoms, s.minao, s.size, spin)
        if s.orbitals is not None and not s.size:
            sizes |= {"I": min(len(s.orbitals), sizes["o"]), "A": min(len(s.orbitals), sizes["v"])}
        if s.natural > sizes["v"]:
            raise InputError(f"--natural is {s.natural}, but there are {sizes['v']} virtual orbitals. Give fewer.")
        sizes["A"] = min(sizes["A"] + s.natural, sizes["v"])
    else:
        sizes, whole = space_sizes(mol, s.auxbasis, s.frozen, spin or 0), method.fragment == "whole"
        sizes |= {"I": whole * sizes["o"], "A": whole * sizes["v"]}
    valence = min(mol.nelectron / 2 - frozen_count(mol, "core"), sizes["o"])
    pairs = valence * sizes["I"] / max(sizes["o"], 1) if method.fragment == "chosen" else valence
    if (occupation := occupation_of(method, s)) is not None and s.size is None:
        sizes["A"] = _expected_count(occupation, pairs, sizes["v"])
    if (occupation := triples_occupation(method, s)) is not None:
        sizes["T"] = _expected_count(occupation, pairs, sizes["v"])
    return sizes


def _expected_count(occupation: float, pairs: float, v: int) -> int:
    """The natural virtuals over an occupation, for so many valence pairs."""
    if not (occupation and v):
        return v
    unbounded = pairs * COUNT_AT_1E_4 * (1e-4 / max(occupation, 1e-16)) ** DECAY
    return round(unbounded / (1 + (unbounded / v) ** SATURATION) ** (1 / SATURATION))


def _response_bytes(mol: gto.Mole, settings: Settings, sizes: dict[str, Spun], room: float) -> int:
    """With the densities that it reads. It takes more than the least only where there is room."""
    o, v, Q, N = (sizes[name] for name in "ovQN")
    shared, per_thread, stack = pass_memory(N, max(Q, fitting_size(mol, settings.scf_auxbasis, correlation=False)))
    least = 8 * Q * total(o * (o + v)) + shared + per_thread
    return int(max(least, min(room, least + stack + (default_threads() - 1) * per_thread)))
