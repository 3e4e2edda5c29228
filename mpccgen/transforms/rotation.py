"""What both lowerings of a Solve do: apply a matrix to each axis of its source, one factor at a time."""

from collections.abc import Collection, Iterable, Mapping, Sequence

from mpccgen.dsl import Definition, Expression, Index, Intermediate, Space, Tensor
from mpccgen.dsl.algebra import expand, unbind
from mpccgen.dsl.canonical import labellings, symmetries
from mpccgen.dsl.coefficients import ONE
from mpccgen.dsl.expressions import with_symmetries
from mpccgen.dsl.terms import Factor, Term, fresh, tidy


def standard_indices(spaces: Iterable[Space]) -> tuple[Index, ...]:
    """Distinct indices with the spaces' own letters."""
    return tidy(Term(ONE, (), tuple(map(fresh, spaces)))).out


def equation(tensor: Tensor, terms: Iterable[Term]) -> tuple[Expression, Expression]:
    """The two sides of a definition of the tensor as the sum of the terms."""
    out = standard_indices(tensor.spaces)
    return tensor[out], unbind(terms, out)


def value_of(term: Term, plain: Sequence[Definition]) -> tuple:
    """A key that two spellings of one matrix share."""
    return tuple(each._replace(sources=frozenset()) for each in expand([term], plain))


def turned(
    definition: Definition, out: Sequence[Index], matrices: Iterable[Factor], plain: Sequence[Definition]
) -> list[Term]:
    """A definition's right side times matrices that take its indices to `out`, with the plain definitions written out.

    The matrices share their summed indices with the definition's left side.
    """
    terms: list[Term] = []
    for term in definition.at(definition.head.indices):
        product = term._replace(factors=(*term.factors, *matrices), out=tuple(out))
        expanded = expand([product], plain)
        # An expression cannot hold a term that fills only a part of its result.
        fills = all(mine.space is index.space for each in expanded for mine, index in zip(each.out, out))
        terms += expanded if fills else [product]
    return terms


class RotatedFactors:
    """Names each factor of a product together with the matrices on its axes, so that equal ones are made once."""

    def __init__(self, letter: str, *, stored_below_rank: int = 0) -> None:
        self.letter, self.stored_below_rank = letter, stored_below_rank
        self._definitions: dict[tuple, Intermediate] = {}

    @property
    def definitions(self) -> list[Intermediate]:
        return list(self._definitions.values())

    def grouped(self, term: Term, matrices: Collection[Tensor]) -> Term:
        """W[p,a] W[q,b] J[Q,a] J[Q,b] as Z[Q,p] Z[Q,q]."""
        operands = [factor for factor in term.factors if factor.tensor not in matrices]
        if len(operands) < 2:
            return term
        for operand in operands:
            on_axes = [n for n, f in enumerate(term.factors) if f.tensor in matrices and _turns(f, operand, term.uses)]
            if on_axes:
                positions = [term.factors.index(operand), *on_axes]
                rotated, sign = self._named(term.part(positions), operand)
                term = term.splice(positions, rotated).times(sign)
        return term

    def _named(self, product: Term, operand: Factor) -> tuple[Factor, int]:
        key, (labelling, *_) = labellings(product, ordered=False)
        out = tuple(sorted(product.out, key=labelling.numbers.__getitem__))
        if key not in self._definitions:
            canonical = product._replace(factors=labelling.factors, out=out)
            name, spaces = f"{self.letter}{len(self._definitions) or ''}", [index.space for index in out]
            tensor = with_symmetries(name, spaces, symmetries([canonical]))
            stored = len(operand.indices) < self.stored_below_rank
            self._definitions[key] = Intermediate(*equation(tensor, [canonical]), stored=stored)
        return Factor(self._definitions[key].head.tensor, out), labelling.sign


def _turns(matrix: Factor, operand: Factor, uses: Mapping[Index, int]) -> bool:
    """Whether a matrix acts on a whole axis of the operand alone. On a narrow one it would enlarge the operand."""
    is_whole = matrix.spaces == matrix.tensor.spaces
    return is_whole and any(uses[i] == 2 and i in operand.indices and not i.space.pointwise for i in matrix.indices)
