"""Local MPCC on a user's mean field."""

from typing import Any, ClassVar

from pyscf import scf

from mpccgen import values
from mpccgen.errors import InputError
from mpccgen.jobs.result import Stage, uncertainty
from mpccgen.methods.local import Local
from mpccgen.methods.reference import Reference
from mpccgen.solve.choice import is_local

from .base import OnMeanField


class LMPCC(OnMeanField):
    """CCSD, or with `triples` CCSD(T), in a fragment for each localised occupied orbital.

    accuracy: "loose", "normal" or "tight". frozen: the number of lowest orbitals left uncorrelated, or "core".
    method: a method file or value whose local form is run in place of the shipped one.

    After `run()` it also has `uncertainty`, in Hartree, and `local`, with its sizes, counts and seconds.
    """

    SETTABLE: ClassVar = OnMeanField.SETTABLE | {"accuracy": "accuracy"}
    FIXED: ClassVar = (*OnMeanField.FIXED, "triples")

    def __init__(
        self,
        mf: scf.hf.SCF,
        accuracy: str = "normal",
        frozen: int | str | None = None,
        triples: bool = True,
        *,
        auxbasis: Any = None,
        method: Any = None,
        precision: str = "mixed",
        scheduler: Any = None,
        stability: str = "check",
        device: str = "cpu",
    ) -> None:
        method = method or ("lmpcc(t)" if values.switch(triples, "triples") else "lmpcc")
        how = {"auxbasis": auxbasis, "precision": precision, "scheduler": scheduler, "stability": stability}
        super().__init__(mf, method=method, device=device, accuracy=accuracy, frozen=frozen or 0, **how)
        if not is_local(self._job.method):
            raise InputError(f"{self._job.method.name} is not local. Give its .on('local'), or use mpccgen.MPCC.")
        Local(Reference(mf, self._job.settings), self._job.method)  # which refuses what it cannot run
        self.uncertainty: float | None = None
        self.local: dict[str, Any] = {}

    def kernel(self) -> float:
        """Solve, and return the correlation energy."""
        self._solve(self._as_set_now())
        return self.e_corr

    def _show(self, total: Stage) -> None:
        self.uncertainty, self.local = uncertainty([(1, self._result)]), dict(total.correlation.local or {})
