"""Reads straight-line NumPy code made of einsum calls, as generators write it. The text is parsed, and never run."""

import ast
import warnings
from collections.abc import Mapping, Sequence
from fractions import Fraction
from textwrap import dedent
from typing import TypeAlias

from mpccgen.errors import DeclarationError, unknown

from .algebra import unbind
from .canonical import collect
from .definitions import Definition
from .einsum import Array, contracted, parsed
from .expressions import check_indexed
from .foreign import MAX_TEXT, Tensors, at, by_name, looked_up, weight
from .spaces import Space
from .terms import MAX_TERMS, Expression, Tensor

Value: TypeAlias = Array | Fraction
MOST_WORK = 20 * MAX_TERMS  # terms that all steps make together, which bounds the time
LARGEST_NUMBER = 10**60  # of a numerator or a denominator


def from_numpy(code: str, tensors: Tensors, *results: Expression) -> list[Definition]:
    """A definition for each of the `results`, such as r2[i, j, a, b], from the code's variable of that name."""
    check_indexed("from_numpy", *results)
    if not isinstance(code, str) or len(code) > MAX_TEXT:
        raise DeclarationError(f"The code must be text of at most {MAX_TEXT} characters, not {code!r:.60}.")
    code = code.removeprefix("\ufeff").replace("\r\n", "\n")
    flush = dedent(code)
    margin = max((len(a) - len(b) for a, b in zip(code.split("\n"), flush.split("\n")) if b), default=0)
    reader = _Reader(by_name(tensors), margin)
    try:
        with warnings.catch_warnings(action="ignore"):  # about escapes in docstrings
            statements = ast.parse(flush).body
        if len(statements) == 1 and isinstance(statements[0], ast.FunctionDef):
            statements = statements[0].body
        reader.read(statements)
    except SyntaxError as error:
        column = (error.offset or 1) + margin
        raise DeclarationError(f"Line {error.lineno or 1}, column {column}: {error.msg}.") from None
    except (RecursionError, MemoryError):
        raise DeclarationError("The code is nested too deeply: split its longest sum into statements.") from None
    except UnicodeError:
        raise DeclarationError("The code is not valid Unicode text.") from None
    return [reader.definition(result) for result in results]


