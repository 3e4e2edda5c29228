"""One digest for all ways to write the same equations.

It sees the canonical terms, with every index's space and every tensor's symmetries. It does not see the names of
summed indices, the order of factors, terms, diagrams or definitions, or what a method and its diagrams are called.
"""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

from .canonical import collect
from .correction import Correction
from .definitions import Declaration, Operation, Stream
from .method import Method
from .spaces import Index, Space
from .terms import Expression, Tensor, Term


def digest(method: Method) -> str:
    """Equal for two methods only if they solve the same equations."""
    describe = _Describer(method)
    description = {
        "fragment": method.fragment,
        "residuals": [describe.residual(residual) for residual in method.residuals],
        "energy": describe.value(method.energy, ()),
        "definitions": _in_any_order([describe.declaration(each) for each in method.definitions]),
    }
    if method.corrections:
        description["corrections"] = [describe.correction(correction) for correction in method.corrections]
    if method.denominator or method.values:
        description["parameters"] = [str(method.denominator), method.values]
    if method.unknowns:
        description["unknowns"] = [describe.value(each, each.factor.indices) for each in method.unknowns]
    if method.arrays:
        description["arrays"] = [[array.name, array.digest] for array in method.arrays]
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:32]


class _Describer:
    """Turns the parts of one method into JSON values. An open index is described by its place in `out`."""

    def __init__(self, method: Method) -> None:
        self.method = method
        self.namesakes: dict[str, list[Tensor]] = defaultdict(list)  # a user's tensor may have a shipped one's name
        for tensor in sorted(set(tensors_in(method)), key=lambda tensor: tensor.serial):
            self.namesakes[tensor.name].append(tensor)

    def residual(self, residual: Expression) -> dict[str, Any]:
        """The sums of the diagrams that are treated alike."""
        sums: dict[str, list[Term]] = {"everywhere": [], "pruned": [], "fragment": []}
        for diagram in self.method.diagrams_of(residual):
            if diagram.name in self.method.pruned:
                sums["pruned"] += diagram.expression.terms
            else:
                sums["everywhere" if diagram.everywhere else "fragment"] += diagram.expression.terms
        return {where: self.sum(terms, residual.factor.indices) for where, terms in sums.items()}

    def correction(self, correction: Correction) -> list[Any]:
        return [
            [correction.name, correction.natural, correction.lagrangian],
            self.value(correction.energy, ()),
            [self.value(change, change.factor.indices) for change in correction.changes],
            _in_any_order([self.declaration(declaration) for declaration in correction.declarations]),
        ]

    def declaration(self, declaration: Declaration) -> Any:
        if isinstance(declaration, Operation):
            blocks = (*declaration.arguments, *declaration.results)
            return [declaration.name, [self.value(block, block.factor.indices) for block in blocks]]
        head = declaration.block.factor if isinstance(declaration, Stream) else declaration.head
        return self.value(declaration, head.indices)

    def value(self, value: Any, out: tuple[Index, ...]) -> Any:
        if isinstance(value, Expression):
            return self.sum(value.terms, out)
        if isinstance(value, Index):
            return out.index(value)
        if isinstance(value, Tensor):
            spaces = [self.value(space, out) for space in value.spaces]
            return [value.name, self.namesakes[value.name].index(value), spaces, sorted(value.group)]
        if isinstance(value, Space):
            parts = [self.value(part, out) for part in value.parts]
            return [value.name, value.size, self.value(value.within, out), value.pointwise, parts]
        if is_dataclass(value):  # without its defaults, so that a field that a later release adds changes no digest
            given = {f.name: getattr(value, f.name) for f in fields(value) if getattr(value, f.name) != f.default}
            return [type(value).__name__, {name: self.value(part, out) for name, part in given.items()}]
        if isinstance(value, list | tuple):
            return [self.value(part, out) for part in value]
        return str(value)

    def sum(self, terms: Sequence[Term], out: tuple[Index, ...]) -> list[Any]:
        return _in_any_order([self.term(term) for term in collect(term._replace(out=out) for term in terms)])

    def term(self, term: Term) -> list[Any]:
        indices = list(dict.fromkeys([*term.out, *term.uses]))
        factors = [[self.value(f.tensor, ()), [indices.index(index) for index in f.indices]] for f in term.factors]
        return [str(term.coefficient), factors, [self.value(index.space, ()) for index in indices]]


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for part in value:
            yield from tensors_in(part)
    elif is_dataclass(value) and not isinstance(value, Space):
        yield from tensors_in([getattr(value, field.name) for field in fields(value)])


def _in_any_order(descriptions: list[Any]) -> list[Any]:
    return sorted(descriptions, key=lambda description: json.dumps(description, sort_keys=True))
