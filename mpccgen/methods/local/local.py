"""One local method on one reference."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from pyscf import gto

from mpccgen.chem.orbitals.localise import atomic_orbitals, homes, localised, on_atoms
from mpccgen.chem.spin import reference_of
from mpccgen.dsl import Method
from mpccgen.errors import InputError
from mpccgen.remarks import Remark, Remedy
from mpccgen.runtime.threads import team
from mpccgen.solve.diagnostics import LEFT_OUT, NotConverged, check_gap, doubts
from mpccgen.solve.local.accuracy import Accuracy
from mpccgen.solve.local.driver import Observer, Run, State
from mpccgen.solve.local.plan import Plan, plan_for
from mpccgen.solve.local.solution import Solution
from mpccgen.solve.local.tasks import Progress
from mpccgen.solve.problem import Problem, aligned
from mpccgen.spin import Spun, blocks_of, blockwise, by_spin, named_blocks, total

from ..reference import Reference
from ..results import Correlation
from .atoms import by_atoms
from .needs import accuracy_for, check_options, check_spins, hydrogens, summary_of


class Local:
    """Its options are the reference's. An `accuracy` takes the place of the one that they name."""

    solution: Solution | None = None  # None if there is no excitation

    def __init__(self, reference: Reference, method: Method, accuracy: Accuracy | None = None) -> None:
        check_options(method, reference.settings)
        check_spins(method, reference_of(reference.mf))
        if reference.is_model:
            raise InputError(f"{method.name} needs a molecule's integrals, and this one has its own. Use ccsd(t).")
        self.reference, self.method = reference, method
        self.accuracy = accuracy or accuracy_for(reference.mf.mol, reference.settings)

    def solve(
        self,
        limit: float = np.inf,
        *,
        start: State | None = None,
        save: Callable[[State], None] = lambda state: None,
        progress: Progress = lambda stage, done, total: None,
    ) -> Correlation:
        """`limit` is the bytes that the whole process may hold. `start` is any state that was handed to `save`."""
        reference, problem = self.reference, self.reference.problem().on("empty")
        sizes = {name: problem.sizes[name] for name in "ovQN"} | {"H": hydrogens(reference.mf.mol)}
        plan = plan_for(self.method, self.accuracy, sizes, reference.settings, reference.budget(limit))
        if not total(sizes["o"] * sizes["v"]):
            return self._without_excitations(plan, problem.sizes)
        check_gap(problem)
        plan.check()
        with team(1):
            mol, atomic = reference.mf.mol, atomic_orbitals(reference.mf.mol)
            resumed = _in_orbitals_of(start, problem) if start else None
            problem = resumed or _localised(mol, atomic, problem)
            atoms = blockwise(lambda own: homes(mol, atomic @ own), problem.virtual)
        orbitals = named_blocks("occupied", problem.occupied) | named_blocks("virtual", problem.virtual)
        run = Run(plan, start if start and resumed else orbitals, Observer(progress, save))
        found = self.solution = run.solve(problem, atoms)
        return Correlation(
            e_corr=found.e_corr,
            e_mp2=found.e_mp2,
            corrections={self.method.corrections[0].name: found.triples.energy} if found.triples else {},
            converged=found.outer.converged,
            iterations=found.sweeps,
            sizes=problem.sizes,
            diagnostics=(diagnostics := found.diagnostics()),
            plan=summary_of(run.plan),
            remarks=(*reference.orbitals.remarks, *doubts(diagnostics, "whole"), *_not_converged(found, plan)),
            local={"accuracy": self.accuracy.name} | found.figures(),
            by_atoms=by_atoms(mol, atomic @ np.hstack(blocks_of(problem.occupied)), found.by_orbitals()),
        )

    def _without_excitations(self, plan: Plan, sizes: dict[str, Spun]) -> Correlation:
        corrections = {correction.name: 0.0 for correction in self.method.corrections}
        diagnostics = dict.fromkeys(("t1", "gap", "largest_fragment_amplitude", "largest_environment_amplitude"), 0.0)
        local = {"accuracy": self.accuracy.name, "error_terms": {}}
        return Correlation(0.0, 0.0, corrections, True, 0, sizes, diagnostics, summary_of(plan), local=local)


def _localised(mol: gto.Mole, atomic: np.ndarray, problem: Problem) -> Problem:
    """The spin with fewer electrons follows the other, so that as many orbitals as possible are twins."""
    spaces, focks, found = blocks_of(problem.occupied), blocks_of(problem.fock), dict[int, np.ndarray]()
    for n in sorted(range(len(spaces)), key=lambda n: -spaces[n].shape[1]):
        found[n] = localised(mol, spaces[n], focks[n], *found.values())
    virtual = blockwise(lambda own: on_atoms(mol, own, atomic), problem.virtual)
    return replace(problem, occupied=by_spin([found[n] for n in sorted(found)]), virtual=virtual)


def _in_orbitals_of(state: State, problem: Problem) -> Problem | None:
    """In those of its own orbitals that are closest to a state's. None if the state is another determinant's."""
    turned = defaultdict(list)
    for space in ("occupied", "virtual"):
        for name, own in named_blocks(space, getattr(problem, space)).items():
            if np.shape(state.get(name, ())) != own.shape:
                return None
            if (same := aligned(own, own.T @ problem.integrals.overlap @ state[name])) is None:
                return None
            turned[space].append(same)
    return replace(problem, occupied=by_spin(turned["occupied"]), virtual=by_spin(turned["virtual"]))


def _not_converged(found: Solution, plan: Plan) -> Iterator[Remark]:
    if not (last := found.outer).converged:
        is_cut_short = last.sweeps >= plan.most_sweeps
        cause = f"the last one gained {abs(last.gain):.1e} Eh" if is_cut_short else "the next one diverged"
        fact = f"Not converged after {found.sweeps} sweeps: {cause}."
        remedies = [Remedy("Raise --max-cycle.", ("max_cycle",))] if is_cut_short else []
        yield NotConverged(fact, (*remedies, Remedy("A method that is not local may converge.", ("method",))))
        if plan.method.corrections:
            yield LEFT_OUT
