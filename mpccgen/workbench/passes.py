"""A method's residuals, or one diagram of them, on the way down through the compiler's passes."""

from mpccgen.compiler.driver import PASSES, descent
from mpccgen.dsl import Definition, Kernel
from mpccgen.equations import dressing, embedding, low_level
from mpccgen.errors import InputError, unknown
from mpccgen.report.document import printable
from mpccgen.solve.derivatives.plan import reverse_plan
from mpccgen.solve.kernels.declarations import declaration
from mpccgen.solve.kernels.keys import Form, Reverse

from .cost import Costs, result_of

ALL = "all"


def after(kernel: Kernel, name: str) -> str:
    """What a pass makes of a kernel. After "all": its declarations, and then what each pass makes of them."""
    if name not in (*PASSES, ALL):
        raise unknown("pass", name, (*PASSES, ALL))
    if name != ALL:
        return _lines(next(str(form) for done, form in descent(kernel) if done == name))
    sections, before = [f"== declared\n{kernel}"], str(kernel)
    for done, form in descent(kernel):
        sections.append(f"== after {done}\n{form}" if str(form) != before else f"== after {done}: no change")
        before = str(form)
    return _lines("\n\n".join(sections))


def kernel_of(costs: Costs, diagram: str | None) -> Kernel:
    """The main kernel of a plan, or one for a single diagram with that plan's low level."""
    return costs.kernel if diagram is None else _alone(costs, diagram)


def lambda_kernel(costs: Costs) -> Kernel:
    """The one that a plan's Lambda iterations call."""
    if not costs.plan.low_level:
        raise InputError(f"{costs.method.name} has nothing to iterate, so it has no Lambda kernel.")
    return declaration(reverse_plan(costs.plan).lagrangian(Reverse.AMPLITUDES))


def _alone(costs: Costs, name: str) -> Kernel:
    """A diagram where it holds, from the dressed integrals: the dressing's steps would bury its own."""
    method, plan = costs.method, costs.plan
    diagram = method[name]
    doubles = plan.low_level.doubles(plan.form or Form.SPECTRAL) if plan.low_level else low_level.dense()
    is_singles = len(diagram.expression.open) == 2
    declarations = [*method.definitions, dressing.density_fitting, *doubles.declarations]
    if name in method.pruned:
        expression = embedding.pruned(diagram, method)
        declarations += [d for d in embedding.residuals(method) if d.head.tensor in (embedding.tF, embedding.uF)]
    elif method.fragment == "whole" or (diagram.everywhere and (is_singles or doubles.stored)):
        expression = diagram.traced
    else:
        expression = embedding.on_fragment(diagram)
    result = result_of(expression)
    return Kernel("diagram", [result], [Definition(result, expression), *declarations], costs.kernel.sizes)


def _lines(text: str) -> str:
    return "".join(f"{printable(line)}\n" for line in text.split("\n"))
