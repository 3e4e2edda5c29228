"""What a run will take, known before its SCF."""

from dataclasses import replace

import numpy as np
from pyscf import gto

from mpccgen.chem.basis.survey import fitting_size
from mpccgen.chem.gradient.three_centre import pass_memory
from mpccgen.chem.input.molecule import estimate_sizes, frozen_count, space_sizes
from mpccgen.chem.scf.hamiltonian import Hamiltonian
from mpccgen.chem.scf.meanfield import VACUUM, scf_memory
from mpccgen.chem.spin import reference_for
from mpccgen.cluster.scheduler import cluster_of
from mpccgen.dsl import Method
from mpccgen.errors import InputError
from mpccgen.runtime import memory
from mpccgen.runtime.threads import default_threads
from mpccgen.settings import Settings
from mpccgen.solve.derivatives.plan import reverse_plan
from mpccgen.solve.low_levels import LOW_LEVELS
from mpccgen.solve.natural import density_plan, triples_occupation
from mpccgen.solve.plan import matmul_rate
from mpccgen.solve.planning import Budget, busy_threads, plan_for
from mpccgen.spin import Spun, by_name, total

from ..results import JITTER, Estimate, PlanSummary
from .fragment import occupation_of

# All of these are guesses. The bytes are what stays in the process:
BUFFERS = 12_000_000  # a thread, in the libraries, after an SCF and again after a correlated run
AO_MATRICES = 12  # after an SCF, for each spin
COMPILER = 60_000_000  # after an open shell's or a gradient's kernels have been compiled
LEFT_BEHIND = 40_000_000  # after the energy's run, for the gradient's
SCF_CYCLES, SCF_EFFICIENCY = 12, 0.4  # the second is a share of the matrix product's rate
SECONDS_AN_INTEGRAL = 5e-8  # on one core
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
    n, n_spins = sizes["N"], 1 if reference == "rhf" else 2
    Q = fitting_size(mol, settings.scf_auxbasis, correlation=False)
    fock_flops, fitting_flops = 2 * Q * n * n * mol.nelectron * n_spins, (n * Q) ** 2
    scf_seconds = (fitting_flops + SCF_CYCLES * fock_flops) / matmul_rate(np.dtype(float)) / SCF_EFFICIENCY
    scf_seconds += Q * n * n / 2 * SECONDS_AN_INTEGRAL / default_threads()
    least_scf, most_scf = scf_memory(mol, settings.scf_auxbasis, hamiltonian, reference)

    has_cuts = bool(settings.natural or occupation_of(method, settings) or triples_occupation(method, settings))
    low_level = LOW_LEVELS["dense" if settings.compare else settings.low_level]
    is_analytic = forces and reference != "rohf" and not hamiltonian.solvent
    if is_analytic and method.fragment == "chosen":
        is_analytic = LOW_LEVELS[settings.low_level].has_derivative
    if forces and not is_analytic:  # finite differences
        settings = settings.replace(precision="double")
    buffers = BUFFERS * busy_threads(fock_flops + fitting_flops)
    held = buffers + 8 * AO_MATRICES * n_spins * n * n + (COMPILER if is_analytic or n_spins > 1 else 0)
    held += buffers + 2 * 8 * low_level.elements(sizes) if keeps else 0

    def within(limit: float) -> Estimate:
        budget = Budget(limit, memory.resident() + held, cluster)
        plan = plan_for(method, sizes, settings, budget, brillouin=reference != "rohf", sketched=True)
        if not settings.dry_run:
            budget.check_workers(plan)
        flops, seconds, stages = plan.flops, plan.seconds, [plan.bytes if solves else 0]
        if has_cuts:
            stages.append(density_plan(sizes, settings, budget, sketched=True).bytes)
        if is_analytic:
            reverse = reverse_plan(plan, Budget(limit, budget.held + LEFT_BEHIND), has_cuts=has_cuts)
            stages += [LEFT_BEHIND + reverse.bytes, _response_bytes(sizes, Q, limit - budget.held)]
            flops += (more := reverse.reverse_flops)
            seconds += more / reverse.thread_rate / reverse.executor.threads + RESPONSE_IN_SCFS * scf_seconds
        resident = memory.resident()  # with a user's method compiled
        needed = resident + max(least_scf, held + max(stages))
        peak = max(needed, resident + most_scf if resident + most_scf <= limit else 0)
        figures = workers.as_document(plan.thread_rate) if (workers := plan.cluster) else None
        least, summary = needed + JITTER, PlanSummary.of(plan)
        return Estimate(sizes, int(flops), scf_seconds, seconds, peak, least, summary, figures, is_analytic)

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


def _response_bytes(sizes: dict[str, Spun], n_scf_aux: int, room: float) -> int:
    """With the densities that it reads. It takes more than the least only where there is room."""
    o, v, Q, N = (sizes[name] for name in "ovQN")
    shared, per_thread, stack = pass_memory(N, max(Q, n_scf_aux))
    least = 8 * Q * total(o * (o + v)) + shared + per_thread
    return int(max(least, min(room, least + stack + (default_threads() - 1) * per_thread)))
