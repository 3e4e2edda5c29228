"""A method's equations as LaTeX, drawings, or a page with their costs."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from mpccgen.dsl import Definition, Diagram, Expression, Method, Solve, substitute
from mpccgen.dsl.terms import Factor, Term
from mpccgen.emit import latex
from mpccgen.emit.drawing import Drawing, drawings, sheet
from mpccgen.emit.notation import HTML, TEXT, as_markup, folded
from mpccgen.equations import derivatives, dressing, embedding, low_level, tensors
from mpccgen.report.document import Section, markup, printable
from mpccgen.transforms import vjp

from . import cost_report

NOTATION = (
    "Repeated indices are summed. The integrals and the Fock matrix are dressed by the singles; "
    "F_bare and J_bare are not. "
    "u[i,j,a,b] is 2 t2[i,j,a,b] - t2[i,j,b,a], and P adds a term with both i, j and a, b exchanged."
)
LAMBDA = (
    "The Lambda equations are t1_bar = 0 and t2_bar = 0. Their unknowns r1_bar and r2_bar multiply the residuals, and "
    "energy_bar is 1. x_adjoint is the Lagrangian's derivative by x, and a further suffix names a block of it: a "
    "tensor is zero outside its block. M[Q,a,i] is u[i,k,a,c] J_bare[Q,k,c], tF is t2 on the fragment, and Ft is the "
    "Fock matrix with the mean field of t1."
)
LEGEND = "Bars are amplitudes and dashed lines interactions. Particles run up, holes down."
FRAGMENT = " Capitals, on orange lines, are the fragment's indices."

# The kernels call these F and J, but a method file does not.
AS_WRITTEN = {
    tensors.F_bare: replace(tensors.F_bare, name="F_bare"),
    tensors.J_bare: replace(tensors.J_bare, name="J_bare"),
}

SYMBOLS = {
    tensors.g: r"\widetilde{(#1#2|#3#4)}",
    tensors.g_bare: "(#1#2|#3#4)",
    tensors.Fd: r"\hat{F}_{#1#2}",
    tensors.Jd: r"\tilde{J}^{#1}_{#2#3}",
    tensors.eps: r"\varepsilon_{#1}",
    tensors.spin_sign: r"\sigma_{#1}",
    embedding.energy: "E",
    AS_WRITTEN[tensors.F_bare]: "F_{#1#2}",
    AS_WRITTEN[tensors.J_bare]: "J^{#1}_{#2#3}",
}
LATEX_NOTATION = (
    "Repeated indices are summed, unless they stand on the left. "
    r"The integrals $\widetilde{(pq|rs)} = \tilde{J}^{Q}_{pq} \tilde{J}^{Q}_{rs}$ and the "
    r"Fock matrix $\hat{F}$ are dressed by the singles $t_{i}^{a}$; $(pq|rs)$, $J$ and $F$ are not. "
    r"$u_{ij}^{ab} = 2 t_{ij}^{ab} - t_{ij}^{ba}$, and $P$ sums over the orders of the pairs $ia$, $jb$, etc."
)
LATEX_LAMBDA = (
    r"The Lambda equations are $\bar{t}_{i}^{a} = 0$ and $\bar{t}_{ij}^{ab} = 0$. Their unknowns $\bar{r}$ multiply "
    r"the residuals, and $\overline{\mathit{energy}}$ is 1. $\overline{x}$ is the Lagrangian's derivative by $x$; a "
    r"tensor is zero outside the block that is defined. $\mathit{Fd}$ is $\hat{F}$, $\mathit{Jd}$ is "
    r"$\tilde{J}$, $M^{Q}_{ai} = u_{ik}^{ac} J^{Q}_{kc}$, $\mathit{tF}$ is $t$ on the fragment, and $\mathit{Ft}$ is "
    r"the Fock matrix with the mean field of the singles."
)


class Entry(NamedTuple):
    name: str
    remark: str
    expression: Expression
    drawn: Expression  # its terms that have a drawing
    equation: latex.Equation

    @property
    def is_costed(self) -> bool:
        """Whether it has a row of its own in the cost report, as a definition has not."""
        return bool(self.equation.heading)


def entries(method: Method) -> Iterator[Entry]:
    """In the order of the cost report: the diagrams where they hold, the energy, and the corrections."""
    yield from (_entry(diagram, method) for diagram in _holding(method))
    yield from map(_definition, method.definitions)
    energy = embedding.energy[()]
    yield _part("energy", "", energy, _as_written(method.energy), _as_written(_plain(method.energy, method)))
    for correction in method.corrections:
        yield _part(correction.name, "correction", energy, _as_written(correction.energy), _drawable(correction.energy))
        definitions = (each for each in correction.declarations if isinstance(each, Definition))
        yield from (_definition(each)._replace(drawn=_drawable(each.right)) for each in definitions)


def _definition(definition: Definition) -> Entry:
    return Entry(
        f"{definition.head} =",
        _remark(definition),
        _as_written(definition.right),
        Expression(),
        latex.equation_of(definition),
    )


def _part(name: str, remark: str, left: Expression, written: Expression, drawn: Expression) -> Entry:
    return Entry(name, remark, written, drawn, latex.Equation(left.terms, written.terms, heading=name, remark=remark))


def _plain(expression: Expression, method: Method) -> Expression:
    """With u and the method's own tensors written out, since each stands for several diagrams."""
    return substitute(embedding.written_out(expression, method), dressing.spin_sum)


