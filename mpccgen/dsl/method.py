"""Named diagrams, and methods as immutable values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import permutations
from numbers import Real
from typing import Any, Literal, get_args

from mpccgen.errors import DeclarationError, unknown

from .algebra import substitute
from .arrays import Array
from .coefficients import Number
from .correction import Correction
from .definitions import Definition, check_result, match
from .expressions import check_indexed_list
from .function import Formula, Function, parameter, traced
from .spaces import listed
from .terms import Expression

Kind = Literal["chosen", "whole", "empty", "local"]  # of fragment


@dataclass(frozen=True)
class Diagram:
    """Named terms of a residual. They hold on the fragment; with `everywhere`, in its environment too."""

    name: str
    expression: Expression
    _: KW_ONLY
    title: str = ""
    everywhere: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip() or not isinstance(self.expression, Expression):
            raise DeclarationError(f"A diagram is Diagram(name, expression), not ({self.name!r}, {self.expression!r}).")
        if not isinstance(self.title, str):
            raise DeclarationError(f"The title of {self.name!r} must be text, not {self.title!r}.")
        if not self.expression.terms:
            raise DeclarationError(f"The diagram {self.name!r} has no terms.")

    @property
    def traced(self) -> Expression:
        """The expression, with every term marked as coming from this diagram."""
        return Expression(tuple(term._replace(sources=frozenset([self.name])) for term in self.expression.terms))


@dataclass(frozen=True)
class Method:
    """Diagrams that sum to the `residuals`, an energy, and the `definitions` of any tensors of the method's own.

    `fragment` says where all diagrams hold: on a "chosen" fragment, the "whole" space, nowhere ("empty"), or on a
    "local" fragment around each occupied orbital. Every operation returns a new method.
    """

    name: str
    residuals: tuple[Expression, ...]
    diagrams: tuple[Diagram, ...]
    energy: Expression
    definitions: tuple[Definition, ...] = ()
    pruned: frozenset[str] = frozenset()
    fragment: Kind = "chosen"
    corrections: tuple[Correction, ...] = ()
    denominator: Function | None = None  # of the environment's doubles, in place of the Fock operator D
    values: tuple[tuple[str, float], ...] = ()  # of its parameters, by name
    is_direct: bool = False
    unknowns: tuple[Expression, ...] = ()  # amplitudes beyond the singles and doubles, for the further residuals
    arrays: tuple[Array, ...] = ()  # the values of the tensors that are its parameters

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise DeclarationError(f"A method's name must be text, not {self.name!r}.")
        if self.fragment not in get_args(Kind):
            raise unknown("kind of fragment", str(self.fragment), get_args(Kind))
        if not isinstance(self.energy, Expression) or self.energy.open:
            raise DeclarationError(f"The energy {self.energy} must be an expression with no open index.")
        check_indexed_list(f"`residuals` of {self.name}", self.residuals)
        for field, kind in (("diagrams", Diagram), ("definitions", Definition), ("corrections", Correction)):
            values = getattr(self, field)
            if not isinstance(values, Sequence) or not all(isinstance(value, kind) for value in values):
                raise DeclarationError(
                    f"The {field} of {self.name} are a tuple of {kind.__name__}, not {values!r:.60}."
                )
        names = [diagram.name for diagram in self.diagrams]
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise DeclarationError(f"{self.name} has a diagram {twice!r} already: `replace` it, or take another name.")
        names = [correction.name for correction in self.corrections]
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise DeclarationError(f"{self.name} has a correction {twice!r} already: take another name.")
        for correction in self.corrections:
            correction.check_changes(self.residuals[:2])

    def __hash__(self) -> int:
        return hash((self.name, self.pruned, self.values))  # cheap, and its declarations may hold lists

    def __getitem__(self, name: str) -> Diagram:
        if not isinstance(name, str):
            raise DeclarationError(f"Give each diagram by its name, as in prune('C', 'D'), not as {name!r:.60}.")
        for diagram in self.diagrams:
            if diagram.name == name:
                return diagram
        raise unknown("diagram", name, (diagram.name for diagram in self.diagrams))

    def diagrams_of(self, residual: Expression) -> tuple[Diagram, ...]:
        return tuple(diagram for diagram in self.diagrams if diagram.expression.open == residual.open)

    def named(self, name: str) -> Method:
        return replace(self, name=name)

    def on(self, fragment: Kind) -> Method:
        """The same diagrams, holding on another kind of fragment."""
        pruned = self.pruned if fragment in ("chosen", "local") else frozenset()
        return replace(
            self, fragment=fragment, pruned=pruned, denominator=None if fragment == "whole" else self.denominator
        )

    def with_denominator(self, function: Formula) -> Method:
        """Divide the environment's doubles by a function of the Fock operator D, as `lambda D, shift: D + shift`."""
        if self.fragment == "whole":
            raise DeclarationError(f"{self.name} has no environment whose denominator could change: use mpcc or mp2.")
        return replace(self, denominator=traced(function))

    def given(self, /, **values: Any) -> Method:
        """Give parameters their values: numbers, or arrays for the tensors of those names. They change no kernel."""
        numbers, arrays = dict(self.values), {array.name: array for array in self.arrays}
        for name, value in values.items():
            parameter(name)
            if isinstance(value, Real) and abs(value) < 1e100:  # type: ignore[operator]
                numbers[name] = float(value)
            else:
                arrays[name] = Array.of(name, value)
        return replace(self, values=tuple(sorted(numbers.items())), arrays=tuple(arrays[n] for n in sorted(arrays)))

    def solve_for(self, amplitudes: Expression, residual: Expression) -> Method:
        """Declare further amplitudes. Diagrams with their open indices add up to the residual that they make zero."""
        check_indexed_list("`solve_for`", [amplitudes, residual])
        own, n = amplitudes.factor, len(amplitudes.factor.indices) // 2
        swaps = [(*order, *(n + axis for axis in order)) for order in permutations(range(n))]
        if own.indices != residual.factor.indices or own.tensor is residual.factor.tensor:
            raise DeclarationError(f"The residual of {own} is another tensor with the same indices, not {residual}.")
        for tensor in (own.tensor, residual.factor.tensor):
            if not n or tuple(tensor.spaces) != own.spaces or {(swap, 1) for swap in swaps} != set(tensor.group):
                raise DeclarationError(
                    f"{tensor} must have its holes and then as many particles, over the spaces of {own}, "
                    "and be symmetric in its pairs of those and in nothing else, as t2 and t3 are."
                )
        if any(earlier.open == residual.open for earlier in self.residuals):
            raise DeclarationError(
                f"{self.name} has a residual over {listed(residual.open)} already: take other indices."
            )
        return replace(self, unknowns=(*self.unknowns, amplitudes), residuals=(*self.residuals, residual))

    def direct(self) -> Method:
        """On an open shell, sum each closed line over both spins, even where its exchange partner is left out."""
        return replace(self, is_direct=True)

    def with_energy(self, energy: Expression) -> Method:
        return replace(self, energy=energy)

    def correct(self, *corrections: Correction) -> Method:
        """Add energies that are evaluated once after convergence, in this order."""
        return replace(self, corrections=(*self.corrections, *corrections))

    def uncorrected(self) -> Method:
        return replace(self, corrections=())

    def define(self, *definitions: Definition) -> Method:
        """Declare tensors that diagrams added later may use."""
        for n, definition in enumerate(definitions):
            if not isinstance(definition, Definition):
                raise DeclarationError(f"`define` takes a Definition, Intermediate or Solve, not {definition!r}.")
            if any(match(earlier.head, definition.head) for earlier in (*self.definitions, *definitions[:n])):
                raise DeclarationError(f"{definition.head} is defined already: declare another tensor for this.")
        return replace(self, definitions=(*self.definitions, *definitions))

    def add(self, *diagrams: Diagram) -> Method:
        return replace(self, diagrams=(*self.diagrams, *map(self._checked, diagrams)))

    def remove(self, *names: str) -> Method:
        """Leave diagrams out altogether, on the fragment too."""
        gone = {self[name].name for name in names}
        return replace(self, diagrams=tuple(d for d in self.diagrams if d.name not in gone), pruned=self.pruned - gone)

    def replace(self, name: str, expression: Expression) -> Method:
        return self._swap(replace(self[name], expression=expression))

    def scale(self, name: str, number: Number) -> Method:
        return self.replace(name, self[name].expression * number)

    def everywhere(self, name: str) -> Method:
        """Let a diagram hold in the environment too."""
        if name in self.pruned:
            raise DeclarationError(f"{name!r} is pruned: `restore` it before it can hold everywhere.")
        return self._swap(replace(self[name], everywhere=True))

    def prune(self, *names: str) -> Method:
        """Remove from the screened interaction the part of each diagram in which every T2 is the environment's."""
        for name in names:
            if self.fragment not in ("chosen", "local"):
                raise DeclarationError(
                    f"{self.name} has no environment to prune {name!r} from: use mpcc, or `remove` it in a method file."
                )
            if self[name].everywhere:
                raise DeclarationError(f"{name!r} cannot be pruned: the environment's own equations need it.")
        return replace(self, pruned=self.pruned | set(names))

    def restore(self, *names: str) -> Method:
        """Undo `prune`."""
        return replace(self, pruned=self.pruned - {self[name].name for name in names})

    def _swap(self, new: Diagram) -> Method:
        return replace(self, diagrams=tuple(self._checked(new) if d.name == new.name else d for d in self.diagrams))

    def _checked(self, diagram: Diagram) -> Diagram:
        if not isinstance(diagram, Diagram):
            raise DeclarationError(f"{diagram!r} is not a diagram: write Diagram(name, expression).")
        residual = next((r for r in self.residuals if r.open == diagram.expression.open), None)
        if residual is None:
            allowed = " or ".join(listed(r.open) for r in self.residuals)
            raise DeclarationError(
                f"The diagram {diagram.name!r}, {diagram.expression}, has the open indices "
                f"{listed(diagram.expression.open)}: they must be {allowed}."
            )
        check_result(residual.factor, substitute(diagram.expression, *self.definitions))
        return diagram
