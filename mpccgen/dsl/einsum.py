"""Reads einsum's subscripts, over arrays that stand for sums of terms."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import product
from math import prod
from typing import NamedTuple

from mpccgen.errors import DeclarationError

from .algebra import unbind
from .coefficients import ONE
from .foreign import check_tensors
from .spaces import Index, Space
from .terms import MAX_OPERANDS, MAX_TERMS, Expression, Factor, Tensor, Term, fresh

Labels = Sequence[Hashable]
LONGEST_SUBSCRIPTS = 500  # characters


class Array(NamedTuple):
    """A sum of terms, each of which has an open index for each axis."""

    spaces: tuple[Space, ...]
    terms: tuple[Term, ...]

    @classmethod
    def of(cls, tensor: Tensor, spaces: Sequence[Space] | None = None) -> "Array":
        """All of a tensor, or a block."""
        factor = Factor(tensor, tuple(map(fresh, spaces or tensor.spaces)))
        return cls(factor.spaces, (factor.as_term(),))


def from_einsum(subscripts: str, *tensors: Tensor) -> Expression:
    """What `numpy.einsum(subscripts, *arrays)` computes. The open indices are named by their letters.

    Of a union, a letter takes the block that has it, so "ab,ib->ia" reads the virtual block of a Fock matrix.
    """
    check_tensors(tensors)
    inputs, output = parsed(subscripts)
    _check_counts(tensors, inputs)
    axes = [list(zip(letters, tensor.spaces)) for letters, tensor in zip(inputs, tensors)]
    plain = {x: part for own in axes for x, axis in own for part in axis.parts if x in part.letters}
    plain |= {x: axis for own in axes for x, axis in own if not axis.parts}
    blocks = [[plain[x] if plain.get(x) in axis.parts else axis for x, axis in own] for own in axes]
    chosen = {space for spaces in blocks for space in spaces}
    is_general = len(tensors) > 1 and all(axis.parts for tensor in tensors for axis in tensor.spaces)
    if is_general and len(chosen) == 1 and plain.keys() - set(output):
        raise DeclarationError(
            f"The letters of {subscripts!r} are all those of {chosen.pop()}, but NumPy sums over the whole arrays. "
            "For that use other letters, such as p and q; for the block, index the tensors yourself."
        )
    result = contracted(list(map(Array.of, tensors, blocks)), inputs, output)
    return unbind(result.terms, [Index(letter, space) for letter, space in zip(output, result.spaces)])


def _check_counts(operands: Sequence[Array | Tensor], inputs: Sequence[Labels]) -> None:
    if len(inputs) != len(operands):
        raise DeclarationError(f"The subscripts are for {len(inputs)} operands, but there are {len(operands)}.")
    for number, (operand, labels) in enumerate(zip(operands, inputs), start=1):
        if len(labels) != len(operand.spaces):
            raise DeclarationError(f"Operand {number} has the axes {operand.spaces}, but {len(labels)} subscripts.")


def parsed(subscripts: str) -> tuple[list[str], str]:
    """The operands' letters and the result's. With no arrow the result has those that stand once, in order."""
    if not isinstance(subscripts, str) or len(subscripts) > LONGEST_SUBSCRIPTS:
        raise DeclarationError(f"Subscripts are at most {LONGEST_SUBSCRIPTS} characters of text: {subscripts!r:.60}.")
    found = re.match(r"([A-Za-z, ]*)(?:->([A-Za-z ]*))?", subscripts)
    assert found
    if found.end() < len(subscripts):
        raise DeclarationError(
            f"Character {found.end() + 1} of {subscripts!r} cannot be read: use letters, commas and one '->'."
        )
    inputs = found[1].replace(" ", "").split(",")
    once = sorted(letter for letter, uses in Counter("".join(inputs)).items() if uses == 1)
    return inputs, "".join(once) if found[2] is None else found[2].replace(" ", "")


def contracted(operands: Sequence[Array], inputs: Sequence[Labels], output: Labels) -> Array:
    _check_counts(operands, inputs)
    indices = {label: fresh(space) for label, space in _spaces(operands, inputs).items()}
    uses = Counter(label for labels in inputs for label in labels)
    for label in (*output, *uses):
        if output.count(label) > 1 or not uses[label]:
            raise DeclarationError(f"The result's index {label} must stand there once, and on an operand.")
        if label not in output and uses[label] != 2:
            raise DeclarationError(f"A summed index stands twice, but {label} stands {uses[label]} times.")
    if prod(len(operand.terms) for operand in operands) > MAX_TERMS:
        raise DeclarationError(f"Written out, the product has over {MAX_TERMS} terms.")

    out, terms = tuple(indices[label] for label in output), []
    for chosen in product(*(operand.terms for operand in operands)):
        parts = [_renamed(term, [indices[label] for label in labels]) for term, labels in zip(chosen, inputs)]
        factors = tuple(factor for part in parts for factor in part.factors)
        if len(factors) > MAX_OPERANDS:
            raise DeclarationError(f"Written out, the product has over {MAX_OPERANDS} operands.")
        terms.append(Term(prod((part.coefficient for part in parts), start=ONE), factors, out))
    return Array(tuple(index.space for index in out), tuple(terms))


def _renamed(term: Term, out: Sequence[Index]) -> Term:
    return term.rename({index: fresh(index.space) for index in term.uses} | dict(zip(term.out, out)))


def _spaces(operands: Sequence[Array], inputs: Sequence[Labels]) -> dict[Hashable, Space]:
    """As in NumPy, a label runs over the whole of its axes, so they must be alike."""
    spaces: dict[Hashable, Space] = {}
    for number, (operand, labels) in enumerate(zip(operands, inputs), start=1):
        for label, axis in zip(labels, operand.spaces):
            if (known := spaces.setdefault(label, axis)) is not axis:
                raise DeclarationError(
                    f"In operand {number} the index {label} runs over {axis}, and before over {known}."
                )
    return spaces
