"""Two basis sets of one family, written as in Psi4: cc-pv[tq]z."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from math import exp, sqrt
from typing import Any

from mpccgen.chem.basis.library import key_of
from mpccgen.chem.basis.names import MAX_CHARACTERS, BasisNames
from mpccgen.errors import InputError

HALKIER = "Halkier et al., Chem. Phys. Lett. 286, 243 (1998)"  # correlation energies converge as X^-3
KARTON = "Karton and Martin, Theor. Chem. Acc. 115, 330 (2006)"  # large sets' HF energies as (X + 1) exp(-9 sqrt X)
NEESE = "Neese and Valeev, J. Chem. Theory Comput. 7, 33 (2011)"
# Theirs, by the family and the larger X: HF converges as exp(-alpha sqrt X), and correlation from def2-SVP as X^-beta.
ALPHAS = {("cc", 3): 4.42, ("cc", 4): 5.46, ("aug", 3): 4.30, ("aug", 4): 5.79, ("def2", 3): 10.39, ("def2", 4): 7.88}
SVP_BETA = 2.40
EXAMPLE = "as in 'cc-pv[tq]z'"
_LETTERS = dict(enumerate("dtq56", 2))
_CARDINALS = {letter: x for x, letter in _LETTERS.items()} | {str(x): x for x in _LETTERS} | {"s": 2}
_BRACKETS = re.compile(r"\[([^\[\]]*)\]")
_SVP = re.compile(r"(def2-?)dzvpp?", re.IGNORECASE)
_FAMILIES = re.compile(r".*ccp(w?c)?v[dtq56](pd)?z.*|def2(svp|[tq]zvpp?)d?")


@dataclass(frozen=True)
class BasisPair:
    """Of the cardinal numbers X - 1 and X. Where elements differ, the family is the first name's."""

    largest: int
    family: str = "cc"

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
        families = []
        for name, larger in (names for names in pair.names(basis) if names[0] != names[1]):
            if not (_FAMILIES.fullmatch(key := key_of(name)) and _FAMILIES.fullmatch(key_of(larger))):
                raise InputError(
                    f"No extrapolation is known from {name} to {larger}. "
                    f"Give a correlation-consistent family, {EXAMPLE}, def2-[st]zvpp or def2-[tq]zvpp."
                )
            families.append("def2" if key.startswith("def2") else "aug" if "aug" in key else "cc")
        if pair.largest == 3 and 0 < families.count("def2") < len(families):
            raise InputError("def2-SVP and the double-zeta sets of other families converge differently. Take one.")
        return replace(pair, family=next(iter(families), "cc"))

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
        """Of the two correlation energies."""
        return self._limit_of(lambda x: x**-self._beta)

    @property
    def hf_weights(self) -> tuple[float, float]:
        if alpha := ALPHAS.get((self.family, self.largest)):
            return self._limit_of(lambda x: exp(-alpha * sqrt(x)))
        return self._limit_of(lambda x: (x + 1) * exp(-9 * sqrt(x)))

    @property
    def _beta(self) -> float:
        return SVP_BETA if (self.family, self.largest) == ("def2", 3) else 3

    def _limit_of(self, error: Callable[[int], float]) -> tuple[float, float]:
        """The weights that give E from two values of E + A error(X)."""
        small, large = map(error, self.cardinals)
        return large / (large - small), small / (small - large)

    def formulas(self, basis: Any) -> dict[str, Any]:
        """For a document."""
        small, large = (str(BasisNames.read(at_cardinal(basis, x))) for x in self.cardinals)
        x, y = (cardinal**self._beta for cardinal in self.cardinals)
        return {
            "bases": [small, large],
            "cardinals": list(self.cardinals),
            "weights": list(self.weights),
            "hf_weights": list(self.hf_weights),
            "hf": f"{self.hf_weights[1]:.4f} E({large}) - {-self.hf_weights[0]:.4f} E({small})",
            "correlation": f"({y:g} E({large}) - {x:g} E({small})) / {y - x:g}",
            "source": HALKIER if self._beta == 3 else NEESE,
            "hf_source": NEESE if self.largest < 5 else KARTON,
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
    return _SVP.sub(r"\1svp", _BRACKETS.sub(_LETTERS[cardinal], value)) if isinstance(value, str) else value


def _bracketed(values: Any) -> Iterator[str]:
    for value in values:
        if isinstance(value, Mapping):
            yield from _bracketed(value.values())
        elif isinstance(value, str):
            yield from _BRACKETS.findall(value[:MAX_CHARACTERS])
