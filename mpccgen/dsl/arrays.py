"""An array as part of a method's value."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpccgen.errors import DeclarationError


@dataclass(frozen=True)
class Array:
    """Two are equal if their numbers are."""

    name: str
    digest: str
    numbers: np.ndarray = field(compare=False, repr=False)

    @classmethod
    def of(cls, name: str, value: Any) -> "Array":
        """With a copy of the numbers."""
        try:
            numbers = np.asarray(value).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            numbers = np.array(np.nan)
        if not (numbers.ndim and np.isfinite(numbers).all()):
            raise DeclarationError(
                f"The parameter {name} must be a finite real number, or an array of them, not {value!r:.40}."
            )
        numbers.flags.writeable = False
        return cls(name, f"{numbers.shape} {hashlib.sha256(numbers.tobytes()).hexdigest()}", numbers)
