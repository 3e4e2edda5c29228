"""The charge and spin that a title gives in words, as in "methylene triplet", "water radical cation" or "Mg2+"."""

import re
from collections import Counter

from mpccgen.chem.input.geometry import is_metal

Reading = int | str | None  # a number; or what may state one, in words for a message; or nothing

STATES = {
    name: multiplicity
    for multiplicity, name in enumerate(
        ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet", "nonet"), start=1
    )
}
_SIZES = {"mono": 1, "di": 2, "tri": 3, "tetra": 4}
_ALKALI_METALS = {"Li", "Na", "K", "Rb", "Cs", "Fr"}

_STATE = re.compile(rf"(?<![a-z])(?:{'|'.join(STATES)})(?![a-z])")
_RADICAL = re.compile(r"(?<![a-z])radical(?![a-z])")
_SOME_SPIN = re.compile(
    r"(?i:(?<![a-z])(?:(?:[bd]i|tri)radical|(?:high|intermediate)[ _-]?spin|open[ _-]?shell)(?![a-z]))"
    r"|(?<!\w)(?:S\s*=\s*(?:[1-4](?:\.0*)?|\d\.5|\d/2)(?![\w.])"  # the total spin, or a scan's coordinate
    r"|[35](?:[AB][12][gu]?(?!\w)|Sigma|Pi|Delta|[\u03a3\u03a0\u0394])|[\u00b3\u2075][A-Z\u03a3\u03a0\u0394])"  # a term
)
_ION = re.compile(r"(?<![a-z])(mono|di|tri|tetra|radical[ _-]|carbo?|ox[oy])?(cat|an)ion(?:ic)?(?![a-z])")
_SOME_CHARGE = re.compile(r"(?<!\w)q\s*=\s*[+-]?[1-9](?![\d.])", re.IGNORECASE)
_FORMULA = r"(?:[A-Z][a-z]?\d{0,3}){1,30}"
_ION_FORMULA = re.compile(
    rf"(?<![\w/-])(?P<formula>{_FORMULA}|\[[\w()]{{1,60}}\]\d?)\^?"
    r"\(?(?P<charge>\d?(?:\+{1,3}|-{1,3})|\+\d)(?:(?=[\s,;)]|\.?$)|(?<=\+)(?=\())"
)
_RAISED = str.maketrans({"\u00b2": "^2", "\u00b3": "^3", "\u2074": "^4", "\u207a": "+", "\u207b": "-"})
_LOWERED = {0x2080 + digit: str(digit) for digit in range(10)}


def multiplicity_in(title: str, electrons: int) -> Reading:
    """Of a molecule with that many electrons."""
    states = sorted(set(_STATE.findall(title.lower())), key=STATES.__getitem__)
    if len(states) == 1 and (electrons + STATES[states[0]]) % 2:
        return STATES[states[0]]
    if states:
        return f"{' and '.join(map(repr, states))} in its title, and {electrons} electrons"
    if hint := _SOME_SPIN.search(title):
        return f"{hint[0]!r} in its title"
    if _RADICAL.search(title.lower()):
        return 2 if electrons % 2 else f"'radical' in its title, and {electrons} electrons"
    return None


def charge_in(title: str, symbols: tuple[str, ...]) -> Reading:
    """A title that names ions of both signs is of a salt or an ion pair, and states nothing."""
    formulas = _ION_FORMULA.finditer(title.translate(_RAISED | _LOWERED))
    ions = {ion[0]: _of_formula(ion, symbols) for ion in formulas if _atoms(ion["formula"]).keys() <= set(symbols)}
    ions |= {ion[0]: _of_word(ion, symbols) for ion in _ION.finditer(title.lower())}
    if len({sign for sign, _ in ions.values()}) > 1:
        return None
    if len(charges := {sign * size for sign, size in ions.values() if size}) == 1:
        return charges.pop()
    words = [*ions, *_SOME_CHARGE.findall(title)]
    return f"{words[0]!r} in its title" if words else None


def _of_word(ion: re.Match, symbols: tuple[str, ...]) -> tuple[int, int | None]:
    """The sign, and the size if it is clear. Phosphate and citrate are "anions" too, and iron has several cations."""
    others = [symbol for symbol in symbols if symbol not in ("C", "H")]
    is_simple = len(others) <= 2 and set(filter(is_metal, others)) <= _ALKALI_METALS
    is_single = is_simple or (ion[1] or "").startswith("radical")
    return 1 if ion[2] == "cat" else -1, _SIZES.get(ion[1], 1 if is_single else None)


def _of_formula(ion: re.Match, symbols: tuple[str, ...]) -> tuple[int, int | None]:
    """The sign, and the size if the formula is the whole molecule's. Its atoms tell Mg2+ from H2+."""
    formula, charge = ion["formula"], ion["charge"]
    sign, digit = 1 if "+" in charge else -1, charge.strip("+-")
    readings = [(formula, int(digit or len(charge)))]
    if formula[-1].isdigit() and len(charge) == 1:
        readings.insert(0 if formula[0] == "[" else 1, (formula[:-1], int(formula[-1])))
    return sign, next((size for atoms, size in readings if _atoms(atoms) == Counter(symbols)), None)


def _atoms(formula: str) -> Counter[str]:
    """Groups in parentheses count once, so a formula with several of one is not taken for the whole molecule's."""
    atoms: Counter[str] = Counter()
    for symbol, count in re.findall(r"([A-Z][a-z]?)(\d*)", formula):
        atoms[symbol] += int(count or 1)
    return atoms
