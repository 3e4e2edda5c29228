"""Goes back through a method's corrections, the last one first."""

from contextlib import closing

from mpccgen.dsl import Correction
from mpccgen.spin import blockwise, corner, zeros_like

from .. import Arrays
from ..corrections import correction_arguments, with_changes
from ..equations import BoundKernels, all_doubles, bound
from ..fock import rotated
from ..kernels.keys import Role
from ..natural import to_correct
from ..problem import Problem, transposed
from .cotangents import Cotangents
from .multipliers import cotangents_in
from .orbitals import amplitude_slopes, canonical_multipliers
from .plan import ReversePlan


class ReverseCorrector:
    """Adds to the `cotangents`. Between the corrections, all is in the problem's own orbitals."""

    def __init__(self, problem: Problem, triples: Problem | None, plan: ReversePlan, cotangents: Cotangents) -> None:
        self.problem, self.plan, self.cotangents = to_correct(problem, plan.method), plan, cotangents
        self.triples = triples or self.problem
        self.Uo, self.Uv = problem.rotation_to(self.triples)
        self.slope = zeros_like(self.Uv)  # of the corrections in natural orbitals, by the turning of those alone

    def source(self, amplitudes: Arrays) -> Arrays:
        """The derivative of all the corrections by the solver's amplitudes."""
        plan, t1 = self.plan, amplitudes["t1"] if amplitudes else zeros_like(self.problem.F["F_ov"])
        with bound(plan, self.problem) as kernels:
            first = {"t1": t1, "t2": all_doubles(kernels, amplitudes)}
        del kernels
        bars = self._back_to(0, first)
        del first
        if plan.stores_doubles:
            return {"t1": bars["t1"], "doubles": bars["t2"]}
        with bound(plan, self.problem) as kernels:
            key, primal = plan.vjp(Role.ALL_DOUBLES), plan.arguments(amplitudes)
            results = self.cotangents.add(kernels, key, **primal, t2_bar=bars["t2"])
        return cotangents_in(plan, results, amplitudes, {"t1": bars["t1"]})

    def _back_to(self, number: int, amplitudes: Arrays) -> Arrays:
        """The derivative of this correction and all later ones by the amplitudes that it reads."""
        correction, *others = self.plan.method.corrections[number:]
        own = self._turned(amplitudes, correction)
        if others:
            changed = self._changed(correction, own)
            later = self._turned(self._back_to(number + 1, self._turned(changed, correction, back=True)), correction)
        else:
            changed, later = {}, {name: zeros_like(x) for name, x in own.items()}
        if correction.natural:
            return self._turned(self._in_natural_orbitals(correction, own, changed, later), correction, back=True)
        with bound(self.plan, self.problem) as kernels:
            return self._pulled(correction, kernels, self.cotangents, own, later)[0]  # it may not read eps

    def _in_natural_orbitals(
        self, correction: Correction, amplitudes: Arrays, changed: Arrays, later: Arrays
    ) -> Arrays:
        """Holds those orbitals canonical, and notes the slope across their cut."""
        triples, itemsize = self.triples, self.plan.dtype.itemsize
        with bound(self.plan, triples) as kernels, closing(Cotangents(self.plan)) as own:
            bars, diagonals = self._pulled(correction, kernels, own, amplitudes, later)
            parts = [own.slopes(kernels), amplitude_slopes(kernels, amplitudes, bars)]
            if changed:  # what the later corrections read is turned back, so it does not turn with these orbitals
                parts.append(amplitude_slopes(kernels, changed, {name: -x for name, x in later.items()}))
            slopes = dict(zip("ov", map(sum, zip(*parts))))
            for space, count in (("o", triples.I), ("v", triples.A)):
                name, diagonal = f"F_{space}{space}", diagonals.get(f"eps_{space}_bar", 0)
                held = blockwise(canonical_multipliers, triples.F[name], diagonal, slopes[space], count, itemsize)
                own.blocks[name] += held
                slopes[space] += 2 * triples.F[name] @ held
            self.slope += self.Uv @ slopes["v"] @ transposed(self.Uv)
            self.cotangents.add_turned(kernels, own, self.Uo, self.Uv)
        return bars

    def _pulled(
        self, correction: Correction, kernels: BoundKernels, into: Cotangents, amplitudes: Arrays, later: Arrays
    ) -> tuple[Arrays, Arrays]:
        """The cotangents of the amplitudes, which pass on beside any change, and those of the orbital energies."""
        key, problem, weights = self.plan.vjp(correction), self._problem_of(correction), {}
        for (name, x), change in zip(later.items(), correction.changes):  # only on the block that it changes
            first, *_, last = (problem.sizes[space.size] for space in change.factor.spaces)
            weights[f"{name}_change_bar"] = corner(x, first, last)
        results = into.add(kernels, key, **amplitudes, **correction_arguments(problem), **weights, energy_bar=1.0)
        return {name: x + results.pop(f"{name}_bar", 0) for name, x in later.items()}, results

    def _changed(self, correction: Correction, amplitudes: Arrays) -> Arrays:
        if not correction.changes:
            return amplitudes
        with bound(self.plan, problem := self._problem_of(correction)) as kernels:
            return with_changes(amplitudes, kernels(correction, **amplitudes, **correction_arguments(problem)))

    def _problem_of(self, correction: Correction) -> Problem:
        return self.triples if correction.natural else self.problem

    def _turned(self, amplitudes: Arrays, correction: Correction, *, back: bool = False) -> Arrays:
        """Into the correction's orbitals."""
        Uo, Uv = (transposed(self.Uo), transposed(self.Uv)) if back else (self.Uo, self.Uv)
        return {name: rotated(x, Uo, Uv) for name, x in amplitudes.items()} if correction.natural else amplitudes
