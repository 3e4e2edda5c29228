"""Writes a schedule's steps as Python statements."""

import builtins
import keyword
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import count
from string import ascii_letters
from typing import NamedTuple

from sympy import Expr, Symbol, sstr
from sympy.printing.numpy import NumPyPrinter

from mpccgen.compiler.cost import flops_of_all_tiles
from mpccgen.compiler.distinct import Distinct, Repack
from mpccgen.compiler.program import Call
from mpccgen.compiler.schedule import (
    Copy,
    Divide,
    Free,
    Images,
    Loop,
    Schedule,
    Step,
    Update,
    Write,
    Zero,
    is_local,
    is_padded,
    is_tile,
    walk,
)
from mpccgen.dsl import Space, Tensor
from mpccgen.dsl.coefficients import scaled
from mpccgen.dsl.function import Function
from mpccgen.dsl.names import Names
from mpccgen.dsl.terms import Factor, Term

IMPORTED = {"add", "binomial", "contract", "divide", "fresh", "pack", "packed", "padded", "unpack", "view", "zeros"}
RESERVED = {
    *keyword.kwlist,
    *IMPORTED,
    *("Cost", "Domain", "Executor", "Signature", "TileLoop", "threaded", "tile1", "tile2", "cost_at"),
    *("np", "Any", "Callable", "Mapping", "SIGNATURE", "flops", "memory", "executor", "loops", "weight", "diagonal"),
    *("Spin", "SpinBlock"),
    *("sizes", "dtype", "wide", "arrays", "slice", "int", "max", "tuple"),
}
STAGED = {"prepare", "PREPARE_SIGNATURE", "prepare_flops", "prepare_memory", "prepare_cost_at"}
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
    return f"({listed[0]},)" if len(listed) == 1 else f"({', '.join(listed)})"


def _without_last_frees(lines: list[str]) -> list[str]:
    """A function's arrays go when it returns."""
    return _without_last_frees(lines[:-1]) if lines and lines[-1].lstrip().startswith("del ") else lines


class _NumPyPrinter(NumPyPrinter):
    def _module_format(self, fqn: str, register: bool = True) -> str:
        return f"np.{fqn.rpartition('.')[2]}"


class Body(NamedTuple):
    """The function that a loop calls for each tile."""

    name: str
    parameters: list[str]
    lines: list[str]


