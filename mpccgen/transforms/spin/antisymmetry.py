"""The same-spin blocks of amplitudes, of which a physical method sees only the antisymmetric part."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from itertools import permutations

from mpccgen.dsl import Definition, Kernel, Operation, Space, Tensor
from mpccgen.dsl.algebra import expand
from mpccgen.dsl.antisymmetry import parity
from mpccgen.dsl.canonical import Symmetry, collect, labellings
from mpccgen.dsl.definitions import bind
from mpccgen.dsl.expressions import with_symmetries
from mpccgen.dsl.terms import Factor, Term

from .lines import Pattern, axes_by_line, in_halves


def exchanges(pattern: Pattern, spaces: Sequence[Space]) -> list[Symmetry]:
    """Each way to exchange the last ends of lines that end in one space, and so have one spin; identity first."""
    ends, found = [axes[-1] for axes in axes_by_line(pattern) if len(axes) == 2], []
    for order in permutations(ends):
        moved = dict(zip(ends, order))
        if all(spaces[old] is spaces[new] for old, new in moved.items()):
            found.append((tuple(moved.get(axis, axis) for axis in range(len(spaces))), parity(order)))
    return found


def averaged(terms: Iterable[Term], symmetries: Sequence[Symmetry]) -> tuple[Term, ...]:
    """The part of a sum that has the symmetries, which must be a group."""
    share = Fraction(1, len(symmetries))
    return collect(term.permute(*symmetry).times(share) for term in terms for symmetry in symmetries)


def representatives(terms: Iterable[Term], group: Sequence[Symmetry]) -> tuple[Term, ...]:
    """A shorter sum with the same average over the group: terms that are images of each other are added."""
    known: dict[tuple, Symmetry] = {}  # for each image of a term that is kept: the way back to that term
    turned = []
    for term in terms:
        key = labellings(term, ordered=True)[0]
        if key not in known:
            for axes, sign in group:
                back = tuple(map(axes.index, range(len(axes))))
                known.setdefault(labellings(term.permute(axes), ordered=True)[0], (back, sign))
        turned.append(term.permute(*known[key]))
    return collect(turned)


def ignores_symmetric_part(kernel: Kernel, amplitudes: Tensor) -> bool:
    """Whether no symmetric change of these same-spin amplitudes reaches an output, or anything opaque on the way."""
    swaps = exchanges(in_halves([True] * len(amplitudes.spaces)), amplitudes.spaces)
    change = with_symmetries("change", amplitudes.spaces, [*amplitudes.group, *((axes, 1) for axes, _ in swaps)])
    explicit, seen = [], list(kernel.outputs)
    for declaration in kernel.declarations:
        match declaration:
            case Definition(is_explicit=True):
                explicit.append(declaration)
            case Definition():
                seen += declaration.operands
            case Operation():
                seen += declaration.arguments
    for expression in seen:
        terms = expand(bind(expression, sorted(expression.open, key=repr)), explicit)
        if collect(
            term.splice([n], Factor(change, factor.indices))
            for term in terms
            for n, factor in enumerate(term.factors)
            if factor.tensor is amplitudes
        ):
            return False
    return True
