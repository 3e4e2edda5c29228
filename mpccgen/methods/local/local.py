"""One local method on one reference."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mpccgen.chem.orbitals.localise import localised
from mpccgen.chem.spin import reference_of
from mpccgen.dsl import Method
from mpccgen.errors import InputError
from mpccgen.remarks import Doubt, Remedy
from mpccgen.runtime.threads import team
from mpccgen.solve.diagnostics import NotConverged, check_gap, doubts
from mpccgen.solve.local.accuracy import ACCURACIES, Accuracy
from mpccgen.solve.local.driver import Observer, Run, State
from mpccgen.solve.local.plan import Plan, plan_for
from mpccgen.solve.local.solution import Solution
from mpccgen.solve.local.tasks import Progress
from mpccgen.solve.local.uncertainty import error_bar
from mpccgen.solve.problem import Problem

from ..reference import Reference
from ..results import Correlation
from .atoms import by_atoms
from .needs import check_closed_shell, check_options, summary_of

SAME_SPACE = 1e-6  # the most by which two runs' occupied spaces may overlap under 1, to share a state


class Local:
    """Its options are the reference's. An `accuracy` takes the place of the one that they name."""

    solution: Solution | None = None  # None if there is no excitation

    def __init__(self, reference: Reference, method: Method, accuracy: Accuracy | None = None) -> None:
        check_options(method, reference.settings)
        check_closed_shell(method, reference_of(reference.mf))
        if reference.is_model:
            raise InputError(f"{method.name} needs a molecule's integrals, and this one has its own. Use ccsd(t).")
        self.reference, self.method = reference, method
        self.accuracy = accuracy or ACCURACIES[reference.settings.accuracy]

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
        sizes = {name: problem.sizes[name] for name in "ovQN"}
        plan = plan_for(self.method, self.accuracy, sizes, reference.settings, reference.budget(limit))
        if not sizes["o"] * sizes["v"]:
            return self._without_excitations(plan)
        check_gap(problem)
        plan.check()
        with team(1):
            resumed = _in_orbitals_of(start, problem) if start else None
            problem = resumed or self._localised(problem.semicanonical())
        state = start if start and resumed else {"occupied": problem.occupied, "virtual": problem.virtual}
        run = Run(plan, state, Observer(progress, save))
        found = self.solution = run.solve(problem)
        return Correlation(
            e_corr=found.e_corr,
            e_mp2=found.mp2.energy,
            corrections={self.method.corrections[0].name: found.triples.energy} if found.triples else {},
            converged=found.outer.converged,
            iterations=found.sweeps,
            sizes=problem.sizes,
            diagnostics=(diagnostics := found.diagnostics()),
            plan=summary_of(run.plan),
            remarks=(*reference.orbitals.remarks, *doubts(diagnostics, "local"), *_not_converged(found, plan)),
            uncertainty=error_bar([(1, found.error_terms)]),
            local={"accuracy": self.accuracy.name} | found.figures(),
            by_atoms=by_atoms(reference.mf.mol, problem.occupied, found.by_orbitals()),
        )

    def _localised(self, problem: Problem) -> Problem:
        return replace(problem, occupied=localised(self.reference.mf.mol, problem.occupied, problem.fock))

    def _without_excitations(self, plan: Plan) -> Correlation:
        corrections = {correction.name: 0.0 for correction in self.method.corrections}
        diagnostics = dict.fromkeys(("t1", "gap", "largest_fragment_amplitude", "largest_environment_amplitude"), 0.0)
        sizes, local = {**plan.sizes, "I": 0, "A": 0}, {"accuracy": self.accuracy.name, "error_terms": {}}
        return Correlation(
            0.0, 0.0, corrections, True, 0, sizes, diagnostics, summary_of(plan), uncertainty=0.0, local=local
        )


def _in_orbitals_of(state: State, problem: Problem) -> Problem | None:
    """In those of its own orbitals that are closest to a state's. None if the state is another determinant's."""
    turned = {}
    for name in ("occupied", "virtual"):
        own = getattr(problem, name)
        if np.shape(state.get(name, ())) != own.shape:
            return None
        left, overlaps, right = np.linalg.svd(own.T @ problem.integrals.overlap @ state[name])
        if abs(overlaps - 1).max() > SAME_SPACE:
            return None
        turned[name] = own @ left @ right
    return replace(problem, **turned)


def _not_converged(found: Solution, plan: Plan) -> Iterator[Doubt]:
    if not (last := found.outer).converged:
        fact = f"Not converged after {found.sweeps} sweeps: the last one gained {abs(last.gain):.1e} Eh."
        remedies = [Remedy("Raise --max-cycle.", ("max_cycle",))] if last.sweeps >= plan.most_sweeps else []
        yield NotConverged(fact, (*remedies, Remedy("A method that is not local may converge.", ("method",))))
