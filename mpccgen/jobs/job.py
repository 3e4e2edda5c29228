"""One molecule with its options, checked before any SCF."""

import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from pyscf import gto

from mpccgen import settings as checked
from mpccgen.chem.basis.names import BasisNames
from mpccgen.chem.basis.survey import relativistic_basis
from mpccgen.chem.input.geometry import Geometry, electrons
from mpccgen.chem.input.given import GivenMolecule
from mpccgen.chem.input.molecule import make_molecule
from mpccgen.chem.input.xyz import read_xyz
from mpccgen.chem.scf.hamiltonian import Hamiltonian
from mpccgen.chem.scf.meanfield import VACUUM, MeanField, solve_scf
from mpccgen.chem.spin import reference_for, unpaired_count
from mpccgen.dsl import Method
from mpccgen.errors import InputError
from mpccgen.methods.embedding import choose_method
from mpccgen.methods.embedding.fragment import occupation_of
from mpccgen.methods.embedding.needs import expected_sizes
from mpccgen.runtime import memory
from mpccgen.solve.choice import choose
from mpccgen.solve.natural import triples_occupation
from mpccgen.spin import Spun

from .basis_pair import at_cardinal
from .levels import COMPARISONS, compared, triples_counts
from .settings import Settings, read_path

log = logging.getLogger("mpccgen")
FRAGMENT_OPTIONS = ("ao", "atoms", "minao", "threshold", "size", "natural")
SCF_GRADIENT = 1e-6

Molecule: TypeAlias = str | os.PathLike | gto.Mole  # as a user gives one


@dataclass(frozen=True)
class Job:
    """Small, and can be pickled. `ghosts` are the atoms that a counterpoise run takes away."""

    name: str
    geometry: Geometry
    settings: Settings
    choice: Method
    ghosts: tuple[int, ...] = ()
    hamiltonian: Hamiltonian = VACUUM
    fragment_counts: tuple[int, ...] | None = None
    triples_counts: tuple[int, ...] | None = None  # each spin's virtuals, whatever their occupations: as in frame 1
    derivatives: tuple[str, ...] = ()  # that its result must have: "gradient", "dipole" or "natural_orbitals"
    cardinal: int | None = None  # of its basis, if it is one of an extrapolation's two jobs

    @property
    def charge(self) -> int:
        return (self.geometry.charge or 0) if self.settings.charge is None else self.settings.charge

    @property
    def stated_multiplicity(self) -> int | None:
        """A dimer's says nothing of its monomers."""
        return self.settings.multiplicity or (None if self.ghosts else self.geometry.multiplicity_at(self.charge))

    @property
    def multiplicity(self) -> int:
        return self.stated_multiplicity or 1

    @property
    def reference(self) -> str:
        return reference_for(self.multiplicity, self.settings.reference, self.name)

    @property
    def n_spins(self) -> int:
        """The sets of orbitals that are correlated."""
        return 1 if self.reference == "rhf" else 2

    @property
    def real_symbols(self) -> list[str]:
        ghosts = {*self.ghosts, *self.geometry.ghosts}
        return [symbol for atom, symbol in enumerate(self.geometry.symbols) if atom not in ghosts]

    @property
    def inputs(self) -> list[object]:
        """What it was read from. No output may replace those that are files."""
        return [self.geometry.source, self.settings.method, self.settings.point_charges]

    @property
    def limit(self) -> float:
        """The bytes that the process may hold."""
        return memory.allowed() if self.settings.max_memory is None else self.settings.max_memory * 1e6

    @property
    def occupation(self) -> float | None:
        """Over which the natural virtuals are the fragment's. None: AVAS chooses its virtuals."""
        return occupation_of(self.choice, self.options())

    @property
    def triples_occupation(self) -> float | None:
        return triples_occupation(self.choice, self.options())

    def options(self, stage: str = "total") -> checked.Settings:
        """A comparison cuts nothing."""
        options = checked.Settings(**vars(self.settings))
        return options if stage == "total" else options.replace(triples_occupation=None)

    @property
    def stages(self) -> dict[str, Method]:
        """The methods that are run on one SCF, by their names in a result. CCSD(T) gives CCSD on its way."""
        asked = compared(self.settings.compare)
        return {"total": self.choice} | ({"ccsd": choose(COMPARISONS[asked[-1]])} if asked else {})

    def with_settings(self, **changes: Any) -> "Job":
        return replace(self, settings=replace(self.settings, **changes))

    def with_rule(self, **changes: Any) -> "Job":
        """With fragment options that the command has filled in, and that therefore leave the occupation as it is."""
        return self.with_settings(**changes, occupation=self.occupation)

    def with_counts_of(self, earlier: Sequence[dict[str, Any]]) -> "Job":
        """One that keeps each orbital count of the first result that has one."""
        fragment = next((run["fragment"] for run in earlier if run["fragment"]), None)
        job = replace(self, fragment_counts=tuple(fragment["avas_counts"])) if fragment else self
        counts = filter(None, map(triples_counts, earlier))
        return replace(job, triples_counts=next(counts, None) if job.triples_occupation else None)

    def moved(self, coordinates: np.ndarray) -> "Job":
        return replace(self, geometry=self.geometry.moved(coordinates))

    def in_each_basis(self) -> list["Job"]:
        """The two jobs of an extrapolation, the smaller first. Else the job itself."""
        s, jobs = self.settings, []
        for cardinal in pair.cardinals if (pair := s.basis_pair) else ():
            bases = {name: at_cardinal(getattr(s, name), cardinal) for name in ("basis", "auxbasis", "scf_auxbasis")}
            name = f"{self.name} in {BasisNames.read(bases['basis'])}"
            jobs.append(replace(self.with_settings(**bases), name=name, cardinal=cardinal))
        return jobs or [self]

    def largest_molecule(self) -> gto.Mole:
        """For what both jobs of an extrapolation must share."""
        return self.in_each_basis()[-1].molecule()

    def molecule(self) -> gto.Mole:
        self.check_spin()
        if self.settings.basis_pair:
            one = BasisNames.read(self.in_each_basis()[-1].settings.basis)
            raise InputError(f"This command works in one basis, and cannot extrapolate. Name one, such as {one}.")
        if isinstance(self.geometry, GivenMolecule):
            return self.geometry.molecule(self.settings.basis, self.charge, self.ghosts, self.multiplicity)
        return make_molecule(self.geometry, self.settings.basis, self.charge, self.ghosts, self.multiplicity)

    def check_spin(self) -> None:
        count = electrons(self.real_symbols, self.charge)
        subject = f"With charge {self.charge}, {self.name} has {count} electrons"
        if count <= 0:
            raise InputError(f"{subject}. Give a lower charge.")
        unpaired_count(count, self.stated_multiplicity, subject)
        reference_for(self.multiplicity, self.settings.reference, self.name)

    def sizes(self) -> dict[str, Spun]:
        """o, v, I, A, Q and the triples' T with no SCF, which also checks the options. I, A and T are estimates."""
        mol = self.molecule()
        self.hamiltonian.check(mol)
        return expected_sizes(mol, self.choice, self.options())

    def solve_scf(self, guesses: Iterable[np.ndarray | None] = (None,)) -> MeanField:
        """The SCF from the first of the densities that converges. None is PySCF's own guess."""
        mol, s = self.molecule(), self.settings
        tolerance = min(SCF_GRADIENT, (s.tol or 1) / 10)
        options: dict[str, Any] = {"hamiltonian": self.hamiltonian, "reference": s.reference, "stability": s.stability}
        room = int(self.limit - memory.resident())
        return solve_scf(
            mol, s.scf_auxbasis, tolerance, guesses=guesses, max_memory_bytes=room, name=self.name, **options
        )[0]