class _Reader:
    def __init__(self, named: Mapping[str, Tensor], margin: int) -> None:
        self.named, self.margin, self.work = named, margin, 0
        self.variables: dict[str, Value] = {}
        self.views: set[str] = set()  # names whose memory another name has too

    def definition(self, result: Expression) -> Definition:
        tensor, out = result.factor
        if tensor.name not in self.variables:
            raise unknown("variable", tensor.name, self.variables)
        value = self.variables[tensor.name]
        if not isinstance(value, Array) or value.spaces != result.factor.spaces:
            found = f"has the axes {value.spaces}" if isinstance(value, Array) else f"is the number {value}"
            raise DeclarationError(f"The code's {tensor.name} {found}, so it cannot define {result}.")
        return Definition(result, unbind(collect(value.terms), out))

    def position(self, node: ast.stmt | ast.expr) -> str:
        return f"Line {node.lineno}, column {node.col_offset + 1 + self.margin}"

    def read(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            with at(self.position(statement)):
                match statement:
                    case ast.Assign([ast.Name(name)], right):
                        self.variables[name] = self.value(right)
                        self.views.discard(name)
                        self.views.update((name, viewed) if (viewed := _viewed(right)) else ())
                    case ast.AugAssign(ast.Name(name), operator, right):
                        if name in self.views or (name in self.named and name not in self.variables):
                            raise DeclarationError(
                                f"Changing {name} in place changes another array too: copy it first."
                            )
                        before = self.variables.get(name, Fraction(0))
                        self.variables[name] = self.counted(_combined(before, operator, self.value(right)))
                    case ast.Return(returned):
                        if not _is_only_names(returned):
                            raise DeclarationError("Results are read by name: assign this, and return the name.")
                        return
                    case ast.Delete() | ast.Import() | ast.ImportFrom() | ast.Pass() | ast.Expr(ast.Constant(str())):
                        pass
                    case _:
                        raise DeclarationError("Only assignments to plain names can be read, such as `r1 += ...`.")

    def counted(self, value: Value) -> Value:
        numbers = [term.coefficient for term in value.terms] if isinstance(value, Array) else [value]
        self.work += len(numbers)
        if len(numbers) > MAX_TERMS or self.work > MOST_WORK:
            raise DeclarationError(f"Written out, the code has over {MAX_TERMS} terms in a sum, or {MOST_WORK} in all.")
        if any(max(abs(number.numerator), number.denominator) > LARGEST_NUMBER for number in numbers):
            raise DeclarationError("A coefficient has grown to over 60 digits.")
        return value

    def value(self, node: ast.expr) -> Value:
        with at(self.position(node)):
            match node:
                case ast.Constant(int() | float() as number) if not isinstance(number, bool):
                    return weight(repr(number) if abs(number) < LARGEST_NUMBER else "inf")
                case ast.Name(name):
                    return self.variables[name] if name in self.variables else Array.of(looked_up(name, self.named))
                case ast.Attribute(ast.Name(name), sizes) if name not in self.variables:
                    return self.block(name, list(sizes))
                case ast.Subscript(ast.Name(name), cuts) if name not in self.variables:
                    return self.block(name, list(map(_size, cuts.elts if isinstance(cuts, ast.Tuple) else [cuts])))
                case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                    return _combined(self.value(operand), ast.Mult(), Fraction(-1 if isinstance(sign, ast.USub) else 1))
                case ast.BinOp(left, operator, right):
                    return self.counted(_combined(self.value(left), operator, self.value(right)))
                case ast.Call():
                    return self.counted(self.call(*_called(node)))
            raise DeclarationError("Only tensors, their blocks, numbers, arithmetic and einsum calls can be read.")

    def array(self, node: ast.expr) -> Array:
        if not isinstance(value := self.value(node), Array):
            raise DeclarationError(f"An operand is the number {value}, where an array must stand.")
        return value

    def block(self, name: str, sizes: Sequence[str | None]) -> Array:
        """As in v.oovv and g[o, o, v, :], by the names of the spaces' sizes."""
        tensor = looked_up(name, self.named)
        spaces: list[Space | None] = [
            next((part for part in (slot, *slot.parts) if size in (None, part.size)), None)
            for slot, size in zip(tensor.spaces, sizes)
        ]
        if len(sizes) != len(tensor.spaces) or None in spaces:
            raise DeclarationError(f"That is no block of {name}, which has the axes {tensor.spaces}.")
        return Array.of(tensor, list(filter(None, spaces)))

    def call(self, name: str, arguments: Sequence[ast.expr]) -> Value:
        match name, arguments:
            case "zeros" | "zeros_like", _:
                return Fraction(0)
            case "copy", [operand]:
                return self.array(operand)
            case "transpose", [operand, *axes] if axes:
                array = self.array(operand)
                order = _numbers(axes[0] if len(axes) == 1 else ast.Tuple(list(axes)))
                return contracted([array], [range(len(array.spaces))], order)
            case "einsum" | "contract", [ast.Constant(str(subscripts)), *operands]:
                return contracted(list(map(self.array, operands)), *parsed(subscripts))
            case "einsum" | "contract", [*pairs, output] if pairs and len(pairs) % 2 == 0:
                return contracted(list(map(self.array, pairs[::2])), list(map(_numbers, pairs[1::2])), _numbers(output))
        raise DeclarationError(f"This call of {name:.60} cannot be read: only einsum, transpose, copy and zeros can.")


def _called(call: ast.Call) -> tuple[str, list[ast.expr]]:
    """The function's name and its arguments. x.copy() is copy(x)."""
    if other := next((each for each in call.keywords if each.arg not in ("optimize", "dtype", "order")), None):
        raise DeclarationError(f"The argument {other.arg or '**'!s:.60} cannot be read.")
    match call.func:
        case ast.Name(name) | ast.Attribute(ast.Name("np" | "numpy" | "lib" | "oe" | "opt_einsum"), name):
            return name, call.args
        case ast.Attribute(operand, name):
            return name, [operand, *call.args]
    raise DeclarationError("Only calls of a named function can be read.")


def _viewed(node: ast.expr) -> str | None:
    """The name whose memory NumPy would let this value share."""
    match node:
        case ast.Name(name):
            return name
        case ast.Attribute(inner) | ast.Subscript(inner):
            return _viewed(inner)
        case ast.Call():
            match _called(node):
                case ("transpose", [inner, *_]) | ("einsum" | "contract", [ast.Constant(), inner] | [inner, _, _]):
                    return _viewed(inner)
    return None


def _size(cut: ast.expr) -> str | None:
    match cut:
        case ast.Name(size):
            return size
        case ast.Slice(None, None, None):
            return None
    raise DeclarationError("A block is cut by the names of sizes or by `:`, as in g[o, v, :, :].")


def _numbers(node: ast.expr) -> list[int]:
    items = node.elts if isinstance(node, ast.Tuple | ast.List) else [node]
    numbers = [x.value for x in items if isinstance(x, ast.Constant) and isinstance(x.value, int) and x.value < 1000]
    if len(numbers) < len(items):
        raise DeclarationError("Axes are given as a tuple of small whole numbers.")
    return numbers


def _combined(left: Value, operator: ast.operator, right: Value) -> Value:
    match left, operator, right:
        case _, ast.Sub(), _:
            return _combined(left, ast.Add(), _combined(right, ast.Mult(), Fraction(-1)))
        case _, ast.Div(), Fraction() if right:
            return _combined(left, ast.Mult(), 1 / right)
        case Fraction(), ast.Add() | ast.Mult(), Fraction():
            return left + right if isinstance(operator, ast.Add) else left * right
        case Fraction(), ast.Add() | ast.Mult(), Array():
            return _combined(right, operator, left)
        case Array(), ast.Mult(), Fraction():
            return Array(left.spaces, tuple(term.times(right) for term in left.terms))
        case Array(), ast.Add(), Fraction() if not right:
            return left
        case Array(), ast.Add(), Array():
            if left.spaces != right.spaces:
                raise DeclarationError(f"Arrays with the axes {left.spaces} and {right.spaces} do not add.")
            return Array(left.spaces, left.terms + right.terms)
        case Array(), ast.Mult(), Array() if not left.spaces or not right.spaces:
            labels = [range(len(left.spaces)), range(len(right.spaces))]
            return contracted([left, right], labels, max(labels, key=len))
    raise DeclarationError("Arrays add, and multiply by numbers or scalars. Any other arithmetic cannot be read.")


def _is_only_names(node: ast.expr | None) -> bool:
    match node:
        case ast.Tuple(parts) | ast.List(parts) | ast.Dict(_, parts):
            return all(map(_is_only_names, parts))
    return node is None or isinstance(node, ast.Name)
