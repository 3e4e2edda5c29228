"""The theories that `check` can take as its standard, as operators."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mpccgen.dsl import Method
from mpccgen.equations import methods
from mpccgen.equations.tensors import O, V, a, b, c, i, j, k, t3
from mpccgen.errors import InputError, unknown
from mpccgen.solve.choice import is_file
from mpccgen.solve.method_file import run_file
from mpccgen.transforms import Vacuum, commutator, similarity
from mpccgen.transforms.operators import Operator

VACUUM = Vacuum(O, V)
Projected = tuple[Operator, ...]  # on the reference, on the singles, on the doubles, and on any triples


class Theory(NamedTuple):
    """`operators` takes the Fock operator, the two-electron one, T1 and T2, all in normal order."""

    name: str
    operators: Callable[[Operator, Operator, Operator, Operator], Projected]
    shipped: Method | None = None  # that declares it in dressed integrals


def _ccsd(F: Operator, W: Operator, T1: Operator, T2: Operator, order: int | None = None) -> Projected:
    transformed = similarity(F + W, T1 + T2, order)
    return transformed, transformed, transformed


def _ccsdt(F: Operator, W: Operator, T1: Operator, T2: Operator) -> Projected:
    """Its doubles and triples leave T1 to the dressing."""
    T3 = VACUUM.string([a, b, c], [i, j, k], t3[i, j, k, a, b, c]) / 6
    whole, dressed = similarity(F + W, T1 + T2 + T3, order=3), similarity(F + W, T2 + T3, order=2)
    return whole, whole, dressed, dressed


def _qcisd(F: Operator, W: Operator, T1: Operator, T2: Operator) -> Projected:
    linear = similarity(F + W, T1 + T2, order=1)
    return linear, linear + commutator(F + W, T1, T2), linear + commutator(F + W, T2, T2) / 2


def _cc2(F: Operator, W: Operator, T1: Operator, T2: Operator) -> Projected:
    whole = similarity(F + W, T1 + T2)
    return whole, whole, similarity(F + W, T1) + commutator(F, T2)


def _ccd(F: Operator, W: Operator, T1: Operator, T2: Operator, order: int | None = None) -> Projected:
    transformed = similarity(F + W, T2, order)
    return transformed, 0 * T1, transformed


CCSD, CCSDT = Theory("CCSD", _ccsd, methods.ccsd), Theory("CCSDT", _ccsdt, methods.ccsdt)
THEORIES = {
    "ccsd": CCSD,
    "ccsdt": CCSDT,
    "qcisd": Theory("QCISD", _qcisd),
    "cc2": Theory("CC2", _cc2),
    "ccd": Theory("CCD", _ccd),
    "lccsd": Theory("LCCSD", lambda F, W, T1, T2: _ccsd(F, W, T1, T2, order=1)),
    "lccd": Theory("LCCD", lambda F, W, T1, T2: _ccd(F, W, T1, T2, order=1)),
}


def theory_for(method: Method) -> Theory:
    """The one with the same amplitudes."""
    return CCSDT if method.unknowns == methods.ccsdt.unknowns else CCSD


def theory_named(name: str) -> Theory:
    """A shipped one, or the function `theory` of a Python file."""
    if name.lower() in THEORIES:
        return THEORIES[name.lower()]
    if not is_file(name):
        raise unknown("theory", name, [*THEORIES, "FILE.py"])
    function = run_file(Path(name)).get("theory")
    advice = f"{name} must define theory(F, W, T1, T2), which returns the operators of the energy, singles and doubles."
    if not callable(function):
        raise InputError(advice)

    def operators(F: Operator, W: Operator, T1: Operator, T2: Operator) -> Projected:
        try:
            energy, singles, doubles = (F.like(each) for each in function(F, W, T1, T2))
        except Exception as error:
            raise InputError(f"{advice} It gave {type(error).__name__}: {error}") from None
        return energy, singles, doubles

    return Theory(Path(name).stem, operators)
