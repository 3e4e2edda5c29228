"""How a calculation is to be solved, in the words that users give."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from mpccgen.errors import InputError, unknown
from mpccgen.kernels.keys import Form
from mpccgen.spin import Spun

from .low_levels import LOW_LEVELS

MAX_CYCLE = 200
FORMS, PRECISIONS = ("auto", *(form.value for form in Form)), ("mixed", "double")


@dataclass(frozen=True)
class Options:
    """Checked when they are made."""

    low_level: str = "exact"
    form: str = "auto"
    precision: str = "mixed"
    tolerance: float | None = None  # of the residual; None gives 1e-6 Eh
    max_cycle: int = MAX_CYCLE
    micro_cycles: int | None = None  # None: as the cost model says
    triples_occupation: float | None = None  # None: the method's default
    triples_count: Spun | None = None  # of natural virtuals, whatever their occupations

    def __post_init__(self) -> None:
        check_options(self.low_level, self.form, self.precision)
        check_settings(self.tolerance, self.max_cycle)
        check_occupation("triples_occupation", self.triples_occupation)
        if not (self.micro_cycles is None or _is_count(self.micro_cycles, 0)):
            raise InputError(f"micro_cycles must be None or a whole number, not {self.micro_cycles!r}.")


def check_options(low_level: str, form: str, precision: str) -> None:
    for kind, name, known in (
        ("low level", low_level, tuple(LOW_LEVELS)),
        ("form", form, FORMS),
        ("precision", precision, PRECISIONS),
    ):
        if name not in known:
            raise unknown(kind, str(name), known)
    if form != "auto" and not LOW_LEVELS[low_level].forms:
        raise InputError(f"The {low_level} low level stores T2, so it has no {form} form. Leave out --form.")


def check_settings(tolerance: Any, max_cycle: Any) -> None:
    if tolerance is not None and not (isinstance(tolerance, Real) and 1e-13 <= float(tolerance) < 1):
        raise InputError(f"The tolerance is {tolerance!r}. It is a residual norm from 1e-13 to below 1, such as 1e-7.")
    if not _is_count(max_cycle, 1):
        raise InputError(f"The most iterations must be a whole number of at least 1, not {max_cycle!r}.")


def check_occupation(name: str, value: Any) -> None:
    if value is not None and (isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) < 1)):
        raise InputError(
            f"{name} is {value!r:.40}. It is a natural orbital's occupation from 0 to below 1, such as 1e-4."
        )


def _is_count(value: Any, least: int) -> bool:
    return isinstance(value, Integral) and int(value) >= least
