"""Goes back through a method's corrections, the last one first."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpccgen.chem.orbitals.fragment import Fragment
from mpccgen.kernels.choice import CorrectionKind
from mpccgen.kernels.modules import argument_shape, module_of
from mpccgen.kernels.roles import Role
from mpccgen.solver import Arrays
from mpccgen.spin import Spun, blockwise, zeros_like

from ..binding import BoundKernels
from ..calculation import Calculation
from ..corrections import correction_arguments, with_changes
from ..method_equations import all_doubles
from ..snapshot import rotated
from ..spins import rotation, sizes_of
from .cotangents import Cotangents
from .multipliers import arguments_of
from .orbitals import amplitude_slopes, canonical_multipliers
from .plan import ReversePlan


@dataclass
class ReverseCorrector:
    """Adds to the `cotangents`. Between the corrections, all is in the calculation's own orbitals."""

    calculation: Calculation
    plan: ReversePlan
    cotangents: Cotangents

    def __post_init__(self) -> None:
        calculation = self.calculation
        self.natural = calculation.triples_fragment or calculation.corrected_fragment
        self.Uo, self.Uv = rotation(calculation.mf, calculation.fragment, self.natural)
        self.slope = zeros_like(self.Uv)  # of the corrections in natural orbitals, by the turning of those alone

    def source(self, amplitudes: Arrays) -> Arrays:
        """The derivative of all the corrections by the solver's amplitudes."""
        with self.calculation.bound(self.plan) as kernels:
            t1 = amplitudes["t1"] if amplitudes else zeros_like(kernels.constants["F_ov"])
            first = {"t1": t1, "t2": all_doubles(kernels, amplitudes)}
        del kernels
        bars = self._back_to(0, first)
        del first
        if self.plan.stores_doubles:
            return {"t1": bars["t1"], "doubles": bars["t2"]}
        with self.calculation.bound(self.plan) as kernels:
            key, primal = self.plan.vjp(Role.ALL_DOUBLES), arguments_of(self.plan, amplitudes)
            results = self.cotangents.add(kernels, key, **primal, t2_bar=bars["t2"])
        if not self.plan.low_level:
            return {}
        return {"t1": bars["t1"] + results["t1_bar"], "doubles": results[f"{self.plan.low_level.unknown}_bar"]}

    def _back_to(self, number: int, amplitudes: Arrays) -> Arrays:
        """The derivative of this correction and all later ones by the amplitudes that it reads."""
        kind, is_last = self.plan.corrections[number], number + 1 == len(self.plan.corrections)
        own = self._turned(amplitudes) if kind.natural else amplitudes
        if is_last:
            changed, later = own, {name: zeros_like(x) for name, x in own.items()}
        else:
            changed = self._changed(kind, own)
            later = self._back_to(number + 1, self._turned_back(changed) if kind.natural else changed)
        if not kind.natural:
            with self.calculation.bound(self.plan) as kernels:
                bars, _ = self._pulled(kind, kernels, self.cotangents, own, later)  # it may not read eps
            return bars
        later = later if is_last else self._turned(later)
        return self._turned_back(self._in_natural_orbitals(kind, own, None if is_last else changed, later))

    def _in_natural_orbitals(
        self, kind: CorrectionKind, amplitudes: Arrays, changed: Arrays | None, later: Arrays
    ) -> Arrays:
        """Holds those orbitals canonical, and notes the slope across their cut."""
        with self.calculation.bound(self.plan, self.natural) as kernels, Cotangents(self.plan) as own:
            bars, diagonals = self._pulled(kind, kernels, own, amplitudes, later)
            parts = [own.slopes(kernels), amplitude_slopes(kernels, amplitudes, bars)]
            if changed:  # what the later corrections read is turned back, so it does not turn with these orbitals
                parts.append(amplitude_slopes(kernels, changed, {name: -x for name, x in later.items()}))
            slopes, sizes = dict(zip("ov", map(sum, zip(*parts)))), sizes_of(self.natural)
            for space, count in (("o", sizes["I"]), ("v", sizes["A"])):
                name = f"F_{space}{space}"
                fock = kernels.constants[name]
                diagonal = diagonals.get(f"eps_{space}_bar", 0 * blockwise(np.diag, fock))
                held = blockwise(canonical_multipliers, fock, diagonal, slopes[space], count, self.plan.dtype.itemsize)
                own.blocks[name] += held
                slopes[space] += 2 * fock @ held
            self.slope += self.Uv @ slopes["v"] @ _transposed(self.Uv)
            self.cotangents.add_turned(kernels, own, self.Uo, self.Uv)
        return bars

    def _pulled(
        self, kind: CorrectionKind, kernels: BoundKernels, into: Cotangents, amplitudes: Arrays, later: Arrays
    ) -> tuple[Arrays, Arrays]:
        """The cotangents of the amplitudes, which pass on beside any change, and those of the orbital energies."""
        key, arguments = self.plan.correction_vjp(kind), self._arguments(kind, kernels)
        weights = {f"{name}_change_bar": self._corner(kind, name, x) for name, x in later.items() if kind.changes}
        results = into.add(kernels, key, **amplitudes, **arguments, **weights, energy_bar=1.0)
        return {name: x + results.pop(f"{name}_bar", 0) for name, x in later.items()}, results

    def _corner(self, kind: CorrectionKind, name: str, cotangent: Spun) -> Spun:
        """The block that a correction changes."""
        sizes = sizes_of(self._fragment(kind))
        module = module_of(self.plan.correction_vjp(kind))
        shape = argument_shape(module, f"{name}_change_bar", {**self.plan.sizes, **sizes})
        return blockwise(lambda block, lengths: block[tuple(map(slice, lengths))], cotangent, shape)

    def _changed(self, kind: CorrectionKind, amplitudes: Arrays) -> Arrays:
        if not kind.changes:
            return amplitudes
        with self.calculation.bound(self.plan, self.natural if kind.natural else None) as kernels:
            results = kernels.run(self.plan.correction_kernel(kind), **amplitudes, **self._arguments(kind, kernels))
        return with_changes(amplitudes, results)

    def _arguments(self, kind: CorrectionKind, kernels: BoundKernels) -> dict[str, Any]:
        return correction_arguments(kernels, self._fragment(kind))

    def _fragment(self, kind: CorrectionKind) -> Fragment:
        return self.natural if kind.natural else self.calculation.corrected_fragment

    def _turned(self, amplitudes: Arrays) -> Arrays:
        return {name: rotated(x, self.Uo, self.Uv) for name, x in amplitudes.items()}

    def _turned_back(self, amplitudes: Arrays) -> Arrays:
        return {name: rotated(x, _transposed(self.Uo), _transposed(self.Uv)) for name, x in amplitudes.items()}


def _transposed(matrix: Spun) -> Spun:
    return blockwise(np.transpose, matrix)
