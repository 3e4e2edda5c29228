"""The spin of a determinant: its multiplicity, its reference, <S^2>, and where its unpaired electrons are.

Across chem/, "for each spin" means a tuple of one for an RHF, and of alpha and beta for a UHF or an ROHF.
"""

from numbers import Integral

import numpy as np
from pyscf import scf

from mpccgen.errors import InputError, unknown
from mpccgen.remarks import Doubt, Remark, Remedy

REFERENCES = ("rhf", "uhf", "rohf")
CONTAMINATED = 0.75  # of <S^2> above S(S+1); a guess, over what CN, allyl or phenyl have, and under a broken bond's 1
PAIRED = 0.5  # the least share of an occupied orbital that the other spin occupies too


class SpinContamination(Doubt):
    """A UHF determinant is far from an eigenfunction of S^2."""


def _check_multiplicity(multiplicity: object) -> None:
    if isinstance(multiplicity, bool) or not isinstance(multiplicity, Integral) or int(multiplicity) < 1:
        raise InputError(
            f"The multiplicity is 2S+1, a whole number from 1 (a singlet) up, and cannot be {multiplicity!r:.40}."
        )


def unpaired_count(electrons: int, multiplicity: int | None, subject: str) -> int:
    """2S. `subject` is a sentence's start that gives the number of electrons."""
    if multiplicity is None:
        if electrons % 2:
            raise InputError(
                f"{subject}, so it is a radical, but no multiplicity is stated. Check the atoms and the charge. "
                "If a radical is meant, write mult=2 on its file's second line, or give --multiplicity 2."
            )
        return 0
    _check_multiplicity(multiplicity)
    fact = f"{subject}, which cannot have the multiplicity {multiplicity}"
    if multiplicity > electrons + 1:
        raise InputError(f"{fact}: the highest is {electrons + 1}. Correct the charge or the multiplicity.")
    if (electrons + multiplicity) % 2 == 0:
        parity = "even" if electrons % 2 else "odd"
        raise InputError(f"{fact}: it is 2S+1, and so {parity}. Correct the charge or the multiplicity.")
    return int(multiplicity) - 1


def check_reference(asked: str | None) -> None:
    if asked is not None and (not isinstance(asked, str) or asked not in REFERENCES):
        raise unknown("reference", str(asked)[:40], REFERENCES)


def reference_for(multiplicity: int, asked: str | None, name: str = "the molecule") -> str:
    """The kind of SCF that is run. A singlet's ROHF is its RHF."""
    check_reference(asked)
    if multiplicity == 1:
        return "uhf" if asked == "uhf" else "rhf"
    if asked == "rhf":
        raise InputError(
            f"An RHF is a singlet, but {name} has the multiplicity {multiplicity}. Give --reference uhf or rohf."
        )
    return asked or "uhf"


def reference_of(mf: scf.hf.SCF) -> str:
    return "uhf" if isinstance(mf, scf.uhf.UHF) else "rohf" if isinstance(mf, scf.rohf.ROHF) else "rhf"


def spin_names(count: int) -> tuple[str, ...]:
    """What goes before "occupied" or "virtual" in a sentence, for each of `count` spins."""
    return ("",) if count == 1 else ("alpha ", "beta ")


def spaces_of(mf: scf.hf.SCF) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
    """The occupied and the virtual orbitals for each spin, in the mean field's order."""
    orbitals, filling, reference = np.asarray(mf.mo_coeff), np.asarray(mf.mo_occ), reference_of(mf)
    if reference == "uhf":
        spins = list(zip(orbitals, filling > 0))
    elif reference == "rohf":
        spins = [(orbitals, filling > 0), (orbitals, filling > 1)][:: -1 if mf.mol.spin < 0 else 1]
    else:
        spins = [(orbitals, filling > 0)]
    return tuple((own[:, filled], own[:, ~filled]) for own, filled in spins)


def multiplicity_of(mf: scf.hf.SCF) -> int:
    counts = [occupied.shape[1] for occupied, _ in spaces_of(mf)]
    return abs(counts[0] - counts[-1]) + 1


def spin_square(mf: scf.hf.SCF) -> float:
    """<S^2> of the determinant."""
    return _pure(multiplicity_of(mf)) + _contamination(mf)


def contamination_doubts(mf: scf.hf.SCF) -> list[Remark]:
    if (excess := _contamination(mf)) <= CONTAMINATED:
        return []
    multiplicity = multiplicity_of(mf)
    fact = (
        f"The UHF is spin-contaminated: <S^2> is {_pure(multiplicity) + excess:.3f}, where multiplicity {multiplicity} "
        f"has {_pure(multiplicity):g}, so higher spin states are mixed in."
    )
    remedy = Remedy("--reference rohf starts from a pure spin state.", ("reference",))
    return [SpinContamination(fact, (remedy,) if multiplicity > 1 else ())]


def unpaired_orbitals(mf: scf.hf.SCF) -> list[np.ndarray]:
    """For each spin, the occupied orbitals that the other spin leaves mostly empty. A broken singlet has some too."""
    occupied, overlap, unpaired = [own for own, _ in spaces_of(mf)], mf.get_ovlp(), []
    for own, other in zip(occupied, reversed(occupied)):
        common = own.T @ overlap @ other
        shares, rotation = np.linalg.eigh(common @ common.T)
        unpaired.append(own @ rotation[:, shares < PAIRED])
    return unpaired


def _pure(multiplicity: int) -> float:
    return (multiplicity**2 - 1) / 4


def _contamination(mf: scf.hf.SCF) -> float:
    if reference_of(mf) != "uhf":
        return 0.0
    (alpha, _), (beta, _) = spaces_of(mf)
    common = alpha.T @ mf.get_ovlp() @ beta
    return max(0.0, min(common.shape) - float((common**2).sum()))
