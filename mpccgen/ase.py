"""A calculator for the Atomic Simulation Environment."""

from collections.abc import Sequence
from typing import Any

from mpccgen.chem.input.atoms import geometry_of
from mpccgen.chem.scf.hamiltonian import Hamiltonian
from mpccgen.errors import InputError
from mpccgen.jobs.batch import Batch
from mpccgen.jobs.documents import Document, run_document
from mpccgen.jobs.job import read_job, read_settings
from mpccgen.jobs.surface import Surface
from mpccgen.remarks import Remark, announce
from mpccgen.settings import EMBEDDED, Settings

try:
    from ase import Atoms, units
    from ase.calculators import calculator
except ImportError as error:
    raise ImportError("mpccgen.ase needs ASE. Install it with: pip install 'mpccgen[ase]'") from error

__all__ = ["Calculator"]
REFUSED = ("csv", "html", "unit", "compare", "dry_run", "checkpoint")
DERIVATIVES = {"forces": "gradient", "dipole": "dipole"}  # ASE's names, and a job's


class Calculator(calculator.Calculator):
    """Takes the options of `mpccgen.run`, as in Calculator(basis="cc-pvdz"). `atoms` are ASE's, or the fragment's.

    Each geometry starts from the last one's solution. `document` is the latest result, with its warnings.
    The default method is mpcc(t), since energies with and without forces must compare.
    """

    implemented_properties = ["energy", "free_energy", "forces", "dipole"]  # noqa: RUF012

    def __init__(self, basis: str | dict | None = None, *, atoms: Any = None, **options: Any) -> None:
        self.document: Document | None = None
        self._surface: Surface | None = None
        self._told: set[Remark] = set()
        super().__init__(atoms=atoms if isinstance(atoms, Atoms) else None, basis=basis, **options)
        if atoms is not None and not isinstance(atoms, Atoms):
            self.set(atoms=atoms)

    def set(self, **options: Any) -> dict[str, Any]:
        """Any call discards the results, since a value may have been changed in place."""
        _settings(self.parameters | options)
        self.parameters.update(options)
        self.reset()
        return options

    def reset(self) -> None:
        super().reset()
        self._surface = None

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        """As plain data, for a trajectory or a database."""
        document = _settings(self.parameters).as_document()
        return {name: value for name, value in document.items() if name in self.parameters}

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """ASE's own comparison leaves out `info`, and point charges that were moved in place."""
        changes = super().check_state(atoms, tol)
        return changes if self._is_current(atoms) else [*changes, "state"]

    def calculate(
        self, atoms: Atoms | None = None, properties: Sequence[str] = ("energy",), system_changes: Sequence[str] = ()
    ) -> None:
        if atoms is not None and self.check_state(atoms):  # ASE's `get_properties` leaves the old results in place
            self.results = {}
        super().calculate(atoms, properties, system_changes)
        wanted = tuple(ours for theirs, ours in DERIVATIVES.items() if theirs in properties)
        geometry, settings = geometry_of(self.atoms), _settings(self.parameters)
        job = read_job(geometry, settings, derivatives=wanted)
        with Batch([job], settings, repeats=True).opened():  # which refuses what cannot run
            if not (self._surface and self._is_current(self.atoms)):
                self._surface = Surface(job)
            result = self._surface.at(geometry.coordinates, wanted, geometry.source)
        announce(remark for remark in result.remarks if remark not in self._told)
        self._told.update(result.remarks)
        self.document = run_document(result)
        if not result.converged:
            raise calculator.CalculationFailed(" ".join(self.document["warnings"]))
        self.results |= dict.fromkeys(("energy", "free_energy"), result.total.energy * units.Hartree)
        arrays = result.total.derivatives.arrays if result.total.derivatives else {}
        scales = {"forces": -units.Hartree / units.Bohr, "dipole": units.Debye}
        self.results |= {
            theirs: scales[theirs] * arrays[ours] for theirs, ours in DERIVATIVES.items() if ours in arrays
        }

    def _is_current(self, atoms: Atoms) -> bool:
        """Whether the surface is that of these atoms' state, and of the point charges as they now are."""
        if not self._surface:
            return False
        job, s = self._surface.job, _settings(self.parameters)
        hamiltonian = Hamiltonian.of(job.hamiltonian.x2c, s.solvent, s.point_charges)
        return (geometry_of(atoms).species, hamiltonian) == (job.geometry.species, job.hamiltonian)


def _settings(options: dict[str, Any]) -> Settings:
    settings = read_settings(EMBEDDED, **options)
    if refused := [name for name in REFUSED if settings.changed(name)]:
        raise InputError(f"An ASE calculator takes no {refused[0]}. Leave it out.")
    if settings.basis is None:
        raise InputError("No basis was given. Name one, as in Calculator(basis='cc-pvdz').")
    return settings
