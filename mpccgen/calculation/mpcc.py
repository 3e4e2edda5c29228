"""A calculation in PySCF's manner: an object with settings, on which the results appear."""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy
from numbers import Integral, Real
from typing import Any

import numpy as np
from pyscf import lib, scf

from mpccgen.chem.basis.survey import basis_remarks, fitting_remarks, own_fitting_remarks
from mpccgen.chem.gradient.response import Response
from mpccgen.chem.input.molecule import frozen_count
from mpccgen.chem.orbitals.fragment import Fragment, check_fragment
from mpccgen.chem.scf.given import molecule_at, solve_like
from mpccgen.chem.spin import contamination_doubts, spaces_of
from mpccgen.errors import InputError, Missed
from mpccgen.methods.embedding import Embedding, choose_method
from mpccgen.methods.embedding.embedding import Unrelaxed
from mpccgen.methods.reference import Reference
from mpccgen.methods.results import Correlation
from mpccgen.remarks import Doubt, Notice, Remark
from mpccgen.runtime import memory
from mpccgen.settings import Settings
from mpccgen.solve.snapshot import Snapshot
from mpccgen.spin import BySpin, Spun, blocks_of, by_spin, named_blocks

Amplitudes = np.ndarray | tuple[np.ndarray, ...]  # an open shell's have a block for each spin
FIXED = ("frozen", "method", "dca", "drop", "scheduler", "occupation")  # that a script might set too late


