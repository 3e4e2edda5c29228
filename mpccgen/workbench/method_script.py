"""A method as the text of a method file that makes it."""

from mpccgen import equations
from mpccgen.dsl import Correction, Diagram, Method
from mpccgen.emit.script import Script, call, listing
from mpccgen.report.document import printable

from .local import derived_form

NOTES = (
    "Repeated indices are summed. g, Jd and Fd are dressed by the singles; g_bare, J_bare and F_bare are not.",
    "u[i,j,a,b] is 2 t2[i,j,a,b] - t2[i,j,b,a], and P adds the terms with the pairs (i, a), (j, b) permuted.",
)
WHERE = {
    "chosen": "A diagram holds on the fragment, and if it is marked `everywhere`, in the environment too.",
    "whole": "Every diagram holds on the whole space.",
    "empty": "There is no fragment, so only the diagrams marked `everywhere` hold.",
    "local": "Every diagram holds on each occupied orbital's fragment, and if it can be screened, everywhere.",
}


def method_script(method: Method) -> str:
    imported = {name: getattr(equations, name) for name in equations.__all__}
    script = Script(imported, ["method", "definitions", "diagrams", "energy", "corrections"])
    values = {
        "definitions": [script.declaration(definition) for definition in method.definitions],
        "diagrams": [_diagram(diagram, script) for diagram in method.diagrams],
        "corrections": [_correction(correction, script) for correction in method.corrections],
    }
    verbs = {"definitions": "define", "diagrams": "add", "corrections": "correct"}
    further = zip(method.unknowns, method.residuals[2:])
    steps = [call("solve_for", *map(script.expression, pair)) for pair in further]
    steps += [f"{verbs[name]}(*{name})" for name, items in values.items() if items]
    if method.pruned:
        steps.append(call("prune", *map(repr, sorted(method.pruned))))
    if function := script.function(method.denominator):
        steps.append(call("with_denominator", function))
    if method.is_direct:
        steps.append("direct()")
    if method.values:
        steps.append(f"given(**{dict(method.values)!r})")
    steps += [f"given(**{ {array.name: array.numbers.tolist()}!r})" for array in method.arrays]
    residuals, energy = script.expressions(method.residuals[:2]), script.expression(method.energy)
    start = call("Method", repr(method.name), residuals, "()", energy, fragment=repr(method.fragment))
    lines = [
        *(f"# {line}" for line in (printable(f"The diagrams of {method.name}."), *NOTES, WHERE[method.fragment])),
        *script.heading("mpccgen.dsl", "mpccgen.equations"),
        "",
        *(f"{name} = {listing(items)}" for name, items in values.items() if items),
        f"method = {start}",
        *(f"method = method.{step}" for step in steps),
        *(f"# {printable(line)}" for line in (derived_form(method) if method.fragment == "local" else ())),
    ]
    return "\n".join(lines) + "\n"


def _diagram(diagram: Diagram, script: Script) -> str:
    title, everywhere = repr(diagram.title) if diagram.title else None, "True" if diagram.everywhere else None
    return call(
        "Diagram", repr(diagram.name), script.expression(diagram.expression), title=title, everywhere=everywhere
    )


def _correction(correction: Correction, script: Script) -> str:
    return call(
        "Correction",
        *(repr(correction.name), script.expression(correction.energy)),
        listing(map(script.declaration, correction.declarations)),
        changes=script.expressions(correction.changes) if correction.changes else None,
        **{name: "True" for name in ("natural", "lagrangian") if getattr(correction, name)},
    )
