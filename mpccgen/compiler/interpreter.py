"""The oracle: evaluates declarations and programs as they are written, with plain einsum."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from itertools import combinations, permutations, product
from math import factorial
from typing import Any

import numpy as np
from opt_einsum import contract
from sympy import lambdify

from mpccgen.dsl import Definition, Expression, Index, Intermediate, Kernel, Operation, Solve, Space, Tensor
from mpccgen.dsl.algebra import find
from mpccgen.dsl.antisymmetry import parity
from mpccgen.dsl.function import GAP, Function
from mpccgen.dsl.terms import Factor, Term, fresh
from mpccgen.transforms.parts import Part, part_of

from .distinct import Repack, with_distinct_sizes
from .program import Call, Program

Sizes = Mapping[str, int]


def interpret(kernel: Kernel, arguments: Mapping[str, Any], sizes: Sizes) -> list[np.ndarray]:
    """A kernel's outputs, from arrays and operations named as the compiled kernel's arguments are."""
    definitions = [d for d in kernel.declarations if isinstance(d, Definition)]
    operations = [d for d in kernel.declarations if isinstance(d, Operation)]

    def read(factor: Factor) -> np.ndarray:
        part, image, sign = part_of(factor, definitions)
        axes = next(axes for (axes, _), way in zip(factor.tensor.group, factor.images()) if way == (image, sign))
        return sign * _block(value(part), image.spaces, sizes).transpose(np.argsort(axes).tolist())

    def block(factor: Factor) -> np.ndarray:
        return _sum([factor.as_term()], factor.spaces, read, sizes)

    def solution(solve: Solve, source: np.ndarray) -> np.ndarray:
        matrices = [np.zeros((length, length)) for length in source.shape]
        for action in solve.actions:
            array = _sum([action.term.times(action.weight)], action.factor.spaces, read, sizes)
            matrices[action.axis] = np.diag(array) if action.is_diagonal else array
        given = solve.shift
        shift = _sum(given.terms, (), read, sizes).item() if isinstance(given, Expression) else float(given)
        if solve.divisor:
            found = _through_eigenvectors(matrices, source, lambda gaps: divisor(solve, gaps + shift))
        else:
            found = _solved(matrices, shift, source)
        scalars = [block(scalar.factor) for scalar in solve.scalars]
        return found if any(map(np.iscomplexobj, [source, shift, *matrices, *scalars])) else found.real

    def divisor(definition: Definition, gaps: Any) -> np.ndarray:
        return _applied(definition.divisor, gaps, [block(scalar.factor) for scalar in definition.scalars])

    @cache
    def results(number: int) -> Sequence[np.ndarray]:
        operation = operations[number]
        return _called(
            arguments[operation.name], [block(x.factor) for x in operation.arguments], len(operation.results)
        )

    @cache
    def value(part: Part) -> np.ndarray:
        out = tuple(map(fresh, part.spaces))
        if found := find(Factor(part.tensor, out), definitions):
            definition = found[0]
            total = _sum(definition.at(out), part.spaces, read, sizes)
            if isinstance(definition, Intermediate) and definition.denominator:
                names = dict(zip(definition.head.indices, out))
                vectors = [(weight, vector.factor.rename(names)) for weight, vector in definition.denominator]
                gaps = sum(float(w) * _along(block(x), out.index(x.indices[0]), len(out)) for w, x in vectors)
                total = total / divisor(definition, gaps)
            if isinstance(definition, Solve):
                return solution(definition, total)
            return total
        for number, operation in enumerate(operations):
            for position, result in enumerate(operation.results):
                if result.factor.tensor is part.tensor:
                    return results(number)[position]
        if part.name in arguments:
            return np.asarray(arguments[part.name])
        return np.zeros([sizes[space.size] for space in part.spaces])  # it cancels, so the kernel does not take it

    return [block(output.factor) for output in kernel.outputs]


def interpret_program(program: Program, arguments: Mapping[str, Any], sizes: Sizes) -> list[np.ndarray]:
    values: dict[Tensor, np.ndarray] = {tensor: np.asarray(arguments[tensor.name]) for tensor in program.inputs}
    terms = [term for assignment in program.assignments.values() for term in assignment.terms]
    sizes = with_distinct_sizes(sizes, (s for term in terms for index in term.uses for s in index.space.lineage))
    for statement in program.statements:
        if isinstance(statement, Repack):
            values[statement.writes[0]] = _repacked(statement, values[statement.reads[0]], sizes)
            continue
        if isinstance(statement, Call):
            given = [values[tensor] for tensor in statement.reads]
            values.update(zip(statement.writes, _called(arguments[statement.name], given, len(statement.writes))))
            continue
        spaces = statement.tensor.spaces
        total = _sum(statement.all_terms, spaces, lambda f: _block(values[f.tensor], f.spaces, sizes), sizes)
        if statement.denominator:
            gaps = sum(float(w) * _along(values[x], axis, len(spaces)) for w, x, axis in statement.denominator)
            function = statement.function
            total = total / _applied(
                function, gaps, [values[scalar] for scalar in function.scalars] if function else []
            )
        values[statement.tensor] = total
    return [values[output] for output in program.outputs]


def random_arguments(tensors: Iterable[Tensor], sizes: Sizes, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Arrays with the tensors' shapes and symmetries."""
    arrays = {}
    for tensor in tensors:
        raw = 0.2 * rng.standard_normal([sizes[space.size] for space in tensor.spaces])  # keeps long products tame
        arrays[tensor.name] = np.asarray(sum(sign * raw.transpose(axes) for axes, sign in tensor.group))
    return arrays


