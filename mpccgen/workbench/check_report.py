"""Runs a method's checks, and says what they found."""

from collections.abc import Iterable

from mpccgen.dsl import Method
from mpccgen.equations import methods
from mpccgen.errors import DeclarationError, unknown
from mpccgen.report.document import Numbers, Section
from mpccgen.solve.choice import is_shipped
from mpccgen.solve.kernels.keys import Lift

from .check import TOLERANCE, Comparison, Difference, compare_equations, compare_kernels
from .check_spin import compare_open_shell
from .theories import CCSD, Theory

UNDRESSED = "For a closed shell, with the dressing written out and the Fock matrix's block F_ov taken as zero."


def checked(method: Method, expect: Iterable[str] = (), theory: Theory = CCSD) -> tuple[bool, list[Section]]:
    """Whether the method passes, and the report. Differences in the diagrams named in `expect` do not fail it."""
    expected = set(expect)
    known = [*(d.name for d in (*method.diagrams, *(theory.shipped or methods.ccsd).diagrams)), "energy"]
    if misspelt := sorted(expected.difference(known)):
        raise unknown("diagram", misspelt[0], known)

    def is_expected(difference: Difference) -> bool:
        return bool(difference.diagrams) and expected.issuperset(difference.diagrams)

    comparisons, errors = compare_equations(method, theory), dict(compare_kernels(method))
    differences = [d for c in comparisons for d in c.differences]
    with_spins, spin_note = _open_shell(method, theory) if theory.shipped else ([], UNDRESSED)
    told = {name for d in differences for name in d.diagrams}  # each spin block would tell of these again
    differences += [d for c in with_spins for d in c.differences if not (d.diagrams and told.issuperset(d.diagrams))]
    differences.sort(key=lambda d: d.diagrams)
    sections = [
        Section(
            f"{method.name} against the {theory.name} of Wick's theorem",
            [*_notes(method), spin_note],
            ["Part", Numbers("Terms derived"), Numbers("Differences")],
            [[c.part, str(c.n_terms), str(len(c.differences))] for c in (*comparisons, *with_spins)],
        )
    ]
    if differences:
        rows = []
        for d in differences:
            kind = f"{d.kind} (expected)" if is_expected(d) else d.kind
            rows.append([_names(d.diagrams), kind, str(d.product), str(d.declared), str(d.derived)])
        sections.append(
            Section("Differences", [], ["Diagram", "Term is", "Term", Numbers("Declared"), Numbers("Derived")], rows)
        )
    rows = [[name, f"{error:.0e}", "agrees" if error < TOLERANCE else "DIFFERS"] for name, error in errors.items()]
    sections.append(Section("Kernels against the interpreter", [], ["Kernel", Numbers("Relative error"), ""], rows))

    faults = []
    if unexpected := [d for d in differences if not is_expected(d)]:
        names = _names(sorted({name for d in unexpected for name in d.diagrams}))
        faults.append(
            f"The equations differ from {theory.name} in: {names}. If that is meant, give --expect NAME for each."
        )
    if wrong := [name for name, error in errors.items() if error >= TOLERANCE]:
        remedy = "" if not is_shipped(method) else " If the equations were edited, run `mpccgen generate`."
        faults.append(f"These kernels do not compute their equations: {', '.join(wrong)}.{remedy}")
    return not faults, [*sections, Section("Failed" if faults else "Passed", faults)]


def _open_shell(method: Method, theory: Theory) -> tuple[list[Comparison], str]:
    try:
        comparisons = list(compare_open_shell(method, theory))
        how = (
            "antisymmetrised"
            if Lift.of(method) is Lift.ANTISYMMETRIC
            else "iterated whole, since it reads their symmetric part"
        )
    except DeclarationError as error:
        return [], f"It runs on closed shells only. {error}"
    return comparisons, f"On an open shell its same-spin doubles are {how}."


def _names(diagrams: Iterable[str]) -> str:
    return ", ".join(diagrams) or "no declared diagram"


def _notes(method: Method) -> list[str]:
    if method.fragment == "empty":
        holding = (diagram.name for diagram in method.diagrams if diagram.everywhere)
        return [f"All declared diagrams are compared, though with no fragment only these hold: {_names(holding)}."]
    pruned = [diagram.name for diagram in method.diagrams if diagram.name in method.pruned]
    note = f"Pruned from the screened interaction, but declared in full and compared in full: {_names(pruned)}."
    return [note] if pruned else []
