"""Hartree-Fock or a functional as a method of its own: the SCF, with nothing to correlate."""

import numpy as np
from pyscf import gto, scf

from mpccgen.chem.basis.survey import fitting_size
from mpccgen.chem.gradient.response import Response
from mpccgen.chem.gradient.scf import has_analytic_hessian, scf_gradient, scf_hessian
from mpccgen.chem.scf.functional import HARTREE_FOCK, checked_functional, is_functional
from mpccgen.chem.scf.hamiltonian import Hamiltonian
from mpccgen.chem.spin import reference_for, spaces_of
from mpccgen.dsl import Expression, Method
from mpccgen.errors import InputError
from mpccgen.runtime.threads import default_threads
from mpccgen.settings import Settings
from mpccgen.solve.choice import METHODS, WITHOUT_QUOTES, is_file
from mpccgen.spin import Spun, by_name

from .embedding import choose_method
from .results import Correlation, Estimate, PlanSummary
from .scf_needs import ScfNeeds

# Guesses. Times are in Hartree-Fock SCFs.
FUNCTIONAL_TIME, GRADIENT_TIME, GRID_BYTES = 8, 1, 100_000_000
OF_CORRELATION = ("compare", "mp2_basis", "given", "drop", "occupation", "triples_occupation")


class Functional(Method):
    """It has no equations, and its name is PySCF's. Hartree-Fock is one."""


def method_of(settings: Settings) -> Method:
    """A correlated method or a functional, with every check that needs no molecule."""
    name = settings.method
    is_ours = not isinstance(name, str) or is_file(name) or name.lower() in (*METHODS, *WITHOUT_QUOTES)
    if is_ours or not is_functional(name):
        return choose_method(settings)
    if given := settings.changed(*OF_CORRELATION):
        raise InputError(f"{given[0]} has no meaning for {name}, which correlates nothing. Leave it out.")
    return Functional(checked_functional(name), (), (), Expression(), fragment="empty")


def is_mean_field(method: Method) -> bool:
    return isinstance(method, Functional)


def functional_of(method: Method) -> str:
    """Of the SCF under it."""
    return method.name if is_mean_field(method) else HARTREE_FOCK


def estimate(
    mol: gto.Mole, method: Method, settings: Settings, limit: float, *, forces: bool, hamiltonian: Hamiltonian
) -> Estimate:
    reference, has_grid = reference_for(abs(mol.spin) + 1, settings.reference), method.name != HARTREE_FOCK
    needs = ScfNeeds.of(mol, settings, hamiltonian, reference)
    peak, least = needs.peak_and_least(needs.least + has_grid * GRID_BYTES, limit)
    seconds, sizes = needs.seconds * (FUNCTIONAL_TIME if has_grid else 1), _sizes(mol, settings, reference == "rhf")
    return Estimate(sizes, 0, seconds, forces * GRADIENT_TIME * seconds, peak, least, _plan(), is_analytic=forces)


class Uncorrelated:
    """What stands for an `Embedding` on a solved mean field. `limit` is the bytes that the process may hold."""

    def __init__(self, mf: scf.hf.SCF, settings: Settings, limit: float) -> None:
        self.mf, self.settings = mf, settings
        if limit < np.inf:
            mf.max_memory = mf.with_df.max_memory = limit / 1e6

    def solve(self) -> Correlation:
        energies, is_filled = np.asarray(self.mf.mo_energy), np.asarray(self.mf.mo_occ) > 0
        gap = float(energies[~is_filled].min() - energies[is_filled].max()) if not is_filled.all() else 0.0
        sizes = _sizes(self.mf.mol, self.settings, len(spaces_of(self.mf)) == 1)
        return Correlation(0.0, 0.0, {}, True, 0, sizes, {"gap": gap}, _plan())

    def response(self, *, forces: bool = True) -> Response:
        mf = self.mf
        density = np.asarray(mf.make_rdm1()).reshape(-1, mf.mol.nao, mf.mol.nao)
        dipole = scf.hf.dip_moment(mf.mol, density.sum(axis=0), unit="AU", verbose=0)
        return Response(density, dipole, scf_gradient(mf) if forces else None)

    def hessian(self) -> np.ndarray:
        """Empty if PySCF has none."""
        return scf_hessian(self.mf) if has_analytic_hessian(self.mf) else np.empty(0)


def _sizes(mol: gto.Mole, settings: Settings, is_closed: bool) -> dict[str, Spun]:
    spins = [{"o": int(o), "v": int(mol.nao - o), "I": 0, "A": 0} for o in mol.nelec[: 1 if is_closed else 2]]
    return by_name(spins) | {"Q": fitting_size(mol, settings.scf_auxbasis, correlation=False), "N": int(mol.nao)}


def _plan() -> PlanSummary:
    return PlanSummary("none", None, "float64", default_threads(), 0, 0, False, 0, 0)
