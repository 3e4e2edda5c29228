"""The exact numbers that multiply terms."""

import re
from fractions import Fraction
from numbers import Rational
from typing import TypeAlias

from mpccgen.errors import DeclarationError

Number: TypeAlias = int | float | str | Fraction
ONE = Fraction(1)
LARGEST = 10**100  # of a numerator or a denominator, so that products of a few stay within a float's range
_OUT_OF_RANGE = "A coefficient is too large or too small: its numerator and denominator must stay under 1e100."


def exact(number: Number) -> Fraction:
    """A number as an exact fraction. A float must be a short decimal: 0.5, but not 1 / 3."""
    if isinstance(number, Rational) and not isinstance(number, bool):
        return in_range(Fraction(int(number.numerator), int(number.denominator)))
    if re.search(r"\d\.?[eE][+-]?[0_]*[1-9][\d_]{3}", str(number)):  # Fraction would write out all the digits
        raise DeclarationError(_OUT_OF_RANGE)
    try:
        fraction = Fraction(str(number))
    except (ValueError, ZeroDivisionError):
        raise DeclarationError(
            f"{number!r:.60} is not a coefficient: give an integer or a fraction like '1/2'."
        ) from None
    in_range(fraction)
    if isinstance(number, float) and fraction.denominator > 10**9:
        raise DeclarationError(f"{number!r} is not exact: give the fraction as text, like '1/3', or divide the term.")
    return fraction


def in_range(fraction: Fraction) -> Fraction:
    if max(abs(fraction.numerator), fraction.denominator) >= LARGEST:
        raise DeclarationError(_OUT_OF_RANGE)
    return fraction


def scaled(number: Fraction | float, product: str) -> str:
    """As it is printed: x, -x or 1/2 x."""
    return product if number == 1 else f"-{product}" if number == -1 else f"{number} {product}"
