"""Lower each Solve to a division, in the eigenvectors of its matrices.

The source is rotated in, divided by the sums of eigenvalues, and rotated back where it is used. Streams move with it.
A matrix is U diag(e) W, so W rotates an axis in and U rotates it back; where the two meet, they cancel. Z is a factor
of the source with its rotations, which is made once however often it stands there.

>>> from mpccgen.dsl import Intermediate, Solve, Space, Stream, Tensor
>>> V, AUX = Space("V", "v", "abcd"), Space("aux", "Q", "Q")
>>> (a, b, c), (Q,) = V.indices("a b c"), AUX.indices("Q")
>>> x, u, F, J = Tensor("x", (V, V)), Tensor("u", (V, V)), Tensor("F", (V, V)), Tensor("J", (AUX, V))
>>> before = [
...     Solve(x[a, b], J[Q, a] * J[Q, b], [F[a, c], F[b, c]]),
...     Intermediate(u[a, b], 2 * x[a, b] - x[b, a]),
...     Stream(u[a, b], over=[a, b]),
... ]
>>> print(*spectral(before), sep="\\n")
Fv[a,b] := F[a,b]
ev[w], Uv[a,w], Wv[w,a] = eig(Fv[a,b])
Z[Q,w] = J[Q,a] Wv[w,a]
x_eigen[w,x] = Z[Q,w] Z[Q,x]    divided by ev[w] + ev[x]
x[a,b] = Uv[a,w] Uv[b,x] x_eigen[w,x]
u_eigen[w,x] = 2 x_eigen[w,x] - x_eigen[x,w]
u[a,b] = Uv[a,w] Uv[b,x] u_eigen[w,x]
u_eigen[w,x] is streamed over w, x
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from mpccgen.dsl import Definition, Expression, Index, Intermediate, Operation, Solve, Stream, Tensor
from mpccgen.dsl.algebra import find, insert, unbind
from mpccgen.dsl.canonical import collect
from mpccgen.dsl.coefficients import ONE
from mpccgen.dsl.definitions import Declaration, bind, match
from mpccgen.dsl.expressions import with_symmetries
from mpccgen.dsl.terms import Factor, Term, fresh

from .eigenbasis import Basis, Eigenbases
from .rotation import RotatedFactors, equation, standard_indices, turned

Denominator = list[tuple[Fraction, Expression]]


def spectral(declarations: Sequence[Declaration], outputs: Sequence[Expression] = ()) -> list[Declaration]:
    """The declarations with no Solve left. A stream of one of the `outputs` holds in the given basis too."""
    if not any(isinstance(declaration, Solve) for declaration in declarations):
        return list(declarations)
    lowering = _Lowering(declarations, outputs)
    lowered = [new for declaration in declarations for new in lowering.lowered(declaration)]
    return [*lowering.bases.declarations, *lowering.factors.definitions, *lowered]


class _Moved(NamedTuple):
    """A tensor that is computed in eigenvectors."""

    bases: tuple[Basis | None, ...]  # of each axis; None where it stays as it is
    eigen: Expression  # the tensor there
    back: Intermediate  # the tensor as it was declared, from that one


class _Lowering:
    """First decides which tensors *move* to the eigenvectors, and then rewrites the declarations one by one."""

    def __init__(self, declarations: Sequence[Declaration], outputs: Sequence[Expression]) -> None:
        self.definitions = [d for d in declarations if isinstance(d, Definition)]
        self.plain = [d for d in self.definitions if d.is_plain]
        self.streams = [d for d in declarations if isinstance(d, Stream)]
        self.returned = {output.factor.tensor for output in outputs}
        self.bases = Eigenbases(self.plain)
        self.factors = RotatedFactors("Z")
        self.moved: dict[Factor, _Moved] = {}  # by the left side of its definition
        for solve in (d for d in self.definitions if isinstance(d, Solve)):
            bases = {action.axis: self.bases.of(action.term) for action in solve.actions if not action.is_diagonal}
            self.move(solve.head, [bases.get(axis) for axis in range(len(solve.head.indices))])
        self.move_streamed_intermediates()

    # Which tensors move.

    def move(self, head: Factor, bases: Sequence[Basis | None]) -> None:
        """Give a tensor a form in these bases, with those of its symmetries that exchange axes of one basis."""
        if not any(bases):
            return
        spaces = [basis.space if basis else space for basis, space in zip(bases, head.spaces)]
        group = [(axes, sign) for axes, sign in head.tensor.group if [bases[n] for n in axes] == list(bases)]
        eigen = with_symmetries(f"{head.tensor.name}_eigen", spaces, group)
        inner = tuple(fresh(basis.space) if basis else index for basis, index in zip(bases, head.indices))
        rotations = [basis.back(given, new) for basis, given, new in zip(bases, head.indices, inner) if basis]
        product = Term(ONE, (*rotations, Factor(eigen, inner)), head.indices)
        back = Intermediate(head.tensor[head.indices], unbind([product], head.indices))
        self.moved[head] = _Moved(tuple(bases), eigen[standard_indices(spaces)], back)

    def move_streamed_intermediates(self) -> None:
        """A tile in the given basis would need all of a solution, so what is streamed from one must follow it."""
        followers = [
            d
            for d in self.definitions
            if isinstance(d, Intermediate) and d.is_explicit and not d.stored and not d.recognised
            if any(match(stream.block.factor, d.head) for stream in self.streams)
        ]
        for _ in followers:  # one may follow another, in any order
            for definition in (d for d in followers if d.head not in self.moved):
                self.move(definition.head, [self.shared_basis(definition, x) for x in definition.head.indices])

    def shared_basis(self, definition: Definition, index: Index) -> Basis | None:
        """The basis that an open index has in every term, if it has one."""
        found = set()
        for term in definition.right.terms:
            factor = next(factor for factor in term.factors if index in factor.indices)
            found.add(self.basis_of(factor, index) if term.uses[index] == 1 else None)
        return found.pop() if len(found) == 1 else None

    def basis_of(self, factor: Factor, index: Index) -> Basis | None:
        """The basis in which a factor is computed along an index that spans that axis."""
        if not (found := find(factor, self.definitions)) or found[0].head not in self.moved:
            return None
        definition, image, _ = found
        axis = image.indices.index(index)
        return self.moved[definition.head].bases[axis] if index.space is definition.head.spaces[axis] else None

    # What each declaration becomes.

    def lowered(self, declaration: Declaration) -> Iterator[Declaration]:
        match declaration:
            case Stream():
                yield from self.lowered_stream(declaration)
            case Solve():
                yield from self.lowered_solve(declaration)
            case Definition() if moved := self.moved.get(declaration.head):
                yield from (Intermediate(moved.eigen, self.rotated_in(declaration)), moved.back)
            case Definition():
                yield self.simplified(declaration)
            case _:
                yield declaration

    def lowered_stream(self, stream: Stream) -> Iterator[Stream]:
        """A moved tensor is streamed over the same axes in its eigenvectors."""
        block = stream.block.factor
        if not (found := find(block, self.definitions)) or found[0].head not in self.moved:
            yield stream
            return
        definition, image, _ = found
        eigen = self.moved[definition.head].eigen
        names = dict(zip(image.indices, eigen.factor.indices))
        yield replace(stream, block=eigen, over=[names[index] for index in stream.over])
        if block.tensor in self.returned:
            yield stream

    def lowered_solve(self, solve: Solve) -> Iterator[Declaration]:
        """The source over a sum of vectors: a matrix gives its eigenvalues, and a diagonal one its own vector."""
        moved = self.moved.get(solve.head)
        left, source = (moved.eigen, self.rotated_in(solve)) if moved else (solve.left, solve.right)
        bases = moved.bases if moved else (None,) * len(solve.head.indices)
        denominator: Denominator = []
        for action in solve.actions:
            basis = bases[action.axis]
            vector = basis.system.e if basis else action.factor.tensor
            denominator.append((action.weight, vector[left.factor.indices[action.axis]]))
        if solve.is_shifted:
            declarations, shifts = _shift_as_vectors(solve, left.factor, bases)
            yield from declarations
            denominator += shifts
        yield Intermediate(left, source, denominator=denominator, function=solve.function)
        if moved:
            yield moved.back

    def rotated_in(self, definition: Definition) -> Expression:
        """A moved tensor's right side, in its eigenvectors."""
        moved, given = self.moved[definition.head], definition.head.indices
        out = [fresh(basis.space) if basis else index for basis, index in zip(moved.bases, given)]
        rotations = [basis.forward(old, new) for basis, old, new in zip(moved.bases, given, out) if basis]
        terms = collect(map(self.cancelled, turned(definition, out, rotations, self.plain)))
        # Only a rotation that is not orthogonal goes into a Z. A reader of the solution, such as an energy, may have
        # the orthogonal ones on the same factors, and the compiler could not share them once they were inside a Z.
        oblique = [r.tensor for r, basis in zip(rotations, filter(None, moved.bases)) if not basis.system.symmetric]
        return unbind((self.factors.grouped(term, oblique) for term in terms), moved.eigen.factor.indices)

    def simplified(self, definition: Definition) -> Definition:
        """A reader of moved tensors, with its sums between two of them taken in the eigenvectors."""
        terms = bind(definition.right, definition.head.indices)
        shorter = tuple(map(self.cancelled, terms))
        if shorter == terms or (isinstance(definition, Intermediate) and definition.recognised):
            return definition
        return replace(definition, right=unbind(shorter, definition.head.indices))

    def cancelled(self, term: Term) -> Term:
        """The term without each rotation that meets its inverse. Only for that is a moved tensor written out."""
        for index in (index for index, uses in term.uses.items() if uses == 2 and index not in term.out):
            opened = self.written_out(term, index)
            positions = [n for n, factor in enumerate(opened.factors) if index in factor.indices]
            first, second = opened.factors[positions[0]], opened.factors[positions[-1]]
            if len(positions) == 2 and (equal := self.bases.undoing(first, second, index)):
                gone, kept = sorted(equal, key=lambda eigen: eigen in term.out)
                return self.cancelled(opened.splice(positions).rename({gone: kept}))
        return term

    def written_out(self, term: Term, index: Index) -> Term:
        """The term with the moved tensors that have this index given by their eigenvectors."""
        for n in reversed(range(len(term.factors))):
            factor = term.factors[n]
            if index in factor.indices and self.basis_of(factor, index):
                (term,) = insert(term, n, [moved.back for moved in self.moved.values()]) or [term]
        return term


def _shift_as_vectors(
    solve: Solve, left: Factor, bases: Sequence[Basis | None]
) -> tuple[list[Declaration], Denominator]:
    """A denominator is a sum of vectors, so the shift becomes a constant one, shared among the axes of one symmetry."""
    action = min(solve.actions, key=lambda action: action.is_diagonal)
    basis, index = bases[action.axis], left.indices[action.axis]
    ones, constant = Tensor("ones", [index.space]), Tensor("shift", [index.space])
    declarations: list[Declaration]
    if basis:  # the diagonal of W U
        given = fresh(basis.system.U.spaces[0])
        diagonal = Term(ONE, (basis.forward(given, index), basis.back(given, index)), (index,))
        declarations = [Definition(*equation(ones, [diagonal]))]
    else:
        declarations = [Operation("ones_like", [action.factor.tensor[index]], [ones[index]])]
    own = fresh(index.space)
    declarations.append(Intermediate(*equation(constant, bind(ones[own] * solve.shift, [own]))))
    orbit = sorted(
        {axes[action.axis] for axes, _ in left.tensor.group if left.spaces[axes[action.axis]] is index.space}
    )
    return declarations, [(Fraction(1, len(orbit)), constant[left.indices[axis]]) for axis in orbit]
