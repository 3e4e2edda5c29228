"""Writes a schedule's steps as Python statements."""

import builtins
import keyword
from collections.abc import Iterable, Iterator, Sequence
from string import ascii_letters

from sympy import Expr, Rational, sstr

from mpccgen.compiler.cost import step_flops
from mpccgen.compiler.program import Call, Names
from mpccgen.compiler.schedule import Copy, Divide, Free, Loop, Schedule, Step, Update, Zero, walk
from mpccgen.dsl import Space, Tensor
from mpccgen.dsl.terms import Factor, Term

TILES = ("tile1", "tile2")
IMPORTED = {"Cost", "Executor", "Loop", "Signature", "add", "contract", "divide", "fresh", "packed", "threaded", "view"}
RESERVED = {
    *keyword.kwlist,
    *IMPORTED,
    *TILES,
    *("np", "Any", "Callable", "Mapping", "SIGNATURE", "flops", "memory", "executor", "loops", "weight"),
    *("sizes", "dtype", "wide", "arrays", "slice", "int", "max", "tuple"),
}
MOST_SOURCES = 6


def plain_text(text: str) -> str:
    """Users' text, safe inside a comment or a docstring."""
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in escaped)


def polynomial(expression: Expr) -> str:
    """As people write it: 2 Q o^2 v^2."""
    return sstr(expression).replace("**", "^").replace("*", " ")


def as_tuple(items: Iterable[str]) -> str:
    listed = list(items)
    return f"({', '.join(listed)}{',' * (len(listed) == 1)})"


