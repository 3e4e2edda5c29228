"""A calculation in PySCF's manner: an object with settings, on which the results appear."""

from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, ClassVar, Self

from pyscf import lib, scf

from mpccgen.chem.basis.survey import basis_remarks, fitting_remarks, own_fitting_remarks
from mpccgen.chem.orbitals.fragment import Fragment
from mpccgen.chem.scf.given import examined
from mpccgen.chem.spin import spaces_of
from mpccgen.errors import InputError
from mpccgen.jobs.job import read_settings
from mpccgen.jobs.result import Result, Stage
from mpccgen.jobs.surface import Surface
from mpccgen.methods.embedding import choose_method
from mpccgen.methods.reference import Reference
from mpccgen.remarks import Remark, listening, sentences
from mpccgen.runtime import memory

from .own_job import OwnJob, geometry_of

SHOWN = ("e_corr", "e_mp2", "corrections", "converged", "iterations", "diagnostics")


class OnMeanField(lib.StreamObject):
    """Set before `run()`: `max_cycle`, `max_memory` (MB, for the whole process) and `verbose`."""

    SETTABLE: ClassVar[dict[str, str]] = {name: name for name in ("auxbasis", "precision", "max_cycle", "max_memory")}
    FIXED: ClassVar[tuple[str, ...]] = (
        "frozen",
        "method",
        "scheduler",
        "stability",
    )  # that a script might set too late

    def __init__(self, mf: scf.hf.SCF, fragment: Fragment | None = None, **options: Any) -> None:
        settings = read_settings(**options, max_memory=memory.allowed() / 1e6)
        if settings.stability not in ("check", "skip"):
            raise InputError("Your mean field is kept as it is, so stability is 'check' or 'skip'. See mpccgen.run.")
        method, field = choose_method(settings), examined(mf, stability=settings.stability)
        self._job = OwnJob(type(mf).__name__, geometry_of(mf.mol), settings, method, field=field, fragment=fragment)
        self.mf, self.mol, self.verbose, self.stdout = mf, mf.mol, mf.verbose, mf.stdout
        self._orbitals, self._result = mf.mo_coeff, Result(self._job, {})
        self.__dict__.update({ours: getattr(settings, name) for ours, name in self.SETTABLE.items()})
        self.__dict__.update(dict(zip(SHOWN, (None, None, {}, False, 0, {}))), warnings=[], notices=[])

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.FIXED:
            own = type(self).__name__
            also = " or mpccgen.avas" if name == "frozen" else ""
            raise InputError(f"{name} cannot be set on an {own} object. Give it to {own}(...){also}.")
        super().__setattr__(name, value)

    @property
    def e_hf(self) -> float:
        return float(self.mf.e_tot)

    @property
    def e_tot(self) -> float | None:
        return None if self.e_corr is None else self.e_hf + self.e_corr

    def run(self, **settings: Any) -> Self:
        """Set any attributes, solve, and return this object."""
        for name, value in settings.items():
            if name.startswith("_") or not (name in vars(self) or name == "fragment"):
                raise InputError(
                    f"{type(self).__name__} has no setting {name!r}. It has {', '.join(self.SETTABLE)} and verbose."
                )
            setattr(self, name, value)
        self.kernel()
        return self

    def _as_set_now(self) -> OwnJob:
        """A script may have changed any attribute, or run the mean field anew."""
        if not (isinstance(self.max_memory, Real) and float(self.max_memory) > 0):
            raise InputError(f"max_memory must be a positive number of MB, not {self.max_memory!r}.")
        if not isinstance(self.verbose, Integral):
            raise InputError(f"verbose must be one of PySCF's levels from 0 to 9, not {self.verbose!r}.")
        job, changes = self._job, {name: getattr(self, ours) for ours, name in self.SETTABLE.items()}
        choose_method(settings := job.settings.replace(**changes))
        if self.mf is not job.field.mf or self.mf.mo_coeff is not self._orbitals:
            field, self._orbitals = examined(self.mf, stability=settings.stability), self.mf.mo_coeff
            job = replace(job, geometry=geometry_of(self.mf.mol), field=field, prepared=None)
        if any(getattr(settings, name) != getattr(job.settings, name) for name in ("auxbasis", "triples_occupation")):
            job = replace(job, prepared=None)
        self._job = replace(job, settings=settings)
        return self._job

    def _solve(self, job: OwnJob, surface: Surface | None = None) -> None:
        self.converged = False  # should this run fail after another has succeeded
        self._surface = surface = surface or Surface(job)
        surface.job, cluster = job, job.settings.scheduler
        tell = listening(lambda record: lib.logger.info(self, "%s", record.getMessage()))
        with (
            tell if self.verbose >= lib.logger.INFO else nullcontext(),
            cluster.connected() if cluster else nullcontext(),
        ):
            self._result = surface.at(job.geometry.coordinates, (), job.name)
        total = self._result.total
        self.__dict__.update({name: getattr(total.correlation, name) for name in SHOWN}, warnings=[], notices=[])
        self._show(total)
        self._tell([*self._input_remarks(total.calculation.reference), *total.scf.remarks, *total.correlation.remarks])
        lib.logger.note(self, "E(%s) = %.12f  E_corr = %.12f", job.method.name, self.e_tot, self.e_corr)

    def _show(self, total: Stage) -> None:
        raise NotImplementedError

    def _input_remarks(self, reference: Reference) -> list[Remark]:
        if reference.is_model:
            return []
        mol, n_frozen = reference.mf.mol, self._n_frozen(reference)
        return [
            *basis_remarks(mol, n_frozen),
            *own_fitting_remarks(reference.mf),
            *fitting_remarks(mol, self.auxbasis, True, n_frozen),
        ]

    def _n_frozen(self, reference: Reference) -> int:
        return spaces_of(reference.mf)[0][0].shape[1] - (self._job.fragment or reference.orbitals).n_occ

    def _tell(self, remarks: Iterable[Remark], *, prints: bool = True) -> None:
        """Add to the notices and warnings those that are new."""
        for (kind, said), report in zip(sentences(remarks).items(), (lib.logger.note, lib.logger.warn)):
            new = [sentence for sentence in said if sentence not in getattr(self, kind)]
            setattr(self, kind, getattr(self, kind) + new)
            for sentence in new if prints else ():
                report(self, "%s", sentence)
