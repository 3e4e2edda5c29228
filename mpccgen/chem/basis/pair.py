"""Two basis sets of one family, written as in Psi4: cc-pv[tq]z."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from mpccgen.chem.basis.library import key_of
from mpccgen.chem.basis.names import MAX_CHARACTERS, BasisNames
from mpccgen.errors import InputError

SOURCE = "Halkier et al., Chem. Phys. Lett. 286, 243 (1998)"
EXAMPLE = "as in 'cc-pv[tq]z'"
_LETTERS = dict(enumerate("dtq56", 2))
_CARDINALS = {letter: x for x, letter in _LETTERS.items()} | {str(x): x for x in _LETTERS}
_BRACKETS = re.compile(r"\[([^\[\]]*)\]")
# Whose correlation energies are known to converge as X^-3. From def2-svp they do not.
_FAMILIES = re.compile(r".*ccp(w?c)?v[dtq56](pd)?z.*|def2[tq]zvpp?d?")


@dataclass(frozen=True)
class BasisPair:
    """Of the cardinal numbers X - 1 and X."""

    largest: int

    @classmethod
    def of(cls, basis: Any, *fitting: Any) -> "BasisPair | None":
        """What the brackets in a basis say, or None if it has none. Those in the fitting sets must say the same."""
        own, all_pairs = ({cls._read(text) for text in _bracketed(values)} for values in ([basis], [basis, *fitting]))
        if not all_pairs:
            return None
        if not own:
            raise InputError(f"A fitting set can have brackets only if --basis has them, {EXAMPLE}.")
        if len(all_pairs) > 1:
            raise InputError("The brackets in the basis sets differ. An extrapolation needs one pair for all of them.")
        (pair,) = own
        for name, larger in pair.names(basis):
            if name != larger and not (_FAMILIES.fullmatch(key_of(name)) and _FAMILIES.fullmatch(key_of(larger))):
                raise InputError(
                    f"No extrapolation is known from {name} to {larger}. "
                    f"Give a correlation-consistent family, {EXAMPLE}, or def2-[tq]zvpp."
                )
        return pair

    @classmethod
    def _read(cls, text: str) -> "BasisPair":
        cardinals = sorted(_CARDINALS.get(letter, 0) for letter in re.sub(r"[\s,]", "", text.lower()))
        if len(cardinals) != 2 or cardinals[0] != cardinals[1] - 1:
            raise InputError(
                f"Cannot extrapolate from [{text:.20}]. Give two neighbours among d, t, q, 5 and 6, {EXAMPLE}."
            )
        return cls(cardinals[1])

    @property
    def cardinals(self) -> tuple[int, int]:
        return self.largest - 1, self.largest

    @property
    def weights(self) -> tuple[float, float]:
        """Of the two correlation energies in the limit of E + A / X^3."""
        small, large = (x**3 for x in self.cardinals)
        return -small / (large - small), large / (large - small)

    def formulas(self, small: str, large: str) -> dict[str, Any]:
        """For a document, from the two sets' names."""
        x, y = (cardinal**3 for cardinal in self.cardinals)
        return {
            "bases": [small, large],
            "cardinals": list(self.cardinals),
            "weights": list(self.weights),
            "hf": f"E({large}), not extrapolated",
            "correlation": f"({y} E({large}) - {x} E({small})) / {y - x}",
            "source": SOURCE,
        }

    def names(self, basis: Any) -> list[tuple[str, str]]:
        """Each name in a basis, as it reads for the smaller set and for the larger."""
        small, large = (BasisNames.read(at_cardinal(basis, x)) for x in self.cardinals)
        elements = dict.fromkeys(["", *dict(small.exceptions), *dict(large.exceptions)])  # "" has the default
        pairs = ((small.name(element), large.name(element)) for element in elements)
        return [(first, second) for first, second in pairs if first and second]


def at_cardinal(value: Any, cardinal: int) -> Any:
    """A basis or a fitting set, with that number's letter for its brackets."""
    if isinstance(value, Mapping):
        return {key: at_cardinal(name, cardinal) for key, name in value.items()}
    return _BRACKETS.sub(_LETTERS[cardinal], value) if isinstance(value, str) else value


def _bracketed(values: Any) -> Iterator[str]:
    for value in values:
        if isinstance(value, Mapping):
            yield from _bracketed(value.values())
        elif isinstance(value, str):
            yield from _BRACKETS.findall(value[:MAX_CHARACTERS])