class Writer:
    """Gives each array of a schedule a variable, and writes steps in those."""

    def __init__(self, schedule: Schedule, *, strict: bool = False) -> None:
        self.strict, self.symmetrised = strict, _symmetrised(schedule) if strict else set()
        self.loop: Loop | None = None
        self.used: set[str] = set()  # the runtime's functions, sizes and dtypes that the statements name
        tiles = {tile.size for step in schedule.steps if isinstance(step, Loop) for tile in step.tiles}
        names = Names(
            RESERVED | tiles | (STAGED if schedule.fixed else set()) | {f"n_{size}" for size in schedule.sizes}
        )

        def variable(name: str) -> str:
            return names.new(f"{name}_" if name in names.taken or hasattr(builtins, name) else name)

        self.function = variable(schedule.name)
        tensors = [*schedule.inputs, *(tensor for step in walk(schedule.steps) for tensor in step.writes)]
        self.variables = {tensor: variable(tensor.name) for tensor in dict.fromkeys(tensors)}
        calls = dict.fromkeys(step.name for step in schedule.steps if type(step) is Call)
        self.operations = {name: variable(name) for name in calls}
        streamed = [tensor for tensor in schedule.outputs if tensor in schedule.streams]
        self.destinations = {tensor: variable(f"{tensor.name}_out") for tensor in streamed}
        self.bodies: dict[int, Body] = {}  # by the identity of its loop
        self.loop_numbers = count()  # within the current function

    def function_body(self, schedule: Schedule, signature: str) -> tuple[list[str], set[str]]:
        """The lines of the whole schedule or of one stage, and the names that they use."""
        self.used, self.loop_numbers = set(), count()
        lines = [
            f'{self.variables[t]} = {signature}.destination("{out}", {out}, {self.shape(t)}, {self.dtype(t)})'
            for t, out in self.destinations.items()
            if t in schedule.outputs
        ]
        return _without_last_frees([*lines, *self.lines(schedule.steps)]), self.used

    def use(self, name: str) -> str:
        self.used.add(name)
        return name

    def lines(self, steps: Sequence[Step]) -> Iterator[str]:
        for step in steps:
            match step:
                case Update():
                    if step.target in self.symmetrised and step.defines and len(step.reads) == 1:
                        yield f"SIGNATURE.check_symmetric({self.listed(step.reads)})"
                    yield self.comment(step)
                    if step.only_on:
                        yield from (f"if diagonal == {step.only_on}:", f"    {self.update(step)}")
                    elif step.skipped_on:
                        yield from (f"if diagonal not in {step.skipped_on}:", f"    {self.update(step)}")
                    else:
                        yield self.update(step)
                case Zero():
                    name, shape = self.variables[step.target], self.shape(step.target)
                    yield f"{name} = {self.use('zeros')}({shape}, {self.dtype(step.target)})"
                case Divide():
                    vectors = [
                        f"({step.target.indices.index(x.indices[0])}, {_times(Fraction(str(weight)), self.block(x))})"
                        for weight, x in step.vectors
                    ]
                    arguments = [*vectors, *([self.divisor(step.function)] if step.function else [])]
                    yield f"{self.use('divide')}({self.variables[step.target.tensor]}, {', '.join(arguments)})"
                case Free():
                    yield f"del {self.listed(step.reads)}"
                case Repack():
                    yield self.repack(step)
                case Call():
                    function = self.operations[step.name]
                    function = f"SIGNATURE.exact({function})" if self.strict and step.name == "eig" else function
                    yield f"{self.listed(step.writes)} = {function}({self.listed(step.reads)})"
                    for tensor in step.writes:
                        name = self.variables[tensor]
                        yield f"{name} = {self.use('packed')}({name}, {self.dtype(tensor)})"
                case Loop():
                    yield self.loop_call(step)

    def divisor(self, function: Function) -> str:
        formula = function.of(Symbol("_D"), *(Symbol(self.variables[x]) for x in function.scalars))
        return f"function=lambda _D: {_NumPyPrinter().doprint(formula)}"

    def repack(self, step: Repack) -> str:
        (target,), groups = step.writes, str(step.groups)
        if not step.packs:
            groups = as_tuple(f"({self.length(target.spaces[axes[0]])}, {len(axes)})" for axes in step.groups)
        arguments = f"{self.listed(step.reads)}, {groups}, {self.dtype(target)}"
        return f"{self.variables[target]} = {self.use(step.name)}({arguments})"

    def loop_call(self, loop: Loop) -> str:
        outer, self.used, self.loop = self.used, set(), loop
        lines = list(self.lines(loop.sections[0].steps))
        if any(isinstance(step, Update) and step.only_on for step in loop.body):
            lines.insert(0, "diagonal = weight.index(0) if 0 in weight else None")
        for section in loop.sections[1:]:
            lines += [
                f"if {self.weight(section.images).strip('()')}:",
                *(f"    {line}" for line in self.lines(section.steps)),
            ]
        lines = _without_last_frees(lines)
        scalars = sorted(self.used - IMPORTED)
        operands = [*(self.variables[tensor] for tensor in loop.reads), *scalars]
        sums = [self.variables[tensor] for tensor in loop.writes]
        body = self.bodies[id(loop)] = Body(f"_loop_{len(self.bodies) + 1}", [*operands, *sums], lines)
        self.used, self.loop = outer | self.used, None
        return f"executor.run({body.name}, loops[{next(self.loop_numbers)}], {as_tuple(operands)}, {as_tuple(sums)})"

    def listed(self, tensors: Iterable[Tensor]) -> str:
        return ", ".join(self.variables[tensor] for tensor in tensors)

    def dtype(self, tensor: Tensor) -> str:
        return self.use("dtype" if len(tensor.spaces) > 2 else "wide")

    def weight(self, images: Images) -> str:
        assert self.loop
        if len(images) == len(self.loop.group):
            return "sum(weight)"
        summed = " + ".join(f"weight[{image}]" for image in images)
        return f"({summed})" if len(images) > 1 else summed

    def shape(self, tensor: Tensor) -> str:
        return as_tuple(map(self.length, tensor.spaces))

    def length(self, space: Space) -> str:
        if isinstance(space, Distinct):
            return f"{self.use('binomial')}({self.length(space.of)}, {space.count})"
        return f"{space.size}.stop - {space.size}.start" if is_tile(space) else self.use(f"n_{space.size}")

    def block(self, factor: Factor) -> str:
        cuts = [
            ":" if space is slot else space.size if is_tile(space) else f":{self.length(space)}"
            for space, slot in zip(factor.spaces, factor.tensor.spaces)
        ]
        while cuts and cuts[-1] == ":":
            cuts.pop()
        return self.variables[factor.tensor] + (f"[{', '.join(cuts)}]" if cuts else "")

    def comment(self, step: Update) -> str:
        """The step as a formula, the diagrams that it serves, and its flops."""

        def written(factor: Factor) -> str:
            return f"{self.variables[factor.tensor]}[{','.join(index.name for index in factor.indices)}]"

        term, sources = step.term, sorted(step.term.sources)
        sign = "=" if step.defines or isinstance(step, Write) else "+="
        value = scaled(term.coefficient, " ".join(map(written, term.factors)))
        parts = [
            f"{written(Factor(step.target, term.out))} {sign} {value}",
            plain_text(", ".join(sources)) if len(sources) <= MOST_SOURCES else f"{len(sources)} diagrams",
        ]
        if flops := flops_of_all_tiles(step, self.loop):
            parts.append(polynomial(flops))
        return "# " + "    ".join(filter(None, parts))

    def update(self, step: Update) -> str:
        term, number = step.term, step.term.coefficient
        target, is_product = self.block(Factor(step.target, term.out)), len(term.factors) == 2
        if step.defines or isinstance(step, Write):
            return f"{target} = {self.value(step, number)}"
        if self.needs_add(step):
            values = self.value(step, number) if is_product else self.operand(term) + self.scale(step, number)
            return f"{self.use('add')}({target}, {values})"
        if is_product and len(term.out) > 2:
            return self.product(term, f"{self.scale(step, number)}, into={target}")
        return f"{target} {'-=' if number < 0 else '+='} {self.value(step, abs(number))}"

    def needs_add(self, step: Update) -> bool:
        """Whether `+=` will not do. The runtime's `add` takes a lock, and gives the team pieces that suit the cache."""
        is_large = len(step.term.out) > 2
        if self.loop is None:
            return is_large and len(step.term.factors) == 1
        if not is_local(step.target):  # other tiles add to it at the same time
            return True
        return is_large and len(step.term.factors) == 1 and (self.loop.thin or abs(step.term.coefficient) != 1)

    def value(self, step: Update, number: Fraction) -> str:
        """The step's product, times a number in place of its coefficient."""
        term, scale = step.term, self.scale(step, number)
        if len(term.factors) == 2:
            return self.product(term, scale)
        if isinstance(step, Copy) and not scale:
            return f"{self.use('packed')}({self.operand(term)}, {self.dtype(step.target)})"
        if step.defines:
            return f"{self.use('fresh')}({self.operand(term)}, {self.dtype(step.target)}{scale})"
        return _times(number, self.operand(term))

    def product(self, term: Term, more_arguments: str) -> str:
        return f'{self.use("contract")}("{_spec(term)}", {", ".join(map(self.block, term.factors))}{more_arguments})'

    def operand(self, term: Term) -> str:
        """A term's one factor, with its axes as the target has them."""
        (factor,) = term.factors
        block = self.block(factor)
        if is_padded(factor):
            block = f"{self.use('padded')}({block}, {as_tuple(map(self.length, factor.spaces))})"
        return block if factor.indices == term.out else f'{self.use("view")}("{_spec(term)}", {block})'

    def scale(self, step: Update, number: Fraction) -> str:
        """A call's last argument, unless it would be 1."""
        if step.images:
            return f", {_times(number, self.weight(step.images))}"
        return "" if number == 1 else f", {_number(number)}"


def _symmetrised(schedule: Schedule) -> set[Tensor]:
    """The matrices that are made symmetric for `eig`, whose last result, the inverse, is then not read."""
    read = {x for step in walk(schedule.steps) if not isinstance(step, Free) for x in step.reads}
    calls = (step for step in schedule.steps if type(step) is Call and step.name == "eig")
    return {call.reads[0] for call in calls if call.writes[-1] not in read}


def _number(number: Fraction) -> str:
    return str(number).replace("/", " / ")


def _times(number: Fraction, value: str) -> str:
    return scaled(number, value) if abs(number) == 1 else f"{_number(number)} * {value}"


def _spec(term: Term) -> str:
    """Einsum subscripts, in the indices' own letters where they are single ones."""
    spare = (letter for letter in reversed(ascii_letters) if all(index.name != letter for index in term.uses))
    letters = {index: index.name if len(index.name) == 1 else next(spare) for index in term.uses}
    *operands, out = (
        "".join(letters[i] for i in indices) for indices in (*(f.indices for f in term.factors), term.out)
    )
    return f"{','.join(operands)}->{out}"
