"""A calculator for the Atomic Simulation Environment."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpccgen.chem.input.geometry import MIN_DISTANCE, Geometry, atomic_number, distances
from mpccgen.errors import InputError
from mpccgen.jobs.batch import Batch
from mpccgen.jobs.documents import Document
from mpccgen.jobs.job import Job, checked_choice, shared_hamiltonian
from mpccgen.jobs.sentences import announce, published
from mpccgen.jobs.settings import Settings
from mpccgen.jobs.surface import Surface
from mpccgen.remarks import Remark

try:
    from ase import Atoms, units
    from ase.calculators import calculator
except ImportError as error:
    raise ImportError("mpccgen.ase needs ASE. Install it with: pip install 'mpccgen[ase]'") from error

__all__ = ["Calculator"]
REFUSED = ("unit", "compare", "dry_run", "checkpoint")
DERIVATIVES = {"forces": "gradient", "dipole": "dipole"}  # ASE's names, and a job's


class Calculator(calculator.Calculator):
    """Takes the options of `mpccgen.run`, as in Calculator(basis="cc-pvdz", frozen="core").

    While the elements stay the same, each geometry keeps the first one's fragment counts, and starts from the last
    one's solution. `document` is the latest result, with its warnings.
    """

    implemented_properties = ["energy", "free_energy", "forces", "dipole"]  # noqa: RUF012
    discard_results_on_any_change = True

    def __init__(self, basis: str | dict | None = None, *, atoms: Atoms | None = None, **options: Any) -> None:
        self.document: Document | None = None
        self._surface: Surface | None = None
        self._told: set[Remark] = set()
        super().__init__(atoms=atoms, basis=basis, **options)

    def set(self, **options: Any) -> dict[str, Any]:
        _settings(self.parameters | options)
        if changed := super().set(**options):
            self._surface = None
        return changed

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """ASE's own comparison leaves out `info`."""
        known = {} if self.atoms is None else self.atoms.info
        changed = [key for key in ("charge", "multiplicity") if atoms.info.get(key) != known.get(key)]
        return [*super().check_state(atoms, tol), *changed]

    def calculate(
        self, atoms: Atoms | None = None, properties: Sequence[str] = ("energy",), system_changes: Sequence[str] = ()
    ) -> None:
        if atoms is not None and self.check_state(atoms):  # ASE's `get_properties` leaves the old results in place
            self.results = {}
        super().calculate(atoms, properties, system_changes)
        geometry, settings = _geometry(self.atoms), _settings(self.parameters)
        if self._surface is None or _species(self._surface.job.geometry) != _species(geometry):
            job = Job(geometry.source, geometry, settings, checked_choice(settings))
            job = replace(job, hamiltonian=shared_hamiltonian([job]))
            self._told = set(Batch([job], settings, repeats=True).remarks)  # which refuses what cannot run
            self._surface = Surface(job)
        wanted = [ours for theirs, ours in DERIVATIVES.items() if theirs in properties]
        with settings.connected():
            run = self._surface.at(geometry.coordinates, wanted, geometry.source)
        announce(remark for remark in run["remarks"] if remark not in self._told)
        self._told.update(run["remarks"])
        self.document = published(run)
        if not run["converged"]:
            raise calculator.CalculationFailed(" ".join(self.document["warnings"]))
        self.results |= dict.fromkeys(("energy", "free_energy"), run["e_tot"] * units.Hartree)
        if "gradient" in run:
            self.results["forces"] = -np.array(run["gradient"]) * units.Hartree / units.Bohr
        if "dipole" in run:
            self.results["dipole"] = np.array(run["dipole"]) * units.Debye


def _settings(options: dict[str, Any]) -> Settings:
    settings = Settings.of(**options)
    if refused := [name for name in REFUSED if settings.changed(name)]:
        raise InputError(f"An ASE calculator takes no {refused[0]}. Leave it out.")
    if settings.basis is None:
        raise InputError("No basis was given. Name one, as in Calculator(basis='cc-pvdz').")
    return settings


def _geometry(atoms: Atoms) -> Geometry:
    """With the charge and spin that the atoms' initial charges and magnetic moments add up to, or that `info` has."""
    symbols, places = tuple(atoms.get_chemical_symbols()), atoms.get_positions()
    if atoms.pbc.any():
        raise InputError("The atoms are periodic, but mpccgen treats molecules only. Set atoms.pbc = False.")
    if not (symbols and all(map(atomic_number, symbols)) and np.isfinite(places).all()):
        raise InputError("The atoms must be elements, at least one, with finite positions.")
    if distances(places).min() < MIN_DISTANCE:
        raise InputError("Two atoms are on the same spot. Remove or move one.")
    charge = atoms.info.get("charge", atoms.get_initial_charges().sum() if atoms.has("initial_charges") else None)
    charge = None if charge is None else round(charge)
    unpaired = abs(round(atoms.get_initial_magnetic_moments().sum()))
    multiplicity = atoms.info.get("multiplicity", unpaired + 1 if unpaired else None)
    return Geometry(symbols, places, charge=charge, source=atoms.get_chemical_formula(), multiplicity=multiplicity)


def _species(geometry: Geometry) -> tuple:
    return geometry.symbols, geometry.charge, geometry.multiplicity
