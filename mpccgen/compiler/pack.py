"""Run each contraction over the distinct values of its antisymmetric indices only, where that pays for the packing.

Indices form a group if they are summed together and both operands are antisymmetric in them, or if they are open and
their operand is. A group becomes one index (distinct.py), as P stands for i > j below. Terms whose results are
packed alike are added first, and unpacked once. The ladder has three pairs, and so takes an eighth of the flops:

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
from mpccgen.dsl.expressions import with_symmetries
from mpccgen.dsl.terms import Axes, Factor, Term, fresh, tidy

from .distinct import Repack, distinct, with_distinct_sizes
from .order import READ
from .program import Assignment, Call, Program, Statement, whole

GATHER = 100  # flops that take as long as packing or unpacking an element; a guess

Group = tuple[Index, ...]  # of a term's indices, which are packed into one
Packing = tuple[Axes, ...]  # for each axis of a packed tensor, the axes that it is made of: one, or a group's


class _Block(NamedTuple):
    """The part of a sum that some terms add to, and how they pack it."""

    spaces: tuple[Space, ...]
    packing: Packing


def pack(program: Program) -> Program:
    packer = _Packer(program)
    for statement in program.statements:
        packer.add(statement)
    return replace(program, sizes=with_distinct_sizes(program.sizes, packer.spaces)).with_statements(packer.statements)


class _Packer:
    def __init__(self, program: Program) -> None:
        self.program, self.names = program, program.names()
        self.statements: list[Statement] = []
        self.packed: dict[tuple[Tensor, Packing], Tensor] = {}
        self.spaces: list[Space] = []
        calls = [statement for statement in program.statements if isinstance(statement, Call)]
        # Unpacking leaves the axes in an order of its own, which the caller and the operations could not read.
        self.in_declared_order = {*program.outputs, *(tensor for call in calls for tensor in call.reads)}

    def add(self, statement: Statement) -> None:
        """The statement, with each term packed in the way that is cheapest, which may be not at all."""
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
                has_packed_result = len(block.packing) < len(block.spaces)
                (sums[block] if has_packed_result else terms).append(self.rewritten(term, groups))
        self.add_unpacked(statement, terms, sums)

    def add_unpacked(self, statement: Assignment, terms: list[Term], sums: dict[_Block, list[Term]]) -> None:
        """The statement as its plain terms plus each packed sum. A sum that is all of it is unpacked into it."""
        tensor = statement.tensor
        is_all = not terms and [block.spaces for block in sums] == [tensor.spaces]
        if is_all and not statement.mirror and not statement.denominator and tensor not in self.in_declared_order:
            self.unpack(tensor, tensor.name, *sums.popitem())
            return
        for block, parts in sums.items():
            unpacked = Tensor(self.names.new(f"{tensor.name}_unpacked"), block.spaces)
            self.unpack(unpacked, tensor.name, block, parts)
            terms.append(whole(unpacked)._replace(sources=frozenset().union(*(part.sources for part in parts))))
        self.statements.append(replace(statement, terms=tuple(terms)))

    def unpack(self, tensor: Tensor, stem: str, block: _Block, terms: Sequence[Term]) -> None:
        """Add up packed terms and unpack their sum. A reader that wants the tensor packed so gets the sum itself."""
        spaces = terms[0].block
        signs = exchanges(antisymmetric_sets(terms), len(spaces))
        total = Tensor(self.names.new(f"{stem}_packed"), spaces, antisymmetric=signs)
        self.statements += [Assignment(total, tuple(terms)), Repack.between(total, tensor, block.packing)]
        self.packed[tensor, block.packing] = total

    # Which indices to pack.

    def choices(self, term: Term) -> Iterator[Sequence[Group]]:
        """Every selection of a term's groups, the empty one first. A tiled or padded operand cannot be packed."""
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
        return prod(comb(self.program.size([indices[axes[0]]]), len(axes)) for axes in _packing(indices, groups))

    # The term on packed tensors.

    def rewritten(self, term: Term, groups: Sequence[Group]) -> Term:
        """A sum over the distinct values of n indices has each product once, where the full sum has it n! times."""
        merged = {group[0]: fresh(self.space(group[0].space, len(group))) for group in groups}

        def packed(indices: Sequence[Index]) -> tuple[Index, ...]:
            return tuple(merged.get(indices[axes[0]], indices[axes[0]]) for axes in _packing(indices, groups))

        weight, factors = prod(factorial(len(group)) for group in groups if group[0] not in term.out), []
        for factor in term.factors:
            if any(group[0] in factor.indices for group in groups):
                image, sign, axes = _aligned(factor, groups)
                weight, factor = weight * sign, Factor(self.operand(factor.tensor, axes), packed(image.indices))
            factors.append(factor)
        return tidy(term._replace(factors=tuple(factors), out=packed(term.out)).times(weight))

    def operand(self, tensor: Tensor, packing: Packing) -> Tensor:
        """A tensor's packed form, made once. It keeps the symmetries that move whole groups."""
        if (tensor, packing) not in self.packed:
            spaces = [self.space(tensor.spaces[axes[0]], len(axes)) for axes in packing]
            moved = (([tuple(turn[axis] for axis in axes) for axes in packing], sign) for turn, sign in tensor.group)
            kept = [(tuple(map(packing.index, images)), sign) for images, sign in moved if set(images) == set(packing)]
            self.packed[tensor, packing] = with_symmetries(self.names.new(f"{tensor.name}_packed"), spaces, kept)
            self.statements.append(Repack.between(tensor, self.packed[tensor, packing], packing))
        return self.packed[tensor, packing]

    def space(self, space: Space, count: int) -> Space:
        self.spaces.append(distinct(space, count))
        return self.spaces[-1]


def _groups(term: Term) -> list[Group]:
    """The groups that a contraction could pack. The open indices of one are in the result's order."""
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


def _packing(indices: Sequence[Index], groups: Sequence[Group]) -> Packing:
    """Of an array with these indices."""
    grouped = [tuple(map(indices.index, group)) for group in groups if group[0] in indices]
    single = [(axis,) for axis in range(len(indices)) if not any(axis in axes for axes in grouped)]
    return tuple(sorted([*grouped, *single]))


def _aligned(factor: Factor, groups: Sequence[Group]) -> tuple[Factor, int, Packing]:
    """One way to write a factor, with its sign and its packing, so that all its readers ask for one packed form."""
    ways = [(image, sign, _packing(image.indices, groups)) for image, sign in factor.images()]
    return min((way for way in ways if all(axes == tuple(sorted(axes)) for axes in way[2])), key=lambda way: way[2])


def _block(term: Term, groups: Sequence[Group]) -> _Block:
    return _Block(term.block, _packing(term.out, groups))
