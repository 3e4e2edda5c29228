"""MPCC, and every other method with at most one fragment, on a user's mean field."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pyscf import scf

from mpccgen.chem.input.molecule import frozen_count
from mpccgen.chem.orbitals.fragment import Fragment
from mpccgen.errors import InputError, Missed
from mpccgen.jobs.result import Stage
from mpccgen.methods.embedding import Embedding
from mpccgen.methods.embedding.embedding import Unrelaxed
from mpccgen.solve.choice import is_local
from mpccgen.spin import BySpin, Spun, blocks_of, by_spin, named_blocks

from .base import OnMeanField

Amplitudes = np.ndarray | tuple[np.ndarray, ...]  # an open shell's have a block for each spin


class MPCC(OnMeanField):
    """CCSD on a fragment, coupled to first-order amplitudes in its environment.

    fragment: from `avas` or `Fragment`; by default `avas(mf, frozen=frozen)`. A method without an environment takes
        from it only which orbitals are frozen.
    method: a shipped method's name, a method file, or a method value. `dca=False` keeps the diagrams C to F in the
        screened interaction, and `drop` prunes further ones.
    frozen: the number of lowest orbitals left uncorrelated, or "core". A given fragment says that itself.
    occupation: the fragment's virtual orbitals become the MP2 natural ones over this. By default a corrected method
        does that at 3e-4, unless it is given a fragment.
    triples_occupation: the same cut for (T); by default 1e-4 for mpcc(t), and none for ccsd(t).
    stability: "check" warns if the mean field is on a saddle point, and "skip" saves that test.
    scheduler: "local:N", a Dask scheduler's address or a Dask client, on whose workers the tile loops then run.

    For a UHF or an ROHF, `t1` and `mo_coeff` are the tuples (alpha, beta), and `t2_fragment` is (aa, ab, bb), as in
    PySCF's UCCSD.

    Set before `run()`: `conv_tol` (a residual norm; None gives 1e-6 Eh), `max_cycle`, `max_memory` (MB, for the whole
    process), `verbose`, and `micro_cycles` (None: as the cost model says).
    """

    SETTABLE: ClassVar = {"conv_tol": "tol"} | OnMeanField.SETTABLE
    SETTABLE |= {name: name for name in ("low_level", "form", "micro_cycles", "triples_occupation")}
    FIXED: ClassVar = (*OnMeanField.FIXED, "dca", "drop", "occupation")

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
        stability: str = "check",
        **options: Any,
    ) -> None:
        if foreign := options.keys() - {"given", "orbitals", "device"}:
            raise TypeError(f"MPCC takes no argument {foreign.pop()!r}.")
        options |= {"low_level": low_level, "form": form, "precision": precision, "dca": dca, "drop": drop}
        options |= {"frozen": frozen or 0, "occupation": occupation, "triples_occupation": triples_occupation}
        super().__init__(
            mf, fragment, method=method, auxbasis=auxbasis, scheduler=scheduler, stability=stability, **options
        )
        if is_local(self._job.method):
            raise InputError(f"{self._job.method.name} has a fragment for each orbital. Use mpccgen.LMPCC.")
        reference = self._calculation.reference
        if frozen is not None and (count := frozen_count(mf.mol, frozen)) != (own := self._n_frozen(reference)):
            raise InputError(
                f"frozen={frozen!r} freezes {count} orbitals, but the fragment freezes {own}. "
                "Give it to mpccgen.avas, which makes the fragment."
            )
        self._unrelaxed: Unrelaxed | None = None
        self.t1 = self.t2_fragment = self.l1 = self.l2_fragment = self.n_triples_vir = None
        self._tell(
            [*self._input_remarks(reference), *self._job.field.remarks, *self._calculation.remarks], prints=False
        )

    @property
    def _calculation(self) -> Embedding:
        """The last that was run, or else one with its orbitals chosen."""
        if self._result.stages:
            return self._result.total.calculation
        if not (prepared := self._job.prepared):
            with self._job.reference_on(self.mf) as reference:
                self._job = replace(self._job, prepared=(prepared := self._job.calculation(reference)))
        return prepared

    @property
    def fragment(self) -> Fragment:
        return self._calculation.fragment

    @fragment.setter
    def fragment(self, fragment: Fragment) -> None:
        self._job = replace(self._job.with_settings(occupation=None), fragment=fragment, counts=None, prepared=None)
        self._result = replace(self._result, stages={})

    @property
    def n_aux(self) -> int:
        return self._calculation.reference.integrals.n_aux

    @property
    def mo_coeff(self) -> Amplitudes:
        """The correlated orbitals: occupied, then virtual, each with the fragment's first."""
        return _public(by_spin([np.hstack([own.occupied, own.virtual]) for own in self.fragment.spins]))

    def kernel(self) -> tuple[float, Any, Any]:
        """Solve, and return the correlation energy, the singles, and the fragment's doubles."""
        self._solve(self._as_set_now())
        return self.e_corr, self.t1, self.t2_fragment

    def _show(self, total: Stage) -> None:
        solution, self.mf = total.calculation.solution, total.calculation.mf
        self.t1, self.t2_fragment = _public(solution.t1), _public(solution.t2_fragment)
        self.n_triples_vir, self.mol = _public(total.correlation.sizes.get("T")), self.mf.mol
        self._unrelaxed = self.l1 = self.l2_fragment = None

    def screened_interaction(self) -> dict[str, np.ndarray]:
        """The Hamiltonian in which the fragment's amplitudes solve the plain CCSD equations.

        Its blocks are f_oo, f_ov, f_vo and f_vv, a normal-ordered one-electron part, and w_oooo, w_ooov, w_oovv,
        w_ovoo, w_ovov, w_ovvo, w_ovvv, w_vvoo, w_vvov and w_vvvv, with w[p,q,r,s] = <pq|rs> = <qp|sr> and no other
        symmetry. Here o and v are the fragment's orbitals.

        An open shell's names end in the spins of the two electrons: f_oo_a, and w_ooov_ab for <pq|rs> with p and r
        alpha. Those that <pq|rs> = <qp|sr> gives are left out. The blocks of one spin are not antisymmetrised.
        """
        if not self._result.stages:
            self.kernel()
        with self._calculation.reference:
            blocks = self._calculation.screened_interaction()
        return {own: block for name, value in blocks.items() for own, block in named_blocks(name, value).items()}

    def solve_lambda(self) -> tuple[Any, Any]:
        """The multipliers `l1` and `l2_fragment`, on the scale of the amplitudes as PySCF's are."""
        found = self._at_fixed_orbitals()
        self.l1, self.l2_fragment = _public(found.l1), _public(found.l2_fragment)
        return self.l1, self.l2_fragment

    def make_rdm1(self, *, relaxed: bool = False, ao_repr: bool = False) -> Amplitudes:
        """The symmetric one-particle density, in the frozen orbitals followed by `mo_coeff`, or else in atomic ones.

        The `relaxed` one has the orbitals' response, so it gives the derivative of the energy by a field.
        """
        density = self._relaxed_density() if relaxed else self._at_fixed_orbitals().density.copy()
        return _public(by_spin(list(density) if ao_repr else self._calculation.in_orbitals(density)))

    def nuc_grad_method(self) -> Any:
        """As in PySCF: its `kernel()` gives the gradient, and its `as_scanner()` serves an optimiser."""
        from .scanners import Gradients  # only now, since it brings all of PySCF's gradients with it

        return Gradients(self)

    Gradients = nuc_grad_method

    def as_scanner(self) -> Any:
        """A copy that is called with another geometry, and gives the energy there."""
        from .scanners import scanner_of

        return scanner_of(self)

    def _converged(self) -> Embedding:
        if not self._result.stages:
            self.kernel()
        if not self.converged:
            raise Missed("The amplitudes have not converged, so they have no derivative. Raise max_cycle.")
        return self._calculation

    def _at_fixed_orbitals(self) -> Unrelaxed:
        with (calculation := self._converged()).reference:
            self._unrelaxed = self._unrelaxed or calculation.unrelaxed()
        return self._unrelaxed

    def _relaxed_density(self) -> np.ndarray:
        with (calculation := self._converged()).reference:
            response = calculation.response(forces=False)
        self._tell(response.remarks)
        return response.density


def _public(value: Spun) -> Any:
    return tuple(blocks_of(value)) if isinstance(value, BySpin) else value
