"""Writes declarations as the Python that makes them, so that what is shown can be pasted into a file."""

import builtins
import keyword
import sys
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from textwrap import indent

import sympy

from mpccgen import dsl
from mpccgen.dsl import Expression, Index, Intermediate, Kernel, Operation, Solve, Space, Stream, Tensor, parameter
from mpccgen.dsl.coefficients import Number
from mpccgen.dsl.definitions import Declaration
from mpccgen.dsl.function import ALLOWED, GAP, Function
from mpccgen.dsl.names import Names
from mpccgen.dsl.terms import Factor, Term

from .notation import Summand, folded

WIDTH = 100
FROM_SYMPY = {"E", "S", "pi", "sqrt", *ALLOWED}


def call(callee: str, /, *arguments: str, **keywords: str | None) -> str:
    """Keywords that are None are left out."""
    named = [f"{name}={value}" for name, value in keywords.items() if value is not None]
    return callee + _enclosed("()", [*arguments, *named])


def listing(items: Iterable[str]) -> str:
    return _enclosed("[]", list(items))


def _enclosed(brackets: str, items: Sequence[str]) -> str:
    """On one line if that is short, or else with each item on lines of its own."""
    text = ", ".join(items)
    if len(text) > WIDTH or "\n" in text:
        text = "\n" + indent("".join(f"{item},\n" for item in items), "    ")
    return brackets[0] + text + brackets[1]