def _drawable(expression: Expression) -> Expression:
    """The products in which each line has two ends. A copy or an elementwise product is no diagram."""

    def is_diagram(term: Term) -> bool:
        is_paired = all(len(factor.indices) > 1 for factor in term.factors) and max(term.uses.values(), default=0) < 3
        return len(term.factors) > 1 and is_paired and not term.out

    return _as_written(Expression(tuple(filter(is_diagram, expression.terms))))


def lambda_entries(method: Method) -> Iterator[Entry]:
    """What the vjp of the method's equations declares, with T2 as an array."""
    forward = derivatives.lagrangian(method, low_level.dense(), None)
    for new in vjp(forward, [tensors.t1, tensors.t2]).declarations[len(forward.declarations) :]:
        if isinstance(new, Definition):
            yield _definition(new)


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
    remarks = [diagram.title] if diagram.title and diagram.title != diagram.name else []
    if diagram.name in method.pruned:
        remarks.append("pruned")
    forms = (diagram.expression, _plain(diagram.expression, method))
    written, drawn = (_where_it_holds(_as_written(form), diagram, method) for form in forms)
    residual = next(each for each in method.residuals if diagram in method.diagrams_of(each))
    return _part(diagram.name, ", ".join(remarks), _where_it_holds(residual, diagram, method), written, drawn)


def _where_it_holds(expression: Expression, diagram: Diagram, method: Method) -> Expression:
    """Summed indices keep their names, unless the fragment's open ones need them."""
    if method.fragment != "chosen" or diagram.everywhere:
        return expression
    names = {index: embedding.fragment_index(index) for index in expression.open}
    if any(index in term.uses for index in names.values() for term in expression.terms):
        return expression.rename(names)
    return Expression(tuple(term.rename(names) for term in expression.terms))


def _drawings(entry: Entry) -> list[Drawing]:
    return drawings(entry.drawn, tensors.O, tensors.V)


def _title(method: Method) -> str:
    return f"The diagrams of {method.name}"


def _own_notes(method: Method) -> list[str]:
    notes = []
    if method.denominator:
        notes.append(f"The environment's doubles are divided by {method.denominator.formula}; D is the Fock operator.")
    return [*notes, *(f"{name} is {value:.12g}." for name, value in method.values)]


def _legend(method: Method) -> str:
    return LEGEND + FRAGMENT if method.fragment == "chosen" else LEGEND


def as_latex(method: Method) -> str:
    return _latex(_title(method), method, entries(method))


def _latex(title: str, method: Method, shown: Iterable[Entry], *more: str) -> str:
    notes = [LATEX_NOTATION, *map(latex.escape, _own_notes(method)), *more]
    equations = [entry.equation for entry in shown]
    if any(x.tensor is tensors.spin_sign for each in equations for term in each.right for x in term.factors):
        notes.append(r"$\sigma$ is 1 for an alpha orbital, $-1$ for a beta one, and 0 on a closed shell.")
    return latex.document(title, notes, equations, SYMBOLS)


def lambda_as(format: str, method: Method) -> str:
    """The Lambda equations as "text" or "latex"."""
    title = f"The Lambda equations of {method.name}"
    if format == "latex":
        return _latex(title, method, lambda_entries(method), LATEX_LAMBDA)
    lines = [title, NOTATION, *_own_notes(method), LAMBDA]
    for name, remark, expression, *_ in lambda_entries(method):
        lines += ["", f"{name}  {remark}".rstrip(), *(f"    {x}" for x in TEXT.pieces(folded(expression)) or ["0"])]
    return "".join(f"{printable(line)}\n" for line in lines)


def as_svg(method: Method) -> str:
    shown = (entry for entry in entries(method) if entry.is_costed or entry.drawn.terms)
    return sheet(_title(method), _legend(method), ((entry.name, entry.remark, _drawings(entry)) for entry in shown))


def as_html(method: Method, report: Mapping[str, Any]) -> str:
    """`report` is the method's cost document."""
    costs = iter(cost_report.parts(report))
    cards: list[dict[str, Any]] = []
    for entry in entries(method):
        card = {"name": entry.name, "remark": entry.remark, "formula": as_markup(HTML, folded(entry.expression))}
        cards.append(card | {"drawings": _drawings(entry), "costs": None})
        if entry.is_costed:
            cost = next(costs)
            figures = {
                "Scaling": cost["scaling"],
                "Alone": cost_report.amount(cost["flops"], "Flop"),
                "Largest intermediate": cost_report.largest(cost),
                f"{cost_report.verb(report)} saves": cost_report.saving(cost, report),
            }
            cards[-1] |= {"costs": figures, "path": cost_report.path(cost)}
    lead = Section(_title(method), [NOTATION, *_own_notes(method), _legend(method), *cost_report.summary(report).notes])
    return markup("diagrams.html.jinja", sections=[lead, cost_report.layers(report)], cards=cards)
