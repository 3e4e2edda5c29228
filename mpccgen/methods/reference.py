"""A converged mean field, with its correlated orbitals and its factorised integrals: where every method starts."""

from functools import cached_property, partial

from pyscf import scf

from mpccgen.chem.basis.survey import fitting_basis, fitting_size
from mpccgen.chem.integrals.fitting import Fitting
from mpccgen.chem.orbitals.fragment import Fragment, whole_space
from mpccgen.chem.scf.given import check_mean_field, own_factors, own_integrals
from mpccgen.chem.scf.meanfield import fock_matrices
from mpccgen.chem.spin import reference_of
from mpccgen.cluster.scheduler import cluster_of
from mpccgen.errors import InputError
from mpccgen.remarks import Notice
from mpccgen.runtime import memory
from mpccgen.settings import Settings
from mpccgen.solve.planning import Budget
from mpccgen.solve.problem import Problem
from mpccgen.spin import Spun, by_spin
from mpccgen.storage.integrals import Integrals


class Reference:
    """Its problems share one set of integrals. Leaving a `with` block frees those, and a later use makes them anew."""

    def __init__(self, mf: scf.hf.SCF, settings: Settings) -> None:
        check_mean_field(mf)
        self.mf, self.settings, self.cluster = mf, settings, cluster_of(settings.scheduler)
        self.is_model = bool(own := own_integrals(mf))  # then nothing can be said of atoms, a basis or forces
        self.remarks = [Notice(f"Correlation uses the mean field's own {own}.")] if own and mf.mol.natm else []
        if own and settings.auxbasis:
            raise InputError("This Hamiltonian has its own two-electron integrals, so leave out --auxbasis.")
        if own:
            self.integrals = Integrals.given(own_factors(mf), mf.get_ovlp())
        else:
            self.fitting = partial(Fitting, mf.mol, fitting_basis(mf.mol, settings.auxbasis, correlation=True))
            n_aux = fitting_size(mf.mol, settings.auxbasis, correlation=True)
            self.integrals = Integrals(self.fitting, n_aux, mf.get_ovlp())

    def __enter__(self) -> "Reference":
        return self

    def __exit__(self, *_: object) -> None:
        self.integrals.close()

    @cached_property
    def orbitals(self) -> Fragment:
        """All that are correlated, as one fragment."""
        return whole_space(self.mf, self.settings.frozen)

    @cached_property
    def fock(self) -> Spun:
        """Over atomic orbitals."""
        return by_spin(list(fock_matrices(self.mf)))

    def problem(self, fragment: Fragment | None = None) -> Problem:
        spins = (fragment or self.orbitals).spins
        parts = zip(*((own.occupied, own.virtual, own.n_frag_occ, own.n_frag_vir) for own in spins))
        occupied, virtual, I, A = map(by_spin, parts)
        return Problem(self.integrals, self.fock, occupied, virtual, I, A, reference_of(self.mf) != "rohf")

    def budget(self, limit: float) -> Budget:
        """As the process stands now. A plan counts the integrals itself, since it reuses or replaces them."""
        return Budget(limit, memory.resident() - self.integrals.nbytes, self.cluster)
