"""A method's equations as text, LaTeX, drawings, or a page with their costs."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from mpccgen.dsl import Definition, Diagram, Expression, Method, Solve, substitute
from mpccgen.dsl.terms import Factor, Term
from mpccgen.emit import latex
from mpccgen.emit.document import Section, markup, printable
from mpccgen.emit.drawing import Drawing, drawings, sheet
from mpccgen.emit.notation import HTML, TEXT, as_markup, folded
from mpccgen.equations import dressing, embedding, tensors

from . import cost_report

NOTATION = (
    "Repeated indices are summed. The integrals and the Fock matrix are dressed by the singles; "
    "F_bare and J_bare are not. "
    "u[i,j,a,b] is 2 t2[i,j,a,b] - t2[i,j,b,a], and P adds a term with both i, j and a, b exchanged."
)
LEGEND = "Bars are amplitudes and dashed lines interactions. Particles run up, holes down."
FRAGMENT = " Capitals, on orange lines, are the fragment's indices."

# The kernels call these F and J, but a method file does not.
AS_WRITTEN = {
    tensors.F_bare: replace(tensors.F_bare, name="F_bare"),
    tensors.J_bare: replace(tensors.J_bare, name="J_bare"),
}


class Entry(NamedTuple):
    name: str
    remark: str
    expression: Expression


def entries(method: Method) -> Iterator[Entry]:
    """The diagrams where they hold, the method's own tensors, and the energy."""
    yield from (_entry(diagram, method) for diagram in _holding(method))
    for definition in method.definitions:
        yield Entry(f"{definition.head} =", _remark(definition), _as_written(definition.right))
    yield Entry("energy", "", _as_written(method.energy))


def _as_written(expression: Expression) -> Expression:
    def renamed(term: Term) -> Term:
        return term._replace(factors=tuple(Factor(AS_WRITTEN.get(x, x), indices) for x, indices in term.factors))

    return Expression(tuple(map(renamed, expression.terms)))


def _remark(definition: Definition) -> str:
    if isinstance(definition, Solve):
        shift = _as_written(definition.shift) if isinstance(definition.shift, Expression) else definition.shift
        definition = replace(definition, operator=[*map(_as_written, definition.operator)], shift=shift)
    return definition.remark


def _holding(method: Method) -> list[Diagram]:
    return [diagram for diagram in method.diagrams if diagram.everywhere or method.fragment != "empty"]


def _entry(diagram: Diagram, method: Method) -> Entry:
    remark = ", ".join(
        filter(None, [diagram.title * (diagram.title != diagram.name), "pruned" * (diagram.name in method.pruned)])
    )
    return Entry(diagram.name, remark, _where_it_holds(_as_written(diagram.expression), diagram, method))


def _where_it_holds(expression: Expression, diagram: Diagram, method: Method) -> Expression:
    """Summed indices keep their names, unless the fragment's open ones need them."""
    if method.fragment != "chosen" or diagram.everywhere:
        return expression
    names = {index: tensors.ON_FRAGMENT[index] for index in expression.open}
    if any(index in term.uses for index in names.values() for term in expression.terms):
        return expression.rename(names)
    return Expression(tuple(term.rename(names) for term in expression.terms))


def _drawings(diagram: Diagram, method: Method) -> list[Drawing]:
    """With u and the method's own tensors written out, since each stands for several diagrams."""
    plain = substitute(embedding.written_out(diagram.expression, method), dressing.spin_sum)
    return drawings(_where_it_holds(_as_written(plain), diagram, method), tensors.O, tensors.V)


def _title(method: Method) -> str:
    return f"The diagrams of {method.name}"


def _legend(method: Method) -> str:
    return LEGEND + FRAGMENT * (method.fragment == "chosen")


def as_text(method: Method) -> str:
    """Formulas are spelled as in a method file."""
    lines = [printable(_title(method)), NOTATION]
    for name, remark, expression in entries(method):
        lines += ["", printable(f"{name}  {remark}".rstrip())]
        lines += [f"    {piece}" for piece in TEXT.pieces(folded(expression)) or ["0"]]
    return "\n".join(lines) + "\n"


def as_latex(method: Method) -> str:
    return latex.document(_title(method), [NOTATION], entries(method))


def as_svg(method: Method) -> str:
    panels = ((*_entry(diagram, method)[:2], _drawings(diagram, method)) for diagram in _holding(method))
    return sheet(_title(method), _legend(method), panels)


def as_html(method: Method, report: Mapping[str, Any]) -> str:
    """`report` is the method's cost document."""
    costs, diagrams = {d["name"]: d for d in report["diagrams"]}, _holding(method)
    cards: list[dict[str, Any]] = []
    for n, (name, remark, expression) in enumerate(entries(method)):
        card = {"name": name, "remark": remark, "formula": as_markup(HTML, folded(expression))}
        cards.append(card | {"drawings": [], "costs": None})
        if n < len(diagrams):
            cost = costs[name]
            figures = {
                "Scaling": cost["scaling"],
                "Alone": cost_report.amount(cost["flops"], "Flop"),
                "Largest intermediate": cost_report.largest(cost),
                f"{cost_report.verb(report)} saves": cost_report.saving(cost, report),
            }
            cards[-1] |= {"drawings": _drawings(diagrams[n], method), "costs": figures, "path": cost_report.path(cost)}
    lead = Section(_title(method), [NOTATION, _legend(method), *cost_report.summary(report).notes])
    return markup("diagrams.html.jinja", sections=[lead, cost_report.layers(report)], cards=cards)