class MPCC(lib.StreamObject):
    """CCSD on a fragment, coupled to first-order amplitudes in its environment.

    fragment: from `avas` or `Fragment`; by default `avas(mf, frozen=frozen)`. A method without an environment takes
        from it only which orbitals are frozen.
    method: a shipped method's name, a method file, or a method value. `dca=False` keeps the diagrams C to F in the
        screened interaction, and `drop` prunes further ones.
    frozen: the number of lowest orbitals left uncorrelated, or "core". A given fragment says that itself.
    occupation: the fragment's virtual orbitals become the MP2 natural ones over this. By default a corrected method
        does that at 3e-4, unless it is given a fragment.
    triples_occupation: the same cut for (T); by default 1e-4 for mpcc(t), and none for ccsd(t).
    scheduler: "local:N", a Dask scheduler's address or a Dask client, on whose workers the tile loops then run.

    For a UHF or an ROHF, `t1` and `mo_coeff` are the tuples (alpha, beta), and `t2_fragment` is (aa, ab, bb), as in
    PySCF's UCCSD.

    Set before `run()`: `conv_tol` (a residual norm; None gives 1e-6 Eh), `max_cycle`, `max_memory` (MB, for the whole
    process), `verbose`, and `micro_cycles` (None: as the cost model says).
    """

    def __init__(
        self,
        mf: scf.hf.SCF,
        fragment: Fragment | None = None,
        auxbasis: Any = None,
        method: Any = "mpcc",
        low_level: str = "exact",
        dca: bool = True,
        drop: Iterable[str] = (),
        *,
        frozen: int | str | None = None,
        form: str = "auto",
        precision: str = "mixed",
        scheduler: Any = None,
        occupation: float | None = None,
        triples_occupation: float | None = None,
    ) -> None:
        how: dict[str, Any] = {"low_level": low_level, "form": form, "precision": precision, "dca": dca, "drop": drop}
        cuts: dict[str, Any] = {
            "frozen": frozen or 0,
            "occupation": occupation,
            "triples_occupation": triples_occupation,
        }
        settings = Settings(method=method, auxbasis=auxbasis, scheduler=scheduler, **how, **cuts)
        self._choice = choose_method(settings)
        with Reference(mf, settings) as reference:
            self._calculation = Embedding(reference, self._choice, settings, memory.allowed(), fragment=fragment)
        self._start: Snapshot | None = None  # another geometry's amplitudes
        self.triples_occupation = triples_occupation
        self.mf, self.fragment, self.auxbasis = mf, self._calculation.fragment, auxbasis
        self.low_level, self.form, self.precision = low_level, form, precision
        self.n_aux = reference.integrals.n_aux
        if frozen is not None and (count := frozen_count(mf.mol, frozen)) != self._n_frozen:
            raise InputError(
                f"frozen={frozen!r} freezes {count} orbitals, but the fragment freezes {self._n_frozen}. "
                "Give it to mpccgen.avas, which makes the fragment."
            )

        self.conv_tol: float | None = None
        self.max_cycle = settings.max_cycle
        self.max_memory: float = memory.allowed() / 1e6
        self.micro_cycles: int | None = None
        self.verbose, self.stdout = mf.verbose, mf.stdout
        self._clear_results()

    def _clear_results(self) -> None:
        self.mol = self.mf.mol  # for PySCF's optimisers, which also set it
        self._solution: Correlation | None = None
        self._reached: Snapshot | None = None
        self._unrelaxed: Unrelaxed | None = None
        self.converged, self.iterations = False, 0
        self.e_corr: float | None = None
        self.e_mp2: float | None = None
        self.corrections: dict[str, float] = {}
        self.n_triples_vir: int | tuple[int, ...] | None = None
        self.t1: Amplitudes | None = None
        self.t2_fragment: Amplitudes | None = None
        self.l1: Amplitudes | None = None
        self.l2_fragment: Amplitudes | None = None
        self.diagnostics: dict[str, float] = {}
        self._tell(self._calculation.remarks)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in FIXED:
            where = "MPCC(...) or mpccgen.avas" if name == "frozen" else "MPCC(...)"
            raise InputError(f"{name} cannot be set on an MPCC object. Give it to {where}.")
        super().__setattr__(name, value)

    @property
    def mo_coeff(self) -> Amplitudes:
        """The correlated orbitals: occupied, then virtual, each with the fragment's first."""
        return _public(by_spin([np.hstack([own.occupied, own.virtual]) for own in self.fragment.spins]))

    @property
    def e_hf(self) -> float:
        return float(self.mf.e_tot)

    @property
    def e_tot(self) -> float | None:
        return None if self.e_corr is None else self.e_hf + self.e_corr

    def run(self, **settings: Any) -> MPCC:
        """Set any attributes, solve, and return this object."""
        for name, value in settings.items():
            if name.startswith("_") or name not in vars(self):
                raise InputError(f"MPCC has no setting {name!r}. It has conv_tol, max_cycle, max_memory and verbose.")
            setattr(self, name, value)
        self.kernel()
        return self

    def kernel(self) -> tuple[float, Amplitudes, Amplitudes]:
        """Solve, and return the correlation energy, the singles, and the fragment's doubles."""
        calculation = self._as_set_now()
        self.converged = False  # should this run fail after another has succeeded
        with calculation.reference:
            solution = calculation.solve(self._start, self._observe)
        self._calculation, self._solution = calculation, solution
        self._unrelaxed = self.l1 = self.l2_fragment = None
        self.fragment, self.n_aux = calculation.fragment, calculation.reference.integrals.n_aux
        self.e_corr, self.e_mp2, self.diagnostics = solution.e_corr, solution.e_mp2, dict(solution.diagnostics)
        self.converged, self.iterations = solution.converged, solution.iterations
        self.corrections, self.n_triples_vir = dict(solution.corrections), _public(solution.sizes.get("T"))
        self.t1, self.t2_fragment = t1, t2_fragment = (
            _public(calculation.solution.t1),
            _public(calculation.solution.t2_fragment),
        )
        self._tell(list(solution.remarks))
        for notice in self.notices:
            lib.logger.note(self, "%s", notice)
        for warning in self.warnings:
            lib.logger.warn(self, "%s", warning)
        lib.logger.note(self, "E(%s) = %.12f  E_corr = %.12f", self._choice.name, self.e_tot, self.e_corr)
        return solution.e_corr, t1, t2_fragment

    def screened_interaction(self) -> dict[str, np.ndarray]:
        """The Hamiltonian in which the fragment's amplitudes solve the plain CCSD equations.

        Its blocks are f_oo, f_ov, f_vo and f_vv, a normal-ordered one-electron part, and w_oooo, w_ooov, w_oovv,
        w_ovoo, w_ovov, w_ovvo, w_ovvv, w_vvoo, w_vvov and w_vvvv, with w[p,q,r,s] = <pq|rs> = <qp|sr> and no other
        symmetry. Here o and v are the fragment's orbitals.

        An open shell's names end in the spins of the two electrons: f_oo_a, and w_ooov_ab for <pq|rs> with p and r
        alpha. Those that <pq|rs> = <qp|sr> gives are left out. The blocks of one spin are not antisymmetrised.
        """
        if self._solution is None:
            self.kernel()
        assert self._solution
        with self._calculation.reference:
            blocks = self._calculation.screened_interaction()
        return {own: block for name, value in blocks.items() for own, block in named_blocks(name, value).items()}

    def solve_lambda(self) -> tuple[Amplitudes, Amplitudes]:
        """The multipliers `l1` and `l2_fragment`, on the scale of the amplitudes as PySCF's are."""
        found = self._at_fixed_orbitals()
        self.l1, self.l2_fragment = l1, l2_fragment = _public(found.l1), _public(found.l2_fragment)
        return l1, l2_fragment

    def make_rdm1(self, *, relaxed: bool = False, ao_repr: bool = False) -> Amplitudes:
        """The symmetric one-particle density, in the frozen orbitals followed by `mo_coeff`, or else in atomic ones.

        The `relaxed` one has the orbitals' response, so it gives the derivative of the energy by a field.
        """
        density = self.response(forces=False).density if relaxed else self._at_fixed_orbitals().density.copy()
        return _public(by_spin(list(density) if ao_repr else self._calculation.in_orbitals(density)))

    def response(self, *, forces: bool = True) -> Response:
        """The relaxed density, the dipole and the analytic gradient. Raises NoAnalyticGradient."""
        self._converged_solution()
        with self._calculation.reference:
            response = self._calculation.response(forces=forces)
        self.add_remarks(response.remarks)
        return response

    def nuc_grad_method(self) -> Any:
        """As in PySCF: its `kernel()` gives the gradient, and its `as_scanner()` serves an optimiser."""
        from .scanners import Gradients  # only now, since it brings all of PySCF's gradients with it

        return Gradients(self)

    Gradients = nuc_grad_method

    def as_scanner(self) -> Any:
        """A copy that is called with another geometry, and gives the energy there with this fragment's counts."""
        from .scanners import scanner_of

        return scanner_of(self)

    def moved_to(self, where: Any) -> MPCC:
        """The same calculation at another geometry, with its SCF done. It starts from these amplitudes.

        The caller sees to `check_movable`. Nothing here uses the old geometry, which may have been changed in place.
        """
        old, new = self._calculation, copy(self)
        new.mf = solve_like(self.mf, molecule_at(self.mf.mol, where), tolerance=min(1e-6, (self.conv_tol or 1) / 10))[
            0
        ].mf
        with Reference(new.mf, old.settings) as reference:
            new._calculation = old.moved(reference)
        new._start = self._reached.as_start() if self._reached and self.converged else self._start
        new.fragment = new._calculation.fragment
        new._clear_results()
        return new

    def add_remarks(self, remarks: Iterable[Remark]) -> None:
        """Add to the notices and warnings, and print those that are new."""
        for remark in remarks:
            kind, report = ("notices", lib.logger.note) if isinstance(remark, Notice) else ("warnings", lib.logger.warn)
            if (sentence := remark.sentence()) not in (known := getattr(self, kind)):
                setattr(self, kind, [*known, sentence])
                report(self, "%s", sentence)

    @property
    def _n_frozen(self) -> int:
        return spaces_of(self.mf)[0][0].shape[1] - self.fragment.n_occ

    def _converged_solution(self) -> Correlation:
        if self._solution is None:
            self.kernel()
        if not (self._solution and self.converged):
            raise Missed("The amplitudes have not converged, so they have no derivative. Raise max_cycle.")
        return self._solution

    def _at_fixed_orbitals(self) -> Unrelaxed:
        self._converged_solution()
        if self._unrelaxed is None:
            with self._calculation.reference:
                self._unrelaxed = self._calculation.unrelaxed()
        return self._unrelaxed

    def _as_set_now(self) -> Embedding:
        """A script may have changed any attribute, or run the mean field anew."""
        names = ("auxbasis", "low_level", "form", "precision", "max_cycle", "micro_cycles", "triples_occupation")
        old = self._calculation
        settings = old.settings.replace(tol=self.conv_tol, **{name: getattr(self, name) for name in names})
        if not (isinstance(self.max_memory, Real) and float(self.max_memory) > 0):
            raise InputError(f"max_memory must be a positive number of MB, not {self.max_memory!r}.")
        if not isinstance(self.verbose, Integral):
            raise InputError(f"verbose must be one of PySCF's levels from 0 to 9, not {self.verbose!r}.")
        choose_method(settings)
        check_fragment(self.mf, self.fragment)
        is_same = (settings.auxbasis, settings.triples_occupation) == (
            old.settings.auxbasis,
            old.settings.triples_occupation,
        )
        if self.fragment is not old.fragment or self.mf is not old.mf or not is_same:
            settings = settings.replace(occupation=None)
            old = Embedding(Reference(self.mf, settings), self._choice, settings, fragment=self.fragment)
        new = copy(old)
        new.settings, new.limit = settings, self.max_memory * 1e6
        return new

    def _tell(self, remarks: list[Remark]) -> None:
        mol, n_frozen = self.mf.mol, self._n_frozen
        fitting = [*own_fitting_remarks(self.mf), *fitting_remarks(mol, self.auxbasis, True, n_frozen)]
        remarks = [*basis_remarks(mol, n_frozen), *fitting, *contamination_doubts(self.mf), *remarks]
        self.warnings = [remark.sentence() for remark in remarks if isinstance(remark, Doubt)]
        self.notices = [remark.sentence() for remark in remarks if isinstance(remark, Notice)]

    def _observe(self, snapshot: Snapshot) -> None:
        self._reached = snapshot
        if corrected := snapshot.corrections:
            if corrected.running:
                lib.logger.info(self, "%s: %.0f%%", corrected.running, 100 * corrected.share)
            return
        state = snapshot.state
        lib.logger.info(self, "cycle = %d  E_corr = %s  residual = %.2e", state.iteration, state.energy, state.residual)


def _public(value: Spun) -> Any:
    return tuple(blocks_of(value)) if isinstance(value, BySpin) else value
