"""Excited, ionised and attached states of a closed shell, from its method's own residuals."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mpccgen.chem.spin import reference_of, spaces_of
from mpccgen.dsl import Method
from mpccgen.equations.excited import Kind
from mpccgen.errors import InputError, Missed
from mpccgen.remarks import Doubt, Notice, Remark
from mpccgen.runtime import memory
from mpccgen.settings import Settings
from mpccgen.solve import Arrays
from mpccgen.solve.excited import TOLERANCE, as_whole, find_states, states_plan
from mpccgen.solve.planning import TIGHT, Budget, plan_for

from .embedding import Embedding, needs
from .results import JITTER, Estimate
from .scf_needs import AO_MATRICES, BUFFERS

LEADING, LIGHTEST = 3, 0.05  # the most configurations that a state lists, and the least weight of any but the first
MOSTLY_SINGLE = 0.5  # the weight of the singles under which a state is in doubt


class Configuration(NamedTuple):
    """Its orbitals are the SCF's, counted from 0 with the frozen ones."""

    weight: float
    holes: tuple[int, ...]
    particles: tuple[int, ...]


@dataclass(frozen=True)
class State:
    energy: float  # Eh above the ground state
    singles: float  # the weight of the configurations with one hole, one particle, or one of each
    leading: tuple[Configuration, ...]
    oscillator_strength: float | None


@dataclass(frozen=True)
class Spectrum:
    states: tuple[State, ...]
    n_occupied: int
    remarks: tuple[Remark, ...]


def for_ground_state(method: Method, settings: Settings, kind: Kind) -> tuple[Method, Settings]:
    """As its run must have them. A state's energy is of first order in the amplitudes' error, so they go further."""
    return as_whole(method, kind), settings.replace(tol=settings.tol or TIGHT)


def check_closed(reference: str) -> None:
    if reference != "rhf":
        raise InputError(
            f"Excited states need a closed shell's RHF, not this {reference.upper()}. A radical's states are those of "
            "--kind ip from its anion, or of --kind ea from its cation."
        )


def spectrum(ground: Embedding, kind: Kind, count: int) -> Spectrum:
    """The lowest states over a solved ground state, whose method and settings are from `for_ground_state`."""
    check_closed(reference_of(mf := ground.mf))
    solution, settings, dipoles = ground.solution, ground.settings, _dipoles(ground)
    if not solution.state.converged:
        raise Missed("The ground state did not converge, so it has no excited states. Raise --max-cycle.")
    memory.return_freed()
    budget = ground.reference.budget(ground.limit)
    budget.check(plan := states_plan(solution.plan, kind, count, budget, strengths=bool(dipoles)))
    tolerance = (settings.tol or TIGHT) * TOLERANCE / TIGHT
    found = find_states(solution, plan, dipoles, tolerance, settings.max_cycle)

    ((occupied, virtual),), overlap, n_singles = spaces_of(mf), mf.get_ovlp(), plan.layout.n_singles
    holes = [int(np.argmax(abs(x @ overlap @ occupied))) for x in solution.problem.occupied.T]
    particles = [occupied.shape[1] + int(np.argmax(abs(x))) for x in solution.problem.virtual.T @ overlap @ virtual]
    states = []
    for n, (energy, vector) in enumerate(zip(found.energies.tolist(), found.vectors)):
        leading = tuple(
            Configuration(weight, tuple(sorted(holes[i] for i in ij)), tuple(sorted(particles[a] for a in ab)))
            for place, (weight, ij, ab) in enumerate(plan.layout.configurations(vector, LEADING))
            if not place or weight >= LIGHTEST
        )
        strength = None if found.strengths is None else float(found.strengths[n])
        states.append(State(energy, float(vector[:n_singles] @ vector[:n_singles]), leading, strength))
    return Spectrum(tuple(states), occupied.shape[1], tuple(_remarks(states, kind, found.cuts_a_level)))


def _dipoles(ground: Embedding) -> list[Arrays]:
    """None for a Hamiltonian that has no atoms."""
    mol, problem = ground.mf.mol, ground.solution.problem
    return [replace(problem, fock=x).F for x in mol.intor("int1e_r")] if mol.natm else []


def _remarks(states: list[State], kind: Kind, cuts_a_level: bool) -> list[Remark]:
    remarks: list[Remark] = []
    if doubles := [str(n) for n, state in enumerate(states, 1) if state.singles < MOSTLY_SINGLE]:
        subject = f"State {doubles[0]} is" if len(doubles) == 1 else f"States {', '.join(doubles)} are"
        remarks.append(
            Doubt(f"{subject} mostly doubles. Without triples, such a state may lie an eV or more too high.")
        )
    if not kind.lacks and states[0].energy < 0:
        remarks.append(Doubt(f"The first {kind.name} lies below the reference, which is thus not the ground state."))
    if cuts_a_level:
        remarks.append(Notice(f"State {len(states)} is degenerate with the next, which was not asked for."))
    return remarks


def estimate(ground: Estimate, method: Method, settings: Settings, kind: Kind, count: int, limit: float) -> Estimate:
    """The ground state's, with the states after it. The method and the settings are from `for_ground_state`."""
    held = 2 * BUFFERS * ground.plan.threads + 8 * AO_MATRICES * ground.sizes["N"] ** 2 + needs.LEFT_BEHIND

    def within(limit: float) -> Estimate:
        budget = Budget(limit, memory.resident() + held)
        plan = states_plan(plan_for(method, ground.sizes, settings, budget), kind, count, budget, strengths=True)
        flops, needed = plan.states_flops, plan.bytes + held + memory.resident()  # with its kernels compiled
        seconds = flops / plan.thread_rate / plan.executor.threads
        return ground + replace(ground, flops=flops, seconds=seconds, peak=needed, least=needed + JITTER)

    found = within(limit)
    return replace(found, least=within(0).least) if settings.dry_run or not found.fits(limit) else found
