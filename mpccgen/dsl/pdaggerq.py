"""Reads the lists of strings that pdaggerq gives for fully contracted terms."""

import re
from collections.abc import Mapping, Sequence
from itertools import permutations

from mpccgen.errors import DeclarationError

from .canonical import Symmetry
from .foreign import MAX_TEXT, Tensors, arranged, at, by_name, check_disjoint, looked_up, weight, with_deltas
from .spaces import Index, Space, listed
from .terms import MAX_TERMS, Expression, Tensor

NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")
FACTOR = re.compile(r"(?P<name>[A-Za-z][\w+-]*)(\((?P<labels>[\w, ]*)\))?", re.ASCII)
INTEGRAL = re.compile(r"<(?P<bra>\w+,\w+)\|\|(?P<ket>\w+,\w+)>(?P<suffix>_\w+)?", re.ASCII)
OCCUPIED, VIRTUAL, GENERAL = map(re.compile, (r"[i-otI-N][0-9]*", r"[a-hA-F][0-9]*|v[0-9]+", r"[p-s][0-9]*"))
MOST_STRINGS, LONGEST_STRING = 20, 200  # of a term; characters

# What each permutation operator adds up: orders of its indices, or of its pairs of indices, with their signs.
PERMUTERS: dict[str, list[Symmetry]] = {
    "P": [((0, 1), 1), ((1, 0), -1)],
    "PP2": [((0, 1), 1), ((1, 0), 1)],
    "PP3": [((0, 1, 2), 1), ((1, 0, 2), 1), ((2, 1, 0), 1)],
    "PP6": [(order, 1) for order in permutations(range(3))],
}


def from_pdaggerq(terms: Sequence[Sequence[str]], tensors: Tensors, occupied: Space, virtual: Space) -> Expression:
    """The sum of terms like ['-0.50', 'P(i,j)', '<l,k||c,d>', 't2(a,b,i,k)', 't2(c,d,j,l)']. <p,q||r,s> is named g."""
    if not isinstance(occupied, Space) or not isinstance(virtual, Space):
        raise DeclarationError(f"Give the occupied and the virtual Space, not {occupied!r:.60} and {virtual!r:.60}.")
    if not isinstance(terms, list | tuple):
        raise DeclarationError(f"pdaggerq's terms are a list of lists of strings, not {terms!r:.60}.")
    reader = _Reader(by_name(tensors), occupied, virtual)
    parts: list[Expression] = []
    n_terms = n_characters = 0
    for number, strings in enumerate(terms, start=1):
        with at(f"Term {number}"):
            if not isinstance(strings, list | tuple) or not all(isinstance(string, str) for string in strings):
                raise DeclarationError(f"A term is a list of strings, not {strings!r:.60}.")
            if not 0 < len(strings) <= MOST_STRINGS or max(map(len, strings)) > LONGEST_STRING:
                raise DeclarationError(
                    f"A term has 1 to {MOST_STRINGS} strings, of {LONGEST_STRING} characters at most."
                )
            part = reader.term(strings, number)
            n_terms, n_characters = n_terms + len(part.terms), n_characters + sum(map(len, strings))
            if max(n_terms, number) > MAX_TERMS or n_characters > MAX_TEXT:
                raise DeclarationError(f"That makes over {MAX_TERMS} terms or {MAX_TEXT} characters: read it in parts.")
            if parts and part.terms and part.open != parts[0].open:
                raise DeclarationError(f"{listed(part.open)} is open, but {listed(parts[0].open)} in the terms before.")
            parts += [part] if part.terms else []
    return Expression(tuple(term for part in parts for term in part.terms))


class _Reader:
    def __init__(self, named: Mapping[str, Tensor], occupied: Space, virtual: Space) -> None:
        self.named, self.spaces = named, {OCCUPIED: occupied, VIRTUAL: virtual, GENERAL: occupied + virtual}

    def term(self, strings: Sequence[str], number: int) -> Expression:
        def position(place: int) -> str:
            return f"Term {number}, string {place + 1}, {strings[place]!r}"

        with at(position(0)):
            if not NUMBER.fullmatch(strings[0].strip()):
                raise DeclarationError("A term starts with its coefficient, such as '+0.50'.")
            coefficient = weight(strings[0].strip())
        factors, deltas, permuters = [], [], []
        for place in range(1, len(strings)):
            with at(position(place)):
                name, indices = self.parsed(strings[place].strip())
                if name in PERMUTERS:
                    permuters.append((place, name, indices))
                elif name == "d" and len(indices) == 2:
                    deltas.append((indices[0], indices[1]))
                else:
                    factors.append(arranged(looked_up(name, self.named), indices))
        check_disjoint(indices for _, _, indices in permuters)
        product = with_deltas(factors, deltas, self.named.get("delta")) * coefficient
        for place, name, indices in permuters if product.terms else ():
            with at(position(place)):
                product = _permuted(product, name, indices)
        return product

    def parsed(self, string: str) -> tuple[str, list[Index]]:
        if found := INTEGRAL.fullmatch(string):
            name, labels = f"g{found['suffix'] or ''}", f"{found['bra']},{found['ket']}"
        elif found := FACTOR.fullmatch(string):
            name, labels = found["name"], found["labels"]
        else:
            raise DeclarationError(
                "That is no tensor, such as 't2(a,b,i,j)' or '<i,j||a,b>'. Is the term fully contracted?"
            )
        return name, [self.index(label.strip()) for label in labels.split(",")] if labels else []

    def index(self, label: str) -> Index:
        for pattern, space in self.spaces.items():
            if pattern.fullmatch(label):
                return Index(label, space)
        raise DeclarationError(f"{label!r} is not one of pdaggerq's indices: i to o are occupied, and a to h virtual.")


def _permuted(product: Expression, name: str, indices: Sequence[Index]) -> Expression:
    orders, step = PERMUTERS[name], 1 if name == "P" else 2
    length = len(orders[0][0]) * step
    if not len(indices) == len(product.open.intersection(indices)) == length:
        raise DeclarationError(f"{name} takes {length} of the term's open indices, which are {listed(product.open)}.")
    groups = [indices[n::step] for n in range(step)]
    if any(len({index.space for index in group}) > 1 for group in groups):
        raise DeclarationError(f"{name} would exchange indices of different spaces.")
    if len(product.terms) * len(orders) > MAX_TERMS:
        raise DeclarationError(f"That makes over {MAX_TERMS} terms.")
    images = (
        term.rename({index: group[n] for group in groups for index, n in zip(group, order)}).times(sign)
        for order, sign in orders
        for term in product.terms
    )
    return Expression(tuple(images))
