"""One MPCC energy, from a PySCF mean field."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from pyscf import lib, scf

from mpccgen.chem.avas import avas
from mpccgen.chem.basis import fitting_size
from mpccgen.chem.fragment import Fragment, check_fragment, empty_fragment, whole_space
from mpccgen.chem.orbitals import in_lowdin_basis
from mpccgen.cluster.scheduler import cluster_of
from mpccgen.errors import InputError
from mpccgen.kernels.choice import choose, equations
from mpccgen.remarks import Doubt
from mpccgen.runtime import memory
from mpccgen.solver.macro import NeedsPrecision, Solver, State
from mpccgen.solver.micro import Micro, blocks_of, unscreened

from .binding import BoundKernels, bound
from .diagnostics import diagnose, doubts
from .planning import Plan, check_options, plan_job
from .snapshot import Snapshot

MAX_CYCLE = 200
FIXED = ("frozen", "method", "dca", "drop", "scheduler")  # that a script might set too late


class MPCC:
    """CCSD on a fragment, coupled to first-order amplitudes in its environment.

    fragment: from `avas` or `Fragment`; by default `avas(mf)`. A method without an environment takes from it only
        which orbitals are frozen.
    method: a shipped method's name, a method file, or a method value. `dca=False` keeps the diagrams C to F in the
        screened interaction, and `drop` prunes further ones.
    scheduler: "local:N", a Dask scheduler's address or a Dask client, on whose workers the tile loops then run.

    Set before `run()`: `conv_tol` (a residual norm; None gives 1e-6 Eh), `max_cycle`, `max_memory` (MB, for the whole
    process), `verbose`, and `micro_cycles` (None: as the cost model says).
    """

    def __init__(
        self,
        mf: scf.hf.RHF,
        fragment: Fragment | None = None,
        auxbasis: Any = None,
        method: Any = "mpcc",
        low_level: str = "exact",
        dca: bool = True,
        drop: Iterable[str] = (),
        *,
        form: str = "auto",
        precision: str = "mixed",
        scheduler: Any = None,
    ) -> None:
        check_options(low_level, form, precision)
        self._cluster = cluster_of(scheduler)
        self._choice = choose(method, dca=dca, drop=drop)
        kind = self._choice.fragment
        if fragment is None:
            fragment = avas(mf) if kind == "chosen" else whole_space(mf)
        self._notes = [
            *check_fragment(mf, fragment),
            *(fragment.remarks if kind == "chosen" or not fragment.minao else ()),
        ]
        if kind != "chosen":
            occupied, virtual, nothing = fragment.occupied, fragment.virtual, empty_fragment(mf).occ_fragment
            blocks = (occupied, nothing, virtual, nothing) if kind == "whole" else (nothing, occupied, nothing, virtual)
            fragment = Fragment(*blocks)
        self.mf, self.fragment, self.auxbasis = mf, fragment, auxbasis
        self.low_level, self.form, self.precision = low_level, form, precision
        self.n_aux = fitting_size(mf.mol, auxbasis, correlation=True)

        self.conv_tol: float | None = None
        self.max_cycle = MAX_CYCLE
        self.max_memory: float = memory.allowed() / 1e6
        self.micro_cycles: int | None = None
        self.verbose, self.stdout = mf.verbose, mf.stdout

        # For the jobs: where to start, and who is told of each iteration.
        self._guess: Snapshot | None = None
        self._observer: Callable[[Snapshot], None] | None = None
        self._snapshot: Snapshot | None = None
        self._plan: Plan | None = None
        self._wider: Plan | None = None  # to go on in, if float32 proves too coarse

        self.converged, self.iterations = False, 0
        self.e_corr: float | None = None
        self.e_mp2: float | None = None
        self.t1: np.ndarray | None = None
        self.t2_fragment: np.ndarray | None = None
        self.diagnostics: dict[str, float] = {}
        self.remarks = list(self._notes)

    @property
    def warnings(self) -> list[str]:
        return [remark.sentence() for remark in self.remarks]

    def __setattr__(self, name: str, value: Any) -> None:
        if name in FIXED:
            where = "mpccgen.avas" if name == "frozen" else "MPCC(...)"
            raise InputError(f"{name} cannot be set on an MPCC object. Give it to {where}.")
        super().__setattr__(name, value)

    @property
    def mo_coeff(self) -> np.ndarray:
        """The correlated orbitals: occupied, then virtual, each with the fragment's first."""
        return np.hstack([self.fragment.occupied, self.fragment.virtual])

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

    def kernel(self) -> tuple[float, np.ndarray, np.ndarray]:
        """Solve, and return the correlation energy, the singles, and the fragment's doubles."""
        check_settings(self.conv_tol, self.max_cycle, self.max_memory, self.micro_cycles)
        if not isinstance(self.verbose, Integral):
            raise InputError(f"verbose must be one of PySCF's levels from 0 to 9, not {self.verbose!r}.")
        check_fragment(self.mf, self.fragment)  # the mean field may have been run anew since
        self.n_aux = fitting_size(self.mf.mol, self.auxbasis, correlation=True)
        self.remarks, self.e_mp2 = list(self._notes), self._guess.e_mp2 if self._guess else None
        plan, self._wider = self._planned(self.precision), None
        if plan.dtype == np.float32:
            with suppress(InputError):  # it may not fit in memory
                self._wider = self._planned("double")
        if not self._solve(plan, self._guess, self.max_cycle):
            assert self._snapshot and self._wider
            spent = self._snapshot.state.iteration - (self._guess.state.iteration if self._guess else 0)
            self._solve(self._wider, self._snapshot, max(self.max_cycle - spent, 1))
        assert self.e_corr is not None and self.t1 is not None and self.t2_fragment is not None
        for warning in self.warnings:
            lib.logger.warn(self, "%s", warning)
        lib.logger.note(self, "E(%s) = %.12f  E_corr = %.12f", self._choice.name, self.e_tot, self.e_corr)
        return self.e_corr, self.t1, self.t2_fragment

    def screened_interaction(self) -> dict[str, np.ndarray]:
        """The Hamiltonian in which the fragment's amplitudes solve the plain CCSD equations.

        Its blocks are f_oo, f_ov, f_vo and f_vv, a normal-ordered one-electron part, and w_oooo, w_ooov, w_oovv,
        w_ovoo, w_ovov, w_ovvo, w_ovvv, w_vvoo, w_vvov and w_vvvv, with w[p,q,r,s] = <pq|rs> = <qp|sr> and no other
        symmetry. Here o and v are the fragment's orbitals.
        """
        if self.e_corr is None:
            self.kernel()
        if not (self._snapshot and self._plan and self.t2_fragment is not None and self.t2_fragment.size):
            raise InputError("The fragment has no excitation, so there is no screened interaction.")
        check_fragment(self.mf, self.fragment)
        state, (I, A) = self._snapshot.state, self.t2_fragment.shape[1:3]
        plan = replace(self._plan, micro_cycles=0)
        with bound(plan, self.mf, self.fragment, self.auxbasis, self._cluster) as kernels:
            results = kernels.level(self._accuracy).evaluate("interaction", state.t1, state.doubles)
            r1, r2 = results["r1"][:I, :A], results["r2"][:I, :I, :A, :A]
            W = unscreened(kernels, blocks_of(results), r1, r2, state.t1[:I, :A], results["tF"])
        return {name.translate(str.maketrans("IA", "ov")): np.array(W[name], float, order="C") for name in sorted(W)}

    @property
    def _tolerance(self) -> float | None:
        """The default stopping rule leans on a correction that suits the coupled-cluster energy only."""
        own = self._choice.own
        return self.conv_tol or (1e-6 if own and own.energy != equations("diagrams").ENERGY else None)

    @property
    def _accuracy(self) -> float:
        return float(np.clip((self.conv_tol or 1) / 10, 1e-10, 1e-6))

    def _planned(self, precision: str) -> Plan:
        fragment = self.fragment
        sizes = {"o": fragment.n_occ, "v": fragment.n_vir, "I": fragment.n_frag_occ, "A": fragment.n_frag_vir}
        return plan_job(
            self._choice,
            sizes | {"Q": self.n_aux},
            len(fragment.occupied),
            low_level=self.low_level,
            form=self.form,
            precision=precision,
            tolerance=self._tolerance,
            micro_cycles=self.micro_cycles,
            limit=self.max_memory * 1e6,
            in_use=memory.resident(),
            cluster=self._cluster.shape if self._cluster else None,
        )

    def _solve(self, plan: Plan, guess: Snapshot | None, max_cycle: int) -> bool:
        """Whether the run came to its end in this plan's precision."""
        self._plan = plan
        o, v, I, A = (plan.sizes[name] for name in "ovIA")
        with bound(plan, self.mf, self.fragment, self.auxbasis, self._cluster) as kernels:
            if plan.low_level == "none":
                self.e_mp2 = float(kernels("mp2_energy")["energy"])
                state = State(np.zeros((o, v)), np.zeros((I, I, A, A)), energy=self.e_mp2, converged=True)
            else:
                try:
                    state = self._iterate(kernels, guess, max_cycle)
                except NeedsPrecision:
                    return False
            self.e_corr, self.converged, self.iterations = state.energy, state.converged, state.iteration
            self.t1 = state.t1
            self.t2_fragment = np.array(state.doubles if state.t2_fragment is None else state.t2_fragment, float)
            self.diagnostics = diagnose(kernels, self.t1, self.t2_fragment)
        self.remarks += doubts(self.diagnostics)
        if not self.converged:
            cut_short = state.iteration - (guess.state.iteration if guess else 0) >= max_cycle
            self.remarks.append(
                Doubt(
                    f"Not converged after {self.iterations} iterations: the best residual was {state.residual:.1e}. "
                    f"{'Raise --max-cycle, or reach' if cut_short else 'Reach'} this geometry by a scan "
                    "from a shorter one."
                )
            )
        return True

    def _iterate(self, kernels: BoundKernels, guess: Snapshot | None, max_cycle: int) -> State:
        plan, level = kernels.plan, kernels.level(self._accuracy)
        orbitals = np.split(in_lowdin_basis(self.mf.mol, self.mo_coeff), [self.fragment.n_occ], axis=1)
        start = None
        if guess and guess.low_level == plan.low_level and len(guess.occupied) == len(orbitals[0]):
            shape = tuple(plan.sizes[name] for name in ("oovv" if plan.low_level == "dense" else "IIAA"))
            start = guess.carried(orbitals[0], orbitals[1], shape)

        def report(state: State) -> None:
            if self.e_mp2 is None:  # a cold start's first amplitudes are MP2's
                first = not (start or plan.choice.own) and state.damped_steps is None
                known = state.energy - state.correction if first and state.energy is not None else None
                self.e_mp2 = float(kernels("mp2_energy")["energy"]) if known is None else known
            self._snapshot = Snapshot(state, plan.low_level, orbitals[0], orbitals[1], self.e_mp2)
            lib.logger.info(
                self, "cycle = %d  E_corr = %s  residual = %.2e", state.iteration, state.energy, state.residual
            )
            if self._observer:
                self._observer(self._snapshot)

        micro = Micro(level, plan.micro_cycles, plan.micro_space) if plan.micro_cycles else None
        can_widen = self._wider is not None and self._wider is not plan
        solver = Solver(level, plan.dtype, self._tolerance, max_cycle, micro, report, plan.diis_space, can_widen)
        try:
            state = solver.solve(start)
        except FloatingPointError:
            raise InputError(
                "The RHF has no gap, so its first-order amplitudes are infinite. Check the geometry."
            ) from None
        self._snapshot = Snapshot(state, plan.low_level, orbitals[0], orbitals[1], self.e_mp2)
        return state if state.energy is not None else solver.with_energy(state)


def check_settings(tolerance: Any, max_cycle: Any, max_memory: Any = 1, micro_cycles: Any = None) -> None:
    if tolerance is not None and not (isinstance(tolerance, Real) and 1e-13 <= float(tolerance) < 1):
        raise InputError(f"The tolerance is {tolerance!r}. It is a residual norm from 1e-13 to below 1, such as 1e-7.")
    if not (isinstance(max_cycle, Integral) and int(max_cycle) >= 1):
        raise InputError(f"The most iterations must be a whole number of at least 1, not {max_cycle!r}.")
    if not (isinstance(max_memory, Real) and float(max_memory) > 0):
        raise InputError(f"max_memory must be a positive number of MB, not {max_memory!r}.")
    if micro_cycles is not None and not (isinstance(micro_cycles, Integral) and int(micro_cycles) >= 0):
        raise InputError(f"micro_cycles must be None or a whole number, not {micro_cycles!r}.")
