"""A determinant of spin orbitals, which makes the tensors and the operators of a derivation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import factorial

from mpccgen.dsl import Expression, Index, Space, Tensor
from mpccgen.dsl.antisymmetry import antisymmetric_sets, exchanges
from mpccgen.dsl.coefficients import ONE
from mpccgen.dsl.definitions import bind
from mpccgen.dsl.expressions import check_indexed
from mpccgen.dsl.terms import Term, fresh
from mpccgen.errors import DeclarationError

from .operators import Operator, Product, Reference, String

MAX_RANK = 4  # of declared amplitudes and integrals: a tensor lists its symmetries, and rank 5 has 14,400


@dataclass(frozen=True)
class Vacuum:
    """The determinant that fills the `occupied` spin orbitals. It makes the operators that are ordered by it."""

    occupied: Space
    virtual: Space

    def __post_init__(self) -> None:
        spaces = (self.occupied, self.virtual)
        if not all(isinstance(space, Space) and not space.parts and not space.pointwise for space in spaces):
            raise DeclarationError(f"A vacuum takes two plain spaces, the occupied and the virtual, not {spaces}.")
        _ = self.orbitals  # refuses spaces that overlap

    @cached_property
    def orbitals(self) -> Space:
        """The union of the two spaces."""
        return self.occupied + self.virtual

    @cached_property
    def delta(self) -> Tensor:
        """The unit matrix, which a contraction of two open indices leaves."""
        return Tensor("delta", (self.orbitals, self.orbitals), symmetric=[(1, 0)])

    @cached_property
    def _reference(self) -> Reference:
        return Reference(self.occupied, self.virtual, self.delta)

    def amplitudes(self, name: str, holes: int, particles: int | None = None) -> Tensor:
        """t[i,j,a,b] and its kin, antisymmetric in its holes and in its particles. By default there are as many."""
        particles = holes if particles is None else particles
        _check_ranks(name, holes, particles)
        spaces = [self.occupied] * holes + [self.virtual] * particles
        return Tensor(name, spaces, antisymmetric=exchanges([range(holes), range(holes, len(spaces))], len(spaces)))

    def integrals(self, name: str, rank: int, *, hermitian: bool = True) -> Tensor:
        """f[p,q] for rank 1, <pq||rs> for rank 2. With `hermitian`, it is real and equals its transpose."""
        _check_ranks(name, rank)
        bra, ket = range(rank), range(rank, 2 * rank)
        symmetric = [(*ket, *bra)] if hermitian else []
        return Tensor(name, [self.orbitals] * 2 * rank, symmetric, exchanges([bra, ket], 2 * rank))

    def hamiltonian(self, *integrals: Tensor) -> Operator:
        """f[p,q] {p+ q} + 1/4 v[p,q,r,s] {p+ q+ s r} + ..., with one term for each tensor."""
        total = Operator(self._reference)
        for tensor in integrals:
            indices = self._indices(tensor)
            rank, odd = divmod(len(indices), 2)
            if odd:
                raise DeclarationError(f"{tensor} has an odd number of axes: use `string` for such an operator.")
            total += self.string(indices[:rank], indices[rank:], tensor[indices]) / factorial(rank) ** 2
        return total

    def excitation(self, *amplitudes: Tensor) -> Operator:
        """t[i,a] {a+ i} + 1/4 t[i,j,a,b] {a+ b+ j i} + ..., with one term for each tensor."""
        total = Operator(self._reference)
        for tensor in amplitudes:
            indices = self._indices(tensor)
            holes, particles = ([x for x in indices if x.space is space] for space in (self.occupied, self.virtual))
            if len(holes) + len(particles) < len(indices):
                raise DeclarationError(f"The axes of {tensor} must each be over {self.occupied} or {self.virtual}.")
            weight = factorial(len(holes)) * factorial(len(particles))
            total += self.string(particles, holes, tensor[indices]) / weight
        return total

    def string(
        self, creators: Sequence[Index], annihilators: Sequence[Index], coefficient: Expression | None = None
    ) -> Operator:
        """{p+ q+ s r} for the creators [p, q] and the annihilators [r, s], in normal order.

        The indices that are open in the coefficient too are summed. The others stay open.
        """
        return string_of(self._reference, creators, annihilators, coefficient)

    def _indices(self, tensor: Tensor) -> tuple[Index, ...]:
        """Over whole spaces. A tensor over a nested space is zero outside it."""
        if not isinstance(tensor, Tensor):
            raise DeclarationError(f"Give tensors without their indices here, not {tensor!r:.60}.")
        whole = {space.root: space for space in (self.occupied, self.virtual)}
        return tuple(fresh(whole.get(space.root, space)) for space in tensor.spaces)


def string_of(
    reference: Reference,
    creators: Sequence[Index],
    annihilators: Sequence[Index],
    coefficient: Expression | None = None,
) -> Operator:
    for indices in (creators, annihilators):
        if not isinstance(indices, Sequence) or not all(isinstance(index, Index) for index in indices):
            raise DeclarationError(f"Creators and annihilators are lists of indices, not {indices!r:.60}.")
    legs = (*creators, *annihilators)
    terms: tuple[Term, ...] = (Term(ONE, ()),)
    given = frozenset[Index]()
    if coefficient is not None:
        check_indexed("The coefficient of a string", coefficient)
        terms, given = bind(coefficient, sorted(coefficient.open, key=repr)), coefficient.open
    if not terms:
        return Operator(reference)
    for index in legs:
        _check_leg(reference, index, legs, is_summed=index in given)
    sets = [[terms[0].out[axis] for axis in axes] for axes in antisymmetric_sets(terms)]
    alike = [tuple(x for x in side if x in each) for each in sets for side in (creators, annihilators)]
    alike += [(index,) for index in legs if not any(index in each for each in sets)]
    string = String(terms, tuple(creators), tuple(annihilators), given ^ set(legs), tuple(filter(None, alike)))
    return Operator(reference, (Product(ONE, (string,)),))


def _check_leg(reference: Reference, index: Index, legs: Sequence[Index], *, is_summed: bool) -> None:
    occupied, virtual, _ = reference
    if legs.count(index) > 1:
        raise DeclarationError(f"{index} stands twice in a string: give each creator and annihilator its own index.")
    if not {occupied, virtual}.issuperset(index.space.parts or [index.space]):
        raise DeclarationError(
            f"A string's indices run over {occupied}, {virtual} or their union, not over {index.space}."
        )
    if index.space.parts and not is_summed:
        raise DeclarationError(f"The open index {index} must run over {occupied} or over {virtual}.")


def _check_ranks(name: str, *ranks: int) -> None:
    if not all(isinstance(rank, int) and 0 <= rank <= MAX_RANK for rank in ranks):
        raise DeclarationError(f"The ranks of {name} are whole numbers from 0 to {MAX_RANK}, not {ranks}.")