def _sum(
    terms: Iterable[Term], spaces: Sequence[Space], read: Callable[[Factor], np.ndarray], sizes: Sizes
) -> np.ndarray:
    total = np.zeros([sizes[space.size] for space in spaces])
    for written in terms:
        unions = [index for index in written.uses if index.space.parts]
        for parts in product(*(index.space.parts for index in unions)):
            term = written.rename(dict(zip(unions, map(fresh, parts))))
            if all(sizes[index.space.size] for index in term.uses):
                corner = tuple(slice(sizes[index.space.size]) for index in term.out)
                values = float(term.coefficient) * _product(term, read)
                total = total.astype(np.result_type(total, values), copy=False)
                total[corner] += values
    return total


def _product(term: Term, read: Callable[[Factor], np.ndarray]) -> np.ndarray:
    number: dict[Index, int] = {index: n for n, index in enumerate(term.uses)}
    operands = [x for factor in term.factors for x in (read(factor), [number[index] for index in factor.indices])]
    return contract(*operands, [number[index] for index in term.out], optimize="greedy", use_blas=False)


def _solved(matrices: Sequence[np.ndarray], shift: complex, source: np.ndarray) -> np.ndarray:
    """By Bartels and Stewart's method, which needs no eigenvectors: any matrix is triangular in some unitary basis."""
    from scipy.linalg import schur

    def turned(array: np.ndarray, rotations: Iterable[np.ndarray]) -> np.ndarray:
        for rotation in rotations:  # each axis in turn comes first, and goes last
            array = np.tensordot(array, rotation, (0, 1))
        return array

    def substituted(triangles: Sequence[np.ndarray], diagonal: complex, right: np.ndarray) -> np.ndarray:
        if not triangles:
            return right / diagonal
        first, x = triangles[0], np.zeros_like(right)
        for n in reversed(range(len(first))):
            known = np.tensordot(first[n, n + 1 :], x[n + 1 :], 1)
            x[n] = substituted(triangles[1:], diagonal + first[n, n], right[n] - known)
        return x

    if not source.size:
        return source
    triangles, unitaries = zip(*(schur(matrix, "complex") for matrix in matrices))
    return turned(substituted(triangles, shift, turned(source, (U.conj().T for U in unitaries))), unitaries)


def _applied(function: Function | None, gaps: Any, values: Sequence[np.ndarray]) -> np.ndarray:
    return lambdify([GAP, *function.names], function.formula, "numpy")(gaps, *values) if function else gaps


def _through_eigenvectors(matrices: Sequence[np.ndarray], source: np.ndarray, divisor: Callable) -> np.ndarray:
    """A function of matrices is defined in their eigenvectors."""
    if not source.size:
        return source
    systems = list(map(np.linalg.eig, matrices))
    for _, vectors in systems:  # each axis in turn comes first, and goes last
        source = np.tensordot(source, np.linalg.inv(vectors), (0, 1))
    source = source / divisor(sum(_along(values, axis, source.ndim) for axis, (values, _) in enumerate(systems)))
    for _, vectors in systems:
        source = np.tensordot(source, vectors, (0, 1))
    return source


def _repacked(step: Repack, array: np.ndarray, sizes: Sizes) -> np.ndarray:
    """As a product with one array for each group, which holds the sign by which its indices make each tuple."""
    spaces = (step.reads if step.packs else step.writes)[0].spaces
    whole, packed = list(range(len(spaces))), [len(spaces) + n for n in range(len(step.groups))]
    operands: list[Any] = [array, whole if step.packs else packed]
    for axis, group in zip(packed, step.groups):
        length, count = sizes[spaces[group[0]].size], len(group)
        tuples = sorted(combinations(reversed(range(length)), count))
        signs = np.zeros([len(tuples)] + [length] * count)
        for (n, values), order in product(enumerate(tuples), permutations(range(count))):
            signs[n, *(values[place] for place in order)] = parity(order) / (factorial(count) if step.packs else 1)
        operands += [signs, [axis, *group]]
    return np.einsum(*operands, packed if step.packs else whole, optimize=True)


def _block(array: np.ndarray, spaces: Sequence[Space], sizes: Sizes) -> np.ndarray:
    """An array cut down, or padded with zeros, to the given spaces."""
    block = np.zeros([sizes[space.size] for space in spaces], np.result_type(array, float))
    corner = tuple(slice(min(have, want)) for have, want in zip(array.shape, block.shape))
    block[corner] = array[corner]
    return block


def _along(vector: np.ndarray, axis: int, rank: int) -> np.ndarray:
    return np.expand_dims(vector, [n for n in range(rank) if n != axis])


def _called(operation: Callable, arguments: Sequence[np.ndarray], n_results: int) -> Sequence[np.ndarray]:
    results = operation(*arguments)
    return [results] if n_results == 1 else results
