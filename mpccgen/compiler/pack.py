"""Run each contraction over the distinct values of its antisymmetric indices only, where that pays for the packing.

Indices form a group if they are summed together and both operands are antisymmetric in them, or if they are open and
their operand is. Terms whose results are packed alike are added first, and unpacked once. The ladder takes an eighth:

>>> from mpccgen.compiler.restrict import restrict
>>> from mpccgen.dsl import Definition, Kernel
>>> from mpccgen.equations import O, V, a, b, c, d, i, j
>>> signs = [(1, 0, 2, 3), (0, 1, 3, 2)]
>>> r, t, v = (Tensor(name, (X, X, V, V), antisymmetric=signs) for name, X in zip("rtv", (O, O, V)))
>>> ladder = Definition(r[i, j, a, b], v[a, b, c, d] * t[i, j, c, d] / 2)
>>> before = restrict(Kernel("f", [r[i, j, a, b]], [ladder], {"o": 20, "v": 200}))
>>> print(before)
f(t, v) -> r
    r[i,j,a,b] = 1/2 t[i,j,c,d] v[a,b,c,d]
>>> print(pack(before))
f(t, v) -> r
    t_packed = pack(t)
    v_packed = pack(v)
    r_packed[P,R] = t_packed[P,S] v_packed[R,S]
    r_unpacked = unpack(r_packed)
    r[i,j,a,b] = r_unpacked[i,j,a,b]
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from math import comb, factorial, prod
from typing import NamedTuple

from mpccgen.dsl import Index, Space, Tensor
from mpccgen.dsl.antisymmetry import antisymmetric_sets, declared_sets, exchanges
from mpccgen.dsl.blocks import within
from mpccgen.dsl.canonical import tidy
from mpccgen.dsl.expressions import Axes, with_symmetries
from mpccgen.dsl.terms import Factor, Term, fresh

from .distinct import Repack, distinct, with_distinct_sizes
from .order import READ
from .program import Assignment, Call, Program, Statement, whole

GATHER = 100  # flops that take as long as packing or unpacking an element; a guess

Group = tuple[Index, ...]
Groups = tuple[Axes, ...]  # of a tensor's axes, with the single ones: one for each axis of its packed form


class _Block(NamedTuple):
    """The part of a sum that some terms add to, and how they pack it."""

    spaces: tuple[Space, ...]
    groups: Groups


def pack(program: Program) -> Program:
    packer = _Packer(program)
    for statement in program.statements:
        packer.add(statement)
    return replace(program, sizes=with_distinct_sizes(program.sizes, packer.spaces)).with_statements(packer.statements)


class _Packer:
    def __init__(self, program: Program) -> None:
        self.program, self.names = program, program.names()
        self.statements: list[Statement] = []
        self.packed: dict[tuple[Tensor, Groups], Tensor] = {}
        self.spaces: list[Space] = []
        calls = [statement for statement in program.statements if isinstance(statement, Call)]
        self.in_declared_order = {*program.outputs, *(tensor for call in calls for tensor in call.reads)}

    def add(self, statement: Statement) -> None:
        if isinstance(statement, Call) or not self.program.is_whole(statement.tensor):
            self.statements.append(statement)
            return
        terms, sums = list(statement.terms), defaultdict[_Block, list[Term]](list)
        # The dearest terms pay for the packing, and the cheaper ones take what those leave.
        for term in sorted(terms, key=lambda term: self.program.size(term.uses), reverse=True):
            groups = min(self.choices(term), key=lambda groups: self.cost(term, groups, list(sums)))
            if groups:
                terms.remove(term)
                block = _block(term, groups)
                (sums[block] if len(block.groups) < len(block.spaces) else terms).append(self.rewritten(term, groups))

        tensor = statement.tensor
        is_all = not terms and [block.spaces for block in sums] == [tensor.spaces]
        if is_all and not statement.mirror and not statement.denominator and tensor not in self.in_declared_order:
            self.unpack(tensor, *sums.popitem())
            return
        for block, parts in sums.items():
            unpacked = Tensor(self.names.new(f"{tensor.name}_unpacked"), block.spaces)
            self.unpack(unpacked, block, parts)
            terms.append(whole(unpacked)._replace(sources=frozenset().union(*(part.sources for part in parts))))
        self.statements.append(replace(statement, terms=tuple(terms)))

    def unpack(self, tensor: Tensor, block: _Block, terms: Sequence[Term]) -> None:
        spaces = [index.space for index in terms[0].out]
        signs = exchanges(antisymmetric_sets(terms), len(spaces))
        total = Tensor(self.names.new(f"{tensor.name.removesuffix('_unpacked')}_packed"), spaces, antisymmetric=signs)
        self.statements += [Assignment(total, tuple(terms)), Repack.between(total, tensor, block.groups)]
        self.packed[tensor, block.groups] = total

    # Which indices to pack.

    def choices(self, term: Term) -> Iterator[Sequence[Group]]:
        groups = _groups(term) if len(term.factors) == 2 else []
        for factor in term.factors:
            if not self.program.is_whole(factor.tensor) or not within(factor.spaces, factor.tensor.spaces):
                groups = [group for group in groups if group[0] not in factor.indices]
        for count in range(len(groups) + 1):
            yield from combinations(groups, count)

    def cost(self, term: Term, groups: Sequence[Group], sums: Sequence[_Block]) -> float:
        """The flops and the memory traffic."""
        cost = 2 * self.size(list(term.uses), groups)
        for factor in term.factors:
            cost += READ * self.size(factor.indices, groups)
            if any(group[0] in factor.indices for group in groups):
                (tensor, _), _, axes = _aligned(factor, groups)
                stored = prod(comb(self.program.size([tensor.spaces[each[0]]]), len(each)) for each in axes)
                if stored > self.program.largest:
                    return float("inf")
                if (tensor, axes) not in self.packed and tensor not in self.program.prepared:
                    cost += GATHER * stored
        if any(group[0] in term.out for group in groups) and _block(term, groups) not in sums:
            cost += GATHER * self.program.size(term.out)
        return cost

    def size(self, indices: Sequence[Index], groups: Sequence[Group]) -> int:
        return prod(comb(self.program.size([indices[axes[0]]]), len(axes)) for axes in _axes(indices, groups))

    # The term on packed tensors.

    def rewritten(self, term: Term, groups: Sequence[Group]) -> Term:
        merged = {group[0]: fresh(self.space(group[0].space, len(group))) for group in groups}

        def packed(indices: Sequence[Index]) -> tuple[Index, ...]:
            return tuple(merged.get(indices[axes[0]], indices[axes[0]]) for axes in _axes(indices, groups))

        weight, factors = prod(factorial(len(group)) for group in groups if group[0] not in term.out), []
        for factor in term.factors:
            if any(group[0] in factor.indices for group in groups):
                image, sign, axes = _aligned(factor, groups)
                weight, factor = weight * sign, Factor(self.operand(factor.tensor, axes), packed(image.indices))
            factors.append(factor)
        return tidy(term._replace(factors=tuple(factors), out=packed(term.out)).times(weight))

    def operand(self, tensor: Tensor, groups: Groups) -> Tensor:
        if (tensor, groups) not in self.packed:
            spaces = [self.space(tensor.spaces[axes[0]], len(axes)) for axes in groups]
            moved = (([tuple(turn[axis] for axis in axes) for axes in groups], sign) for turn, sign in tensor.group)
            kept = [(tuple(map(groups.index, images)), sign) for images, sign in moved if set(images) == set(groups)]
            self.packed[tensor, groups] = with_symmetries(self.names.new(f"{tensor.name}_packed"), spaces, kept)
            self.statements.append(Repack.between(tensor, self.packed[tensor, groups], groups))
        return self.packed[tensor, groups]

    def space(self, space: Space, count: int) -> Space:
        self.spaces.append(distinct(space, count))
        return self.spaces[-1]


def _groups(term: Term) -> list[Group]:
    """The open ones are in the result's order."""
    if any(len(set(factor.indices)) < len(factor.indices) for factor in term.factors):
        return []
    roles: dict[Index, list[object]] = defaultdict(list)  # for each operand that has it: the set that it is in there
    for number, (tensor, indices) in enumerate(term.factors):
        sets = declared_sets(tensor)
        for axis, index in enumerate(indices):
            roles[index].append((number, next((axes for axes in sets if axis in axes), axis)))
    alike: dict[tuple, list[Index]] = defaultdict(list)
    for index in dict.fromkeys([*term.out, *term.uses]):
        if len(roles[index]) == (1 if index in term.out else 2):
            alike[index.space, *roles[index]].append(index)
    return [tuple(indices) for indices in alike.values() if len(indices) > 1]


def _axes(indices: Sequence[Index], groups: Sequence[Group]) -> Groups:
    grouped = [tuple(map(indices.index, group)) for group in groups if group[0] in indices]
    single = [(axis,) for axis in range(len(indices)) if not any(axis in axes for axes in grouped)]
    return tuple(sorted([*grouped, *single]))


def _aligned(factor: Factor, groups: Sequence[Group]) -> tuple[Factor, int, Groups]:
    """One way to write a factor, with its sign and its groups, so that all its readers ask for the same packed form."""
    ways = [(image, sign, _axes(image.indices, groups)) for image, sign in factor.images()]
    return min((way for way in ways if all(axes == tuple(sorted(axes)) for axes in way[2])), key=lambda way: way[2])


def _block(term: Term, groups: Sequence[Group]) -> _Block:
    return _Block(tuple(index.space for index in term.out), _axes(term.out, groups))