class Script:
    """Collects the lines that declare the spaces, indices and tensors of what it writes, unless they are `imported`."""

    def __init__(self, imported: Mapping[str, object], reserved: Iterable[str]) -> None:
        self.variables = {x: name for name, x in imported.items() if isinstance(x, Space | Index | Tensor)}
        self.names = Names([*imported, *reserved, *dsl.__all__, *FROM_SYMPY, *keyword.kwlist, *vars(builtins)])
        self.declared: list[str] = []
        self.from_sympy: set[str] = set()

    def heading(self, *modules: str) -> list[str]:
        """The imports, and what has been declared so far."""
        imports = [f"from sympy import {', '.join(sorted(self.from_sympy))}"] if self.from_sympy else []
        imports += [f"from {module} import *" for module in modules]
        return [*imports, *([""] if self.declared else []), *self.declared]

    def variable(self, thing: Space | Index | Tensor) -> str:
        if thing not in self.variables:
            value, name = self._value(thing), self.names.new(thing.name)
            self.variables[thing] = name
            self.declared.append(f"({name},) = {value}" if isinstance(thing, Index) else f"{name} = {value}")
        return self.variables[thing]

    def _value(self, thing: Space | Index | Tensor) -> str:
        if isinstance(thing, Index):
            return f"{self.variable(thing.space)}.indices({thing.name!r})"
        if isinstance(thing, Tensor):
            symmetries = (("symmetric", thing.symmetric), ("antisymmetric", thing.antisymmetric))
            keywords = {kind: repr([tuple(map(int, axes)) for axes in each]) for kind, each in symmetries if each}
            return call("Tensor", repr(thing.name), self.listed(thing.spaces), **keywords)
        if thing.parts:
            return " + ".join(map(self.variable, thing.parts))
        names = map(repr, (thing.name, thing.size, thing.letters))
        outer = self.variable(thing.within) if thing.within else None
        return call("Space", *names, within=outer, pointwise="True" if thing.pointwise else None)

    def listed(self, things: Iterable[Space | Index | Tensor]) -> str:
        return listing(map(self.variable, things))

    def expression(self, expression: Expression) -> str:
        """Inside brackets: it may take several lines."""
        pieces = [self._summand(summand, is_first=n == 0) for n, summand in enumerate(folded(expression))]
        return (" " if sum(map(len, pieces)) < WIDTH - 20 else "\n").join(pieces) or "Expression()"

    def expressions(self, expressions: Iterable[Expression]) -> str:
        return listing(map(self.expression, expressions))

    def _summand(self, summand: Summand, *, is_first: bool) -> str:
        number, product = summand.term.coefficient, self._product(summand.term)
        sign = ("-" if number < 0 else "") if is_first else ("- " if number < 0 else "+ ")
        times = "" if abs(number.numerator) == 1 else f"{abs(number.numerator)} * "
        over = "" if number.denominator == 1 else f" / {number.denominator}"
        return sign + times + (f"P({product})" if summand.paired else product) + over

    def _product(self, term: Term) -> str:
        """An index that two factors share is summed at once, unless the result or a later factor needs it."""
        text = self._factor(term.factors[0])
        for n, factor in enumerate(term.factors[1:], start=1):
            earlier = {index for each in term.factors[:n] for index in each.indices if not index.space.pointwise}
            needed = set(term.out).union(*(each.indices for each in term.factors[n + 1 :]))
            kept = [index for index in factor.indices if index in earlier & needed]
            if kept:
                text = f"elementwise({text}, {self._factor(factor)}, over={self.listed(kept)})"
            else:
                text = f"{text} * {self._factor(factor)}"
        return text

    def _factor(self, factor: Factor) -> str:
        tensor, indices = factor
        if not indices and parameter(tensor.name).factor.tensor is tensor:
            return f"parameter({tensor.name!r})"
        return f"{self.variable(tensor)}[{','.join(map(self.variable, indices)) or '()'}]"

    def number(self, number: Number) -> str:
        """A fraction stays exact."""
        fraction = Fraction(str(number))
        if fraction.denominator == 1:
            return str(fraction)
        self.from_sympy.add("S")
        return f"S({fraction.numerator}) / {fraction.denominator}"

    def function(self, function: Function | None) -> str | None:
        if not function:
            return None
        formula = function.formula
        self.from_sympy |= {type(x).__name__ for x in formula.atoms(sympy.Function)}
        self.from_sympy |= set(map(str, formula.atoms(sympy.NumberSymbol)))
        if any(number.denominator > 1 for number in formula.atoms(sympy.Rational)):
            self.from_sympy |= {"S", "sqrt"}
        return f"lambda {', '.join([GAP, *function.names])}: {sympy.sstr(formula, sympy_integers=True)}"

    def declaration(self, declared: Declaration) -> str:
        if isinstance(declared, Stream):
            return call("Stream", self.expression(declared.block), over=self.listed(declared.over))
        if isinstance(declared, Operation):
            return call(
                "Operation", repr(declared.name), *map(self.expressions, (declared.arguments, declared.results))
            )
        sides = self.expression(declared.left), self.expression(declared.right)
        function = self.function(declared.divisor)
        if isinstance(declared, Solve):
            given = declared.shift
            shift = self.expression(given) if isinstance(given, Expression) else self.number(given)
            operator = self.expressions(declared.operator)
            return call("Solve", *sides, operator, shift=shift if declared.is_shifted else None, function=function)
        if isinstance(declared, Intermediate):
            vectors = [f"({self.number(weight)}, {self.expression(x)})" for weight, x in declared.denominator]
            flags = {name: "True" for name in ("stored", "recognised") if getattr(declared, name)}
            return call(
                "Intermediate", *sides, denominator=listing(vectors) if vectors else None, function=function, **flags
            )
        return call("Definition", *sides)


def kernel_script(kernel: Kernel) -> str:
    """A file that sets `kernel`, and needs nothing but the language."""
    script = Script({}, ["kernel", "declarations"])
    declarations = listing(map(script.declaration, kernel.declarations))
    value = call(
        "Kernel",
        *(repr(kernel.name), script.expressions(kernel.outputs), "declarations", repr(dict(kernel.sizes))),
        summary=repr(kernel.summary) if kernel.summary else None,
        largest=None if kernel.largest is None else str(min(kernel.largest, sys.maxsize)),
        fixed=script.listed(kernel.fixed) if kernel.fixed else None,
    )
    return "\n".join([*script.heading("mpccgen.dsl"), "", f"declarations = {declarations}", f"kernel = {value}", ""])
