"""Forward mode: how a kernel's results change when some of its arguments do.

>>> from mpccgen.dsl import Space
>>> V = Space("V", "v", "abcd")
>>> a, b = V.indices("a b")
>>> F, s, x = Tensor("F", (V, V)), Tensor("s", (V,)), Tensor("x", (V,))
>>> print(jvp(Kernel("f", [x[a]], [Solve(x[a], s[a], [F[a, b]])], {"v": 50}), [F, s]))
f_jvp -> x_dot[a]
    x[a] = s[a]    divided by the operator F[a,b]
    x_tangent[a] = -F_dot[a,b] x[b] + s_dot[a]    divided by the operator F[a,b]
    x_dot[a] := x_tangent[a]
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from mpccgen.dsl import Intermediate, Kernel, Operation, Solve, Tensor
from mpccgen.dsl.terms import Factor, Term

from .dependence import Dependence, denominator_at
from .parts import Part
from .sums import Sums, indexed


def jvp(kernel: Kernel, arguments: Sequence[Tensor], *, staged: bool = False) -> Kernel:
    """The kernel that takes a change `x_dot` of each array x of the `arguments`, and gives `y_dot` for each result y.

    It takes the kernel's own arguments too. With `staged` those are fixed, so that their work is prepared once.
    """
    graph = Dependence(kernel, arguments)
    tangents = _Tangents(graph)
    outputs = []
    for output, name in zip(kernel.outputs, graph.result_names()):
        block = Part.spanned_by(output.factor)
        change = block.tensor_named(graph.free_name(f"{name}_dot"))
        outputs.append(tangents.sums.define(change, tangents.changes(graph.value(output.factor))))
        tangents.sums.stream(change, graph.stream_axes(block, whole=True))
    return replace(
        kernel,
        name=f"{kernel.name}_jvp",
        outputs=outputs,
        declarations=[*kernel.declarations, *tangents.sums.declarations],
        summary=f"The change of the results of {kernel.name} with {', '.join(map(repr, arguments))}.",
        fixed=list(dict.fromkeys(part.tensor for part in graph.arguments)) if staged else (),
    )


class _Tangents:
    """Declares the change of each part that varies, after those of the parts that it reads."""

    def __init__(self, graph: Dependence) -> None:
        self.graph, self.sums = graph, Sums()
        self.of = {part: part.tensor_named(graph.free_name(f"{part.name}_dot")) for part in graph.varied}
        for part in reversed(graph.users_first):
            if part in graph.varying and part not in self.of:
                if part in graph.sums:
                    self.defined(part)
                else:
                    self.called(graph.operations[part.tensor])
        for part, tangent in self.of.items():
            self.sums.stream(tangent, graph.stream_axes(part))

    def changes(self, terms: Iterable[Term], own: Part | None = None) -> Iterator[Term]:
        """The product rule."""
        for term in terms:
            for position, (part, image, sign) in self.graph.varying_in(term, own):
                yield term.splice([position], Factor(self.of[part], image.indices)).times(sign)

    def defined(self, part: Part) -> None:
        """A tangent is divided or solved for as its tensor is."""
        definition, changes = self.graph.definition(part), self.changes(self.graph.sums[part], part)
        tangent = self.of[part] = part.tensor_named(f"{part.name}_tangent")
        if isinstance(definition, Solve):
            out = definition.head.indices
            self.sums.add(replace(definition, left=tangent[out], right=self.sums.right_side(tangent, changes, out)))
            return
        assert isinstance(definition, Intermediate)
        left, right = indexed(tangent), self.sums.right_side(tangent, changes)
        denominator = denominator_at(definition, left.factor.indices)
        self.sums.add(Intermediate(left, right, denominator=denominator, stored=definition.stored))

    def called(self, operation: Operation) -> None:
        changes = []
        for block in (argument.factor for argument in operation.arguments):
            change = Part.spanned_by(block).tensor_named(f"{block.tensor.name}_change")
            changes.append(self.sums.define(change, self.changes(self.graph.value(block))))
        results = [Part.whole(result.factor.tensor) for result in operation.results]
        self.of |= {part: part.tensor_named(f"{part.name}_tangent") for part in results}
        tangents = [indexed(self.of[part]) for part in results]
        self.sums.add(Operation(f"{operation.name}_jvp", [*operation.arguments, *changes], tangents))
