"""Elementwise functions of a denominator, and the numbers that a kernel is given at run time."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any, TypeAlias

from mpccgen.errors import DeclarationError

from .coefficients import LARGEST
from .terms import Expression, Tensor

if TYPE_CHECKING:  # SymPy takes half a second to import, and only a method with such a function needs it
    from sympy import Expr

GAP = "D"
ALLOWED = ("exp", "log", "tanh", "Abs")  # beside arithmetic and powers
MOST_OPERATIONS = 100


def parameter(name: str) -> Expression:
    """A number that is given at run time: the scalar argument of this name."""
    Tensor(name)  # refuses what is no name
    return _scalar(name)[()]


@cache
def _scalar(name: str) -> Tensor:
    """One tensor for each name, so that diagrams and functions read the same argument."""
    return Tensor(name)


@dataclass(frozen=True)
class Function:
    """What is divided by in place of a denominator D. The symbols `names` stand for the `scalars`."""

    formula: Expr
    names: tuple[str, ...]
    scalars: tuple[Tensor, ...]

    def __str__(self) -> str:
        return f"lambda {', '.join([GAP, *self.names])}: {self.formula}"

    def reading(self, scalars: Sequence[Tensor]) -> Function:
        return replace(self, scalars=tuple(scalars))

    def of(self, gap: Any, *values: Any) -> Expr:
        """The formula in other symbols."""
        from sympy import Symbol

        return self.formula.xreplace(dict(zip(map(Symbol, [GAP, *self.names]), [gap, *values])))


Formula: TypeAlias = Function | Callable[..., Any]


def traced(function: Formula) -> Function:
    """Calls a Python function once, on SymPy symbols. Its arguments after the first are parameters of those names."""
    if isinstance(function, Function):
        return function
    import sympy

    advice = "Write it as `lambda D, kappa: ...`, with arithmetic and SymPy's exp, log, sqrt, tanh and Abs."
    try:
        _, *names = inspect.signature(function).parameters
        formula = sympy.sympify(function(*map(sympy.Symbol, [GAP, *names])), strict=True)
    except (TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise DeclarationError(f"Cannot read the function of a denominator ({error!s:.100}). {advice}") from None
    if GAP in names:
        raise DeclarationError(f"The denominator is a function's first argument, and no parameter is named D. {advice}")
    known = set(map(sympy.Symbol, [GAP, *names]))
    operations = (sympy.Add, sympy.Mul, sympy.Pow, *(getattr(sympy, name) for name in ALLOWED))
    for node in sympy.preorder_traversal(formula):
        is_real = isinstance(node, sympy.Rational | sympy.Float | sympy.NumberSymbol)
        if is_real and node and not 1 / sympy.Integer(LARGEST) < abs(node) < LARGEST:
            raise DeclarationError("The numbers in the function of a denominator must lie between 1e-100 and 1e100.")
        if not (is_real or node in known or isinstance(node, operations)):
            raise DeclarationError(f"The function of a denominator cannot have {node!s:.60}. {advice}")
    if not formula or sympy.count_ops(formula) > MOST_OPERATIONS:
        raise DeclarationError(f"The function of a denominator is 0, or has over {MOST_OPERATIONS} operations.")
    used = sorted(name for name in names if formula.has(sympy.Symbol(name)))
    return Function(formula, tuple(used), tuple(parameter(name).factor.tensor for name in used))


def divisor(denominator: str, function: Function | None) -> str:
    """In words, what is divided by."""
    return (f"{function.formula}, with D = " if function else "") + denominator.replace("+ -", "- ")