def checked_choice(settings: Settings) -> Method:
    """The method, once every option that needs no molecule has been checked."""
    return choose_method(checked.Settings(**vars(settings)))


def read_frames(molecule: Molecule, settings: Settings) -> list[Geometry]:
    if isinstance(molecule, gto.MoleBase):
        if settings.changed("unit"):
            raise InputError("A PySCF molecule has its own unit. Leave out `unit`, and give point charges in Angstrom.")
        return [GivenMolecule.of(molecule)]
    path = read_path(molecule, "A molecule that is not a pyscf.gto.Mole")
    if settings.basis is None:
        raise InputError("No basis was given. Name one, as in --basis cc-pvdz.")
    return read_xyz(path, settings.unit)


def read_geometry(molecule: Molecule, settings: Settings) -> Geometry:
    frames = read_frames(molecule, settings)
    if len(frames) > 1:
        raise InputError(f"{molecule} has {len(frames)} frames. Use `mpccgen scan` for all of them, or keep only one.")
    return frames[0]


def read_job(molecule: Molecule, settings: Settings) -> Job:
    geometry = read_geometry(molecule, settings)
    job = Job(geometry.source, geometry, settings, checked_choice(settings))
    return replace(job, hamiltonian=shared_hamiltonian([job]))


def shared_hamiltonian(jobs: Sequence[Job]) -> Hamiltonian:
    """One for all the species of a difference, with X2C if any of their bases needs it and all of them allow it."""
    s, x2c = jobs[0].settings, jobs[0].settings.x2c
    if x2c is None:
        mols = [job.largest_molecule() for job in jobs]
        x2c = any(map(relativistic_basis, mols)) and not any(mol.has_ecp() for mol in mols)
    return Hamiltonian.of(x2c, s.solvent, s.point_charges, s.unit)