class Writer:
    def __init__(self, schedule: Schedule) -> None:
        self.loop: Loop | None = None
        self.loops = [step for step in schedule.steps if isinstance(step, Loop)]
        self.used: set[str] = set()  # the runtime's functions, sizes and dtypes that the statements name
        names = Names(RESERVED | {f"n_{size}" for size in schedule.sizes})

        def variable(name: str) -> str:
            return names.new(f"{name}_" if name in names.taken or hasattr(builtins, name) else name)

        self.function = variable(schedule.name)
        tensors = [*schedule.inputs, *(tensor for step in walk(schedule.steps) for tensor in step.writes)]
        self.variables = {tensor: variable(tensor.name) for tensor in dict.fromkeys(tensors)}
        calls = dict.fromkeys(step.name for step in schedule.steps if isinstance(step, Call))
        self.operations = {name: variable(name) for name in calls}
        self.bodies: dict[int, tuple[list[str], list[str]]] = {}  # of each loop: its parameters and its lines

    def use(self, name: str) -> str:
        self.used.add(name)
        return name

    def lines(self, steps: Sequence[Step]) -> Iterator[str]:
        for step in steps:
            match step:
                case Update():
                    yield self.comment(step)
                    yield self.update(step)
                case Zero():
                    shape = as_tuple(map(self.length, step.target.spaces))
                    yield f"{self.variables[step.target]} = np.zeros({shape}, {self.dtype(step.target)})"
                case Divide():
                    vectors = [
                        f"({step.target.indices.index(x.indices[0])}, {_scaled(Rational(weight), self.block(x))})"
                        for weight, x in step.vectors
                    ]
                    yield f"{self.use('divide')}({self.variables[step.target.tensor]}, {', '.join(vectors)})"
                case Free():
                    yield f"del {self.listed(step.reads)}"
                case Call():
                    yield f"{self.listed(step.writes)} = {self.operations[step.name]}({self.listed(step.reads)})"
                    for tensor in step.writes:
                        name = self.variables[tensor]
                        yield f"{name} = {self.use('packed')}({name}, {self.dtype(tensor)})"
                case Loop():
                    yield self.loop_call(step)

    def loop_call(self, loop: Loop) -> str:
        outer, self.used, self.loop = self.used, set(), loop
        lines = list(self.lines(loop.steps))
        if "weight" in self.used:
            lines.insert(0, "weight = 1 if tile1 == tile2 else 2  # a step that stands for the mirrored tile too")
        if loop.mirrored:
            lines += ["if tile1 == tile2:", "    return", *self.lines(loop.mirrored)]
        while lines[-1].startswith("del "):
            lines.pop()
        scalars = sorted(name for name in self.used if name.startswith("n_") or name in ("dtype", "wide"))
        operands = [*(self.variables[tensor] for tensor in loop.reads), *scalars]
        sums = [self.variables[tensor] for tensor in loop.writes]
        number = len(self.bodies)
        self.bodies[number] = ([*operands, *sums], lines)
        self.used, self.loop = outer | self.used, None
        return f"executor.run(_loop_{number + 1}, loops[{number}], {as_tuple(operands)}, {as_tuple(sums)})"

    def listed(self, tensors: Iterable[Tensor]) -> str:
        return ", ".join(self.variables[tensor] for tensor in tensors)

    def dtype(self, tensor: Tensor) -> str:
        return self.use("dtype" if len(tensor.spaces) > 2 else "wide")

    def is_tile(self, space: Space) -> bool:
        return self.loop is not None and space in self.loop.tiles

    def length(self, space: Space) -> str:
        return f"{space.size}.stop - {space.size}.start" if self.is_tile(space) else self.use(f"n_{space.size}")

    def block(self, factor: Factor) -> str:
        cuts = [
            ":" if space is slot else space.size if self.is_tile(space) else f":{self.length(space)}"
            for space, slot in zip(factor.spaces, factor.tensor.spaces)
        ]
        while cuts and cuts[-1] == ":":
            cuts.pop()
        return self.variables[factor.tensor] + (f"[{', '.join(cuts)}]" if cuts else "")

    def comment(self, step: Update) -> str:
        def written(factor: Factor) -> str:
            return f"{self.variables[factor.tensor]}[{','.join(index.name for index in factor.indices)}]"

        term = step.term
        coefficient = {1: "", -1: "-"}.get(term.coefficient, f"{term.coefficient} ")
        sources = sorted(term.sources)
        parts = [
            f"{written(Factor(step.target, term.out))} {'=' if step.defines else '+='} "
            + coefficient
            + " ".join(map(written, term.factors)),
            plain_text(", ".join(sources)) if len(sources) <= MOST_SOURCES else f"{len(sources)} diagrams",
        ]
        if flops := step_flops(step, self.loop):
            parts.append(polynomial(flops / 2 if self.loop and self.loop.triangular else flops))
        return "# " + "    ".join(filter(None, parts))

    def update(self, step: Update) -> str:
        term, target = step.term, self.block(Factor(step.target, step.term.out))
        shared = self.loop is not None and not self.loop.is_local(step.target)
        by_team = not step.defines and (shared or (self.loop is None and len(term.out) > 2))
        subtracts = term.coefficient < 0 and not step.defines and not by_team
        number = -term.coefficient if subtracts else term.coefficient
        scale = _scaled(number, self.use("weight")) if step.doubled else _number(number)
        scale_argument = "" if scale == "1" else f", {scale}"
        spec, operands = _spec(term), ", ".join(map(self.block, term.factors))
        if len(term.factors) == 2:
            value = f'{self.use("contract")}("{spec}", {operands}{scale_argument})'
        else:
            value = operands if term.factors[0].indices == term.out else f'{self.use("view")}("{spec}", {operands})'
            if isinstance(step, Copy) and scale == "1":
                value = f"{self.use('packed')}({value}, {self.dtype(step.target)})"
            elif step.defines:
                value = f"{self.use('fresh')}({value}, {self.dtype(step.target)}{scale_argument})"
            elif by_team:
                value += scale_argument
            elif scale != "1":
                value = f"{scale} * {value}"
        if by_team:
            return f"{self.use('add')}({target}, {value})"
        return f"{target} {'=' if step.defines else '-=' if subtracts else '+='} {value}"


def _number(number: Rational) -> str:
    return str(number).replace("/", " / ")


def _scaled(number: Rational, value: str) -> str:
    return {1: value, -1: f"-{value}"}.get(number, f"{_number(number)} * {value}")


def _spec(term: Term) -> str:
    """Einsum subscripts, in the indices' own letters where they are single ones."""
    spare = (letter for letter in reversed(ascii_letters) if all(index.name != letter for index in term.uses))
    letters = {index: index.name if len(index.name) == 1 else next(spare) for index in term.uses}
    *operands, out = (
        "".join(letters[i] for i in indices) for indices in (*(f.indices for f in term.factors), term.out)
    )
    return f"{','.join(operands)}->{out}"
