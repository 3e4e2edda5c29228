"""Formulas as people write them, in plain text or HTML. latex.py builds on this."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import permutations
from typing import NamedTuple

from markupsafe import Markup

from mpccgen.dsl import Expression, Index
from mpccgen.dsl.canonical import collect
from mpccgen.dsl.terms import Factor, Term

INTEGRAL = "g"  # written (pq|rs)


class Summand(NamedTuple):
    term: Term
    paired: bool  # it stands for P[term]


def folded(expression: Expression) -> list[Summand]:
    """The terms, with one standing for each two, or each six, that P permutes."""
    out = tuple(sorted(expression.open, key=lambda index: (index.space.name, index.name)))
    rank = len(out) // 2
    orders = []
    if list(Counter(index.space for index in out).values()) in ([2, 2], [3, 3]):
        orders = [(*order, *(rank + n for n in order)) for order in permutations(range(rank))][1:]

    def key(term: Term, axes: Iterable[int]) -> tuple:
        return tuple((t.coefficient, t.factors) for t in collect([term._replace(out=out).permute(axes)]))

    keys = [key(term, range(len(out))) if orders else () for term in expression.terms]
    waiting, summands = Counter(keys), []
    for term, own in zip(expression.terms, keys):
        if waiting[own]:
            images = Counter([own, *(key(term, axes) for axes in orders)])
            is_paired = len(images) > 1 and len(images) == images.total() and images <= waiting
            waiting -= images if is_paired else Counter([own])
            summands.append(Summand(term, is_paired))
    return summands


@dataclass(frozen=True)
class Notation:
    """Format strings for the pieces of a formula. Tensors and indices have plain identifiers for names."""

    symbols: dict[str, str] = field(default_factory=dict)  # of the shipped tensors
    indexed: str = "{}[{}]"
    between: str = ""  # one-letter indices
    fraction: str = "{}/{}"
    space: str = " "
    minus: str = "-"
    paired: str = "P[{}]"
    unsummed: str = "(no sum over {})"

    def formula(self, expression: Expression) -> str:
        return " ".join(self.pieces(folded(expression))) or "0"

    def pieces(self, summands: Sequence[Summand]) -> list[str]:
        """Each summand with its sign."""
        pieces: list[str] = []
        for term, paired in summands:
            number = abs(term.coefficient)
            product = self.space.join(map(self.factor, term.factors))
            if term.out:
                product += self.space + self.unsummed.format(self.indices(term.out))
            if paired:
                product = self.paired.format(product)
            if number != 1:
                weight = str(number) if number.denominator == 1 else self.fraction.format(*number.as_integer_ratio())
                product = weight + self.space + product
            if term.coefficient < 0:
                pieces.append(f"{self.minus} {product}" if pieces else self.minus + product)
            else:
                pieces.append(f"+ {product}" if pieces else product)
        return pieces

    def factor(self, factor: Factor) -> str:
        name, indices = factor.tensor.name, factor.indices
        if name == INTEGRAL and len(indices) == 4 and not self.between:
            return f"({self.indices(indices[:2])}|{self.indices(indices[2:])})"
        symbol = self.symbols.get(name, name)
        return self.indexed.format(symbol, self.indices(indices)) if indices else symbol

    def indices(self, indices: Sequence[Index]) -> str:
        between = self.between if all(len(index.name) == 1 for index in indices) else ","
        return between.join(index.name for index in indices)


_UNICODE = {"t1": "t", "t2": "t", "Fd": "F\u0302", "Jd": "J\u0303"}
TEXT = Notation(between=",")  # as a method file spells it
HTML = Notation(_UNICODE, indexed="{}<sub>{}</sub>", minus="\u2212")
SVG = Notation(
    _UNICODE, indexed='{}<tspan dy="3" font-size="75%">{}</tspan><tspan dy="-3">\u200a</tspan>', minus="\u2212"
)


def as_markup(notation: Notation, summands: Sequence[Summand]) -> Markup:
    return Markup(" ".join(notation.pieces(summands)) or "0")
