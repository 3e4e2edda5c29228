"""How checkpoints of version 1 identify a user's method. It omits the indices' spaces, so new files use the digest."""

import hashlib

from mpccgen.dsl import Definition, Expression, Intermediate, Method
from mpccgen.solve.choice import is_shipped


def fingerprint(method: Method) -> str:
    """The text is spelt out here, since it must never change with the language's reprs."""
    if is_shipped(method):
        return method.name
    diagrams = [(diagram.name, _sum(diagram.expression), diagram.everywhere) for diagram in method.diagrams]
    definitions = _listed([_definition(definition) for definition in method.definitions], tuple)
    text = f"({diagrams}, {_sum(method.energy)}, {definitions}, {sorted(method.pruned)}, {method.fragment!r})"
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _definition(definition: Definition) -> str:
    text = f"left={_sum(definition.left)}, right={_sum(definition.right)}"
    if isinstance(definition, Intermediate):
        pairs = [_listed([repr(pair[0]), _sum(pair[1])], type(pair)) for pair in definition.denominator]
        text += f", denominator={_listed(pairs, type(definition.denominator))}"
        text += f", stored={definition.stored!r}, recognised={definition.recognised!r}"
    return f"{type(definition).__name__}({text})"


def _sum(expression: Expression) -> str:
    terms = []
    for term in expression.terms:
        weight = {"1": "", "-1": "-"}.get(str(term.coefficient), f"{term.coefficient} ")
        factors = (f"{f.tensor.name}[{','.join(index.name for index in f.indices)}]" for f in term.factors)
        terms.append(weight + " ".join(factors))
    return " + ".join(terms).replace("+ -", "- ") or "0"


def _listed(items: list[str], kind: type) -> str:
    """As Python prints a list or a tuple."""
    if kind is list:
        return f"[{', '.join(items)}]"
    return f"({items[0]},)" if len(items) == 1 else f"({', '.join(items)})"
