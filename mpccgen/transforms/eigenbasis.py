"""The eigenvectors of a Solve's matrices, as declarations: one `eig` serves a matrix and its transpose."""

from collections.abc import Sequence
from typing import NamedTuple

from mpccgen.dsl import Definition, Index, Intermediate, Operation, Space, Tensor
from mpccgen.dsl.definitions import Declaration
from mpccgen.dsl.terms import Factor, Term

from .rotation import equation, standard_indices, value_of

LETTERS = ("wxyz", "pqrs")  # of the indices of successive eigenspaces


class Eigensystem(NamedTuple):
    """matrix = U diag(e) W, where W is the inverse of U. For a symmetric matrix W is not used: it is U's transpose."""

    e: Tensor
    U: Tensor
    W: Tensor
    symmetric: bool


class Basis(NamedTuple):
    """The eigenvectors of a system's matrix, or of its transpose."""

    system: Eigensystem
    transposed: bool

    @property
    def space(self) -> Space:
        return self.system.e.spaces[0]

    @property
    def dual(self) -> "Basis":
        """The basis whose `back` is this one's `forward`."""
        return self if self.system.symmetric else self._replace(transposed=not self.transposed)

    def back(self, given: Index, eigen: Index) -> Factor:
        """The matrix that takes an axis out of the eigenbasis."""
        return Factor(self.system.W, (eigen, given)) if self.transposed else Factor(self.system.U, (given, eigen))

    def forward(self, given: Index, eigen: Index) -> Factor:
        """Its inverse."""
        return self.dual.back(given, eigen)


class Eigenbases:
    """Hands out each matrix's basis, and gathers the declarations that compute them."""

    def __init__(self, plain: Sequence[Definition]) -> None:
        self.plain = plain
        self.declarations: list[Declaration] = []
        self.systems: dict[tuple, Eigensystem] = {}

    def of(self, matrix: Term) -> Basis:
        value, transpose = value_of(matrix, self.plain), value_of(matrix.permute((1, 0)), self.plain)
        if value not in self.systems:
            if transpose in self.systems:
                return Basis(self.systems[transpose], transposed=True)
            self.systems[value] = self._diagonalise(matrix, symmetric=value == transpose)
        return Basis(self.systems[value], transposed=False)

    def undoing(self, first: Factor, second: Factor, summed: Index) -> tuple[Index, Index] | None:
        """If two factors are a rotation and its inverse, joined by `summed`: their other indices, which are equal."""
        for system in self.systems.values():
            if summed.space is not system.U.spaces[0] or not {first.tensor, second.tensor} <= {system.U, system.W}:
                continue
            if system.symmetric or first.tensor is not second.tensor:
                one, other = (index for index in (*first.indices, *second.indices) if index != summed)
                return one, other
        return None

    def _diagonalise(self, matrix: Term, *, symmetric: bool) -> Eigensystem:
        given, number = matrix.out[0].space, len(self.systems)
        repeats = sum(system.U.spaces[0] is given for system in self.systems.values())
        eigen = Space(f"{given.name}_eigen{repeats or ''}", given.size, LETTERS[number % len(LETTERS)])
        e, U, W, F = (
            Tensor(f"{letter}{given.size}", spaces)
            for letter, spaces in zip("eUWF", [(eigen,), (given, eigen), (eigen, given), (given, given)])
        )
        left, right = equation(F, [matrix])
        if symmetric:
            # Rounding must not make it asymmetric, or the eigenvectors of close levels would not be orthogonal.
            row, column = left.factor.indices
            rounded = Tensor(f"{F.name}_rounded", F.spaces)
            self.declarations.append(Intermediate(rounded[row, column], right, stored=True))
            right = (rounded[row, column] + rounded[column, row]) / 2
        results = [tensor[standard_indices(tensor.spaces)] for tensor in (e, U, W)]
        self.declarations += [Definition(left, right), Operation("eig", [left], results)]
        return Eigensystem(e, U, W, symmetric)
