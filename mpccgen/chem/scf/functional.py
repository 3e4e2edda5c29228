"""Kohn-Sham mean fields, for geometries and frequencies. The functionals, grids and dispersion are PySCF's.

Its DFT is imported only when one is named, since that costs a small molecule more than its SCF.
"""

import re
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np
from pyscf import gto, scf

from mpccgen.chem.integrals.coulomb import Move
from mpccgen.chem.scf.determinant import Point, System
from mpccgen.chem.spin import reference_of
from mpccgen.errors import InputError, unknown

HARTREE_FOCK = "hf"
META_GGA_GRID = 5  # PySCF's level; on its default of 3, such a functional's soft modes change with the orientation

_USUAL = ("b3lyp", "pbe", "pbe0", "blyp", "bp86", "tpss", "tpssh", "r2scan", "m06-2x", "cam-b3lyp", "wb97x", "wb97x-v")
_NAME = re.compile(r"[a-z][a-z0-9_-]{0,40}(,[a-z][a-z0-9_]{0,40})?")
# Parts of these are not in the functional that PySCF would run: MP2, a basis of their own, or older dispersion terms.
_INCOMPLETE = re.compile(r"[-_]3c$|^(b97|wb97x|otpss|ssb)[-_]?d[23]?$|b2(gp)?[-_]?plyp|^dsd|pbe(0[-_]?|-?qi)dh")


def is_functional(name: object) -> bool:
    """Whether it names Hartree-Fock or a functional, even one that `checked_functional` refuses with a reason."""
    spelt = _spelt(name)
    return spelt == HARTREE_FOCK or bool(_INCOMPLETE.search(spelt) or _pyscf_name(spelt))


def checked_functional(name: object) -> str:
    """As PySCF must be given it, or a refusal."""
    spelt = _spelt(name)
    if spelt == HARTREE_FOCK:
        return spelt
    if _INCOMPLETE.search(spelt):
        raise _cannot_run(spelt)
    if not (functional := _pyscf_name(spelt)):
        raise unknown("functional", str(name)[:40], (HARTREE_FOCK, *_USUAL))
    _check_runs(functional)
    return functional


def kohn_sham(mol: gto.Mole, reference: str, functional: str) -> scf.hf.SCF:
    """Not yet run."""
    from pyscf import dft

    mf = {"rhf": dft.rks.RKS, "uhf": dft.uks.UKS, "rohf": dft.roks.ROKS}[reference](mol, functional)
    if dft.libxc.is_meta_gga(functional):
        mf.grids.level = META_GGA_GRID
    return mf


class KohnShamSystem(System):
    """Its curvatures are PySCF's, since they need the functional's second derivative at each determinant."""

    needs_gaps = False

    def repulsion_responses(self, point: Point, moves: Sequence[Move]) -> list[np.ndarray]:
        halves = np.array([2 / len(moves) * occupied @ changes.T for occupied, changes in moves])
        densities = halves + halves.swapaxes(1, 2)
        fields = self._kernel(point)(densities[0] if len(moves) == 1 else densities)
        return [occupied.T @ field for (occupied, _), field in zip(moves, np.reshape(fields, densities.shape))]

    @cached_property
    def _kernel(self) -> Callable[[Point], Callable[[np.ndarray], np.ndarray]]:
        mf = self.mf.undo_solvent() if vars(self.mf).get("with_solvent") else self.mf

        def at(point: Point) -> Callable[[np.ndarray], np.ndarray]:
            orbitals, filling = point.whole.orbitals, point.filling
            if reference_of(mf) == "rohf":  # or PySCF would give both spins the same density
                orbitals, filling = np.array([orbitals, orbitals]), np.array([filling > 0, filling > 1], float)
            return mf.gen_response(orbitals, filling, hermi=1)

        return lru_cache(1)(at)


def _spelt(name: object) -> str:
    return re.sub(r"[\s()]", "", name.lower()).replace("\u03c9", "w") if isinstance(name, str) else ""


def _pyscf_name(name: str) -> str | None:
    """PySCF would read the hyphen of a name that it does not list as a minus sign."""
    if not _NAME.fullmatch(name):
        return None
    base, *suffix = re.split(r"(?=-d[34])", name, maxsplit=1)
    spellings = ["".join([base.replace("-", hyphen), *suffix]) for hyphen in ("_", "")]
    joined = next(filter(_parsed, spellings), None)
    return name if joined and _parsed(name) == _parsed(joined) else joined


def _parsed(name: str) -> tuple | None:
    from pyscf.dft import libxc

    try:
        return libxc.parse_xc(name)
    except (KeyError, ValueError, NotImplementedError):
        return None


def _cannot_run(name: str) -> InputError:
    return InputError(f"PySCF alone cannot run all of {name}. Choose another, such as b3lyp-d3bj or wb97x-d3bj.")


def _check_runs(functional: str) -> None:
    """Only the library of dispersion knows which functionals it has parameters for, so it is tried on two atoms."""
    from pyscf import dft
    from pyscf.scf import dispersion

    try:
        if dft.libxc.needs_laplacian(functional):
            raise _cannot_run(functional)
        trial = dft.rks.RKS(gto.M(atom="He 0 0 0; He 0 0 3", verbose=0, parse_arg=False), functional)
        if trial.do_disp() and dispersion.dftd3 is None:
            raise InputError(f"{functional} needs a dispersion correction: pip install 'mpccgen[dispersion]'.")
        trial.get_dispersion()
    except InputError:
        raise
    except (ValueError, RuntimeError):
        raise InputError(
            f"PySCF has no dispersion correction for {functional}. The usual suffixes are -d3bj, -d3zero and -d4."
        ) from None
